"""Rows of the best levels of books: one for each change, or one for each instrument at a moment."""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from ittod.book cimport model
from ittod.book.books cimport Books
from ittod.book.memory.hints cimport prefetch
from ittod.book.memory.region cimport Region, region_fit, region_free
from ittod.book.model cimport Instrument, Level, ByteBuffer, State, instrument_at, buffer_add
from ittod.book.parts.firmness cimport firm_sides
from ittod.book.parts.levels cimport best_level
from ittod.history.watchers.watcher cimport Head, Quote, RowWatcher

cdef enum:
    MOST_DRAFTS = 32  # rows that wait to be compared with their instruments' last rows
    RANK_SHIFT = 2  # in Head.traits


cdef struct LastRow:  # What an instrument's latest row said. Its levels follow.
    char symbol[24]


cdef struct Draft:  # Goes with a row that has been written, and will be taken back if it says nothing new.
    uint32_t number
    bint has_levels


cdef inline bint has_levels(const Instrument* instrument) noexcept nogil:
    return instrument.counts[0] or instrument.counts[1]


cdef inline void copy_levels(Quote* quotes, const State* s, const Instrument* instrument, bint sell,
                             uint32_t depth) noexcept nogil:
    cdef const Level* level = best_level(s, instrument, sell)
    cdef uint32_t rank
    for rank in range(depth):
        if rank < instrument.counts[sell]:
            quotes[rank] = Quote(level.price, level.size, level.count)
            level += 1 if sell else -1
        else:
            quotes[rank] = Quote(0, 0, 0)


cdef inline uint32_t update_levels(Quote* quotes, const Quote* now, uint32_t depth) noexcept nogil:
    """Brings a copy of one side's best levels up to date. Gives the rank of the best that has changed, or `depth`."""
    cdef uint64_t differences = 0
    cdef uint32_t rank, unchanged = 0
    for rank in range(depth):
        differences |= now[rank].price ^ quotes[rank].price
        differences |= now[rank].size ^ quotes[rank].size
        differences |= now[rank].count ^ quotes[rank].count
        unchanged += differences == 0
        quotes[rank] = now[rank]
    return unchanged


cdef class Quotes(RowWatcher):
    """A row is a Head, then `depth` bids, then `depth` asks."""

    cdef uint32_t depth
    cdef Region places  # for each instrument, its place in `latest` counting from 1, or 0 before its first row
    cdef ByteBuffer latest  # a LastRow for each instrument that has had a row
    cdef size_t last_row_size

    def __cinit__(self, Books books, symbols, stale, uint32_t depth):
        self.depth = depth
        self.row_size = sizeof(Head) + 2 * depth * sizeof(Quote)
        self.last_row_size = sizeof(LastRow) + 2 * depth * sizeof(Quote)

    def __dealloc__(self):
        region_free(&self.places)
        region_free(&self.latest.memory)

    @cython.final
    cdef inline uint32_t* place_of(self, uint32_t number) except NULL nogil:
        region_fit(&self.places, (<size_t>number + 1) * 4)
        return <uint32_t*>self.places.data + number

    @cython.final
    cdef inline LastRow* last_row_at(self, uint32_t place) noexcept nogil:
        return <LastRow*>(self.latest.memory.data + (place - 1) * self.last_row_size)

    @cython.final
    cdef inline Head* add_book(self, uint32_t number) except NULL nogil:
        """A row of the book as it stands."""
        cdef const Instrument* instrument = instrument_at(self.s, number)
        cdef Head* head = self.add_row(number, instrument.symbol)
        cdef Quote* bids = <Quote*>(head + 1)
        head.traits = firm_sides(self.s, instrument, self.books.layout)
        copy_levels(bids, self.s, instrument, False, self.depth)
        copy_levels(bids + self.depth, self.s, instrument, True, self.depth)
        return head

    @cython.final
    cdef inline bint remember(self, uint32_t number, Head* head) except -1 nogil:
        """Makes it the instrument's last row, and says whether it differs from the one before. That gives its side,
        and the rank of the best level that has changed.
        """
        cdef uint32_t* place = self.place_of(number)
        if not place[0]:
            place[0] = self.latest.used // self.last_row_size + 1
            buffer_add(&self.latest, self.last_row_size)
        cdef LastRow* last_row = self.last_row_at(place[0])
        cdef Quote* last_bids = <Quote*>(last_row + 1)
        cdef const Quote* bids = <Quote*>(head + 1)
        cdef bint renamed = memcmp(last_row.symbol, head.symbol, model.SYMBOL) != 0
        cdef uint32_t bid_rank = update_levels(last_bids, bids, self.depth)
        cdef uint32_t ask_rank = update_levels(last_bids + self.depth, bids + self.depth, self.depth)
        cdef bint bids_changed = bid_rank < self.depth
        cdef bint asks_changed = ask_rank < self.depth
        head.traits |= <uint8_t>(min(bid_rank, ask_rank) * (bids_changed | asks_changed) << RANK_SHIFT)
        memcpy(last_row.symbol, head.symbol, model.SYMBOL)
        # A table chooses the side, since a branch would be mispredicted half the time.
        head.side = (<const char*>b"\0BS\0")[bids_changed + 2 * asks_changed]
        return bids_changed | asks_changed | renamed

    @cython.final
    cdef Head* write_book(self, uint32_t number, bint even_unchanged) except? NULL nogil:
        """Gives NULL if it has written no row."""
        if not (self.place_of(number)[0] or has_levels(instrument_at(self.s, number)) or even_unchanged):
            return NULL
        cdef Head* head = self.add_book(number)
        if self.remember(number, head) or even_unchanged:
            return head
        self.rows.used -= self.row_size
        return NULL


