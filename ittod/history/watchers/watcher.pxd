from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ittod.book.books cimport Books, Watcher
from ittod.book.memory.region cimport Region
from ittod.book.model cimport SYMBOL, NamedEvent, ByteBuffer, State
from ittod.output.encoder cimport Encoder


cdef struct Head:  # How every row starts. _HEAD in rows.py has the same fields.
    uint64_t seq
    uint64_t ts
    uint64_t recv_ts
    uint64_t key  # the feed's id for the instrument, on feeds that have ids
    char symbol[SYMBOL]
    uint8_t stale
    uint8_t side  # B, S or 0
    uint8_t traits  # a book's firm sides and the rank of its change, or an order's origin


cdef struct Quote:  # One level of one side. It is all zero if the side has no such level.
    int64_t price
    uint64_t size
    uint64_t count


cdef class RowWatcher(Watcher):
    cdef Books books
    cdef State* s
    cdef Encoder encoder
    cdef frozenset names
    cdef bint everything
    cdef Region choices  # one byte an instrument: whether `names` cover it
    cdef bint relisted  # Set when an instrument's name or underlying may have changed.
    cdef ByteBuffer rows
    cdef size_t row_size
    cdef bint stale
    cdef uint64_t faults

    cdef bint is_named(self, const char* symbol) except -1 with gil
    cdef bint is_covered(self, uint32_t number) except -1 with gil
    cdef bint wants(self, uint32_t number) except -1 nogil
    cdef bint wants_event(self, const NamedEvent* named) except -1 nogil
    cdef Head* add_row(self, uint32_t number, const char* symbol) except NULL nogil
    cdef int observe(self) except -1 nogil
    cdef int staleness_changed(self) except -1 nogil
    cdef int settle_drafts(self) except -1 nogil
    cdef int set_stale(self, bint stale) except -1 nogil
