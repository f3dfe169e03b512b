"""Writes every instrument's best bid and offer into memory that other processes read. See docs/subscribe/board.md."""

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport INT64_MIN, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ittod.book cimport layout, model
from ittod.book.layout cimport has
from ittod.book.memory.hints cimport prefetch
from ittod.book.memory.region cimport region_fit, region_free
from ittod.book.model cimport Instrument, StoredMessage, details_at, heap_at, instrument_at, buffer_add
from ittod.book.parts.instruments cimport kept_message
from ittod.book.parts.names cimport Contract, contract_of, is_osi, read_digits
from ittod.output.binary cimport BestRecord, pack_best


cdef extern from *:
    """
    /* Other processes see this store after all the stores before it, and before all those after it. */
    #define store_in_order(place, value) do { \\
        __atomic_store_n(place, value, __ATOMIC_RELEASE); \\
        __atomic_thread_fence(__ATOMIC_RELEASE); \\
    } while (0)
    """
    void store_in_order(void* place, uint64_t value) noexcept


cdef enum:
    HEADER_SIZE = 4096
    ROW_START = 8  # A row's version and index come before this.

cdef enum:  # What has changed about an instrument
    PRICES = 1
    NAMES = 2

cdef int64_t NO_DATE = INT64_MIN  # NumPy reads it as NaT.


def board_size(uint64_t capacity, uint64_t log_size):
    return HEADER_SIZE + (capacity + log_size) * sizeof(Row)


cdef int64_t days_since_1970(int64_t year, int64_t month, int64_t day) noexcept:
    """`year` counts from 2000. A feed can name a day that no calendar has."""
    cdef int64_t[13] before_month = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365]
    cdef bint leap = year % 4 == 0
    if year > 99 or not 1 <= month <= 12:
        return NO_DATE
    if not 1 <= day <= before_month[month] - before_month[month - 1] + (leap and month == 2):
        return NO_DATE
    cdef int64_t new_year = 10957 + 365 * year + (year + 3) // 4  # Day 10957 is 1 January 2000.
    return new_year + before_month[month - 1] + (leap and month > 2) + day - 1


