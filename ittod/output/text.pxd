# Writing JSON. `room` must be called first for all that follows; the writers themselves check nothing.

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, strlen

from ittod.book.layout cimport Column, Shape, binary_at, digits_at, scaled, text_at, text_length
from ittod.book.memory.region cimport region_fit, region_free
from ittod.book.model cimport ByteBuffer
from ittod.book.parts.names cimport digit_count, fill_digits, symbol_length


cdef enum:
    RECORD_ROOM = 4096  # enough for any record, apart from its levels or repeated fields
    KEPT_ROOM = 1 << 21


cdef inline char* room(ByteBuffer* out, size_t more) except NULL:
    region_fit(&out.memory, out.used + more)
    return out.memory.data + out.used


cdef inline int commit(ByteBuffer* out, const char* end) noexcept:
    out.used = end - out.memory.data
    return 0


cdef inline bytes take(ByteBuffer* out):
    cdef bytes taken = PyBytes_FromStringAndSize(out.memory.data, out.used)
    out.used = 0
    if out.memory.size > KEPT_ROOM:
        region_free(&out.memory)
    return taken


cdef inline char* put_bytes(char* at, const void* text, size_t length) noexcept:
    memcpy(at, text, length)
    return at + length


cdef inline char* put(char* at, const char* text) noexcept:
    return put_bytes(at, text, strlen(text))


cdef inline char* put_number(char* at, uint64_t value) noexcept:
    cdef int width = digit_count(value)
    fill_digits(at, width, value)
    return at + width


cdef inline char* put_decimal(char* at, uint64_t value, uint64_t unit, int decimals) noexcept:
    at = put(put_number(at, value // unit), b'.')
    fill_digits(at, decimals, value % unit)
    return put(at + decimals, b'"')


cdef inline char* put_price(char* at, int64_t price) noexcept:
    if price < 0:
        return put_decimal(put(at, b'"-'), -<uint64_t>price, 10000, 4)
    return put_decimal(put(at, b'"'), price, 10000, 4)


cdef inline char* put_string(char* at, const void* text, int length) noexcept:
    """Each byte becomes the character of that number, and only printable ASCII goes out unescaped."""
    cdef const char* digits = b'0123456789abcdef'
    cdef uint8_t byte
    cdef int index
    at = put(at, b'"')
    for index in range(length):
        byte = (<const uint8_t*>text)[index]
        if 32 <= byte < 127 and byte not in b'"\\':
            at[0] = byte
            at += 1
        else:
            at = put(at, b'\\u00')
            at[0], at[1] = digits[byte >> 4], digits[byte & 15]
            at += 2
    return put(at, b'"')


cdef inline char* put_letter(char* at, uint8_t letter) noexcept:
    return put_string(at, &letter, letter != c' ') if letter else put(at, b'null')


cdef inline char* put_symbol(char* at, const char* symbol) noexcept:
    cdef int length = symbol_length(symbol)
    return put_string(at, symbol, length) if length else put(at, b'null')


cdef inline char* put_column(char* at, const Column* column, const uint8_t* message) noexcept:
    at = put(at, column.key)
    if column.alpha:
        return put_string(at, text_at(message, &column.slot), text_length(message, &column.slot))
    cdef uint64_t value = digits_at(message, &column.slot) if column.digits else binary_at(message, &column.slot)
    if column.decimals == 8:
        return put_decimal(put(at, b'"'), value, 100000000, 8)
    return put_price(at, scaled(&column.slot, value)) if column.decimals else put_number(at, value)


cdef inline char* put_details(char* at, const Shape* shape, const uint8_t* message) noexcept:
    cdef int index
    for index in range(shape.column_count):
        if shape.columns[index].detail:
            at = put_column(at, &shape.columns[index], message)
    return at
