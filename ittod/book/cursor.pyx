"""What one subscription has yet to be told about one channel's books."""

cimport cython
from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memmove, memset

from ittod.book cimport model
from ittod.book.binary cimport pack_best, pack_event
from ittod.book.books cimport Watcher
from ittod.book.encoder cimport Encoder
from ittod.book.index cimport prefetch
from ittod.book.levels cimport best_level
from ittod.book.model cimport STATES, SYMBOL, Event, Instrument, Named, Pile, State, instrument_at, pile_add, side_at
from ittod.book.names cimport symbol_length
from ittod.book.region cimport Region, region_fit, region_free
from ittod.book.sides cimport describe_side
from ittod.book.tape cimport tape_at, tape_start
from ittod.book.text cimport put_bytes, take

import struct

cdef enum:  # One byte per instrument: the state streams it owes, and these.
    SENT_STALE = 16
    FILTERED = 32
    WANTED = 64

cdef enum:
    SCAN = 4096  # instruments or trades looked at in one call, wanted or not
    HEADER = 48

cdef enum:  # Binary batches hold one kind of record. JSON goes to the first pile.
    BESTS, TRADE_RECORDS, ORDER_RECORDS


cpdef bytes plain_symbol(bytes symbol):
    return symbol.replace(b" ", b"").upper()


cdef int by_priority(const void* one, const void* other) noexcept nogil:
    cdef const Event* a = <const Event*>one
    cdef const Event* b = <const Event*>other
    if a.side != b.side:
        return a.side - b.side
    if a.price != b.price:
        return -1 if (a.price < b.price) == (a.side == c'S') else 1
    return -1 if a.serial < b.serial else 1


cdef struct Listed:
    char symbol[SYMBOL]
    uint32_t number


cdef int by_symbol(const void* one, const void* other) noexcept nogil:
    return memcmp(one, other, SYMBOL)


