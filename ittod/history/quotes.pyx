"""Rows of the best levels of books: one for each change, or one for each instrument at a moment."""

cimport cython
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from ittod.book cimport model
from ittod.book.books cimport Books
from ittod.book.levels cimport best_level
from ittod.book.model cimport Instrument, Level, ByteBuffer, State, instrument_at, buffer_add
from ittod.book.region cimport Region, region_fit, region_free
from ittod.history.watcher cimport Head, Quote, RowWatcher


cdef inline bint update_levels(Quote* quotes, const State* s, const Instrument* instrument, bint sell,
                               uint32_t depth) noexcept nogil:
    """Brings a copy of one side's best levels up to date, and says whether any has changed."""
    cdef const Level* level = best_level(s, instrument, sell)
    cdef uint64_t differences = 0
    cdef uint32_t rank
    cdef Quote now
    for rank in range(depth):
        now = Quote(0, 0, 0)
        if rank < instrument.counts[sell]:
            now = Quote(level.price, level.size, level.count)
            level += 1 if sell else -1
        differences |= now.price ^ quotes[rank].price
        differences |= now.size ^ quotes[rank].size
        differences |= now.count ^ quotes[rank].count
        quotes[rank] = now
    return differences != 0


cdef struct LastRow:  # What an instrument's latest row said. Its levels follow.
    char symbol[24]


cdef class Quotes(RowWatcher):
    """A row is a Head, then `depth` bids, then `depth` asks."""

    cdef uint32_t depth
    cdef Region places  # for each instrument, its place in `latest` counting from 1, or 0 before its first row
    cdef ByteBuffer latest  # a LastRow for each instrument that has had a row

    def __cinit__(self, Books books, symbols, stale, uint32_t depth):
        self.depth = depth
        self.row_size = sizeof(Head) + 2 * depth * sizeof(Quote)

    def __dealloc__(self):
        region_free(&self.places)
        region_free(&self.latest.memory)

    @cython.final
    cdef inline uint32_t* place_of(self, uint32_t number) except NULL nogil:
        region_fit(&self.places, (<size_t>number + 1) * 4)
        return <uint32_t*>self.places.data + number

    @cython.final
    cdef Head* write_book(self, uint32_t number, bint even_unchanged) except? NULL nogil:
        """Gives NULL if it has written no row."""
        cdef const Instrument* instrument = instrument_at(self.s, number)
        cdef uint32_t* place = self.place_of(number)
        cdef size_t at, levels = 2 * self.depth
        cdef size_t last_row_size = sizeof(LastRow) + levels * sizeof(Quote)
        if not place[0]:
            if not (instrument.counts[0] or instrument.counts[1] or even_unchanged):
                return NULL
            place[0] = self.latest.used // last_row_size + 1
            buffer_add(&self.latest, last_row_size)
        cdef LastRow* last_row = <LastRow*>(self.latest.memory.data + (place[0] - 1) * last_row_size)
        cdef Quote* latest = <Quote*>(last_row + 1)
        cdef bint renamed = memcmp(last_row.symbol, instrument.symbol, model.SYMBOL) != 0
        cdef bint bids_changed = update_levels(latest, self.s, instrument, False, self.depth)
        cdef bint asks_changed = update_levels(latest + self.depth, self.s, instrument, True, self.depth)
        if not (bids_changed or asks_changed or renamed or even_unchanged):
            return NULL
        memcpy(last_row.symbol, instrument.symbol, model.SYMBOL)
        cdef Head* head = self.add_row(number, instrument.symbol)
        for at in range(levels):
            (<Quote*>(head + 1))[at] = latest[at]
        if bids_changed != asks_changed:
            head.side = c'B' if bids_changed else c'S'
        return head


@cython.final
cdef class QuoteChanges(Quotes):
    def __cinit__(self, Books books, *_):
        books.listening = books.listening | model.BOOK

    cdef int observe(self) except -1 nogil:
        cdef const uint32_t* changed = <uint32_t*>self.s.changed.memory.data
        cdef const Instrument* instrument
        cdef uint32_t number
        cdef size_t at
        for at in range(self.s.changed.used // 4):
            number = changed[at]
            instrument = instrument_at(self.s, number)
            if instrument.marks & model.BOOK and instrument.shallowest < self.depth and self.wants(number):
                self.write_book(number, False)
        return 0

    cdef int staleness_changed(self) except -1 nogil:
        # Without a new row, a quiet instrument's latest row would go on saying that it is fresh.
        cdef uint32_t number
        for number in range(1, self.s.instrument_count + 1U):
            if self.place_of(number)[0] and self.wants(number):
                self.write_book(number, True)
        return 0

    def write_all(self, bint even_empty):
        cdef uint32_t number
        for number in range(1, self.s.instrument_count + 1U):
            if self.wants(number):
                self.write_book(number, even_empty)


@cython.final
cdef class QuoteSamples(Quotes):
    cdef ByteBuffer chosen  # the numbers of the wanted instruments, so that a sample does not visit a million others
    cdef uint32_t considered

    def __dealloc__(self):
        region_free(&self.chosen.memory)

    cdef int choose(self) except -1 nogil:
        if self.relisted:
            self.relisted = False
            self.considered = 0
            self.chosen.used = 0
        while self.considered < self.s.instrument_count:
            self.considered += 1
            if self.wants(self.considered):
                (<uint32_t*>buffer_add(&self.chosen, 4))[0] = self.considered
        return 0

    def sample(self, uint64_t ts):
        cdef size_t at, written = 0
        cdef uint32_t number
        cdef Head* head
        self.choose()
        for at in range(self.chosen.used // 4):
            number = (<uint32_t*>self.chosen.memory.data)[at]
            head = self.write_book(number, self.place_of(number)[0] != 0)
            if head != NULL:
                head.ts = ts
                written += 1
        return written
