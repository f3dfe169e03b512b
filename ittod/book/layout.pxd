# A feed's table in the form that the core reads. The enums mirror feeds/table.py, and layout.pyx checks that they do.

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ittod.book.memory.hints cimport unlikely


cdef extern from * nogil:
    uint64_t swap_bytes "__builtin_bswap64" (uint64_t value) noexcept


cpdef enum Does:
    UNKNOWN, NOTICE, CLOCK, REBASE, DIRECTORY, TRADING_ACTION, OPERATIONAL_HALT, REG_SHO, OPEN, ADD, ADD_QUOTE, EXECUTE
    CANCEL, REPLACE, REPLACE_QUOTE, UPDATE, DELETE, DELETE_QUOTE, DELETE_BLOCK, TOP, HIDDEN_TRADE, CROSS_TRADE
    TRADE_REPORT, BREAK, IMBALANCE, MARKER

cpdef enum Holds:
    TIMESTAMP, SECOND, MILLISECOND, BASE, EVENT, ID, TICKER, ROOT, YEAR, MONTH, MONTH_CODE, DAY, STRIKE, DENOMINATOR
    RIGHT, UNDERLYING, TRADABLE, STATE, REASON, MARKET, SIDE, ATTRIBUTION, REF, NEW_REF, PRICE, SIZE, MARKET_SIZE
    CUSTOMER_SIZE, PROFESSIONAL_SIZE, ASK_REF, ASK_NEW_REF, ASK_PRICE, ASK_SIZE, ASK_MARKET_SIZE, ASK_CUSTOMER_SIZE
    ASK_PROFESSIONAL_SIZE, CONDITION, MATCH, CROSS, PRINTABLE, CROSS_TYPE, AUCTION_ID, PAIRED_SIZE, IMBALANCE_SIZE
    IMBALANCE_SIDE, IMBALANCE_PRICE, CAPACITY, COUNT, NEXT_SEQ, ROLE_COUNT

cpdef enum Causes:
    NO_EFFECT, HALT_ALL, QUOTE_ONLY, RESUME_ALL, VOID_IMBALANCES


cdef struct Slot:  # Where a field is, and how to make a number of it.
    uint64_t mask
    uint32_t sign
    uint16_t scale  # 0 when the message has no such field
    uint8_t end
    uint8_t length


cdef struct Column:  # A field as it is printed.
    Slot slot
    const char* key  # ,"name":
    const char* absolute_key  # for a reference given as an offset
    uint8_t decimals
    bint alpha
    bint digits
    bint detail  # not said by a record's common keys


cdef struct Shape:  # One type of message.
    Does action
    uint32_t length
    uint32_t shortest  # less than `length` if an older form lacks the last fields
    int plain_length  # `length` if that is all there is to check, and the message sets no clock or base; otherwise -1
    bint digits
    bint changes_books
    Slot slots[<int>ROLE_COUNT]
    Column* columns
    int column_count
    Column repeated
    const char* name


cdef class Layout:
    cdef readonly object feed
    cdef Shape* shapes[256]
    cdef Shape* storage  # The first has no fields, and stands for every unknown type.
    cdef const char* states[256]
    cdef uint8_t sides[256]  # B, S or 0
    cdef uint8_t trading_sides[256]  # by a state's letter: 1 if bids can trade, and 2 if asks can
    cdef uint8_t capacities[256]  # by a capacity's letter: its place in CAPACITY_WORDS
    cdef uint8_t is_implied[256]  # by a side's letter
    cdef const char* auctions[256]
    cdef uint8_t effects[256]  # by a system event's code
    cdef uint8_t markets[256]  # by a market's letter: its bit in Instrument.halts
    cdef uint8_t market  # the bit of this feed's own market
    cdef bint has_base, has_clock, has_books, has_open, has_capacity, top
    cdef bint opens_by_state  # An option stays in a state of its own until its opening auction is over.
    cdef bint can_be_skimmed  # Its sides are plain orders, and every message about one gives the instrument's id.
    cdef list strings

    cdef const char* keep(self, str text) except NULL
    cdef Column column(self, field, int offset) except *


