"""Rows of trades, breaks, fills and changes to orders."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memset

from ittod.book cimport model
from ittod.book.books cimport Books
from ittod.book.model cimport Event, Instrument, NamedEvent, instrument_at
from ittod.book.parts.sides cimport describe_side, first_side, next_side
from ittod.history.watchers.watcher cimport Head, RowWatcher

cdef struct Row:  # _EVENT in rows.py has the same fields. Most are those of the core's Event.
    Head head
    uint64_t number
    int64_t price
    uint64_t size
    int64_t former_price
    uint32_t former_size
    uint32_t serial
    uint32_t attribution
    uint8_t stream
    uint8_t kind
    uint8_t code
    uint8_t cross_type

cdef enum:  # Row.kind, where Row.stream is 0
    STALENESS = 1
    CLEAR = 2
    PHASE = 4


cdef int by_queue_order(const void* one, const void* other) noexcept nogil:
    """Bids and then asks, best and earliest first."""
    cdef const Row* first = <const Row*>one
    cdef const Row* second = <const Row*>other
    if first.head.side != second.head.side:
        return first.head.side - second.head.side
    if first.price != second.price:
        return -1 if (first.price < second.price) == (first.head.side == c'S') else 1
    return -1 if first.serial < second.serial else 1


@cython.final
cdef class Events(RowWatcher):
    cdef uint8_t streams
    cdef uint8_t market_event

    def __cinit__(self, Books books, symbols, stale, uint8_t streams):
        self.row_size = sizeof(Row)
        self.streams = streams
        books.listening = books.listening | streams
        if not streams & model.ORDERS:
            books.pass_over_all()

    cdef Row* add_blank(self, uint32_t number, const char* symbol) except NULL nogil:
        cdef Head* head = self.add_row(number, symbol)
        memset(head + 1, 0, sizeof(Row) - sizeof(Head))
        return <Row*>head

    cdef Row* write_event(self, uint8_t stream, const Event* event, const char* symbol) except NULL nogil:
        cdef Row* row = self.add_blank(event.instrument, symbol)
        row.head.side = event.side
        row.number = event.number
        row.price = event.price
        row.size = event.size
        row.serial = event.serial
        row.stream = stream
        row.kind = event.kind
        row.code = event.code
        if stream == model.TRADES:
            row.cross_type = event.cross_type
        else:
            row.attribution = event.attribution
            row.head.traits = event.origin
        return row

    cdef int observe(self) except -1 nogil:
        cdef const NamedEvent* named
        cdef Row* row
        cdef size_t at
        for at in range(self.s.events.used // sizeof(NamedEvent)):
            named = <NamedEvent*>self.s.events.memory.data + at
            if named.stream & self.streams and self.wants_event(named):
                row = self.write_event(named.stream, &named.event, named.symbol)
                if named.stream == model.ORDERS:
                    row.former_price = named.former.price
                    row.former_size = named.former.size
        return 0

    cdef int after_message(self) except -1 nogil:
        RowWatcher.after_message(self)
        return self.note_phase()

    cdef int note_phase(self) except -1 nogil:
        cdef Row* note
        if self.s.market_event != self.market_event:
            self.market_event = self.s.market_event
            note = self.add_blank(0, instrument_at(self.s, 0).symbol)
            note.kind = PHASE
            note.code = self.market_event
        return 0

    cdef int staleness_changed(self) except -1 nogil:
        self.add_blank(0, instrument_at(self.s, 0).symbol).kind = STALENESS
        return 0

    def write_notes(self):
        self.staleness_changed()
        self.note_phase()

    def write_sides(self, uint32_t number, bint backdated):
        if not 0 < number <= self.s.instrument_count or not self.wants(number):
            return
        cdef const Instrument* instrument = instrument_at(self.s, number)
        self.add_blank(number, instrument.symbol).kind = CLEAR
        cdef size_t start = self.rows.used
        cdef uint32_t side = first_side(self.s, number)
        cdef Event order
        cdef Row* row
        order.instrument = number
        order.kind = model.ORDER_ADD
        order.code = model.BY_SNAPSHOT
        while side:
            describe_side(self.s, side, &order)
            row = self.write_event(model.ORDERS, &order, instrument.symbol)
            if backdated:
                row.head.ts = instrument.ts
            side = next_side(self.s, side)
        qsort(self.rows.memory.data + start, (self.rows.used - start) // sizeof(Row), sizeof(Row), by_queue_order)
