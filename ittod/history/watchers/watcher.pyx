"""What the watchers that write rows share: the choice of instruments, staleness, and the rows' memory."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint32_t
from libc.string cimport memcmp, memcpy

from ittod.book cimport model
from ittod.book.memory.region cimport region_fit, region_free
from ittod.book.model cimport instrument_at, buffer_add
from ittod.book.parts.names cimport symbol_length

import sys

from ittod.output.cursor import plain_symbol

cdef enum:
    ROOT = 6  # the letters that start an option's symbol

cdef enum:  # RowWatcher.choices
    UNDECIDED, UNWANTED, WANTED


cdef inline bytes symbol_bytes(const char* symbol):
    return symbol[:symbol_length(symbol)]


cdef frozenset plain_names(symbols):
    return frozenset([plain_symbol(name.encode("latin-1", "replace")) for name in symbols])


def unlisted(Books books not None, symbols):
    cdef Encoder encoder = Encoder(books, "")
    cdef uint32_t number
    missing = set(plain_names(symbols))
    for number in range(1, books.s.instrument_count + 1U):
        if not missing:
            break
        missing.discard(plain_symbol(symbol_bytes(instrument_at(&books.s, number).symbol)))
        missing.discard(plain_symbol(encoder.underlying(number)))
    return [name for name in symbols if plain_names([name]) <= missing]


def listed_names(Books books not None):
    cdef Encoder encoder = Encoder(books, "")
    cdef uint32_t number
    names = {}
    for number in range(1, books.s.instrument_count + 1U):
        underlying = sys.intern(encoder.underlying(number).decode("latin-1"))
        names[symbol_bytes(instrument_at(&books.s, number).symbol).decode("latin-1")] = underlying
        names[underlying] = underlying
    return names


def root_underlyings(Books books not None):
    cdef Encoder encoder = Encoder(books, "")
    cdef const char* previous = NULL
    cdef const char* symbol
    cdef uint32_t number
    underlyings = {}
    for number in range(1, books.s.instrument_count + 1U):
        symbol = instrument_at(&books.s, number).symbol
        if symbol[SYMBOL - 1] and (previous == NULL or memcmp(symbol, previous, ROOT)):
            underlyings[symbol[:ROOT]] = encoder.underlying(number).rstrip()
            previous = symbol
    return underlyings


cdef class RowWatcher(Watcher):
    def __cinit__(self, Books books not None, symbols, bint stale, *_):
        self.frees_gil = True
        self.books = books
        self.s = &books.s
        self.encoder = Encoder(books, "")
        self.names = plain_names(symbols)
        self.everything = not self.names
        self.stale = stale
        self.faults = books.s.faults
        books.listening = model.INSTRUMENTS

    def __dealloc__(self):
        region_free(&self.choices)
        region_free(&self.rows.memory)

    cdef bint is_named(self, const char* symbol) except -1 with gil:
        return plain_symbol(symbol_bytes(symbol)) in self.names

    cdef bint is_covered(self, uint32_t number) except -1 with gil:
        underlying = plain_symbol(self.encoder.underlying(number))
        return underlying in self.names or self.is_named(instrument_at(self.s, number).symbol)

    cdef bint wants(self, uint32_t number) except -1 nogil:
        """The books pass over an instrument that is not wanted, so its levels must not be read."""
        if self.everything:
            return True
        region_fit(&self.choices, <size_t>number + 1)
        if self.choices.data[number] == UNDECIDED:
            self.choices.data[number] = WANTED if self.is_covered(number) else UNWANTED
            if self.choices.data[number] == UNWANTED:
                self.books.pass_over_one(number)
        return self.choices.data[number] == WANTED

    cdef bint wants_event(self, const NamedEvent* named) except -1 nogil:
        cdef uint32_t number = named.event.instrument
        # A break of an unknown trade names no instrument, and may be anyone's.
        if self.everything or not number:
            return True
        if memcmp(named.symbol, instrument_at(self.s, number).symbol, SYMBOL) == 0:
            return self.wants(number)
        return self.is_named(named.symbol)

    cdef Head* add_row(self, uint32_t number, const char* symbol) except NULL nogil:
        """A row about the message just applied. The caller fills in all that follows its head."""
        cdef Head* head = <Head*>buffer_add(&self.rows, self.row_size)
        head.seq = self.s.seq
        head.ts = self.s.ts
        head.recv_ts = self.s.recv_ts
        head.key = instrument_at(self.s, number).key
        memcpy(head.symbol, symbol, SYMBOL)
        head.stale = self.stale
        head.side = 0
        head.traits = 0
        return head

    cdef int after_message(self) except -1 nogil:
        cdef const uint32_t* changed = <uint32_t*>self.s.changed.memory.data
        cdef size_t at
        if not self.everything:
            for at in range(self.s.changed.used // 4):
                if instrument_at(self.s, changed[at]).marks & model.INSTRUMENTS:
                    region_fit(&self.choices, <size_t>changed[at] + 1)
                    self.choices.data[changed[at]] = UNDECIDED
                    self.relisted = True
        if self.s.faults != self.faults:
            self.faults = self.s.faults
            self.set_stale(True)
        if self.s.changed.used or self.s.events.used:
            self.observe()
            self.books.forget_marks()
        return 0

    cdef int observe(self) except -1 nogil:
        """Writes the rows for the marks and events that one message has left."""
        return 0

    cdef int staleness_changed(self) except -1 nogil:
        return 0

    cdef int settle_drafts(self) except -1 nogil:
        """Takes back those of the rows that are not to be given out."""
        return 0

    cdef int set_stale(self, bint stale) except -1 nogil:
        if stale != self.stale:
            self.stale = stale
            self.staleness_changed()
        return 0

    def judge(self, bint stale):
        self.set_stale(stale)

    @property
    def held_bytes(self):
        self.settle_drafts()
        return self.rows.used

    def take(self):
        self.settle_drafts()
        cdef bytes taken = PyBytes_FromStringAndSize(self.rows.memory.data, self.rows.used)
        self.rows.used = 0
        return taken