@cython.final
cdef class Cursor:
    cdef Encoder encoder
    cdef State* s
    cdef uint8_t streams
    cdef uint32_t depth
    cdef frozenset symbols, underlyings
    cdef bint everything, binary
    cdef bytes headers
    cdef Region flags
    cdef Pile owed  # instruments in the order they changed; each is there once at most
    cdef size_t paid
    cdef Pile out[3]
    cdef Pile sorting
    cdef uint32_t swept, refreshed
    cdef uint64_t tape_next, tape_end
    cdef public uint64_t told_seq
    cdef readonly uint64_t conflated
    cdef readonly bint outrun

    def __cinit__(self, Encoder encoder not None, uint8_t streams, uint32_t depth=0, symbols=(), underlyings=(),
                  binary=None):
        self.encoder = encoder
        self.s = &encoder.books.s
        self.streams = streams if encoder.books.layout.has_books else streams & ~model.BOOK
        self.depth = depth or UINT32_MAX
        self.symbols = frozenset([plain_symbol(name.encode("latin-1", "replace")) for name in symbols])
        self.underlyings = frozenset([plain_symbol(name.encode("latin-1", "replace")) for name in underlyings])
        self.everything = not self.symbols and not self.underlyings
        self.binary = binary is not None
        self.swept = 1 if streams & (STATES | model.ORDERS) else UINT32_MAX
        self.refreshed = UINT32_MAX
        if self.binary:
            self.headers = b"".join([
                struct.pack("<BBHIII32s", 0xB1, 1, kind, size, 0, binary[0], binary[1].encode())
                for kind, size in ((1, 80), (2, 72), (3, 72))
            ])

    def __dealloc__(self):
        cdef int kind
        region_free(&self.flags)
        region_free(&self.owed.memory)
        region_free(&self.sorting.memory)
        for kind in range(3):
            region_free(&self.out[kind].memory)

    cdef inline uint8_t* flags_of(self, uint32_t number) except NULL:
        region_fit(&self.flags, <size_t>number + 1)
        return <uint8_t*>self.flags.data + number

    cdef inline bint wants(self, uint32_t number) except -1:
        if self.everything:
            return True
        cdef uint8_t* flags = self.flags_of(number)
        cdef const char* symbol = instrument_at(self.s, number).symbol
        if not flags[0] & FILTERED:
            flags[0] = flags[0] & ~WANTED | FILTERED
            if (self.underlyings and plain_symbol(self.encoder.underlying(number)) in self.underlyings) or (
                self.symbols and plain_symbol(symbol[:symbol_length(symbol)]) in self.symbols
            ):
                flags[0] |= WANTED
        return flags[0] & WANTED != 0

    cdef bint wants_event(self, const Named* named) except -1:
        cdef uint32_t number = named.event.instrument
        if not named.stream & self.streams:
            return False
        if named.stream == model.ORDERS:
            if number >= self.swept:  # The sweep will bring it.
                return False
        elif named.event.seq <= self.told_seq:
            return False
        if self.everything:
            return True
        if number and memcmp(named.symbol, instrument_at(self.s, number).symbol, SYMBOL) == 0:
            return self.wants(number)
        name = plain_symbol(named.symbol[:symbol_length(named.symbol)])
        return name in self.symbols or name in self.underlyings or not (name or number)

    cdef inline int owe(self, uint32_t number, uint8_t streams) except -1:
        cdef uint8_t* flags = self.flags_of(number)
        if not flags[0] & STATES:
            (<uint32_t*>pile_add(&self.owed, 4))[0] = number
        self.conflated += flags[0] & streams != 0
        flags[0] |= streams
        return 0

    cdef int gather(self) except -1:
        cdef const Instrument* instrument
        cdef const Named* named
        cdef uint32_t number
        cdef uint8_t streams
        cdef size_t at
        for at in range(self.s.changed.used // 4):
            number = (<uint32_t*>self.s.changed.memory.data)[at]
            instrument = instrument_at(self.s, number)
            if instrument.marks & model.INSTRUMENTS and not self.everything:
                self.flags_of(number)[0] &= ~FILTERED
            streams = instrument.marks & self.streams
            if instrument.shallowest >= self.depth:
                streams &= ~model.BOOK
            if streams and number < self.swept and self.wants(number):
                self.owe(number, streams)
        if self.streams & ~STATES:
            for at in range(self.s.events.used // sizeof(Named)):
                named = <Named*>self.s.events.memory.data + at
                if not self.wants_event(named):
                    continue
                if self.binary:
                    self.put_event(named.stream, &named.event, named.symbol)
                else:
                    self.encoder.queued(&self.out[0], at)
        return 0

    cdef int put_event(self, uint8_t stream, const Event* event, const char* symbol) except -1:
        if not self.binary:
            return self.encoder.event(&self.out[0], stream, event, symbol)
        return pack_event(self.batch(TRADE_RECORDS if stream == model.TRADES else ORDER_RECORDS), stream, event, symbol,
                          self.encoder.stale)

    cdef inline Pile* batch(self, int kind) except NULL:
        if not self.out[kind].used:
            put_bytes(<char*>pile_add(&self.out[kind], HEADER), <const char*>self.headers + kind * HEADER, HEADER)
        return &self.out[kind]

    cdef int put_states(self, uint32_t number, uint8_t streams) except -1:
        cdef uint8_t stream
        if self.binary:
            if streams & model.BOOK:
                pack_best(self.batch(BESTS), self.s, number, self.encoder.books.layout.top, self.encoder.stale)
        else:
            for stream in (model.INSTRUMENTS, model.BOOK, model.STATS, model.IMBALANCES):
                if streams & stream:
                    self.encoder.state(&self.out[0], stream, number, self.depth if stream == model.BOOK else 0)
        if self.encoder.stale:
            self.flags_of(number)[0] |= SENT_STALE
        return 0

    cdef int put_sides(self, uint32_t number) except -1:
        cdef const Instrument* instrument = instrument_at(self.s, number)
        cdef uint32_t side = instrument.first_side
        cdef Event* order
        cdef size_t at
        self.sorting.used = 0
        while side:
            order = <Event*>memset(pile_add(&self.sorting, sizeof(Event)), 0, sizeof(Event))
            describe_side(self.s, side, order)
            order.seq, order.ts, order.kind = self.s.seq, instrument.ts, model.ORDER_ADD
            side = side_at(self.s, side).next
        if self.sorting.used:
            qsort(self.sorting.memory.data, self.sorting.used // sizeof(Event), sizeof(Event), by_priority)
        for at in range(self.sorting.used // sizeof(Event)):
            self.put_event(model.ORDERS, <Event*>self.sorting.memory.data + at, instrument.symbol)
        return 0

    cdef inline size_t written(self) noexcept:
        return self.out[0].used + self.out[1].used + self.out[2].used

    cdef bytes taken(self):
        cdef bytes data = b""
        cdef int kind
        for kind in (TRADE_RECORDS, ORDER_RECORDS, BESTS):
            if self.out[kind].used:
                if self.binary:
                    (<uint32_t*>self.out[kind].memory.data)[2] = self.out[kind].used - HEADER
                data += take(&self.out[kind])
        return data

    cdef int pay(self, size_t budget) except -1:
        cdef uint32_t* owed = <uint32_t*>self.owed.memory.data
        cdef size_t count = self.owed.used // 4
        cdef uint32_t number
        cdef uint8_t streams
        while self.paid < count and self.written() < budget:
            if self.paid + 8 < count:
                prefetch(instrument_at(self.s, owed[self.paid + 8]))
                prefetch(best_level(self.s, instrument_at(self.s, owed[self.paid + 4]), False))
                prefetch(best_level(self.s, instrument_at(self.s, owed[self.paid + 4]), True))
            number = owed[self.paid]
            streams = self.flags_of(number)[0] & STATES
            self.flags_of(number)[0] &= ~(STATES | SENT_STALE) if streams == self.streams & STATES else ~STATES
            self.put_states(number, streams)
            self.paid += 1
        if self.paid and self.paid * 2 >= count:
            memmove(owed, owed + self.paid, (count - self.paid) * 4)
            self.owed.used -= self.paid * 4
            self.paid = 0
        return 0

    def collect(self):
        self.gather()
        return self.taken()

    def drain(self, size_t budget):
        cdef uint32_t last = min(self.refreshed + <uint64_t>SCAN * 16, self.s.instrument_count)
        if self.refreshed != UINT32_MAX:
            while self.refreshed < last:
                self.refreshed += 1
                if self.flags_of(self.refreshed)[0] & SENT_STALE and self.streams & STATES:
                    self.owe(self.refreshed, self.streams & STATES)
            if last == self.s.instrument_count:
                self.refreshed = UINT32_MAX
        self.pay(budget)
        return self.taken()

    def sweep(self, size_t budget):
        cdef const Event* trade
        cdef int _
        for _ in range(SCAN):
            if self.written() >= budget:
                break
            if self.swept <= self.s.instrument_count:
                if self.wants(self.swept):
                    self.put_states(self.swept, self.streams)
                    if self.streams & model.ORDERS:
                        self.put_sides(self.swept)
                self.swept += 1
            elif self.tape_next < self.tape_end:
                self.outrun |= self.tape_next < tape_start(self.s)
                if self.tape_next >= tape_start(self.s):
                    trade = tape_at(self.s, self.tape_next)
                    if not trade.instrument or self.wants(trade.instrument):
                        self.put_event(model.TRADES, trade, instrument_at(self.s, trade.instrument).symbol)
                self.tape_next += 1
            else:
                self.swept = UINT32_MAX
                break
        return self.taken()

    def owe_all_by_symbol(self):
        cdef Listed* listed
        cdef uint32_t number
        cdef size_t at
        self.sorting.used = 0
        for number in range(1, self.s.instrument_count + 1U):
            if self.streams & STATES and self.wants(number):
                listed = <Listed*>pile_add(&self.sorting, sizeof(Listed))
                put_bytes(listed.symbol, instrument_at(self.s, number).symbol, SYMBOL)
                listed.number = number
        if self.sorting.used:
            qsort(self.sorting.memory.data, self.sorting.used // sizeof(Listed), sizeof(Listed), by_symbol)
        for at in range(self.sorting.used // sizeof(Listed)):
            self.owe((<Listed*>self.sorting.memory.data)[at].number, self.streams & STATES)
        self.swept = UINT32_MAX

    def rewind_trades(self, uint64_t seq):
        cdef uint64_t low = tape_start(self.s), high = self.s.tape_count, middle
        while low < high:
            middle = (low + high) // 2
            if tape_at(self.s, middle).seq <= seq:
                low = middle + 1
            else:
                high = middle
        self.tape_next, self.tape_end = low, self.s.tape_count

    def refresh(self):
        self.refreshed = 0

    @property
    def sweeping(self):
        return self.swept != UINT32_MAX or self.tape_next < self.tape_end

    @property
    def owing(self):
        return self.owed.used > 0 or self.refreshed != UINT32_MAX


@cython.final
cdef class Tap(Watcher):
    cdef Cursor cursor

    def __cinit__(self, Cursor cursor not None):
        self.cursor = cursor

    cdef int applied(self) except -1:
        self.cursor.gather()
        self.cursor.pay(<size_t>-1)
        self.cursor.encoder.books.settle()
        return 0

    def take(self):
        return self.cursor.taken()