cdef void describe_contract(Row* row, Encoder encoder, uint32_t number) noexcept:
    """From the directory; failing that, from an option's OSI symbol."""
    cdef const State* s = &encoder.books.s
    cdef const char* symbol = instrument_at(s, number).symbol
    cdef const StoredMessage* kept = <StoredMessage*>heap_at(s, details_at(s, number).directory)
    cdef Contract terms
    cdef int64_t yymmdd
    row.expiry = NO_DATE
    row.strike = row.right = 0
    if details_at(s, number).directory and has(encoder.shape_of(kept), layout.ROOT):
        terms = contract_of(encoder.shape_of(kept), kept_message(kept))
        row.expiry = days_since_1970(terms.year, terms.month, terms.day)
        row.right = terms.right
        row.strike = terms.strike // 10
    elif is_osi(symbol):
        yymmdd = read_digits(symbol + 6, 6)
        row.expiry = days_since_1970(yymmdd // 10000, yymmdd // 100 % 100, yymmdd % 100)
        row.right = symbol[12]
        row.strike = read_digits(symbol + 13, 8) * 10


@cython.final
cdef class BoardWriter:
    def __cinit__(self, Encoder encoder not None, memory, uint64_t capacity, uint64_t log_size, uint64_t max_silence):
        PyObject_GetBuffer(memory, &self.memory, PyBUF_WRITABLE)
        if not log_size or self.memory.len < board_size(capacity, log_size):
            raise ValueError("the memory is too small for the board")
        self.encoder = encoder
        self.s = &encoder.books.s
        self.header = <Header*>self.memory.buf
        self.rows = <Row*>(<char*>self.memory.buf + HEADER_SIZE)
        self.log = self.rows + capacity
        memcpy(self.header.magic, b"ITTODBRD", 8)
        self.header.version = 1
        self.header.row_size = sizeof(Row)
        self.header.rows_offset = HEADER_SIZE
        self.header.capacity = capacity
        self.header.log_offset = HEADER_SIZE + capacity * sizeof(Row)
        self.header.log_size = log_size
        self.header.max_silence = max_silence
        self.header.staleness = 1

    def __dealloc__(self):
        PyBuffer_Release(&self.memory)
        region_free(&self.flags)
        region_free(&self.changed.memory)
        region_free(&self.staged.memory)
        region_free(&self.packed.memory)

    cdef uint32_t listed(self) noexcept:
        """How many rows there should be."""
        return self.s.instrument_count if self.encoder.books.layout.has_books else 0

    cdef int offer_change(self, uint32_t number) except -1:
        """A change below the best level leaves the row alone. A row past `count` will be written whole anyway."""
        cdef const Instrument* instrument = instrument_at(self.s, number)
        if instrument.marks & model.BOOK and instrument.shallowest == 0 and number <= self.header.count:
            prefetch(self.rows + number - 1)
            prefetch(<char*>(self.rows + number - 1) + 64)
            prefetch(&self.rows[number - 1].firm)
            self.note(number, PRICES)
        return 0

    cdef int before_relisting(self, uint32_t number) except -1:
        if number <= self.header.count:
            self.note(number, NAMES)
            self.relisted = True
        return 0

    cdef int note(self, uint32_t number, uint8_t what) except -1:
        region_fit(&self.flags, <size_t>number + 1)
        if not self.flags.data[number]:
            (<uint32_t*>buffer_add(&self.changed, 4))[0] = number
        self.flags.data[number] |= what
        return 0

    cdef int describe(self, Row* row, uint32_t number, bint names) except -1:
        cdef bytes underlying
        self.packed.used = 0
        # The header says whether the rows are stale, so that one store can change them all.
        pack_best(&self.packed, self.s, number, self.encoder.books.layout, False)
        memcpy(row.best, self.packed.memory.data, min(self.packed.used, sizeof(row.best)))
        row.firm = (<BestRecord*>self.packed.memory.data).firm
        if names:
            underlying = self.encoder.underlying(number)
            memset(row.underlying, 0, sizeof(row.underlying))
            memcpy(row.underlying, <const char*>underlying, min(<size_t>len(underlying), sizeof(row.underlying)))
            describe_contract(row, self.encoder, number)
            row.index = number - 1
        return 0

    def fill(self, uint32_t most):
        cdef uint64_t last = min(self.header.count + most, self.listed(), self.header.capacity)
        cdef uint32_t number
        for number in range(self.header.count + 1, last + 1):
            self.describe(self.rows + number - 1, number, True)
        store_in_order(&self.header.count, last)
        self.filled |= last == self.listed()

    def write(self):
        cdef uint32_t number
        cdef Row* row
        cdef size_t at
        if self.listed() > self.header.capacity:
            return False
        cdef uint64_t count = self.listed() if self.filled else self.header.count
        for number in range(self.header.count + 1, count + 1):
            self.note(number, NAMES)
        self.staged.used = 0
        for at in range(self.changed.used // 4):
            number = (<uint32_t*>self.changed.memory.data)[at]
            row = <Row*>buffer_add(&self.staged, sizeof(Row))
            row[0] = self.rows[number - 1]
            row.version += 2
            self.describe(row, number, self.flags.data[number] & NAMES)
            self.flags.data[number] = 0
        if self.encoder.stale:
            self.mark_stale()
        if self.changed.used:
            self.publish(<Row*>self.staged.memory.data, self.changed.used // 4)
            self.changed.used = 0
        if count != self.header.count:
            store_in_order(&self.header.count, count)
        store_in_order(&self.header.seq, self.s.seq)
        # An odd `staleness` means stale. It turns even only now, when every row is up to date.
        if self.header.staleness & 1 and self.filled and not (self.encoder.stale or self.header.retired):
            store_in_order(&self.header.staleness, self.header.staleness + 1)
        return True

    cdef void publish(self, const Row* staged, size_t count) noexcept:
        """The whole batch goes into the log before any row changes, so that a reader can finish it by itself."""
        cdef Header* header = self.header
        cdef uint64_t start = header.log_written
        cdef Row* row
        cdef size_t at
        if self.relisted:
            store_in_order(&header.relistings, header.relistings + 1)
        store_in_order(&header.log_begun, start + count)
        for at in range(count):
            self.log[(start + at) % header.log_size] = staged[at]
        store_in_order(&header.log_written, start + count)
        for at in range(count):
            row = self.rows + staged[at].index
            row.index = staged[at].index
            store_in_order(&row.version, staged[at].version - 1)
            memcpy(<char*>row + ROW_START, <const char*>&staged[at] + ROW_START, sizeof(Row) - ROW_START)
            store_in_order(&row.version, staged[at].version)
        store_in_order(&header.log_applied, start + count)
        if self.relisted:
            store_in_order(&header.relistings, header.relistings + 1)
            self.relisted = False

    def mark_stale(self):
        store_in_order(&self.header.staleness, self.header.staleness | 1)

    def set_session(self, bytes session not None, bint ended):
        cdef bytes padded = session + bytes(16)
        memcpy(self.header.session, <const char*>padded, 16)
        store_in_order(&self.header.ended, ended)

    def set_channel_changes(self, uint64_t count):
        store_in_order(&self.header.channel_changes, count)

    def beat(self, uint64_t now):
        store_in_order(&self.header.heartbeat, now)

    def retire(self):
        self.mark_stale()
        store_in_order(&self.header.retired, 1)
