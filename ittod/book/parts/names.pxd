# Instruments' lasting names: a stock's ticker, or an option's 21-character OSI symbol.

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from ittod.book cimport layout
from ittod.book.layout cimport Shape, Slot, has, letter_at, number_at, price_at, text_at, text_length
from ittod.book.model cimport SYMBOL


cdef struct Contract:
    uint64_t year
    uint64_t month
    uint64_t day
    int64_t strike  # in 1/100000 dollar, the finest that any feed has
    uint8_t right


cdef inline void fill_digits(char* text, int width, uint64_t value) noexcept nogil:
    while width:
        width -= 1
        text[width] = c'0' + value % 10
        value //= 10


cdef inline int digit_count(uint64_t value) noexcept nogil:
    cdef int width = 1
    while value >= 10:
        value //= 10
        width += 1
    return width


cdef inline int symbol_length(const char* symbol) noexcept nogil:
    cdef int length = SYMBOL
    while length and not symbol[length - 1]:
        length -= 1
    return length


cdef inline int64_t read_digits(const char* text, int width) noexcept nogil:
    cdef int64_t value = 0
    cdef int at
    for at in range(width):
        value = value * 10 + text[at] - c'0'
    return value


cdef inline bint is_osi(const char* symbol) noexcept nogil:
    return symbol[SYMBOL - 1] and symbol[0] != c'#'


cdef inline Contract contract_of(const Shape* shape, const uint8_t* message) noexcept nogil:
    cdef Contract contract
    cdef int code, _
    contract.year = number_at(shape, message, layout.YEAR)
    contract.day = number_at(shape, message, layout.DAY)
    contract.strike = price_at(shape, message, layout.STRIKE)
    if has(shape, layout.MONTH_CODE):
        code = letter_at(shape, message, layout.MONTH_CODE) - c'A'
        contract.month = code % 12 + 1
        contract.right = c'C' if code < 12 else c'P'
        for _ in range(letter_at(shape, message, layout.DENOMINATOR), c'E'):
            contract.strike *= 10
    else:
        contract.month = number_at(shape, message, layout.MONTH)
        contract.right = letter_at(shape, message, layout.RIGHT)
        contract.strike *= 10
    return contract


cdef inline bint read_name(const Shape* shape, const uint8_t* message, char* symbol) noexcept nogil:
    """False if the message names no instrument, or one whose terms have no OSI symbol."""
    cdef const Slot* slot = &shape.slots[<int>(layout.TICKER if has(shape, layout.TICKER) else layout.ROOT)]
    cdef int length = text_length(message, slot)
    memset(symbol, 0, SYMBOL)
    memcpy(symbol, text_at(message, slot), length)
    if not has(shape, layout.ROOT):
        return length
    cdef Contract terms = contract_of(shape, message)
    if length > 6 or max(terms.year, terms.month, terms.day) > 99 or not 0 <= terms.strike < 10000000000LL:
        return False
    memset(symbol + length, c' ', 6 - length)
    fill_digits(symbol + 6, 6, terms.year * 10000 + terms.month * 100 + terms.day)
    symbol[12] = terms.right
    fill_digits(symbol + 13, 8, terms.strike // 100)
    return True


cdef inline void name_by_id(uint64_t key, char* symbol) noexcept nogil:
    memset(symbol, 0, SYMBOL)
    symbol[0] = c'#'
    fill_digits(symbol + 1, digit_count(key), key)


cdef inline uint64_t name_key(const Shape* shape, const uint8_t* message, const char* symbol) noexcept nogil:
    cdef uint64_t words[3]
    cdef uint64_t key = 0
    cdef int at
    words[2] = 0
    memcpy(words, symbol, SYMBOL)
    if has(shape, layout.ROOT):  # Strikes that differ past OSI's three decimals are still different options.
        key = contract_of(shape, message).strike % 100
    for at in range(3):
        key = (key * 0xC2B2AE3D27D4EB4FULL ^ words[at]) * 0x9E3779B97F4A7C15ULL
        key ^= key >> 29
    return key
