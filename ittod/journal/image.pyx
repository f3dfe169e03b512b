"""The books as the bytes of a checkpoint. saved.pxd has the layout of its records."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ittod.book cimport model
from ittod.book.apply.auctions cimport imbalance_of
from ittod.book.apply.states cimport restrictions_of
from ittod.book.books cimport Books
from ittod.book.layout cimport Layout, Shape, is_readable
from ittod.book.memory.index cimport index_prefetch
from ittod.book.memory.region cimport Region, region_free
from ittod.book.model cimport (
    SYMBOL,
    Details,
    Event,
    Instrument,
    StoredMessage,
    ByteBuffer,
    Restrictions,
    Side,
    State,
    Stats,
    details_at,
    heap_add,
    heap_at,
    instrument_at,
    buffer_add,
    side_at,
)
from ittod.book.parts.instruments cimport find_instrument, keep_message, kept_message, new_instrument
from ittod.book.parts.levels cimport block_of, grow_block, top_of
from ittod.book.parts.sides cimport enqueue_side, first_side, new_side, next_side, origin_of, reserve, set_origin
from ittod.book.parts.tape cimport tape_add, tape_at, tape_start
from ittod.journal.saved cimport (
    AUCTION_IS_OVER,
    FIRST_TRADE_SIZE,
    HAS_RESTRICTIONS,
    HAS_STATS,
    HAS_TOP,
    HAS_WAS,
    IMBALANCE_IS_VOID,
    SavedInstrument,
    SavedMessage,
    SavedRestrictions,
    SavedSide,
    SavedStats,
    SavedTop,
    SavedTrade,
)
from ittod.output.text cimport take

from ittod.book.books import COUNTERS
from ittod.book.layout import layout_of
from ittod.feeds.table import CAPACITY_WORDS

cdef enum:
    PIECE = 1 << 20


def describe(Books books):
    cdef const State* s = &books.s
    return {
        "layouts": [(<Layout>table).feed.name for table in books.layouts], "ts": s.ts, "clock": s.clock, "base": s.base,
        "instruments": s.instrument_count, "trades": s.tape_count - tape_start(s), "counters": books.counters(),
        "forgotten_seq": books.forgotten_seq, "lost_break": bool(s.lost_trade), "trade_size": sizeof(SavedTrade),
        "seq": s.seq, "recv_ts": books.recv_ts, "emergency": chr(s.emergency) if s.emergency else None,
        "market_event": books.market_event, "has_absent_halves": bool(s.has_absent_halves),
        "has_origins": bool(books.layout.has_capacity),
    }


cdef int save_message(Books books, ByteBuffer* out, uint32_t place) except -1:
    cdef const StoredMessage* kept = <StoredMessage*>heap_at(&books.s, place)
    cdef SavedMessage saved = SavedMessage(0, 0, 0)
    if place:
        saved = SavedMessage(kept.ts, kept.layout, 0)
        saved.length = (<Layout>books.layouts[kept.layout]).shapes[kept_message(kept)[0]].length
    (<SavedMessage*>buffer_add(out, sizeof(SavedMessage)))[0] = saved
    if place:
        memcpy(buffer_add(out, saved.length), kept_message(kept), saved.length)
    return 0


cdef int save_restrictions(const State* s, ByteBuffer* out, uint32_t number) except -1:
    cdef SavedRestrictions* saved = <SavedRestrictions*>buffer_add(out, sizeof(SavedRestrictions))
    cdef const Restrictions* restrictions = <Restrictions*>heap_at(s, details_at(s, number).restrictions)
    memset(saved, 0, sizeof(SavedRestrictions))
    saved.halts = instrument_at(s, number).halts
    if details_at(s, number).restrictions:
        memcpy(saved.reason, restrictions.reason, 4)
        saved.reg_sho = restrictions.reg_sho
    return 0


cdef int save_origins(const State* s, ByteBuffer* out, uint32_t number) except -1:
    cdef uint32_t at = first_side(s, number)
    while at:
        (<uint8_t*>buffer_add(out, 1))[0] = origin_of(s, at) & ~model.FROM_QUOTE
        at = next_side(s, at)
    return 0


cdef int save_instrument(Books books, ByteBuffer* out, uint32_t number) except -1:
    cdef const State* s = &books.s
    cdef const Instrument* instrument = instrument_at(s, number)
    cdef const Details* details = details_at(s, number)
    cdef const Stats* stats
    cdef const Side* side
    cdef SavedTop* top
    cdef SavedInstrument saved
    cdef size_t start = out.used
    cdef uint32_t at = first_side(s, number), attribution
    saved.key, saved.ts, saved.priority, saved.sides = instrument.key, instrument.ts, instrument.priority, 0
    saved.state, saved.open, saved.parts = instrument.state, instrument.open, 0
    memcpy(saved.symbol, instrument.symbol, SYMBOL)
    buffer_add(out, sizeof(SavedInstrument))
    save_message(books, out, details.directory)
    save_message(books, out, details.imbalance)
    if details.stats:
        saved.parts |= HAS_STATS
        stats = <Stats*>heap_at(s, details.stats)
        (<SavedStats*>buffer_add(out, sizeof(SavedStats)))[0] = SavedStats(
            stats.ts, stats.last, stats.open, stats.high, stats.low, stats.volume)
    if books.layout.top and instrument.order:
        saved.parts |= HAS_TOP
        top = <SavedTop*>buffer_add(out, sizeof(SavedTop))
        for ask in range(2):
            top.prices[ask] = block_of(s, instrument)[3 * ask].price
            top.sizes[ask] = block_of(s, instrument)[3 * ask].size * instrument.counts[ask]
        memcpy(<char*>top + 24, top_of(s, instrument).sizes, 24)
        top.condition = top_of(s, instrument).condition
    if details.was:
        saved.parts |= HAS_WAS
        memcpy(buffer_add(out, SYMBOL), heap_at(s, details.was), SYMBOL)
    if details.restrictions or instrument.halts:
        saved.parts |= HAS_RESTRICTIONS
        save_restrictions(s, out, number)
    if details.imbalance and imbalance_of(s, number).ending:
        saved.parts |= IMBALANCE_IS_VOID if imbalance_of(s, number).ending == model.VOID else AUCTION_IS_OVER
    while at:
        side = side_at(s, at)
        attribution = (<uint32_t*>s.attributions.data)[at] if side.flags & model.ATTRIBUTED else 0
        (<SavedSide*>buffer_add(out, sizeof(SavedSide)))[0] = SavedSide(
            side.ref, side.price, side.size, side.priority, attribution, side.flags & (model.SELL | model.QUOTE))
        saved.sides += 1
        at = next_side(s, at)
    if books.layout.has_capacity:
        save_origins(s, out, number)
    (<SavedInstrument*>(out.memory.data + start))[0] = saved
    return 0


def save(Books books, write):
    cdef ByteBuffer out = ByteBuffer(Region(NULL, 0), 0)
    cdef const Event* t
    cdef uint64_t at
    try:
        for at in range(1, <uint64_t>books.s.instrument_count + 1):
            save_instrument(books, &out, at)
            if out.used >= PIECE or at == books.s.instrument_count:
                write(take(&out))
        for at in range(tape_start(&books.s), books.s.tape_count):
            t = tape_at(&books.s, at)
            (<SavedTrade*>buffer_add(&out, sizeof(SavedTrade)))[0] = SavedTrade(
                t.seq, t.ts, t.number, t.price, t.size, t.instrument, t.serial, t.kind, t.side, t.code, t.broken,
                t.recv_ts, t.cross_type)
            if out.used >= PIECE or at + 1 == books.s.tape_count:
                write(take(&out))
    finally:
        region_free(&out.memory)


cdef class Loader:
    cdef readonly Books books
    cdef dict summary
    cdef size_t trade_size
    cdef const uint8_t* at
    cdef const uint8_t* end

    def __cinit__(self, Books books not None, dict summary, feeds):
        self.books, self.summary = books, summary
        self.trade_size = summary.get("trade_size", FIRST_TRADE_SIZE)
        if self.trade_size < FIRST_TRADE_SIZE:
            raise ValueError("its trades are too short")
        if books.layout.has_capacity and not summary.get("has_origins"):
            raise ValueError("it is from a release that kept no capacities, so the journal is read from its start")
        feed = books.feed
        books.layouts = [layout_of(each) for each in feeds]
        books.use(feed)

    cdef const void* read(self, size_t size) except NULL:
        if <size_t>(self.end - self.at) < size:
            raise ValueError("a record runs past the end of its piece")
        self.at += size
        return self.at - size

    cdef int load_message(self, uint32_t* place) except -1:
        cdef const SavedMessage* saved = <const SavedMessage*>self.read(sizeof(SavedMessage))
        cdef const uint8_t* message = <const uint8_t*>self.read(saved.length)
        cdef const Shape* shape
        if not saved.length:
            return 0
        if saved.layout >= len(self.books.layouts):
            raise ValueError("a message is in an unlisted layout")
        shape = (<Layout>self.books.layouts[saved.layout]).shapes[message[0]]
        if not shape.action or not is_readable(shape, message, saved.length):
            raise ValueError("a message does not fit its layout")
        self.books.s.ts = saved.ts
        return keep_message(&self.books.s, place, saved.layout, shape, message, saved.length)

    cdef int load_restrictions(self, uint32_t number) except -1:
        cdef const SavedRestrictions* saved = <const SavedRestrictions*>self.read(sizeof(SavedRestrictions))
        cdef Restrictions* restrictions = restrictions_of(&self.books.s, number)
        memcpy(restrictions.reason, saved.reason, 4)
        restrictions.reg_sho = saved.reg_sho
        instrument_at(&self.books.s, number).halts = saved.halts
        return 0

    cdef int load_instrument(self) except -1:
        cdef State* s = &self.books.s
        cdef const SavedInstrument* saved = <const SavedInstrument*>self.read(sizeof(SavedInstrument))
        cdef const SavedStats* stats
        cdef const SavedTop* top
        cdef const SavedSide* sides
        cdef uint32_t at, side
        reserve(s, 1)
        if find_instrument(s, saved.key):
            raise ValueError("an instrument is there twice")
        cdef uint32_t number = new_instrument(s, saved.key, saved.symbol)
        if not number:
            raise ValueError("there are too many instruments")
        self.load_message(&details_at(s, number).directory)
        self.load_message(&details_at(s, number).imbalance)
        if saved.parts & HAS_STATS:
            stats = <const SavedStats*>self.read(sizeof(SavedStats))
            at = details_at(s, number).stats = heap_add(s, sizeof(Stats))
            (<Stats*>heap_at(s, at))[0] = Stats(stats.ts, stats.last, stats.open, stats.high, stats.low, stats.volume)
        if saved.parts & HAS_TOP:
            top = <const SavedTop*>self.read(sizeof(SavedTop))
            grow_block(s, instrument_at(s, number))
            for at in range(2):
                block_of(s, instrument_at(s, number))[3 * at].price = top.prices[at]
                block_of(s, instrument_at(s, number))[3 * at].size = top.sizes[at]
                instrument_at(s, number).counts[at] = top.sizes[at] > 0
            memcpy(top_of(s, instrument_at(s, number)).sizes, <const char*>top + 24, 24)
            top_of(s, instrument_at(s, number)).condition = top.condition
        if saved.parts & HAS_WAS:
            at = details_at(s, number).was = heap_add(s, SYMBOL)
            memcpy(heap_at(s, at), self.read(SYMBOL), SYMBOL)
        if saved.parts & HAS_RESTRICTIONS:
            self.load_restrictions(number)
        if saved.parts & (IMBALANCE_IS_VOID | AUCTION_IS_OVER) and details_at(s, number).imbalance:
            imbalance_of(s, number).ending = model.VOID if saved.parts & IMBALANCE_IS_VOID else model.OVER
        sides = <const SavedSide*>self.read(<size_t>saved.sides * sizeof(SavedSide))
        cdef const uint8_t* origins = <const uint8_t*>self.read(saved.sides) if self.books.layout.has_capacity else NULL
        for at in range(min(saved.sides, 16U)):
            index_prefetch(&s.by_ref, sides[at].ref)
        for at in range(saved.sides):
            reserve(s, 1)
            side = new_side(s, number, sides[at].flags & (model.SELL | model.QUOTE), sides[at].attribution)
            enqueue_side(s, side, sides[at].ref, sides[at].price << 28 >> 28, sides[at].size, model.BY_SNAPSHOT)
            side_at(s, side).priority = sides[at].priority
            if origins != NULL:
                if origins[at] & ~model.IMPLIED >= len(CAPACITY_WORDS):
                    raise ValueError("an order has no such capacity")
                set_origin(s, side, origins[at])
        cdef Instrument* instrument = instrument_at(s, number)
        instrument.ts, instrument.priority = saved.ts, saved.priority
        instrument.state, instrument.open = saved.state, saved.open
        return 0

    cdef int load_trade(self) except -1:
        cdef State* s = &self.books.s
        cdef SavedTrade t
        cdef Event trade
        memset(&t, 0, sizeof(SavedTrade))  # The fields that an older checkpoint lacks stay zero.
        memcpy(&t, self.read(self.trade_size), min(self.trade_size, sizeof(SavedTrade)))
        memset(&trade, 0, sizeof(Event))
        trade.seq, trade.ts, trade.recv_ts = t.seq, t.ts, t.recv_ts
        trade.number, trade.price, trade.size = t.match, t.price, t.size
        trade.instrument, trade.serial, trade.cross_type = t.instrument, t.cross, t.cross_type
        trade.kind, trade.side, trade.code, trade.broken = t.kind, t.side, t.condition, t.broken
        if t.instrument > s.instrument_count or t.kind > model.BREAK or (
            t.kind != model.BREAK and not details_at(s, t.instrument).stats
        ):
            raise ValueError("a trade is of no traded instrument")
        return tape_add(s, &trade)

    def load(self, bytes piece not None):
        cdef uint32_t instruments = self.summary["instruments"]
        self.at = piece
        self.end = self.at + len(piece)
        while self.at < self.end:
            if self.books.s.instrument_count < instruments:
                self.load_instrument()
            else:
                self.load_trade()

    def finish(self):
        cdef State* s = &self.books.s
        summary = self.summary
        if s.instrument_count != summary["instruments"] or s.tape_count != summary["trades"] or s.faults:
            raise ValueError("its records disagree with its summary")
        s.ts, s.clock, s.base, s.lost_trade = summary["ts"], summary["clock"], summary["base"], summary["lost_break"]
        s.forgotten_seq = summary["forgotten_seq"]
        s.seq = summary.get("seq", 0)
        s.recv_ts = summary.get("recv_ts") or 0
        s.has_absent_halves = summary.get("has_absent_halves", False)
        s.market_event = ord(summary.get("market_event") or "\0")
        s.emergency = ord(summary.get("emergency") or "\0")
        for at, name in enumerate(COUNTERS):
            s.counters[at] = summary["counters"].get(name, 0)
        return self.books
