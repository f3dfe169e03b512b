# The one rule for whether a side of a book can be traded against.

from libc.stdint cimport uint8_t

from ittod.book.layout cimport Layout
from ittod.book.model cimport Instrument, State, state_of
from ittod.book.parts.levels cimport top_of


cdef enum:
    BID_FIRM = 1
    ASK_FIRM = 2


cdef inline uint8_t firm_sides(const State* s, const Instrument* instrument, Layout table) noexcept nogil:
    cdef uint8_t firm = (BID_FIRM if instrument.counts[0] else 0) | (ASK_FIRM if instrument.counts[1] else 0)
    if not firm or (table.has_open and instrument.open != c'Y'):
        return 0
    firm &= table.trading_sides[state_of(s, instrument)]
    if table.top:
        firm &= sides_allowed_by(top_of(s, instrument).condition)
    return firm


cdef inline uint8_t sides_allowed_by(uint8_t condition) noexcept nogil:
    """A letter that we do not know may deny either side."""
    if condition == c' ':
        return BID_FIRM | ASK_FIRM
    if condition == c'X':
        return BID_FIRM
    return ASK_FIRM if condition == c'Y' else 0
