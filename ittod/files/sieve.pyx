"""The loop over each message when one symbol is cut out of a day."""

cimport cython
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memset


cdef struct Span:
    size_t offset
    size_t length  # 0 when the type has no such field


cdef struct Keys:
    size_t length  # 0 for a type whose every message is wanted
    bint digits
    Span name, number
    Span references[2]


cdef Span span_of(field, size_t message_length) except *:
    cdef Span span = Span(0, 0)
    if field is not None:
        span.offset, span.length = field
    if span.offset > message_length or span.length > message_length - span.offset:
        raise ValueError("a field lies within its message")
    return span


cdef inline uint64_t number_at(const uint8_t* message, Span span, bint digits) noexcept:
    cdef uint64_t value = 0
    cdef size_t at
    for at in range(span.offset, span.offset + span.length):
        if not digits:
            value = value << 8 | message[at]
        elif message[at] != c' ':
            value = value * 10 + (message[at] & 15)
    return value


@cython.final
cdef class Sieve:
    cdef Keys types[256]
    cdef public uint64_t base
    cdef readonly set ids, references, other_names

    def __cinit__(self):
        self.ids = set()
        self.references = set()
        self.other_names = set()

    def forget_types(self):
        memset(self.types, 0, sizeof(self.types))

    def add_type(self, uint8_t letter, size_t length, bint digits, name, number, list references not None):
        cdef Keys keys
        first, second = references + [None] * (2 - len(references))
        keys.length = length
        keys.digits = digits
        keys.name = span_of(name, length)
        keys.number = span_of(number, length)
        keys.references[0] = span_of(first, length)
        keys.references[1] = span_of(second, length)
        self.types[letter] = keys

    cdef bint may_be_wanted(self, const uint8_t* message, size_t length) except -1:
        cdef const Keys* keys = &self.types[message[0]]
        cdef int half
        if not keys.length or length < keys.length:
            return True
        if keys.name.length:
            return message[keys.name.offset:keys.name.offset + keys.name.length] not in self.other_names
        if keys.number.length and number_at(message, keys.number, keys.digits) in self.ids:
            return True
        for half in range(2):
            if not keys.references[half].length:
                break
            if self.base + number_at(message, keys.references[half], keys.digits) in self.references:
                return True
        return False

    def skip(self, bytes body not None, size_t start):
        cdef const uint8_t* data = body
        cdef size_t size = len(body), count = 0, length
        while start < size and size - start >= 2:
            length = data[start] << 8 | data[start + 1]
            if start + 2 + length > size:
                return count, size
            if length and self.may_be_wanted(data + start + 2, length):
                return count, start
            start += 2 + length
            count += 1
        return count, size
