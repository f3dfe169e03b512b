"""One channel's books, and the loop that applies messages to them."""

cimport cython
from libc.stdint cimport UINT64_MAX, uint8_t, uint32_t, uint64_t

from ittod.book cimport layout, model
from ittod.book.index cimport index_free, index_guess, index_prefetch, prefetch
from ittod.book.layout cimport Shape, advance_clock, block_length, has, is_readable, number_at
from ittod.book.levels cimport best_level, block_of
from ittod.book.model cimport Instrument, Level, Side, State, instrument_at, side_at
from ittod.book.queues cimport sort_queues
from ittod.book.region cimport region_fit, region_free
from ittod.book.rules cimport Op, apply_op, letter_in, number_in
from ittod.book.sides cimport lowest_unused_side, reserve
from ittod.book.tape cimport tape_at, tape_start

from ittod.book.layout import layout_of

COUNTERS = (
    "malformed", "unknown_reference", "duplicate_reference", "over_reduction", "instrument_overflow", "ticker_mismatch",
    "unknown_quote_half", "unknown_type", "unknown_code", "empty", "longer", "no_directory", "unknown_break",
    "malformed_notice",
)
STREAMS = {
    "book": model.BOOK, "stats": model.STATS, "instruments": model.INSTRUMENTS, "imbalances": model.IMBALANCES,
    "trades": model.TRADES, "orders": model.ORDERS, "events": model.EVENTS,
}

cdef enum:
    # Each message goes through a pipeline, so that its cache misses overlap the work on earlier ones: its buckets are
    # fetched, then its sides, its instrument and its levels, each this many messages apart, and then it is applied.
    STAGE = 3
    RING = 16


cdef inline void fetch_records(const State* s, Op* op) noexcept:
    cdef int half
    if op.action == layout.UNKNOWN:
        return
    if has(op.shape, layout.REF):
        for half in range(1 + has(op.shape, layout.ASK_REF)):
            op.guesses[half] = index_guess(&s.by_ref, op.refs[half])
            prefetch(side_at(s, op.guesses[half]))
            if has(op.shape, layout.NEW_REF):
                index_guess(&s.by_ref, op.refs[2 + half])
    if has(op.shape, layout.ID) and not op.guesses[0]:
        op.instrument_guess = index_guess(&s.by_key, number_in(op, layout.ID))
        prefetch(instrument_at(s, op.instrument_guess))


cdef inline void fetch_owner(const State* s, Op* op) noexcept:
    cdef const Side* side = side_at(s, op.guesses[0])
    if op.guesses[0]:
        op.instrument_guess = side.instrument
        prefetch(instrument_at(s, side.instrument))
        if op.action != layout.REPLACE_QUOTE and op.action != layout.REPLACE:
            prefetch(side_at(s, side.previous))
            prefetch(side_at(s, side.next))


cdef inline void fetch_levels(const State* s, const Op* op) noexcept:
    cdef const Instrument* instrument = instrument_at(s, op.instrument_guess)
    cdef const Level* block = block_of(s, instrument)
    cdef int sell, line
    prefetch(side_at(s, 0 if op.guesses[0] else instrument.first_side))
    if instrument.order <= 4:
        for line in range(4):
            prefetch(block + (4 * line & ((1 << instrument.order) - 1)))
        return
    sell = side_at(s, op.guesses[0]).flags & model.SELL if op.guesses[0] else letter_in(op, layout.SIDE) == c'S'
    for line in range(8):
        prefetch(best_level(s, instrument, sell) + line * (8 * sell - 4))


cdef struct Receipts:  # A place in a run's pairs of a message's number and the time at which it was received.
    const uint64_t* pair
    const uint64_t* end
    uint64_t next_seq  # the first message that may have another time


