"""Remembers a hash of each of a stream's latest messages, so that another source's copies can be compared."""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

cdef enum:
    SLOT_BITS = 18
    SLOTS = 1 << SLOT_BITS


cdef struct Slot:
    uint32_t lap  # which time round the ring the message's number is, counted from 1; 0 is an empty slot
    uint32_t digest


cdef inline uint32_t lap_of(uint64_t seq) noexcept:
    return <uint32_t>(seq >> SLOT_BITS) + 1


cdef inline uint64_t mix(uint64_t state, uint64_t word) noexcept:
    state = (state ^ word) * 0x9E3779B97F4A7C15ULL
    return state ^ (state >> 32)


cdef inline uint32_t digest_of(const uint8_t* message, size_t length) noexcept:
    cdef uint64_t state = length, word = 0
    cdef size_t at = 0
    if length < 8:
        memcpy(&word, message, length)
        return <uint32_t>mix(state << 56, word)
    while at + 8 < length:
        memcpy(&word, message + at, 8)
        state = mix(state, word)
        at += 8
    memcpy(&word, message + length - 8, 8)  # The last word may overlap the one before it.
    return <uint32_t>mix(state, word)


@cython.final
cdef class Fingerprints:
    cdef Slot* slots

    def __cinit__(self):
        self.slots = <Slot*>calloc(SLOTS, sizeof(Slot))
        if self.slots == NULL:
            raise MemoryError()

    def __dealloc__(self):
        free(self.slots)

    def record(self, uint64_t seq, bytes body not None):
        cdef const uint8_t* block = body
        cdef const uint8_t* end = block + len(body)
        cdef size_t length
        cdef Slot* slot
        while end - block >= 2:
            length = block[0] << 8 | block[1]
            if <size_t>(end - block) - 2 < length:
                break
            slot = &self.slots[seq & (SLOTS - 1)]
            if slot.lap < lap_of(seq):
                slot.lap = lap_of(seq)
                slot.digest = digest_of(block + 2, length)
            block += 2 + length
            seq += 1

    def compare(self, uint64_t seq, bytes body not None):
        cdef const uint8_t* block = body
        cdef const uint8_t* end = block + len(body)
        cdef size_t length, agreed = 0
        cdef const Slot* slot
        while end - block >= 2:
            length = block[0] << 8 | block[1]
            if <size_t>(end - block) - 2 < length:
                break
            slot = &self.slots[seq & (SLOTS - 1)]
            if slot.lap == lap_of(seq):
                if slot.digest != digest_of(block + 2, length):
                    return agreed, seq
                agreed += 1
            block += 2 + length
            seq += 1
        return agreed, 0

    def forget(self, uint64_t first, uint64_t end):
        cdef uint64_t seq
        cdef Slot* slot
        for seq in range(first, min(end, first + SLOTS)):
            slot = &self.slots[seq & (SLOTS - 1)]
            if slot.lap >= lap_of(seq):
                slot.lap = 0