cdef inline uint64_t binary_at(const uint8_t* message, const Slot* slot) noexcept nogil:
    # One load serves every width. It starts up to seven bytes before the message, so messages are only ever read
    # inside a bytes object or a StoredMessage, both of which begin with a longer header.
    cdef uint64_t word
    memcpy(&word, message + slot.end - 8, 8)
    return swap_bytes(word) & slot.mask


cdef inline uint64_t digits_at(const uint8_t* message, const Slot* slot) noexcept nogil:
    cdef uint64_t value = 0
    cdef int at
    for at in range(slot.end - slot.length, slot.end):
        if message[at] != c' ':
            value = value * 10 + (message[at] - c'0')
    return value


cdef inline uint64_t number_at(const Shape* shape, const uint8_t* message, Holds role) noexcept nogil:
    """Zero when the message has no such field."""
    if unlikely(shape.digits):
        return digits_at(message, &shape.slots[<int>role])
    return binary_at(message, &shape.slots[<int>role])


cdef inline int64_t scaled(const Slot* slot, uint64_t value) noexcept nogil:
    return <int64_t>((value ^ slot.sign) - slot.sign) * slot.scale


cdef inline int64_t price_at(const Shape* shape, const uint8_t* message, Holds role) noexcept nogil:
    return scaled(&shape.slots[<int>role], number_at(shape, message, role))


cdef inline uint8_t letter_at(const Shape* shape, const uint8_t* message, Holds role) noexcept nogil:
    return (message - 1)[shape.slots[<int>role].end] & shape.slots[<int>role].mask


cdef inline bint has(const Shape* shape, Holds role) noexcept nogil:
    return shape.slots[<int>role].length > 0


cdef inline const uint8_t* text_at(const uint8_t* message, const Slot* slot) noexcept nogil:
    return message + slot.end - slot.length


cdef inline int text_length(const uint8_t* message, const Slot* slot) noexcept nogil:
    """Without the padding on the right."""
    cdef int length = slot.length
    while length and text_at(message, slot)[length - 1] in b' \0':
        length -= 1
    return length


cdef inline uint64_t repeated_at(const Shape* shape, const uint8_t* message, size_t number) noexcept nogil:
    return binary_at(message + shape.length + number * shape.repeated.slot.length, &shape.repeated.slot)


cdef inline bint is_numeral(const uint8_t* message, const Slot* slot) noexcept nogil:
    """Digits, with any spaces before or after them."""
    cdef const uint8_t* text = text_at(message, slot)
    cdef int at = 0, start
    while at < slot.length and text[at] == c' ':
        at += 1
    start = at
    while at < slot.length and c'0' <= text[at] <= c'9':
        at += 1
    if at == start:
        return False
    while at < slot.length and text[at] == c' ':
        at += 1
    return at == slot.length


cdef inline bint is_readable(const Shape* shape, const uint8_t* message, size_t length) noexcept nogil:
    cdef int at
    if length < shape.shortest:
        return False
    if shape.action == DELETE_BLOCK:
        return length >= shape.length + number_at(shape, message, COUNT) * shape.repeated.slot.length
    if not shape.digits:
        return True
    for at in range(shape.column_count):
        if shape.columns[at].digits and not is_numeral(message, &shape.columns[at].slot):
            return False
    return not has(shape, MONTH_CODE) or (
        c'A' <= letter_at(shape, message, MONTH_CODE) <= c'X' and c'A' <= letter_at(shape, message, DENOMINATOR) <= c'E'
    )


cdef inline uint64_t advance_clock(const Shape* shape, const uint8_t* message, uint64_t clock) noexcept nogil:
    if has(shape, SECOND):
        return number_at(shape, message, SECOND) * 1000000000
    return clock - clock % 1000000000 + number_at(shape, message, MILLISECOND) * 1000000


cdef inline size_t block_length(const uint8_t* block, const uint8_t* end) except? 0:
    """The length of the message in the block at `block`."""
    if end - block < 2 or end - block - 2 < (block[0] << 8 | block[1]):
        raise ValueError("a message runs past the end of its buffer")
    return block[0] << 8 | block[1]
