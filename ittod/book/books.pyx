"""One channel's books, and the loop that applies messages to them."""

cimport cython
from libc.stdint cimport UINT32_MAX, UINT64_MAX, uint8_t, uint32_t, uint64_t

from ittod.book cimport layout, model
from ittod.book.apply.lookahead cimport LEAD, look_ahead
from ittod.book.apply.op cimport Op
from ittod.book.apply.rules cimport apply_op
from ittod.book.apply.skim cimport fetch_order, fetch_order_buckets, skim
from ittod.book.layout cimport Shape, advance_clock, binary_at, is_readable, number_at
from ittod.book.memory.blocks cimport fit_pool
from ittod.book.memory.hints cimport likely, unlikely
from ittod.book.memory.index cimport index_free
from ittod.book.memory.region cimport region_free
from ittod.book.model cimport State, instrument_at, side_at
from ittod.book.parts.passing cimport pass_over, take_up
from ittod.book.parts.queues cimport sort_loaded_queues, sort_queues
from ittod.book.parts.sides cimport reserve
from ittod.book.parts.tape cimport tape_at, tape_start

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
    BATCH = 128  # messages that are cut apart, and then applied, together
    SKIM_BATCH = 32  # A skimmed batch is smaller, since all of its memory is prefetched before any of it is applied.
    LONG_BODY = 128 << 10  # bytes; other threads can run meanwhile, such as the one that decompresses a file


