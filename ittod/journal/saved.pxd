# The records of a checkpoint. These structs are a stored format, set out in docs/maintain/formats.md.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ittod.book.model cimport SYMBOL


cdef enum:
    HAS_STATS = 1
    HAS_TOP = 2
    HAS_WAS = 4
    HAS_RESTRICTIONS = 8
    IMBALANCE_IS_VOID = 16
    AUCTION_IS_OVER = 32
    FIRST_TRADE_SIZE = 52  # In version 1, a SavedTrade ends with `broken`.

cdef packed struct SavedInstrument:
    uint64_t key, ts
    uint32_t priority, sides
    char symbol[SYMBOL]
    uint8_t state, open, parts

cdef packed struct SavedMessage:  # Twice: directory and imbalance. The message follows.
    uint64_t ts
    uint8_t layout, length

cdef packed struct SavedStats:
    uint64_t ts
    int64_t last, open, high, low
    uint64_t volume

cdef packed struct SavedTop:
    int64_t prices[2]
    uint32_t sizes[2]
    uint32_t extras[2][3]
    uint8_t condition

cdef packed struct SavedRestrictions:
    char reason[4]
    uint8_t reg_sho, halts

cdef packed struct SavedSide:  # On a feed that has capacities, an instrument's sides are followed by their origins.
    uint64_t ref
    int64_t price
    uint32_t size, priority, attribution
    uint8_t flags

cdef packed struct SavedTrade:
    uint64_t seq, ts, match
    int64_t price
    uint64_t size
    uint32_t instrument, cross
    uint8_t kind, side, condition, broken
    uint64_t recv_ts
    uint8_t cross_type
