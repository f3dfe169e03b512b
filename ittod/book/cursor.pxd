from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ittod.book.encoder cimport Encoder
from ittod.book.model cimport Named, Pile, State
from ittod.book.output cimport Output
from ittod.book.region cimport Region, region_fit


cdef enum:  # A cursor has one byte for each instrument: the state streams that it owes, and these.
    SENT_STALE = 16
    FILTERED = 32  # The filter has been tried on it, and WANTED is the answer.
    WANTED = 64
    SENT = 128  # The subscriber holds its book, under its present symbol.

cdef enum:
    SCAN = 4096  # instruments or trades looked at in one call, wanted or not


cdef class Cursor:
    cdef Encoder encoder
    cdef State* s
    cdef uint8_t streams
    cdef uint32_t depth
    cdef frozenset symbols, underlyings
    cdef bint everything
    cdef Output out
    cdef Region flags
    cdef Pile owed  # instruments in the order they changed; each is there once at most
    cdef size_t paid
    cdef uint32_t swept, refreshed
    cdef uint64_t tape_next, tape_end
    cdef public uint64_t told_seq
    cdef readonly uint64_t conflated
    cdef readonly bint outrun

    cdef inline uint8_t* flags_of(self, uint32_t number) except NULL:
        region_fit(&self.flags, <size_t>number + 1)
        return <uint8_t*>self.flags.data + number

    cdef bint wants(self, uint32_t number) except -1
    cdef bint wants_event(self, const Named* named) except -1
    cdef uint8_t changed_streams(self, uint32_t number) except? 0
    cdef int owe(self, uint32_t number, uint8_t streams) except -1
    cdef int gather(self) except -1
    cdef int put_book(self, uint32_t number) except -1
    cdef int put_states(self, uint32_t number, uint8_t streams) except -1
    cdef int send_states(self, uint32_t number, uint8_t streams) except -1
    cdef int pay(self, size_t budget) except -1
    cdef int scan(self) except -1
