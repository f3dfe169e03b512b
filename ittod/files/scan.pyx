"""The loops over each message of a plain file."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy, memset

cdef extern from *:
    void prefetch "__builtin_prefetch" (const void* address) noexcept nogil

cdef enum:
    LONGEST = 2048
    MARKER_LENGTH = 21

LONGEST_MESSAGE = LONGEST


cdef inline size_t length_at(const uint8_t* block) noexcept nogil:
    return block[0] << 8 | block[1]


cdef inline bint makes_sense(const uint8_t* block) noexcept nogil:
    return 0 < length_at(block) <= LONGEST and c' ' < block[2] <= c'~'


cdef inline bint is_special(const uint8_t* block) noexcept nogil:
    if block[2] == c'S':
        return True
    return length_at(block) == MARKER_LENGTH and (block[2] == c'M' or block[2] == c'G')


def ordinary_messages(bytes data not None, size_t start, size_t most_bytes):
    cdef const uint8_t* base = data
    cdef size_t size = len(data), count = 0, at = start, following
    if size < 3 or start > size - 3 or not makes_sense(base + start):
        return 0, start
    with nogil:  # The thread that applies the messages must not wait for this one.
        while at - start < most_bytes and not is_special(base + at):
            prefetch(base + at + 1024)
            following = at + 2 + length_at(base + at)
            if following + 3 > size or not makes_sense(base + following):
                break
            at = following
            count += 1
    return count, at


cdef int add_shape(shapes, str letter, size_t length, uint64_t count) except -1:
    shapes[letter, length] = shapes.get((letter, length), 0) + count
    return 0


def add_shapes(shapes, bytes body not None):
    cdef const uint8_t* base = body
    cdef size_t size = len(body), at = 0, length
    cdef uint64_t counts[256]
    cdef size_t lengths[256]  # the first that each type had
    cdef int letter
    memset(counts, 0, sizeof(counts))
    while at + 2 <= size and at + 2 + length_at(base + at) <= size:
        length = length_at(base + at)
        letter = base[at + 2] if length else 0
        if length and (not counts[letter] or lengths[letter] == length):
            lengths[letter] = length
            counts[letter] += 1
        else:
            add_shape(shapes, chr(letter) if length else "", length, 1)
        at += 2 + length
    for letter in range(256):
        if counts[letter]:
            add_shape(shapes, chr(letter), lengths[letter], counts[letter])


def add_lengths(bytes data not None, size_t start, bytes lengths not None, size_t zeros):
    cdef const uint8_t* base = data
    cdef const uint8_t* length_of = lengths
    cdef size_t size = len(data), at = start, used = 0, length
    if len(lengths) != 256 or zeros not in (0, 2) or start > size:
        raise ValueError("there must be a length for each type, no or two zeros, and a start within the data")
    cdef bytes body = PyBytes_FromStringAndSize(NULL, (size - start) * (1 if zeros else 3))
    cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(body)
    while at + zeros < size and not (zeros and length_at(base + at)):
        length = length_of[base[at + zeros]]
        if not length or at + zeros + length > size:
            break
        out[used] = 0
        out[used + 1] = length
        memcpy(out + used + 2, base + at + zeros, length)
        used += 2 + length
        at += zeros + length
    return body[:used], at
