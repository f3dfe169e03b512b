"""One channel's records as JSON Lines. docs/subscribe/socket.md describes them."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ittod.book cimport layout, model
from ittod.book.layout cimport Layout, Shape, Slot, has, number_at, text_at, text_length
from ittod.book.memory.region cimport region_fit, region_free
from ittod.book.model cimport (
    Details,
    Instrument,
    Level,
    NamedEvent,
    State,
    Stats,
    Top,
    details_at,
    heap_at,
    instrument_at,
    state_of,
)
from ittod.book.parts.firmness cimport ASK_FIRM, BID_FIRM, firm_sides
from ittod.book.parts.instruments cimport kept_message
from ittod.book.parts.levels cimport best_level, top_of
from ittod.book.parts.sides cimport customer_size
from ittod.book.parts.underlyings cimport underlying_of
from ittod.output.details cimport (
    put_auction,
    put_contract,
    put_flag,
    put_restrictions,
    put_side,
    put_void_details,
    put_yes_no,
)
from ittod.output.text cimport (
    RECORD_ROOM,
    commit,
    put,
    put_bytes,
    put_details,
    put_letter,
    put_number,
    put_price,
    put_string,
    put_symbol,
    room,
)

import json

from ittod.feeds.table import CAPACITY_WORDS

cdef enum:
    MEMOS = 16384
    SCRATCH_ROOM = 1 << 22  # Past this, what was remembered is forgotten.
    LEVEL_ROOM = 96

cdef const char* KINDS[6]
cdef const char* ACTIONS[4]
cdef const char* CAUSES[8]
cdef const char* TOP_KEYS[6]
KINDS[:] = [b"", b"execution", b"hidden", b"cross", b"report", b"break"]
ACTIONS[:] = [b"", b"add", b"change", b"delete"]
CAUSES[:] = [b"snapshot", b"add", b"execute", b"cancel", b"replace", b"update", b"delete", b"directory"]
TOP_KEYS[:] = [
    b',"bid_market_size":', b',"bid_customer_size":', b',"bid_professional_size":',
    b',"ask_market_size":', b',"ask_customer_size":', b',"ask_professional_size":',
]

cdef tuple CAPACITIES = tuple([json.dumps(word or None).encode() for word in CAPACITY_WORDS])


cdef inline char* put_word(char* at, const char* key, const char* word) noexcept:
    return put(put(put(put(at, key), b'"'), word), b'"')


cdef inline const char* event_name(const Shape* shape) noexcept:
    """A trade message is an event only as an empty cross, which has the same name on every feed."""
    return <const char*>b"cross_trade" if shape.action == layout.HIDDEN_TRADE else shape.name


cdef char* put_levels(char* at, const Level* level, int64_t step, uint32_t count, bint counted) noexcept:
    cdef uint32_t rank
    for rank in range(count):
        if rank:
            at = put(at, b',')
        at = put_price(put(at, b'['), level.price)
        at = put(put_number(put(at, b','), level.size), b',')
        at = put_number(at, level.count) if counted else put(at, b'null')
        at = put(at, b']')
        level += step
    return at


cdef char* put_top(char* at, const Top* top) noexcept:
    cdef int index
    at = put_letter(put(at, b',"condition":'), top.condition if top != NULL else 0)
    for index in range(6):
        at = put_number(put(at, TOP_KEYS[index]), top.sizes[index // 3][index % 3] if top != NULL else 0)
    return at


cdef char* put_customer_sizes(char* at, const State* s, uint32_t number) noexcept:
    """Those at the best prices of a depth feed."""
    cdef const Instrument* instrument = instrument_at(s, number)
    cdef int sell
    for sell in range(2):
        at = put(at, b',"ask_customer_size":') if sell else put(at, b',"bid_customer_size":')
        if instrument.counts[sell]:
            at = put_number(at, customer_size(s, number, sell, best_level(s, instrument, sell).price))
        else:
            at = put(at, b'0')
    return at


cdef char* put_terms(char* at, const Event* event) noexcept:
    return put_number(put(put_price(put(at, b',"price":'), event.price), b',"size":'), event.size)


cdef char* put_trade(char* at, const Event* trade) noexcept:
    at = put_terms(at, trade) if trade.instrument else put(at, b',"price":null,"size":null')
    if trade.kind != model.BREAK:
        at = put_side(put_word(at, b',"kind":', KINDS[trade.kind]), b',"side":', trade.side)
    at = put_number(put(at, b',"match":'), trade.number)
    if trade.serial:
        at = put_number(put(at, b',"cross":'), trade.serial)
    if trade.kind == model.CROSS:
        at = put_letter(put(at, b',"cross_type":'), trade.cross_type)
    return put_letter(put(at, b',"condition":'), trade.code) if trade.code else at


cdef char* put_order(char* at, const Event* order) noexcept:
    cdef const char* attribution = <const char*>&order.attribution
    cdef int length = 4
    at = put_word(put_word(at, b',"action":', ACTIONS[order.kind]), b',"cause":', CAUSES[order.code])
    at = put_terms(put_side(put_number(put(at, b',"ref":'), order.number), b',"side":', order.side), order)
    at = put_number(put(at, b',"priority":'), order.serial)
    at = put(put(at, b',"capacity":'), <bytes>CAPACITIES[order.origin & model.CAPACITY_BITS])
    at = put_flag(put(at, b',"implied":'), order.origin & model.IMPLIED)
    at = put_flag(put(at, b',"quote":'), order.origin & model.FROM_QUOTE)
    while length and attribution[length - 1] in b' \0':
        length -= 1
    return put_string(put(at, b',"attribution":'), attribution, length) if length else at


@cython.final
cdef class Encoder:
    def __cinit__(self, Books books not None, str channel, str venue=None):
        self.books = books
        self.venue_key = b"" if venue is None else f',"venue":{json.dumps(venue[:32])}'.encode()
        self.channel_key = f'","channel":{json.dumps(channel[:256])},"symbol":'.encode()
        self.stale = True
        self.epoch = 1

    def __dealloc__(self):
        region_free(&self.memos)
        region_free(&self.scratch.memory)

    def judge(self, bint stale, bint complete):
        self.stale, self.complete = stale, complete
        self.epoch += 1

    cdef Memo* memo(self, uint64_t key) except NULL:
        """Where the record for `key` is remembered. Its length is 0 if it has yet to be encoded."""
        region_fit(&self.memos, MEMOS * sizeof(Memo))
        if self.version != self.books.version or self.scratch.used > SCRATCH_ROOM:
            self.version = self.books.version
            self.epoch += 1
            self.scratch.used = 0
        cdef Memo* memo = <Memo*>self.memos.data + ((key * 0x9E3779B97F4A7C15ULL) >> 32) % MEMOS
        if memo.key != key or memo.epoch != self.epoch:
            memo[0] = Memo(key, self.epoch, 0, 0)
        return memo

    cdef int remember(self, Memo* memo, const ByteBuffer* out, size_t start) except -1:
        memo.start, memo.length = self.scratch.used, out.used - start
        return commit(&self.scratch, put_bytes(room(&self.scratch, memo.length), out.memory.data + start, memo.length))

    cdef int state(self, ByteBuffer* out, uint8_t stream, uint32_t number, uint32_t depth) except -1:
        cdef Memo* memo = self.memo(<uint64_t>depth << 32 | <uint32_t>stream << 24 | number) if self.shared else NULL
        cdef size_t start = out.used
        if memo != NULL and memo.length:
            return commit(out, put_bytes(room(out, memo.length), self.scratch.memory.data + memo.start, memo.length))
        if stream == model.BOOK:
            self.book(out, number, depth)
        elif stream == model.STATS:
            self.stats(out, number)
        else:
            self.kept(out, stream, number)
        return self.remember(memo, out, start) if memo != NULL and out.used > start else 0

    cdef int queued(self, ByteBuffer* out, size_t position) except -1:
        cdef const NamedEvent* named = <NamedEvent*>self.books.s.events.memory.data + position
        cdef Memo* memo = self.memo(<uint64_t>position << 32) if self.shared else NULL
        cdef size_t start = out.used
        if memo != NULL and memo.length:
            return commit(out, put_bytes(room(out, memo.length), self.scratch.memory.data + memo.start, memo.length))
        self.event(out, named.stream, &named.event, named.symbol)
        return self.remember(memo, out, start) if memo != NULL else 0

    cdef int event(self, ByteBuffer* out, uint8_t stream, const Event* event, const char* symbol) except -1:
        cdef char* at = room(out, RECORD_ROOM)
        cdef const uint8_t* message
        cdef const Shape* shape
        if stream == model.ORDERS:
            at = put_order(self.head(at, b"order", symbol, event.seq, event.ts), event)
        elif stream == model.TRADES and event.kind == model.BREAK:
            at = put_trade(self.head(at, b"break", symbol, event.seq, event.ts), event)
        elif stream == model.TRADES:
            at = put_trade(self.head(at, b"trade", symbol, event.seq, event.ts), event)
        else:
            message = <const uint8_t*>self.books.s.notices.memory.data + event.number
            shape = self.books.layout.shapes[message[0]]
            at = put_word(self.head(at, b"event", symbol, event.seq, event.ts), b',"event":', event_name(shape))
            at = put_details(at, shape, message)
        return commit(out, put(self.put_recv_ts(at, event.recv_ts), b'}\n'))

    cdef char* put_recv_ts(self, char* at, uint64_t recv_ts) noexcept:
        """The records of one packet share a time, so its 19 digits are worked out once."""
        if not recv_ts:
            return put(at, b',"recv_ts":null')
        if recv_ts != self.recv_ts:
            self.recv_ts = recv_ts
            self.recv_length = put_number(put(self.recv_text, b',"recv_ts":'), recv_ts) - self.recv_text
        return put_bytes(at, self.recv_text, self.recv_length)

    cdef char* head(self, char* at, const char* kind, const char* symbol, uint64_t seq, uint64_t ts) noexcept:
        self.encoded += 1
        at = put_bytes(put(put(at, b'{"type":"'), kind), <const char*>self.channel_key, len(self.channel_key))
        at = put_number(put(put_number(put(put_symbol(at, symbol), b',"seq":'), seq), b',"ts":'), ts)
        cdef bint faulted = self.follows_faults and self.books.s.faults and seq >= self.books.s.fault_seq
        at = put_flag(put(at, b',"stale":'), self.stale or faulted)
        return put_bytes(at, <const char*>self.venue_key, len(self.venue_key))

    cdef int book(self, ByteBuffer* out, uint32_t number, uint32_t depth) except -1:
        cdef const State* s = &self.books.s
        cdef const Instrument* instrument = instrument_at(s, number)
        cdef uint8_t letter = state_of(s, instrument)
        cdef const char* state = self.books.layout.states[letter]
        cdef uint8_t firm = firm_sides(s, instrument, self.books.layout)
        cdef bint top = self.books.layout.top
        cdef uint32_t bids = min(instrument.counts[0], depth), asks = min(instrument.counts[1], depth)
        cdef char* at = room(out, RECORD_ROOM + (<size_t>bids + asks) * LEVEL_ROOM)
        at = self.head(at, b"book", instrument.symbol, s.seq, instrument.ts)
        at = put_word(at, b',"state":', state if state != NULL else <const char*>b"unknown")
        at = put_yes_no(put(put_letter(put(at, b',"state_code":'), letter), b',"open":'), instrument.open)
        at = put_levels(put(at, b',"bids":['), best_level(s, instrument, False), -1, bids, not top)
        at = put_levels(put(at, b'],"asks":['), best_level(s, instrument, True), 1, asks, not top)
        at = put_flag(put(at, b'],"bid_firm":'), firm & BID_FIRM)
        at = put_flag(put(at, b',"ask_firm":'), firm & ASK_FIRM)
        if self.books.layout.has_capacity:
            at = put_customer_sizes(at, s, number)
        if top:
            at = put_top(at, top_of(s, instrument) if instrument.order else NULL)
        if details_at(s, number).was:
            at = put_symbol(put(at, b',"was":'), <const char*>heap_at(s, details_at(s, number).was))
        at = put_restrictions(at, s, number)
        return commit(out, put(self.put_recv_ts(at, s.recv_ts), b'}\n'))

    cdef int stats(self, ByteBuffer* out, uint32_t number) except -1:
        cdef const State* s = &self.books.s
        if not details_at(s, number).stats:
            return 0
        cdef const Stats* stats = <Stats*>heap_at(s, details_at(s, number).stats)
        cdef char* at = self.head(room(out, RECORD_ROOM), b"stats", instrument_at(s, number).symbol, s.seq, stats.ts)
        at = put_price(put(put_price(put(at, b',"last":'), stats.last), b',"open":'), stats.open)
        at = put_price(put(put_price(put(at, b',"high":'), stats.high), b',"low":'), stats.low)
        at = put(put_number(put(at, b',"volume":'), stats.volume), b',"complete":')
        return commit(out, put(put_flag(at, self.complete and not s.lost_trade), b'}\n'))

    cdef const Shape* shape_of(self, const StoredMessage* kept) noexcept:
        return (<Layout>self.books.layouts[kept.layout]).shapes[kept_message(kept)[0]]

    cdef int kept(self, ByteBuffer* out, uint8_t stream, uint32_t number) except -1:
        cdef const State* s = &self.books.s
        cdef const Details* details = details_at(s, number)
        cdef const Instrument* instrument = instrument_at(s, number)
        cdef uint32_t place = details.imbalance if stream == model.IMBALANCES else details.directory
        if not place:
            return 0
        cdef const StoredMessage* kept = <StoredMessage*>heap_at(s, place)
        cdef const uint8_t* message = kept_message(kept)
        cdef const Shape* shape = self.shape_of(kept)
        cdef const Slot* slot = &shape.slots[<int>layout.UNDERLYING]
        cdef char* at = room(out, RECORD_ROOM)
        if stream == model.IMBALANCES:
            at = self.head(at, b"imbalance", instrument.symbol, s.seq, kept.ts)
            at = put_auction(at, self.books.layout, shape, message, kept.ending)
        else:
            at = put(self.head(at, b"instrument", instrument.symbol, s.seq, kept.ts), b',"id":')
            at = put_number(at, number_at(shape, message, layout.ID)) if has(shape, layout.ID) else put(at, b'null')
            at = put(at, b',"underlying":')
            if has(shape, layout.ROOT):
                at = put_contract(put_string(at, text_at(message, slot), text_length(message, slot)), shape, message)
            else:
                at = put_symbol(at, instrument.symbol)
        at = put_void_details(at, shape, message) if kept.ending == model.VOID else put_details(at, shape, message)
        return commit(out, put(at, b'}\n'))

    cdef bytes underlying(self, uint32_t number):
        return underlying_of(self.books, number)
