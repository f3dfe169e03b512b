"""Cuts packets into messages. A body is messages, each behind a two-byte big-endian length."""

import sys

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

cdef enum:
    END_OF_SESSION = 0xFFFF
    MARKER_LENGTH = 21
    SESSION_LENGTH = 10


cdef inline size_t length_at(const uint8_t* block, bint little=False) noexcept:
    return block[1] << 8 | block[0] if little else block[0] << 8 | block[1]


cdef inline uint8_t* put_block(uint8_t* out, const uint8_t* message, size_t length) noexcept:
    out[0], out[1] = length >> 8, length & 0xFF
    memcpy(out + 2, message, length)
    return out + 2 + length


cdef inline uint8_t* writable(bytes fresh) noexcept:
    return <uint8_t*>PyBytes_AS_STRING(fresh)


cdef inline bint is_among(uint8_t letter, bytes letters) noexcept:
    cdef Py_ssize_t at
    for at in range(PyBytes_GET_SIZE(letters)):  # There are one or two, so `memchr` would be slower.
        if <uint8_t>PyBytes_AS_STRING(letters)[at] == letter:
            return True
    return False


@cython.final
@cython.no_gc
cdef class Packet:
    cdef readonly bytes session, body, times
    cdef readonly uint64_t seq, end, previous_end
    cdef readonly size_t datagrams
    cdef readonly bint ends_session

    def __init__(
        self, bytes session not None, uint64_t seq, uint64_t end, bytes body not None, bytes times not None=b"",
        bint ends_session=False,
    ):
        self.session = session
        self.seq = seq
        self.end = end
        self.body = body
        self.times = times
        self.ends_session = ends_session
        self.datagrams = 1


cdef struct Header:
    uint64_t seq
    size_t count
    size_t size  # of the blocks
    bint ends_session


cdef extern from *:
    uint64_t swap_bytes "__builtin_bswap64" (uint64_t value) noexcept


cdef inline uint64_t first_number(const uint8_t* datagram, bint little) noexcept:
    cdef uint64_t seq = 0
    if little:
        memcpy(&seq, datagram + SESSION_LENGTH, 4)
        return seq
    memcpy(&seq, datagram + SESSION_LENGTH, 8)
    return swap_bytes(seq)


cdef inline bint read_header(const Datagram* datagram, bint little, uint64_t given_seq, Header* header) noexcept:
    """False unless the datagram is a header followed by exactly the blocks that it counts."""
    cdef const uint8_t* data = datagram.data
    cdef size_t size = datagram.size, start = 16 if little else 20, at = start, last = 1, _
    if size < start:
        return False
    header.seq = given_seq or first_number(data, little)
    header.count = length_at(data + start - 2, little)
    header.ends_session = not little and header.count == END_OF_SESSION
    if header.ends_session:
        header.count = 0
    for _ in range(header.count):
        if at + 2 > size:
            return False
        last = length_at(data + at, little)
        at += 2 + last
    header.size = at - start
    if little and last == 0:
        header.ends_session = True
        header.count -= 1
        header.size -= 2
    return at == size and 0 < header.seq < 1ULL << 63


cdef bytes join_blocks(const Datagram* datagrams, size_t count, size_t size, bint little):
    cdef bytes body = PyBytes_FromStringAndSize(NULL, size)
    cdef uint8_t* out = writable(body)
    cdef uint8_t* end = out + size
    cdef const uint8_t* block
    cdef const uint8_t* last
    cdef size_t index
    for index in range(count):
        block = datagrams[index].data
        if not little:
            memcpy(out, block + 20, datagrams[index].size - 20)
            out += datagrams[index].size - 20
            continue
        last = block + datagrams[index].size
        block += 16
        while block < last and out < end:
            out = put_block(out, block + 2, length_at(block, True))
            block += 2 + length_at(block, True)
    return body


cdef bytes join_times(const Datagram* datagrams, size_t count, uint64_t seq, bint little):
    cdef bytes times = PyBytes_FromStringAndSize(NULL, count * sizeof(Receipt))
    cdef Receipt* receipts = <Receipt*>writable(times)
    cdef size_t index
    for index in range(count):
        receipts[index].seq = seq
        receipts[index].time = datagrams[index].time
        seq += length_at(datagrams[index].data + (14 if little else 18), little)
    return times


def cut_times(bytes times not None, uint64_t first, uint64_t end):
    cdef const Receipt* receipts = <const Receipt*><const char*>times
    cdef size_t count = len(times) // sizeof(Receipt), start = 0, stop
    while start + 1 < count and receipts[start + 1].seq <= first:
        start += 1
    stop = start
    while stop < count and receipts[stop].seq < end:
        stop += 1
    cdef bytes part = PyBytes_FromStringAndSize(<const char*>(receipts + start), (stop - start) * sizeof(Receipt))
    if stop > start:
        (<Receipt*>writable(part)).seq = max(first, receipts[start].seq)
    return part


