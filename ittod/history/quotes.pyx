"""Rows of the best levels of books: one for each change, or one for each instrument at a moment."""

cimport cython
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from ittod.book cimport model
from ittod.book.books cimport Books
from ittod.book.model cimport Instrument, Pile, instrument_at, pile_add
from ittod.book.region cimport Region, region_fit, region_free
from ittod.history.watcher cimport Head, Quote, RowWatcher, copy_levels


cdef class Quotes(RowWatcher):
    """A row is a Head, then `depth` bids, then `depth` asks."""

    cdef uint32_t depth
    cdef size_t side_size
    cdef Region places  # for each instrument, its place in `latest`, or 0 before its first row
    cdef Pile latest  # the levels in each instrument's latest row
    cdef Region present  # the levels of the instrument being looked at

    def __cinit__(self, Books books, symbols, stale, uint32_t depth):
        self.depth = depth
        self.side_size = depth * sizeof(Quote)
        self.row_size = sizeof(Head) + 2 * self.side_size
        region_fit(&self.present, 2 * self.side_size)
        pile_add(&self.latest, 2 * self.side_size)  # Place 0 is an empty book.

    def __dealloc__(self):
        region_free(&self.places)
        region_free(&self.latest.memory)
        region_free(&self.present)

    @cython.final
    cdef inline uint32_t* place_of(self, uint32_t number) except NULL:
        region_fit(&self.places, (<size_t>number + 1) * 4)
        return <uint32_t*>self.places.data + number

    @cython.final
    cdef Head* write_book(self, uint32_t number, bint even_unchanged) except? NULL:
        """Gives NULL if it has written no row."""
        cdef const Instrument* instrument = instrument_at(self.s, number)
        cdef char* present = self.present.data
        cdef size_t book_size = 2 * self.side_size
        memset(present, 0, book_size)
        copy_levels(<Quote*>present, self.s, instrument, False, self.depth)
        copy_levels(<Quote*>present + self.depth, self.s, instrument, True, self.depth)

        cdef uint32_t* place = self.place_of(number)
        cdef char* latest = self.latest.memory.data + place[0] * book_size
        cdef bint bids_changed = memcmp(present, latest, self.side_size) != 0
        cdef bint asks_changed = memcmp(present + self.side_size, latest + self.side_size, self.side_size) != 0
        if not (bids_changed or asks_changed or even_unchanged):
            return NULL
        if not place[0]:
            place[0] = self.latest.used // book_size
            latest = <char*>pile_add(&self.latest, book_size)
        memcpy(latest, present, book_size)

        cdef Head* head = self.add_row(number, instrument.symbol)
        memcpy(head + 1, present, book_size)
        if bids_changed != asks_changed:
            head.side = c'B' if bids_changed else c'S'
        return head


@cython.final
cdef class QuoteChanges(Quotes):
    def __cinit__(self, Books books, *_):
        books.listening = books.listening | model.BOOK

    cdef int observe(self) except -1:
        cdef const uint32_t* changed = <uint32_t*>self.s.changed.memory.data
        cdef const Instrument* instrument
        cdef uint32_t number
        cdef bint renamed
        cdef size_t at
        for at in range(self.s.changed.used // 4):
            number = changed[at]
            instrument = instrument_at(self.s, number)
            if instrument.marks & model.BOOK and instrument.shallowest < self.depth and self.wants(number):
                # The levels are told again under a new name.
                renamed = instrument.marks & model.INSTRUMENTS and self.place_of(number)[0]
                self.write_book(number, renamed)
        return 0

    cdef int staleness_changed(self) except -1:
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
    cdef Pile chosen  # the numbers of the wanted instruments, so that a sample does not visit a million others
    cdef uint32_t considered

    def __dealloc__(self):
        region_free(&self.chosen.memory)

    cdef int choose(self) except -1:
        if self.relisted:
            self.relisted = False
            self.considered = 0
            self.chosen.used = 0
        while self.considered < self.s.instrument_count:
            self.considered += 1
            if self.wants(self.considered):
                (<uint32_t*>pile_add(&self.chosen, 4))[0] = self.considered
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