@cython.final
cdef class QuoteChanges(Quotes):
    """An instrument's last row is seldom in the cache, so rows are drafted, and the last rows are fetched together."""

    cdef Draft drafts[MOST_DRAFTS]  # for the newest rows
    cdef size_t draft_count

    def __cinit__(self, Books books, *_):
        books.listening = books.listening | model.BOOK
        books.s.listened_levels = self.depth

    cdef inline int draft_book(self, uint32_t number) except -1 nogil:
        self.add_book(number)
        prefetch(self.place_of(number))
        self.drafts[self.draft_count] = Draft(number, has_levels(instrument_at(self.s, number)))
        self.draft_count += 1
        if self.draft_count == MOST_DRAFTS:
            self.settle_drafts()
        return 0

    cdef inline int fetch_last_row(self, uint32_t number) except -1 nogil:
        cdef uint32_t place = self.place_of(number)[0]
        if place:
            prefetch(self.last_row_at(place))
            prefetch(<char*>self.last_row_at(place + 1) - 1)
        return 0

    cdef int settle_drafts(self) except -1 nogil:
        """Keeps the drafts that say something new, in their order."""
        cdef char* row = self.rows.memory.data + self.rows.used - self.draft_count * self.row_size
        cdef char* kept_end = row
        cdef Draft draft
        for draft in self.drafts[:self.draft_count]:
            self.fetch_last_row(draft.number)
        for draft in self.drafts[:self.draft_count]:
            if (self.place_of(draft.number)[0] or draft.has_levels) and self.remember(draft.number, <Head*>row):
                if kept_end != row:
                    memcpy(kept_end, row, self.row_size)
                kept_end += self.row_size
            row += self.row_size
        self.rows.used -= row - kept_end
        self.draft_count = 0
        return 0

    cdef int observe(self) except -1 nogil:
        cdef const uint32_t* changed = <uint32_t*>self.s.changed.memory.data
        cdef const Instrument* instrument
        cdef uint32_t number
        cdef size_t at
        for at in range(self.s.changed.used // 4):
            number = changed[at]
            instrument = instrument_at(self.s, number)
            if instrument.marks & model.BOOK and instrument.shallowest < self.depth and self.wants(number):
                self.draft_book(number)
        return 0

    cdef int staleness_changed(self) except -1 nogil:
        # Without a new row, a quiet instrument's latest row would go on saying that it is fresh.
        cdef uint32_t number
        self.settle_drafts()
        for number in range(1, self.s.instrument_count + 1U):
            if self.place_of(number)[0] and self.wants(number):
                self.write_book(number, True)
        return 0

    def write_all(self, bint even_empty):
        cdef uint32_t number
        self.settle_drafts()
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


@cython.final
cdef class TopChanges(Quotes):
    def __cinit__(self, Books books, *_):
        books.listening = books.listening | model.BOOK
        books.s.listened_levels = self.depth

    cdef Head* add_empty(self, const char* symbol) except NULL nogil:
        cdef Head* head = self.add_row(0, symbol)
        memset(head + 1, 0, self.row_size - sizeof(Head))
        return head

    cdef int write_top(self, uint32_t number) except -1 nogil:
        cdef uint32_t place = self.place_of(number)[0]
        if place and memcmp(self.last_row_at(place).symbol, instrument_at(self.s, number).symbol, model.SYMBOL):
            self.add_empty(self.last_row_at(place).symbol)
        self.remember(number, self.add_book(number))
        return 0

    cdef int observe(self) except -1 nogil:
        cdef const uint32_t* changed = <uint32_t*>self.s.changed.memory.data
        cdef const Instrument* instrument
        cdef size_t at
        for at in range(self.s.changed.used // 4):
            instrument = instrument_at(self.s, changed[at])
            if instrument.marks & model.BOOK and instrument.shallowest < self.depth and self.wants(changed[at]):
                self.write_top(changed[at])
        return 0

    cdef int staleness_changed(self) except -1 nogil:
        self.add_empty(instrument_at(self.s, 0).symbol)
        return 0

    def write_all(self):
        cdef uint32_t number
        for number in range(1, self.s.instrument_count + 1U):
            if self.wants(number):
                self.write_top(number)