cdef tuple read_datagrams(const Datagram* datagrams, size_t total, bint little, bint timed, uint64_t number_from):
    """As `read_mold`. Unless `number_from` is 0, the messages are numbered from it, whatever their headers say."""
    cdef list packets = []
    cdef size_t index = 0, size, malformed = 0
    cdef const Datagram* first
    cdef Packet packet
    cdef Header header
    while index < total:
        first = datagrams + index
        index += 1
        if not read_header(first, little, number_from, &header):
            malformed += 1
            continue
        packet = Packet.__new__(Packet)
        packet.session = first.data[:SESSION_LENGTH]
        packet.seq = header.seq
        packet.end = header.seq + header.count
        packet.ends_session = header.ends_session
        size = header.size
        while index < total and not packet.ends_session:
            if not read_header(datagrams + index, little, packet.end if number_from else 0, &header):
                break
            if header.seq != packet.end or not header.count:
                break
            if memcmp(first.data, datagrams[index].data, SESSION_LENGTH):
                break
            packet.previous_end = packet.end
            packet.end += header.count
            packet.ends_session = header.ends_session
            size += header.size
            index += 1
        packet.datagrams = datagrams + index - first
        packet.body = join_blocks(first, packet.datagrams, size, little)
        packet.times = join_times(first, packet.datagrams, packet.seq, little) if timed else b""
        packets.append(packet)
        if number_from:
            number_from = packet.end
    return packets, malformed


def read_mold(list datagrams not None, bint little, bytes times not None=b""):
    cdef size_t index, total = len(datagrams)
    cdef bint timed = len(times) > 0
    cdef bytes datagram
    if timed and <size_t>len(times) != 8 * total:
        raise ValueError("there must be a time for each datagram")
    cdef const uint64_t* received = <const uint64_t*><const char*>times
    cdef Datagram* places = <Datagram*>PyMem_Malloc(total * sizeof(Datagram))
    if places == NULL:
        raise MemoryError()
    try:
        for index in range(total):
            datagram = datagrams[index]
            places[index].size = len(datagram)
            places[index].data = datagram
            places[index].time = received[index] if timed else 0
        return read_datagrams(places, total, little, timed, 0)
    finally:
        PyMem_Free(places)


def read_soup(bytes data not None, size_t start, bint text, bytes markers not None):
    cdef const uint8_t* base = data
    cdef const uint8_t* packet
    cdef const uint8_t* line_end
    cdef size_t size = len(data), count = 0, length, end = start, used = 0
    cdef bytes body
    cdef uint8_t* out = NULL
    for _ in range(2):  # Once to measure, and once to copy.
        end, count, used = start, 0, 0
        while end + 2 <= size:
            if text:
                packet = base + end
                line_end = <const uint8_t*>memchr(packet, c'\n', size - end)
                if line_end == NULL or not 1 < line_end - packet <= 0xFFFF:
                    break
                length = line_end - packet
            else:
                packet, length = base + end + 2, length_at(base + end)
                if not length or end + 2 + length > size:
                    break
            if packet[0] != c'S' or (length > 1 and is_among(packet[1], markers)):
                break
            if out != NULL:
                out = put_block(out, packet + 1, length - 1)
            end += length + 2 - text
            used += length + 1
            count += 1
        if out == NULL:
            body = PyBytes_FromStringAndSize(NULL, used)
            out = writable(body)
    return count, body, end


def walk(bytes body not None, size_t start=0, size_t most=sys.maxsize, bytes markers not None=b""):
    cdef const uint8_t* base = body
    cdef size_t size = len(body), count = 0, length
    while count < most and start + 2 <= size:
        length = length_at(base + start)
        if start + 2 + length > size or (length == MARKER_LENGTH and is_among(base[start + 2], markers)):
            break
        start += 2 + length
        count += 1
    return count, start


def read_lines(bytes data not None):
    cdef bytes body = PyBytes_FromStringAndSize(NULL, len(data) * 3 // 2 + 2)
    cdef const uint8_t* base = data
    cdef const uint8_t* line_end
    cdef uint8_t* out = writable(body)
    cdef size_t size = len(data), at = 0, length
    while at < size:
        line_end = <const uint8_t*>memchr(base + at, c'\n', min(size - at, <size_t>0xFFFF))
        if line_end == NULL:
            break
        length = line_end - base - at
        while length and base[at + length - 1] == c'\r':
            length -= 1
        if length:
            out = put_block(out, base + at, length)
        at = line_end - base + 1
    return body[:out - writable(body)], at
