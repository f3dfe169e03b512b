from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from ittod.book.layout cimport Layout
from ittod.book.model cimport Pile, State
from ittod.book.rules cimport Op


cdef class Watcher:
    cdef int applied(self) except -1


cdef class Books:
    cdef State s
    cdef Layout layout
    cdef list layouts  # every layout used so far; kept messages name theirs by position
    cdef uint8_t layout_number
    cdef Pile sorting
    cdef uint64_t fitting[256]  # by type: messages of just the layout's length
    cdef uint64_t misfitting[256]
    cdef uint16_t misfit_lengths[256]
    cdef readonly uint32_t misfit_types
    cdef readonly uint64_t messages
    cdef readonly uint64_t version  # changes whenever an encoded record might
    cdef public uint64_t until_ts
    cdef public Watcher watcher

    cdef bint read_op(self, Op* op, const uint8_t* message, size_t length, uint64_t ts) noexcept
    cpdef settle(self)
