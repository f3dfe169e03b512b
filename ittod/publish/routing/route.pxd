from libc.stdint cimport uint32_t, uint64_t

from ittod.book.model cimport ByteBuffer
from ittod.output.cursor cimport Cursor


cdef class Route(Cursor):
    cdef uint64_t offered  # the router's number for the last thing that it offered, so that none is taken twice
    cdef bint has_news
    cdef size_t counted  # how many bytes of its output the router has counted in this batch

    cdef size_t queue_limit  # 0 if states are conflated
    cdef readonly bint overflowed
    cdef bint wrote_stale, wrote_fresh  # since the last `take`
    cdef ByteBuffer written  # the instruments whose states were written since then

    cdef dict held_as  # instrument: the earlier symbol under which the subscriber still holds its book
    cdef dict given_up  # symbol: the instruments that had it, until no other is found to have it now
    cdef set renamings  # each `was` that has been sent, with the symbol beside it
    cdef uint32_t rechecked

    cdef uint32_t to_refilter  # how many instruments have yet to be tried on new bounds
    cdef uint32_t refilter_end  # how many there were when the bounds changed
    cdef uint32_t refiltered  # the last that was tried

    cdef bint offer_change(self, uint32_t number) except -1
    cdef bint offer_changes(self) except -1
    cdef bint offer_event(self, size_t position) except -1
    cdef bint before_relisting(self, uint32_t number) except -1
    cdef int after_relisting(self, uint32_t number) except -1
    cdef int refilter(self, uint32_t number) except -1
    cdef int withdraw(self, uint32_t number, bytes held) except -1
    cdef int give_up(self, bytes symbol, uint32_t number) except -1
    cdef void note_stale_mark(self) noexcept
