"""What one reader has yet to be told about one channel's books."""

cimport cython
from libc.stdint cimport UINT32_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memcpy, memmove

from ittod.book cimport model
from ittod.book.books cimport Watcher
from ittod.book.memory.hints cimport prefetch
from ittod.book.memory.region cimport region_free
from ittod.book.model cimport STATES, SYMBOL, Event, instrument_at, buffer_add
from ittod.book.parts.levels cimport best_level
from ittod.book.parts.names cimport is_osi, read_digits, symbol_length
from ittod.book.parts.tape cimport tape_at, tape_start
from ittod.output.pending cimport (
    free_output,
    output_size,
    put_event,
    put_queued_event,
    put_sides,
    put_state,
    take_output,
    use_binary,
)


cdef enum:
    AHEAD = 10  # books that are written in about the time that a cache miss takes


cpdef bytes plain_symbol(bytes symbol):
    return symbol.replace(b" ", b"").upper()


cdef struct Listed:
    char symbol[SYMBOL]
    uint32_t number


cdef int by_symbol(const void* one, const void* other) noexcept nogil:
    return memcmp(one, other, SYMBOL)


cdef class Cursor:
    def __cinit__(self, Encoder encoder not None, uint8_t streams, uint32_t depth=0, symbols=(), underlyings=(),
                  binary=None, bounds=None):
        self.encoder = encoder
        self.s = &encoder.books.s
        self.streams = streams if encoder.books.layout.has_books else streams & ~model.BOOK
        self.depth = depth or UINT32_MAX
        self.symbols = frozenset([plain_symbol(name.encode("latin-1", "replace")) for name in symbols])
        self.underlyings = frozenset([plain_symbol(name.encode("latin-1", "replace")) for name in underlyings])
        self.everything = self.any_name = not self.symbols and not self.underlyings
        self.set_bounds(bounds)
        self.swept = 1 if streams & (STATES | model.ORDERS) else UINT32_MAX
        self.refreshed = UINT32_MAX
        if binary is not None:
            use_binary(&self.out, binary[0], binary[1].encode())

    def __dealloc__(self):
        region_free(&self.flags)
        region_free(&self.pending.memory)
        free_output(&self.out)

    cdef int set_bounds(self, bounds) except -1:
        self.is_bounded = bounds is not None
        if self.is_bounded:
            self.everything = False
            self.bounds = Bounds(bounds[0], bounds[1], bounds[2], bounds[3])
        return 0

    cdef bint is_in_bounds(self, const char* symbol) noexcept:
        """A stock always is. An option that goes by its id never is, since its terms are unknown."""
        if not self.is_bounded:
            return True
        if not is_osi(symbol):
            return symbol[0] != c'#'
        cdef int64_t expiry = read_digits(symbol + 6, 6)
        cdef int64_t strike = read_digits(symbol + 13, 8)
        if not self.bounds.first_expiry <= expiry <= self.bounds.last_expiry:
            return False
        return self.bounds.lowest_strike <= strike <= self.bounds.highest_strike

    cdef bint passes_filter(self, uint32_t number) except -1:
        cdef const char* symbol = instrument_at(self.s, number).symbol
        if not self.is_in_bounds(symbol):
            return False
        if self.any_name or (self.underlyings and plain_symbol(self.encoder.underlying(number)) in self.underlyings):
            return True
        return bool(self.symbols) and plain_symbol(symbol[:symbol_length(symbol)]) in self.symbols

    cdef bint wants(self, uint32_t number) except -1:
        """For their only reader, the books pass over an instrument that is not wanted."""
        if self.everything:
            return True
        cdef uint8_t* flags = self.flags_of(number)
        if not flags[0] & FILTERED:
            flags[0] = flags[0] & ~WANTED | FILTERED
            if self.passes_filter(number):
                flags[0] |= WANTED
            elif self.is_only_reader:
                self.encoder.books.pass_over_one(number)
        return flags[0] & WANTED != 0

    cdef bint wants_event(self, const NamedEvent* named) except -1:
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
        if not (name or number):
            return True
        return self.is_in_bounds(named.symbol) and (self.any_name or name in self.symbols or name in self.underlyings)

    cdef bint queue_changes(self) except -1:
        """Looks through all of the books' marks, and says whether this reader wants any."""
        cdef bint wanted = False
        cdef uint32_t number
        cdef uint8_t streams
        cdef size_t at
        for at in range(self.s.changed.used // 4):
            number = (<uint32_t*>self.s.changed.memory.data)[at]
            if not self.everything and instrument_at(self.s, number).marks & model.INSTRUMENTS:
                self.flags_of(number)[0] &= ~FILTERED
            streams = self.changed_streams(number)
            if streams:
                self.queue(number, streams)
                wanted = True
        return wanted

    cdef int gather(self) except -1:
        """Looks through all of the books' marks and events."""
        cdef size_t at
        self.queue_changes()
        if self.streams & ~STATES:
            for at in range(self.s.events.used // sizeof(NamedEvent)):
                if self.wants_event(<NamedEvent*>self.s.events.memory.data + at):
                    put_queued_event(&self.out, self.encoder, at)
        return 0

    cdef int put_book(self, uint32_t number) except -1:
        return put_state(&self.out, self.encoder, model.BOOK, number, self.depth)

    cdef int put_states(self, uint32_t number, uint8_t streams) except -1:
        if streams & model.INSTRUMENTS:
            put_state(&self.out, self.encoder, model.INSTRUMENTS, number, 0)
        if streams & model.BOOK:
            self.put_book(number)
        if streams & model.STATS:
            put_state(&self.out, self.encoder, model.STATS, number, 0)
        if streams & model.IMBALANCES:
            put_state(&self.out, self.encoder, model.IMBALANCES, number, 0)
        return 0

    cdef int send_states(self, uint32_t number, uint8_t streams) except -1:
        """Writes them, and remembers to send them again if they are stale."""
        if self.encoder.stale:
            self.flags_of(number)[0] |= SENT_STALE
        return self.put_states(number, streams)

    cdef int send_whole(self, uint32_t number) except -1:
        """Writes all that there is to say of an instrument, for a reader who has had nothing of it."""
        self.send_states(number, self.streams)
        return put_sides(&self.out, self.encoder, number, model.ORDER_ADD) if self.streams & model.ORDERS else 0

    cdef int write_pending(self, size_t budget) except -1:
        """Writes the pending states, oldest change first, until the output reaches `budget` bytes."""
        cdef uint32_t* pending = <uint32_t*>self.pending.memory.data
        cdef size_t count = self.pending.used // 4
        cdef uint32_t number
        cdef uint8_t streams
        while self.pending_sent < count and output_size(&self.out) < budget:
            if self.pending_sent + 2 * AHEAD < count:
                prefetch(instrument_at(self.s, pending[self.pending_sent + 2 * AHEAD]))
                prefetch(best_level(self.s, instrument_at(self.s, pending[self.pending_sent + AHEAD]), False))
                prefetch(best_level(self.s, instrument_at(self.s, pending[self.pending_sent + AHEAD]), True))
            number = pending[self.pending_sent]
            streams = self.flags_of(number)[0] & STATES
            # SENT_STALE covers all of an instrument's states, so it is cleared only when all are sent again.
            self.flags_of(number)[0] &= ~(STATES | SENT_STALE) if streams == self.streams & STATES else ~STATES
            if self.wants(number):  # It may have left the filter since it changed.
                self.send_states(number, streams)
            self.pending_sent += 1
        if self.pending_sent and self.pending_sent * 2 >= count:  # Half has been sent, so the rest moves to the start.
            memmove(pending, pending + self.pending_sent, (count - self.pending_sent) * 4)
            self.pending.used -= self.pending_sent * 4
            self.pending_sent = 0
        return 0

    cdef int scan(self) except -1:
        """Looks through the next slice of the instruments for states that must be sent again."""
        if self.refreshed == UINT32_MAX:
            return 0
        cdef uint32_t last = min(self.refreshed + <uint64_t>SCAN * 16, self.s.instrument_count)
        while self.refreshed < last:
            self.refreshed += 1
            if self.flags_of(self.refreshed)[0] & SENT_STALE and self.streams & STATES:
                self.queue(self.refreshed, self.streams & STATES)
        if last == self.s.instrument_count:
            self.refreshed = UINT32_MAX
        return 0

    def collect(self):
        self.gather()
        return take_output(&self.out)

    def drain(self, size_t budget):
        self.scan()
        self.write_pending(budget)
        return take_output(&self.out)

    def sweep(self, size_t budget):
        cdef const Event* trade
        cdef const char* symbol
        cdef int _
        for _ in range(SCAN):
            if output_size(&self.out) >= budget:
                break
            if self.swept <= self.s.instrument_count:
                if self.wants(self.swept):
                    self.send_whole(self.swept)
                self.swept += 1
            elif self.tape_next < self.tape_end:
                self.outrun |= self.tape_next < tape_start(self.s)
                if self.tape_next >= tape_start(self.s):
                    trade = tape_at(self.s, self.tape_next)
                    symbol = instrument_at(self.s, trade.instrument).symbol
                    if not trade.instrument or self.wants(trade.instrument):
                        put_event(&self.out, self.encoder, model.TRADES, trade, symbol)
                self.tape_next += 1
            else:
                self.swept = UINT32_MAX
                break
        return take_output(&self.out)

    def queue_all_by_symbol(self):
        cdef ByteBuffer* sorting = &self.out.scratch
        cdef Listed* listed
        cdef uint32_t number
        cdef size_t at
        sorting.used = 0
        for number in range(1, self.s.instrument_count + 1U):
            if self.streams & STATES and self.wants(number):
                listed = <Listed*>buffer_add(sorting, sizeof(Listed))
                memcpy(listed.symbol, instrument_at(self.s, number).symbol, SYMBOL)
                listed.number = number
        if sorting.used:
            qsort(sorting.memory.data, sorting.used // sizeof(Listed), sizeof(Listed), by_symbol)
        for at in range(sorting.used // sizeof(Listed)):
            self.queue((<Listed*>sorting.memory.data)[at].number, self.streams & STATES)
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
    def has_pending(self):
        return self.pending.used > 0 or self.refreshed != UINT32_MAX


@cython.final
cdef class Tap(Watcher):
    cdef Cursor cursor

    def __cinit__(self, Cursor cursor not None):
        self.cursor = cursor

    cdef int applied(self) except -1:
        self.cursor.gather()
        self.cursor.write_pending(<size_t>-1)
        self.cursor.encoder.books.settle()
        return 0

    def take(self):
        return take_output(&self.cursor.out)