cdef inline Receipts receipts_in(bytes times) noexcept:
    cdef const uint64_t* first = <const uint64_t*><const char*>times
    return Receipts(first, first + len(times) // 16 * 2, 0)


cdef inline uint64_t receipt_time(Receipts* receipts, uint64_t seq) noexcept nogil:
    cdef uint64_t recv_ts = 0
    while receipts.pair < receipts.end and receipts.pair[0] <= seq:
        recv_ts = receipts.pair[1]
        receipts.pair += 2
    receipts.next_seq = receipts.pair[0] if receipts.pair < receipts.end else UINT64_MAX
    return recv_ts


cdef inline void note_position(State* s, const Op* op, uint64_t seq, Receipts* receipts) noexcept nogil:
    """Records the number and the times of the message that is about to be applied."""
    s.seq = seq
    s.ts = op.ts
    if unlikely(seq >= receipts.next_seq):
        s.recv_ts = receipt_time(receipts, seq)


cdef class Watcher:
    """Called after each message, for those who need every state and not only the newest."""

    cdef int applied(self) except -1:
        raise NotImplementedError

    cdef int after_message(self) except -1 nogil:
        with gil:
            return self.applied()


@cython.final
cdef class Books:
    def __cinit__(self, feed, uint64_t trades=0):
        self.layouts = []
        self.until_ts = UINT64_MAX
        self.s.tape_room = (trades + model.TAPE_BLOCK - 1) // model.TAPE_BLOCK * model.TAPE_BLOCK
        self.s.listened_levels = UINT32_MAX
        self.s.heap.used = 8
        self.s.level_count = 1 << model.SMALLEST_ORDER  # Instruments with no block point at this first one.
        fit_pool(&self.s, self.s.level_count)
        reserve(&self.s, 1)
        side_at(&self.s, 0).flags = model.SPARE  # Record 0 stands for no side, so a guess of 0 must never match.
        self.use(feed)

    def __dealloc__(self):
        cdef State* s = &self.s
        with nogil:  # A day's books can then be freed on another thread.
            index_free(&s.by_ref)
            index_free(&s.by_key)
            region_free(&s.by_id)
            region_free(&s.sides)
            region_free(&s.earlier_pairs)
            region_free(&s.attributions)
            region_free(&s.origins)
            region_free(&s.instruments)
            region_free(&s.details)
            region_free(&s.levels)
            region_free(&s.free_orders)
            region_free(&s.loaded.memory)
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

    cdef bint check_closely(self, Op* op, uint64_t ts) noexcept nogil:
        """Checks a message of any type, and finds its time. One with no time of its own takes `ts`.

        False, with nothing changed, if the message is later than `until_ts`.
        """
        cdef State* s = &self.s
        cdef uint8_t letter = op.message[0] if op.length else 0
        cdef const Shape* shape = self.layout.shapes[letter]
        cdef bint readable = shape.action != layout.UNKNOWN and is_readable(shape, op.message, op.length)
        cdef uint64_t clock = s.clock
        op.shape = shape if readable else self.layout.storage
        op.ts = ts
        if readable and shape.action != layout.MARKER:
            if shape.action == layout.CLOCK:
                clock = advance_clock(shape, op.message, clock)
            op.ts = clock + number_at(shape, op.message, layout.TIMESTAMP)
            if op.ts > self.until_ts:
                return False
            s.clock = clock
            if shape.action == layout.REBASE:
                s.base = number_at(shape, op.message, layout.BASE)
        if op.length in (shape.length, shape.shortest) or op.shape.action == layout.DELETE_BLOCK:
            self.fitting[letter] += 1
        else:
            s.counters[<int>model.LONGER] += readable and op.length > shape.length
            self.misfit_types += not self.misfitting[letter]
            self.misfitting[letter] += 1
            self.misfit_lengths[letter] = op.length
        return True

    cdef size_t cut_batch(self, Op* ops, size_t most, Body* body) noexcept nogil:
        """Takes up to `most` whole messages from the body, with each one's length checked, and says how many."""
        cdef const uint8_t* block = body.block
        cdef const uint8_t* end = body.end
        cdef const Shape* shape
        cdef uint64_t ts = self.s.ts
        cdef Op* op = ops
        cdef Py_ssize_t length
        while op < ops + most and block + 1 < end:
            length = block[0] << 8 | block[1]
            if unlikely(end - block < 2 + length):
                break
            # An empty message's type is whatever follows it, at worst the zero byte that ends a bytes object.
            shape = self.layout.shapes[block[2]]
            op.shape = shape
            op.message = block + 2
            op.length = length
            op.base = self.s.base
            if likely(length == shape.plain_length):
                op.ts = self.s.clock + binary_at(op.message, &shape.slots[<int>layout.TIMESTAMP])
                if unlikely(op.ts > self.until_ts):
                    body.stopped = True
                    break
                self.fitting[block[2]] += 1
            elif not self.check_closely(op, ts):
                body.stopped = True
                break
            ts = op.ts
            block += 2 + length
            op += 1
        body.block = block
        return op - ops

    cdef int apply_batch(self, Op* ops, size_t count, uint64_t seq, Receipts* receipts) except -1 nogil:
        cdef State* s = &self.s
        cdef size_t turn
        for turn in range(count + LEAD):
            look_ahead(s, ops, count, turn)
            if turn < LEAD:
                continue
            note_position(s, &ops[turn - LEAD], seq, receipts)
            apply_op(s, &ops[turn - LEAD], self.layout, self.layout_number)
            if unlikely(self.watcher is not None):
                self.watcher.after_message()
            seq += 1
        return 0

    cdef int skim_batch(self, Op* ops, size_t count, uint64_t seq, Receipts* receipts) except -1 nogil:
        """The watcher is not called for a message that is skimmed, since that leaves it nothing to see."""
        cdef State* s = &self.s
        cdef size_t at
        for at in range(count):
            fetch_order_buckets(s, &ops[at])
        for at in range(count):
            fetch_order(s, &ops[at])
        for at in range(count):
            note_position(s, &ops[at], seq + at, receipts)
            if not skim(s, &ops[at], self.layout):
                self.apply_batch(&ops[at], 1, seq + at, receipts)
        return 0

    cdef int apply_body(self, Body* body, uint64_t seq, Receipts* receipts) except -1 nogil:
        cdef Op ops[BATCH]
        cdef size_t count
        cdef bint skims
        while True:
            skims = self.layout.can_be_skimmed and self.s.passed_over > self.s.instrument_count // 2
            count = self.cut_batch(ops, SKIM_BATCH if skims else BATCH, body)
            if not count:
                return 0
            self.messages += count
            reserve(&self.s, count)
            if skims:
                self.skim_batch(ops, count, seq, receipts)
            else:
                self.apply_batch(ops, count, seq, receipts)
            seq += count

    def apply(self, bytes body not None, uint64_t seq, bytes times not None=b""):
        cdef const uint8_t* start = body
        cdef Body rest = Body(start, start + len(body), False)
        cdef Receipts receipts = receipts_in(times)
        cdef uint64_t before = self.messages
        self.version += 1
        cdef bint needs_gil = self.s.router != NULL or (self.watcher is not None and not self.watcher.frees_gil)
        if len(body) >= LONG_BODY and not needs_gil:
            with nogil:
                self.apply_body(&rest, seq, &receipts)
        else:
            self.apply_body(&rest, seq, &receipts)
        if rest.block < rest.end and not rest.stopped:
            raise ValueError("a message runs past the end of its buffer")
        return self.messages - before

    def load(self, bytes body not None):
        self.s.loading = self.feed.queues_by_reference
        try:
            self.apply(body, 0)
        finally:
            self.s.loading = False
        # Sorting as the pieces come keeps the end of a large snapshot from holding up the other channels.
        sort_loaded_queues(&self.s, &self.sorting)

    def sort_queues(self):
        cdef uint32_t number
        if self.feed.queues_by_reference:
            for number in range(1, self.s.instrument_count + 1U):
                sort_queues(&self.s, number, &self.sorting)

    cdef void pass_over_one(self, uint32_t number) noexcept nogil:
        """For the books' only reader, when it does not want that instrument. A relisting takes it up again."""
        if not self.layout.top:  # Such a feed has no sides from which to make the levels again.
            pass_over(&self.s, number)

    def pass_over_all(self):
        cdef uint32_t number
        if not self.s.passes_over_new and not self.layout.top:
            self.s.passes_over_new = True
            for number in range(1, self.s.instrument_count + 1U):
                pass_over(&self.s, number)

    def take_up_all(self):
        cdef uint32_t number
        self.s.passes_over_new = False
        for number in range(1, self.s.instrument_count + 1U):
            take_up(&self.s, number)

    cpdef settle(self):
        self.forget_marks()

    cdef void forget_marks(self) noexcept nogil:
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
        self.s.listened_levels = UINT32_MAX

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
