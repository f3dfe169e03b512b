# The socket's binary records. docs/subscribe/binary.md gives their layout to readers.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ittod.book cimport model
from ittod.book.layout cimport Layout
from ittod.book.model cimport SYMBOL, Event, Instrument, Level, ByteBuffer, State, instrument_at, buffer_add, state_of
from ittod.book.parts.firmness cimport firm_sides
from ittod.book.parts.levels cimport best_level, top_of


cdef struct Best:
    int64_t price
    uint64_t size


cdef struct BestRecord:
    uint64_t seq
    uint64_t ts
    Best sides[2]
    uint32_t counts[2]
    char symbol[SYMBOL]
    uint8_t flags
    uint8_t state
    uint8_t condition
    uint64_t recv_ts
    uint8_t firm


cdef struct TradeRecord:
    uint64_t seq
    uint64_t ts
    int64_t price
    uint64_t size
    uint64_t match
    uint32_t cross
    uint8_t kind
    uint8_t side
    uint8_t condition
    uint8_t cross_type
    char symbol[SYMBOL]
    uint8_t flags
    uint64_t recv_ts


cdef struct OrderRecord:
    uint64_t seq
    uint64_t ts
    uint64_t ref
    int64_t price
    uint32_t size
    uint32_t priority
    uint32_t attribution
    uint8_t action
    uint8_t side
    uint8_t cause
    uint8_t capacity
    char symbol[SYMBOL]
    uint8_t flags
    uint8_t origin  # 1 implied, 2 half of a quote
    uint64_t recv_ts


cdef inline void* blank_record(ByteBuffer* out, size_t size) except NULL:
    return memset(buffer_add(out, size), 0, size)


cdef inline int pack_best(ByteBuffer* out, const State* s, uint32_t number, Layout table, bint stale) except -1:
    cdef const Instrument* instrument = instrument_at(s, number)
    cdef BestRecord* record = <BestRecord*>blank_record(out, sizeof(BestRecord))
    cdef const Level* level
    cdef int sell
    record.seq = s.seq
    record.ts = instrument.ts
    for sell in range(2):
        if instrument.counts[sell]:
            level = best_level(s, instrument, sell)
            record.sides[sell] = Best(level.price, level.size)
            record.counts[sell] = level.count
    memcpy(record.symbol, instrument.symbol, SYMBOL)
    record.flags = stale | (instrument.open == c'Y') << 1 | (instrument.open == c'N') << 2
    record.state = state_of(s, instrument)
    record.recv_ts = s.recv_ts
    record.firm = firm_sides(s, instrument, table)
    if table.top and instrument.order:
        record.condition = top_of(s, instrument).condition
    return 0


cdef inline int pack_event(
    ByteBuffer* out, uint8_t stream, const Event* event, const char* symbol, bint stale
) except -1:
    cdef TradeRecord* trade
    cdef OrderRecord* order
    if stream == model.TRADES:
        trade = <TradeRecord*>blank_record(out, sizeof(TradeRecord))
        trade.seq, trade.ts, trade.price, trade.size = event.seq, event.ts, event.price, event.size
        trade.match, trade.cross, trade.flags = event.number, event.serial, stale
        trade.kind, trade.side, trade.condition = event.kind, event.side, event.code
        trade.cross_type = event.cross_type if event.kind == model.CROSS else 0
        trade.recv_ts = event.recv_ts
        memcpy(trade.symbol, symbol, SYMBOL)
    else:
        order = <OrderRecord*>blank_record(out, sizeof(OrderRecord))
        order.seq, order.ts, order.price, order.size = event.seq, event.ts, event.price, event.size
        order.ref, order.priority, order.attribution = event.number, event.serial, event.attribution
        order.action, order.side, order.cause, order.flags = event.kind, event.side, event.code, stale
        order.capacity = event.origin & model.CAPACITY_BITS
        order.origin = event.origin // model.IMPLIED
        order.recv_ts = event.recv_ts
        memcpy(order.symbol, symbol, SYMBOL)
    return 0
