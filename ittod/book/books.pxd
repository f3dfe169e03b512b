from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from ittod.book.apply.op cimport Op
from ittod.book.layout cimport Layout
from ittod.book.model cimport ByteBuffer, State


cdef struct Body:  # What is left of a run of messages, each behind its length.
    const uint8_t* block
    const uint8_t* end
    bint stopped  # The next message is later than `until_ts`.


cdef struct Receipts:  # A place in a run's pairs of a message's number and the time at which it was received.
    const uint64_t* pair
    const uint64_t* end
    uint64_t next_seq  # the first message that may have another time


cdef class Watcher:
    cdef bint frees_gil  # whether it overrides `after_message`, and so lets other threads run

    cdef int applied(self) except -1
    cdef int after_message(self) except -1 nogil


cdef class Books:
    cdef State s
    cdef Layout layout
    cdef list layouts  # every layout used so far; kept messages name theirs by position
    cdef uint8_t layout_number
    cdef ByteBuffer sorting
    cdef uint64_t fitting[256]  # by type: messages of just the layout's length
    cdef uint64_t misfitting[256]
    cdef uint16_t misfit_lengths[256]
    cdef readonly uint32_t misfit_types
    cdef readonly uint64_t messages
    cdef readonly uint64_t version  # changes whenever an encoded record might
    cdef public uint64_t until_ts
    cdef public Watcher watcher

    cdef bint check_closely(self, Op* op, uint64_t ts) noexcept nogil
    cdef size_t cut_batch(self, Op* ops, size_t most, Body* body) noexcept nogil
    cdef int apply_batch(self, Op* ops, size_t count, uint64_t seq, Receipts* receipts) except -1 nogil
    cdef int skim_batch(self, Op* ops, size_t count, uint64_t seq, Receipts* receipts) except -1 nogil
    cdef int apply_body(self, Body* body, uint64_t seq, Receipts* receipts) except -1 nogil
    cdef void pass_over_one(self, uint32_t number) noexcept nogil
    cdef void forget_marks(self) noexcept nogil
    cpdef settle(self)
