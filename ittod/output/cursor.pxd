from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ittod.book.memory.region cimport Region, region_fit
from ittod.book.model cimport BOOK, STATES, Instrument, NamedEvent, ByteBuffer, State, instrument_at, buffer_add
from ittod.output.encoder cimport Encoder
from ittod.output.pending cimport Output


cdef enum:  # A cursor has one byte for each instrument: the streams that are pending for it, and these.
    SENT_STALE = 16
    FILTERED = 32  # The filter has been tried on it, and WANTED is the answer.
    WANTED = 64
    SENT = 128  # The subscriber holds its book, under its present symbol.

cdef enum:
    SCAN = 4096  # instruments or trades looked at in one call, wanted or not


cdef struct Bounds:  # Each is as an OSI symbol spells it.
    int64_t first_expiry, last_expiry
    int64_t lowest_strike, highest_strike


cdef class Cursor:
    cdef Encoder encoder
    cdef State* s
    cdef uint8_t streams
    cdef uint32_t depth
    cdef frozenset symbols, underlyings
    cdef Bounds bounds
    cdef bint any_name, is_bounded
    cdef bint everything  # It has no filter of either kind.
    cdef Output out
    cdef Region flags
    cdef ByteBuffer pending  # instruments in the order they changed; each is there once at most
    cdef size_t pending_sent  # how many of them have been sent
    cdef uint32_t swept, refreshed
    cdef uint64_t tape_next, tape_end
    cdef public uint64_t told_seq
    cdef public bint is_only_reader
    cdef readonly uint64_t conflated
    cdef readonly bint outrun

    cdef inline uint8_t* flags_of(self, uint32_t number) except NULL:
        region_fit(&self.flags, <size_t>number + 1)
        return <uint8_t*>self.flags.data + number

    cdef inline uint8_t changed_streams(self, uint32_t number) except? 0:
        """The states of a marked instrument that this reader is to be sent."""
        cdef const Instrument* instrument = instrument_at(self.s, number)
        cdef uint8_t streams = instrument.marks & self.streams
        if instrument.shallowest >= self.depth:
            streams &= ~BOOK
        if streams and number < self.swept and (self.everything or self.wants(number)):
            return streams
        return 0

    cdef inline int queue(self, uint32_t number, uint8_t streams) except -1:
        cdef uint8_t* flags = self.flags_of(number)
        if not flags[0] & STATES:
            (<uint32_t*>buffer_add(&self.pending, 4))[0] = number
        self.conflated += flags[0] & streams != 0
        flags[0] |= streams
        return 0

    cdef int set_bounds(self, bounds) except -1
    cdef bint is_in_bounds(self, const char* symbol) noexcept
    cdef bint passes_filter(self, uint32_t number) except -1
    cdef bint wants(self, uint32_t number) except -1
    cdef bint wants_event(self, const NamedEvent* named) except -1
    cdef bint queue_changes(self) except -1
    cdef int gather(self) except -1
    cdef int put_book(self, uint32_t number) except -1
    cdef int put_states(self, uint32_t number, uint8_t streams) except -1
    cdef int send_states(self, uint32_t number, uint8_t streams) except -1
    cdef int send_whole(self, uint32_t number) except -1
    cdef int write_pending(self, size_t budget) except -1
    cdef int scan(self) except -1
