from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ittod.book.books cimport Books
from ittod.book.layout cimport Shape
from ittod.book.memory.region cimport Region
from ittod.book.model cimport Event, StoredMessage, ByteBuffer


cdef struct Memo:
    uint64_t key
    uint64_t epoch
    uint32_t start
    uint32_t length


cdef class Encoder:
    cdef readonly Books books
    cdef bytes channel_key, venue_key
    cdef readonly bint stale, complete
    cdef public bint shared, follows_faults
    cdef readonly uint64_t encoded  # JSON records, not counting copies
    cdef Region memos
    cdef ByteBuffer scratch
    cdef uint64_t epoch, version
    cdef uint64_t recv_ts  # the one that `recv_text` spells
    cdef char recv_text[32]
    cdef size_t recv_length

    cdef int state(self, ByteBuffer* out, uint8_t stream, uint32_t number, uint32_t depth) except -1
    cdef int queued(self, ByteBuffer* out, size_t position) except -1
    cdef int event(self, ByteBuffer* out, uint8_t stream, const Event* event, const char* symbol) except -1
    cdef bytes underlying(self, uint32_t number)
    cdef Memo* memo(self, uint64_t key) except NULL
    cdef int remember(self, Memo* memo, const ByteBuffer* out, size_t start) except -1
    cdef const Shape* shape_of(self, const StoredMessage* kept) noexcept
    cdef char* head(self, char* at, const char* kind, const char* symbol, uint64_t seq, uint64_t ts) noexcept
    cdef char* put_recv_ts(self, char* at, uint64_t recv_ts) noexcept
    cdef int book(self, ByteBuffer* out, uint32_t number, uint32_t depth) except -1
    cdef int stats(self, ByteBuffer* out, uint32_t number) except -1
    cdef int kept(self, ByteBuffer* out, uint8_t stream, uint32_t number) except -1