cdef inline Receipts receipts_in(bytes times) noexcept:
    cdef const uint64_t* first = <const uint64_t*><const char*>times
    return Receipts(first, first + len(times) // 16 * 2, 0)


cdef inline uint64_t receipt_time(Receipts* receipts, uint64_t seq) noexcept:
    cdef uint64_t recv_ts = 0
    while receipts.pair < receipts.end and receipts.pair[0] <= seq:
        recv_ts = receipts.pair[1]
        receipts.pair += 2
    receipts.next_seq = receipts.pair[0] if receipts.pair < receipts.end else UINT64_MAX
    return recv_ts


cdef class Watcher:
    """Called after each message, for those who need every state and not only the newest."""

    cdef int applied(self) except -1:
        raise NotImplementedError


@cython.final
cdef class Books:
    def __cinit__(self, feed, uint64_t trades=0):
        self.layouts = []
        self.until_ts = UINT64_MAX
        self.s.tape_room = (trades + model.TAPE_BLOCK - 1) // model.TAPE_BLOCK * model.TAPE_BLOCK
        self.s.heap.used = 8
        self.s.level_count = model.NEAR
        region_fit(&self.s.levels, 2 * model.NEAR * sizeof(Level))  # Instruments with no block point here.
        reserve(&self.s, 1)
        self.use(feed)

    def __dealloc__(self):
        cdef State* s = &self.s
        with nogil:  # A day's books can then be freed on another thread.
            index_free(&s.by_ref)
            index_free(&s.by_key)
            region_free(&s.sides)
            region_free(&s.attributions)
            region_free(&s.instruments)
            region_free(&s.details)
            region_free(&s.levels)
            region_free(&s.heap.memory)
            region_free(&s.changed.memory)
            region_free(&s.events.memory)
            region_free(&s.notices.memory)
            region_free(&s.tape)
            region_free(&s.tape_spans)
            region_free(&self.sorting.memory)

    def use(self, feed):
        self.layout = layout_of(feed)
        if self.layout not in self.layouts:
            self.layouts.append(self.layout)
        self.layout_number = self.layouts.index(self.layout)
        self.s.market = self.layout.market
        self.s.base *= self.layout.has_base
        self.s.clock *= self.layout.has_clock
        self.misfit_types = self.messages = 0
        for letter in range(256):
            self.fitting[letter] = self.misfitting[letter] = 0

    cdef bint read_op(self, Op* op, const uint8_t* message, size_t length, uint64_t ts) noexcept:
        """False, with nothing changed, if the message is later than `until_ts`."""
        cdef State* s = &self.s
        cdef uint8_t letter = message[0] if length else 0
        cdef const Shape* shape = self.layout.shapes[letter]
        cdef uint64_t clock = s.clock
        op.shape, op.message, op.action, op.ts, op.base = shape, message, shape.action, ts, s.base
        op.guesses[0] = op.instrument_guess = 0
        op.length = length
        if op.action == layout.UNKNOWN or not is_readable(shape, message, length):
            op.action = layout.UNKNOWN
        elif op.action != layout.MARKER:
            if op.action == layout.CLOCK:
                clock = advance_clock(shape, message, clock)
            op.ts = clock + number_at(shape, message, layout.TIMESTAMP)
            if op.ts > self.until_ts:
                return False
            s.clock = clock
            if op.action == layout.REBASE:
                s.base = number_at(shape, message, layout.BASE)
            elif has(shape, layout.REF):
                read_references(s, op)
            if has(shape, layout.ID):
                index_prefetch(&s.by_key, number_at(shape, message, layout.ID))
        if length == shape.length or length == shape.shortest or op.action == layout.DELETE_BLOCK:
            self.fitting[letter] += 1
        else:
            s.counters[<int>model.LONGER] += op.action != layout.UNKNOWN and length > shape.length
            self.misfit_types += not self.misfitting[letter]
            self.misfitting[letter] += 1
            self.misfit_lengths[letter] = length
        return True

    def apply(self, bytes body not None, uint64_t seq, bytes times not None=b""):
        cdef State* s = &self.s
        cdef Op ops[RING]
        cdef const uint8_t* block = body
        cdef const uint8_t* end = block + len(body)
        cdef size_t length, at, read = 0, turn = 0
        cdef uint64_t ts = s.ts
        cdef Layout table = self.layout
        cdef Receipts receipts = receipts_in(times)
        self.version += 1
        while block < end or turn < read + 4 * STAGE:
            if block < end:
                length = block_length(block, end)
                if self.read_op(&ops[read % RING], block + 2, length, ts):
                    ts = ops[read % RING].ts
                    block += 2 + length
                    read += 1
                else:
                    end = block
            # Before a stage's first turn, the subtraction wraps round to a huge number.
            if turn - STAGE < read:
                fetch_records(s, &ops[(turn - STAGE) % RING])
            if turn - 2 * STAGE < read:
                fetch_owner(s, &ops[(turn - 2 * STAGE) % RING])
            if turn - 3 * STAGE < read:
                fetch_levels(s, &ops[(turn - 3 * STAGE) % RING])
            at = turn - 4 * STAGE
            turn += 1
            if at < read:
                if at % RING == 0:
                    reserve(s, RING)
                s.seq = seq + at
                if s.seq >= receipts.next_seq:
                    s.recv_ts = receipt_time(&receipts, s.seq)
                apply_op(s, &ops[at % RING], table, self.layout_number)
                if self.watcher is not None:
                    self.watcher.applied()
        self.messages += read
        return read

    def load(self, bytes body not None):
        cdef State* s = &self.s
        cdef uint32_t first = lowest_unused_side(s), number, owner
        self.apply(body, 0)
        if self.feed.queues_by_reference:
            # Sorting as the pieces come keeps the end of a large snapshot from holding up the other channels.
            for number in range(first, s.side_count + 1U):
                owner = side_at(s, number).instrument
                if instrument_at(s, owner).first_side == number:  # Only its newest side is, so it is sorted once.
                    sort_queues(s, owner, &self.sorting)

    def sort_queues(self):
        cdef uint32_t number
        if self.feed.queues_by_reference:
            for number in range(1, self.s.instrument_count + 1U):
                sort_queues(&self.s, number, &self.sorting)

    cpdef settle(self):
        cdef size_t at
        for at in range(self.s.changed.used // 4):
            instrument_at(&self.s, (<uint32_t*>self.s.changed.memory.data)[at]).marks = 0
        self.s.changed.used = self.s.events.used = self.s.notices.used = 0
        self.version += 1

    def last_trade(self, uint64_t seq):
        cdef uint64_t start = tape_start(&self.s), low = start, high = self.s.tape_count, middle
        while low < high:
            middle = (low + high) // 2
            if tape_at(&self.s, middle).seq <= seq:
                low = middle + 1
            else:
                high = middle
        if low == start:
            return None
        cdef const model.Event* trade = tape_at(&self.s, low - 1)
        return trade.seq, trade.ts, trade.number

    def counters(self):
        return {name: self.s.counters[at] for at, name in enumerate(COUNTERS)}

    def shapes(self):
        found = {}
        for letter in range(1, 256):
            if self.fitting[letter]:
                found[chr(letter), self.layout.shapes[letter].length] = self.fitting[letter]
            if self.misfitting[letter]:
                found[chr(letter), self.misfit_lengths[letter]] = self.misfitting[letter]
        return found

    @property
    def feed(self):
        return self.layout.feed

    @property
    def seq(self):
        return self.s.seq

    @seq.setter
    def seq(self, uint64_t seq):
        if seq != self.s.seq:
            self.s.recv_ts = 0
        self.s.seq = seq
        self.version += 1

    @property
    def market_event(self):
        return chr(self.s.market_event) if self.s.market_event else None

    @property
    def recv_ts(self):
        return self.s.recv_ts or None

    @property
    def ts(self):
        return self.s.ts

    @property
    def listening(self):
        return self.s.listening

    @listening.setter
    def listening(self, uint8_t streams):
        self.s.listening = streams

    @property
    def faults(self):
        return self.s.faults

    @property
    def first_fault(self):
        return COUNTERS[self.s.fault], self.s.fault_seq

    @property
    def instruments(self):
        return self.s.instrument_count

    @property
    def sides(self):
        return self.s.by_ref.count

    @property
    def forgotten_seq(self):
        cdef uint64_t start = tape_start(&self.s)
        if not start:
            return self.s.forgotten_seq
        return tape_at(&self.s, start).seq - 1 if start < self.s.tape_count else self.s.seq


cdef inline void read_references(const State* s, Op* op) noexcept:
    op.refs[0] = s.base + number_in(op, layout.REF)
    index_prefetch(&s.by_ref, op.refs[0])
    if has(op.shape, layout.ASK_REF):
        op.refs[1] = s.base + number_in(op, layout.ASK_REF)
        index_prefetch(&s.by_ref, op.refs[1])
    if has(op.shape, layout.NEW_REF):
        op.refs[2] = s.base + number_in(op, layout.NEW_REF)
        index_prefetch(&s.by_ref, op.refs[2])
    if has(op.shape, layout.ASK_NEW_REF):
        op.refs[3] = s.base + number_in(op, layout.ASK_NEW_REF)
        index_prefetch(&s.by_ref, op.refs[3])
