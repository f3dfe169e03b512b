"""Every field of every message, as JSON Lines."""

from libc.stdint cimport uint8_t, uint64_t

from ittod.book cimport layout
from ittod.book.layout cimport (
    Column,
    Layout,
    Shape,
    advance_clock,
    binary_at,
    block_length,
    is_readable,
    number_at,
    repeated_at,
)
from ittod.book.memory.region cimport region_free
from ittod.book.model cimport SYMBOL, ByteBuffer
from ittod.book.parts.names cimport read_name
from ittod.output.text cimport RECORD_ROOM, commit, put, put_column, put_number, put_string, put_symbol, room, take

from ittod.book.layout import layout_of


cdef char* put_hex(char* at, const uint8_t* data, size_t length) noexcept:
    cdef const char* digits = b'0123456789abcdef'
    cdef size_t index
    at = put(at, b'"')
    for index in range(length):
        at[2 * index], at[2 * index + 1] = digits[data[index] >> 4], digits[data[index] & 15]
    return put(at + 2 * length, b'"')


cdef char* put_repeated(char* at, const char* key, const Shape* shape, const uint8_t* message, uint64_t base) noexcept:
    cdef size_t index
    at = put(put(at, key), b'[')
    for index in range(number_at(shape, message, layout.COUNT)):
        at = put_number(put(at, b',') if index else at, base + repeated_at(shape, message, index))
    return put(at, b']')


cdef class Decoder:
    cdef Layout layout
    cdef ByteBuffer out
    cdef uint64_t clock, base
    cdef readonly uint64_t unknown, malformed

    def __cinit__(self, feed):
        self.use(feed)

    def __dealloc__(self):
        region_free(&self.out.memory)

    def use(self, feed):
        self.layout = layout_of(feed)
        self.base *= self.layout.has_base
        self.clock *= self.layout.has_clock

    def decode(self, bytes body not None, seq):
        cdef const uint8_t* block = body
        cdef const uint8_t* end = block + len(body)
        cdef bint numbered = seq is not None
        cdef uint64_t number = seq or 0
        cdef size_t length
        cdef char* at
        while block < end:
            length = block_length(block, end)
            at = put(room(&self.out, RECORD_ROOM + 10 * length), b'{"seq":')
            at = put_number(at, number) if numbered else put(at, b'null')
            at = put_string(put(at, b',"type":'), block + 2, length > 0)
            commit(&self.out, put(self.put_message(at, block + 2, length), b'}\n'))
            block += 2 + length
            number += 1
        return take(&self.out)

    cdef char* put_message(self, char* at, const uint8_t* message, size_t length) noexcept:
        cdef const Shape* shape = self.layout.shapes[message[0] if length else 0]
        cdef const Column* column
        cdef char symbol[SYMBOL]
        cdef int index
        if not length:
            return put(at, b',"name":"empty"')
        if shape.action == layout.UNKNOWN:
            self.unknown += 1
            return put_hex(put(at, b',"name":"unknown","hex":'), message, length)
        if not is_readable(shape, message, length):
            self.malformed += 1
            return put_hex(put(at, b',"name":"malformed","hex":'), message, length)
        at = put(put(put(at, b',"name":"'), shape.name), b'"')
        if shape.action == layout.CLOCK:
            self.clock = advance_clock(shape, message, self.clock)
        elif shape.action == layout.REBASE:
            self.base = number_at(shape, message, layout.BASE)
        if shape.action != layout.MARKER:
            at = put_number(put(at, b',"ts":'), self.clock + number_at(shape, message, layout.TIMESTAMP))
        if read_name(shape, message, symbol):
            at = put_symbol(put(at, b',"symbol":'), symbol)
        for index in range(shape.column_count):
            column = &shape.columns[index]
            if column.slot.end > length:  # The message is of an older form.
                break
            at = put_column(at, column, message)
            if column.absolute_key != NULL:
                at = put_number(put(at, column.absolute_key), self.base + binary_at(message, &column.slot))
        if shape.action == layout.DELETE_BLOCK:
            at = put_repeated(at, shape.repeated.key, shape, message, 0)
            return put_repeated(at, shape.repeated.absolute_key, shape, message, self.base)
        if length > shape.length:
            return put_hex(put(at, b',"extra_hex":'), message + shape.length, length - shape.length)
        return at
