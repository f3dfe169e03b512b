"""Reads contracts' terms out of their symbols."""

from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

cdef enum:
    OSI_LENGTH = 21
    ROOT_LENGTH = 6
    NAME_ROOM = 16
    CACHE_BITS = 12

cdef struct Terms:  # TERMS in contracts.py has the same fields.
    char underlying[NAME_ROOM]
    char right[8]
    int64_t strike
    int32_t expiry

cdef struct KnownRoot:
    uint64_t root
    char underlying[NAME_ROOM]

cdef uint64_t SPREADING = 0x9E3779B97F4A7C15ULL
cdef int DAYS_BEFORE[13]  # each month, in a common year
DAYS_BEFORE[:] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365]


cdef inline int64_t number(const uint8_t* digits, int count) noexcept:
    cdef int64_t value = 0
    cdef int place
    for place in range(count):
        value = value * 10 + (digits[place] & 15)
    return value


cdef inline int32_t days_since_1970(int year, int month, int day) noexcept:
    """`year` counts from 2000. A feed can name a day that no calendar has, which gives 0."""
    cdef bint is_leap = year % 4 == 0
    if not 1 <= month <= 12 or not 1 <= day <= DAYS_BEFORE[month] - DAYS_BEFORE[month - 1] + (is_leap and month == 2):
        return 0
    return 10957 + 365 * year + (year + 3) // 4 + DAYS_BEFORE[month - 1] + (is_leap and month > 2) + day - 1


def read_terms(const uint8_t[:, :] symbols not None, underlying_of):
    cdef size_t row, count = symbols.shape[0]
    if symbols.shape[1] != OSI_LENGTH or (count and symbols.strides[1] != 1):
        raise ValueError("each symbol must be 21 bytes that lie together")
    cdef bytearray table = bytearray(count * sizeof(Terms))
    cdef Terms* terms
    cdef KnownRoot cache[1 << CACHE_BITS]
    cdef KnownRoot* known
    cdef const uint8_t* symbol
    cdef uint64_t root
    cdef bytes name
    memset(cache, 0, sizeof(cache))
    for row in range(count):
        symbol = &symbols[row, 0]
        terms = <Terms*><char*>table + row
        if not symbol[OSI_LENGTH - 1]:
            if symbol[0] != c'#':
                memcpy(terms.underlying, symbol, NAME_ROOM)
            continue
        root = <uint64_t>-1
        memcpy(&root, symbol, ROOT_LENGTH)
        known = &cache[root * SPREADING >> 64 - CACHE_BITS]
        if known.root != root:
            name = underlying_of(symbol[:ROOT_LENGTH]).ljust(NAME_ROOM, b"\0")
            memcpy(known.underlying, PyBytes_AS_STRING(name), NAME_ROOM)
            known.root = root
        memcpy(terms.underlying, known.underlying, NAME_ROOM)
        if symbol[12] in b'CP':
            memcpy(terms.right, <const char*>b"call" if symbol[12] == c'C' else <const char*>b"put", 4)
        terms.expiry = days_since_1970(number(symbol + 6, 2), number(symbol + 8, 2), number(symbol + 10, 2))
        terms.strike = 10 * number(symbol + 13, 8)
    return table
