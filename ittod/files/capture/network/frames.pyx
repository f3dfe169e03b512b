"""Finds the frames in a capture's records, without copying them."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

cdef extern from *:
    uint32_t swap_bytes "__builtin_bswap32" (uint32_t value) noexcept
    void prefetch "__builtin_prefetch" (const void* address) noexcept

cdef enum:
    MOST_FRAMES = 4096  # in one call, so that they are still in the processor's cache when they are used
    SECOND = 1000000000
    DAY = 86400
    OBSOLETE_PACKET_BLOCK = 2
    ENHANCED_PACKET_BLOCK = 6
    PACKET_BLOCK_HEADER = 28


cdef inline uint32_t word_at(const uint8_t* at, bint big) noexcept:
    cdef uint32_t word
    memcpy(&word, at, 4)
    return swap_bytes(word) if big else word


cdef inline uint16_t half_word_at(const uint8_t* at, bint big) noexcept:
    return at[0] << 8 | at[1] if big else at[1] << 8 | at[0]


@cython.final
cdef class Frames:
    def __len__(self):
        return self.count

    def part(self, size_t start, size_t stop):
        if not start <= stop <= self.count:
            raise IndexError("there are no such frames")
        cdef Frames part = Frames.__new__(Frames)
        part.data = self.data
        part.table = self.table
        part.items = self.items + start
        part.count = stop - start
        return part

    def time(self, Py_ssize_t index):
        return frame_at(self, index).time

    def frame(self, Py_ssize_t index):
        cdef const Frame* frame = frame_at(self, index)
        return frame.data[:frame.size]

    def count_between(self, uint64_t earliest, uint64_t latest):
        cdef size_t index = 0
        while index < self.count and earliest <= self.items[index].time <= latest:
            index += 1
        return index

    def steady_until(self, uint64_t step):
        cdef size_t index
        cdef uint64_t previous = frame_at(self, 0).time, latest = previous, time
        for index in range(1, self.count):
            time = self.items[index].time
            if time >= previous + step or time + step <= previous:
                break
            previous = time
            latest = max(latest, time)
        return latest

    def size(self):
        cdef size_t index, size = 0
        for index in range(self.count):
            size += self.items[index].size + sizeof(Frame)
        return size

    def count_in_order(self, uint64_t slack):
        cdef size_t index = 0
        cdef uint64_t previous = 0
        while index < self.count and self.items[index].time + slack >= previous:
            previous = self.items[index].time
            index += 1
        return index


cdef const Frame* frame_at(Frames frames, Py_ssize_t index) except NULL:
    if index < 0:
        index += frames.count
    if not 0 <= index < <Py_ssize_t>frames.count:
        raise IndexError("there is no such frame")
    return frames.items + index


cdef Frames with_room(bytes data, size_t most):
    cdef Frames frames = Frames.__new__(Frames)
    frames.data = data
    frames.table = PyBytes_FromStringAndSize(NULL, most * sizeof(Frame))
    frames.items = <const Frame*>PyBytes_AS_STRING(frames.table)
    return frames


cdef inline void add_frame(Frames frames, const uint8_t* data, uint32_t size, uint32_t link, uint64_t time) noexcept:
    cdef Frame* frame = <Frame*>frames.items + frames.count
    frame.data = data
    frame.size = size
    frame.link = link
    frame.time = time & (<uint64_t>-1 >> 2)  # However wild a time is, a signed number holds it with room to spare.
    frames.count += 1


def single_frame(bytes data not None, uint32_t link, uint64_t time):
    cdef Frames frames = with_room(data, 1)
    add_frame(frames, data, len(data), link, time)
    return frames


def read_pcap(bytes data not None, size_t start, bint big, size_t header_size, uint64_t tick, uint32_t link,
              uint32_t largest):
    cdef const uint8_t* base = data
    cdef const uint8_t* record
    cdef size_t size = len(data), at = start
    cdef uint32_t length
    cdef uint64_t time, previous = 0
    if header_size < 16 or start > size:
        raise ValueError("a record's header has 16 bytes or more, and starts within the data")
    cdef size_t most = min((size - start) // header_size, <size_t>MOST_FRAMES)
    cdef Frames frames = with_room(data, most)
    while frames.count < most and at + header_size <= size:
        record = base + at
        # Each record's place depends on the one before, so the processor would otherwise wait for each in turn.
        prefetch(record + 2048)
        prefetch(record + 2048 + 64)
        prefetch(record + 2048 + 128)
        length = word_at(record + 8, big)
        if not 0 < length <= largest or at + header_size + length > size:
            break
        time = word_at(record, big) * <uint64_t>SECOND + word_at(record + 4, big) * tick
        # Only the caller can tell a leap in time from the start of another file that has been joined to this one.
        if frames.count and max(time, previous) - min(time, previous) > DAY * <uint64_t>SECOND:
            break
        previous = time
        add_frame(frames, record + header_size, length, link, time)
        at += header_size + length
    return frames, at


cdef inline uint64_t nanoseconds(uint64_t ticks, uint64_t per_second, uint64_t tick) noexcept:
    if tick:
        return ticks * tick
    return ticks // per_second * SECOND + <uint64_t>(<long double>(ticks % per_second) * SECOND / per_second)


def read_pcapng(bytes data not None, size_t start, bint big, list interfaces not None):
    cdef const uint8_t* base = data
    cdef const uint8_t* block
    cdef size_t size = len(data), at = start, block_size, length, interface, known = <size_t>-1
    cdef uint32_t kind, link = 0
    cdef uint64_t ticks, per_second = 1, tick = 0, offset = 0
    if start > size:
        raise ValueError("the blocks start within the data")
    cdef size_t most = min((size - start) // (PACKET_BLOCK_HEADER + 4), <size_t>MOST_FRAMES)
    cdef Frames frames = with_room(data, most)
    while frames.count < most and at + PACKET_BLOCK_HEADER + 4 <= size:
        block = base + at
        prefetch(block + 2048)
        prefetch(block + 2048 + 64)
        prefetch(block + 2048 + 128)
        kind = word_at(block, big)
        block_size = word_at(block + 4, big)
        length = word_at(block + 20, big)
        if kind != ENHANCED_PACKET_BLOCK and kind != OBSOLETE_PACKET_BLOCK:
            break
        if block_size < PACKET_BLOCK_HEADER + length + 4 or at + block_size > size:
            break
        if word_at(block + block_size - 4, big) != block_size:
            break
        interface = word_at(block + 8, big) if kind == ENHANCED_PACKET_BLOCK else half_word_at(block + 8, big)
        if interface != known:
            if interface >= <size_t>len(interfaces):
                break
            link, per_second, offset = interfaces[interface]
            if not per_second:
                raise ValueError("a second has one tick or more")
            tick = 0 if SECOND % per_second else SECOND // per_second
            known = interface
        ticks = <uint64_t>word_at(block + 12, big) << 32 | word_at(block + 16, big)
        add_frame(frames, block + PACKET_BLOCK_HEADER, length, link, nanoseconds(ticks, per_second, tick) + offset)
        at += block_size
    return frames, at
