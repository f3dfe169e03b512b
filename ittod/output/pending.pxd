# The records that a cursor has written and not yet handed over, as JSON lines or as binary batches.

from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from ittod.book cimport model
from ittod.book.memory.region cimport region_free
from ittod.book.model cimport Event, Instrument, NamedEvent, ByteBuffer, State, instrument_at, buffer_add, side_at
from ittod.book.parts.sides cimport describe_side, first_side, next_side
from ittod.output.binary cimport BestRecord, OrderRecord, TradeRecord, pack_best, pack_event
from ittod.output.encoder cimport Encoder
from ittod.output.text cimport take


cdef enum:  # A binary batch holds one kind of record, so each kind has its own buffer. All JSON goes to the first.
    BESTS, TRADE_RECORDS, ORDER_RECORDS, KIND_COUNT


cdef struct BatchHeader:
    uint8_t magic
    uint8_t version
    uint8_t kind[2]
    uint32_t record_size
    uint32_t length
    uint32_t subscription
    char channel[32]


cdef struct Output:
    ByteBuffer buffers[<int>KIND_COUNT]
    ByteBuffer scratch
    BatchHeader header  # what every batch has in common
    bint binary


cdef inline void use_binary(Output* out, uint32_t subscription, bytes channel) noexcept:
    out.binary = True
    out.header.magic = 0xB1
    out.header.version = 1
    out.header.subscription = subscription
    memcpy(out.header.channel, <const char*>channel, min(len(channel), 32))


cdef inline void free_output(Output* out) noexcept:
    cdef int kind
    region_free(&out.scratch.memory)
    for kind in range(KIND_COUNT):
        region_free(&out.buffers[kind].memory)


cdef inline size_t output_size(const Output* out) noexcept:
    return out.buffers[0].used + out.buffers[1].used + out.buffers[2].used


cdef inline ByteBuffer* buffer_for(Output* out, int kind) except NULL:
    """Where a record of this kind goes. A new batch is begun if need be."""
    cdef BatchHeader* header
    if not out.binary:
        return &out.buffers[0]
    if not out.buffers[kind].used:
        header = <BatchHeader*>buffer_add(&out.buffers[kind], sizeof(BatchHeader))
        header[0] = out.header
        header.kind[0] = kind + 1
        if kind == BESTS:
            header.record_size = sizeof(BestRecord)
        elif kind == TRADE_RECORDS:
            header.record_size = sizeof(TradeRecord)
        else:
            header.record_size = sizeof(OrderRecord)
    return &out.buffers[kind]


cdef inline bytes take_output(Output* out):
    cdef bytes data = b""
    cdef ByteBuffer* buffer
    cdef int kind
    for kind in (TRADE_RECORDS, ORDER_RECORDS, BESTS):
        buffer = &out.buffers[kind]
        if buffer.used:
            if out.binary:
                (<BatchHeader*>buffer.memory.data).length = buffer.used - sizeof(BatchHeader)
            data += take(buffer)
    return data


cdef inline int put_event(Output* out, Encoder encoder, uint8_t stream, const Event* event,
                          const char* symbol) except -1:
    cdef ByteBuffer* buffer = buffer_for(out, TRADE_RECORDS if stream == model.TRADES else ORDER_RECORDS)
    if out.binary:
        return pack_event(buffer, stream, event, symbol, encoder.stale)
    return encoder.event(buffer, stream, event, symbol)


cdef inline int put_queued_event(Output* out, Encoder encoder, size_t position) except -1:
    """Writes one of the events that the books hold until they are settled."""
    cdef const NamedEvent* named = <NamedEvent*>encoder.books.s.events.memory.data + position
    if out.binary:
        return put_event(out, encoder, named.stream, &named.event, named.symbol)
    return encoder.queued(&out.buffers[0], position)


cdef inline int encode_book(
    ByteBuffer* buffer, Encoder encoder, bint binary, uint32_t number, uint32_t depth
) except -1:
    if binary:
        return pack_best(buffer, &encoder.books.s, number, encoder.books.layout, encoder.stale)
    return encoder.state(buffer, model.BOOK, number, depth)


cdef inline int put_state(Output* out, Encoder encoder, uint8_t stream, uint32_t number, uint32_t depth) except -1:
    if stream == model.BOOK:
        return encode_book(buffer_for(out, BESTS), encoder, out.binary, number, depth)
    return 0 if out.binary else encoder.state(&out.buffers[0], stream, number, 0)


cdef inline bytes book_record(Output* out, Encoder encoder, uint32_t number, uint32_t depth):
    """One book, for a caller who will alter it and then give it to `put_book_record`."""
    out.scratch.used = 0
    encode_book(&out.scratch, encoder, out.binary, number, depth)
    return take(&out.scratch)


cdef inline int put_book_record(Output* out, bytes record) except -1:
    memcpy(buffer_add(buffer_for(out, BESTS), len(record)), <const char*>record, len(record))
    return 0


cdef inline int by_priority(const void* one, const void* other) noexcept nogil:
    cdef const Event* a = <const Event*>one
    cdef const Event* b = <const Event*>other
    if a.side != b.side:
        return a.side - b.side
    if a.price != b.price:
        return -1 if (a.price < b.price) == (a.side == c'S') else 1
    return -1 if a.serial < b.serial else 1


cdef inline int put_sides(Output* out, Encoder encoder, uint32_t number, uint8_t action) except -1:
    """Adds or deletes an instrument's resting sides: the bids and then the asks, best and earliest first."""
    cdef const State* s = &encoder.books.s
    cdef const Instrument* instrument = instrument_at(s, number)
    cdef uint32_t side = first_side(s, number)
    cdef Event* order
    cdef size_t at, count
    out.scratch.used = 0
    while side:
        order = <Event*>memset(buffer_add(&out.scratch, sizeof(Event)), 0, sizeof(Event))
        describe_side(s, side, order)
        order.seq = s.seq
        order.ts = instrument.ts
        order.kind = action
        if action == model.ORDER_DELETE:
            order.size = 0
        side = next_side(s, side)
    count = out.scratch.used // sizeof(Event)
    if count:
        qsort(out.scratch.memory.data, count, sizeof(Event), by_priority)
    for at in range(count):
        put_event(out, encoder, model.ORDERS, <Event*>out.scratch.memory.data + at, instrument.symbol)
    return 0
