from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ittod.book.memory.region cimport Region
from ittod.book.model cimport ByteBuffer, State
from ittod.output.encoder cimport Encoder

# docs/subscribe/board.md gives this layout to readers.

cdef struct Header:
    char magic[8]
    uint64_t version
    uint64_t row_size
    uint64_t rows_offset
    uint64_t capacity
    uint64_t log_offset
    uint64_t log_size
    uint64_t max_silence
    uint64_t heartbeat
    uint64_t staleness
    uint64_t retired
    uint64_t count
    uint64_t relistings
    uint64_t ended
    char session[16]
    uint64_t log_begun  # These change with every batch, so they have a cache line to themselves.
    uint64_t log_written
    uint64_t log_applied
    uint64_t seq
    uint64_t channel_changes


cdef struct Row:
    uint32_t version
    uint32_t index
    uint64_t best[11]  # a binary `best` record, without its last field
    int64_t strike
    int64_t expiry
    char underlying[15]
    char right
    uint8_t firm


cdef class BoardWriter:
    cdef Encoder encoder
    cdef State* s
    cdef Py_buffer memory
    cdef Header* header
    cdef Row* rows
    cdef Row* log
    cdef Region flags
    cdef ByteBuffer changed  # instruments whose rows are to be written
    cdef ByteBuffer staged  # their new rows
    cdef ByteBuffer packed
    cdef bint relisted
    cdef readonly bint filled

    cdef uint32_t listed(self) noexcept
    cdef int offer_change(self, uint32_t number) except -1
    cdef int before_relisting(self, uint32_t number) except -1
    cdef int note(self, uint32_t number, uint8_t what) except -1
    cdef int describe(self, Row* row, uint32_t number, bint names) except -1
    cdef void publish(self, const Row* staged, size_t count) noexcept
