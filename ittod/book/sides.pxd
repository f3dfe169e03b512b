# Orders and halves of quotes, each under its reference. `reserve` must have made room before any is added.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ittod.book cimport model
from ittod.book.index cimport index_find, index_insert, index_remove, index_reserve
from ittod.book.levels cimport level_add, level_resize
from ittod.book.model cimport (
    ATTRIBUTED,
    ORDERS,
    SELL,
    SYMBOL,
    Details,
    Event,
    Instrument,
    Named,
    Side,
    State,
    Terms,
    instrument_at,
    pile_add,
    side_at,
    tally,
)
from ittod.book.region cimport region_fit


cdef inline int reserve(State* s, size_t messages) except -1:
    """Makes room for all that `messages` can add, so that sides and instruments stay in place meanwhile."""
    if s.side_count > 0x7FFFFFFF:
        raise MemoryError()
    index_reserve(&s.by_ref, 2 * messages)
    index_reserve(&s.by_key, messages)
    region_fit(&s.sides, (s.side_count + 1 + 2 * messages) * sizeof(Side))
    region_fit(&s.instruments, (s.instrument_count + 1 + messages) * sizeof(Instrument))
    return region_fit(&s.details, (s.instrument_count + 1 + messages) * sizeof(Details))


cdef inline Named* new_event(State* s, uint8_t stream, uint32_t number) except NULL:
    cdef Named* named = <Named*>pile_add(&s.events, sizeof(Named))
    memset(&named.event, 0, sizeof(Event))
    memcpy(named.symbol, instrument_at(s, number).symbol, SYMBOL)
    named.stream = stream
    named.event.seq = s.seq
    named.event.ts = s.ts
    named.event.recv_ts = s.recv_ts
    named.event.instrument = number
    return named


cdef inline void describe_side(const State* s, uint32_t number, Event* event) noexcept:
    cdef const Side* side = side_at(s, number)
    event.recv_ts = s.recv_ts
    event.number = side.ref
    event.price = side.price
    event.size = side.size
    event.serial = side.priority
    event.side = c'S' if side.flags & SELL else c'B'
    event.attribution = (<uint32_t*>s.attributions.data)[number] if side.flags & ATTRIBUTED else 0


cdef inline Terms terms_of(const Side* side) noexcept:
    return Terms(side.price, side.size)


cdef inline int report_side(State* s, uint32_t number, uint8_t kind, uint8_t cause, Terms former) except -1:
    cdef Named* named
    if s.listening & ORDERS:
        named = new_event(s, ORDERS, side_at(s, number).instrument)
        describe_side(s, number, &named.event)
        named.event.kind = kind
        named.event.code = cause
        named.former = former
    return 0


cdef inline int report_fill(State* s, uint32_t number, int64_t price, uint64_t size) except -1:
    cdef Event* fill = &new_event(s, model.FILLS, side_at(s, number).instrument).event
    describe_side(s, number, fill)
    fill.price = price
    fill.size = size
    return 0


cdef inline uint32_t find_side(const State* s, uint64_t ref) noexcept:
    return index_find(&s.by_ref, ref, s.sides.data, sizeof(Side))


cdef inline int move_side(State* s, Side* side, int64_t price, uint32_t size) except -1:
    """Gives a side its price and size. At size zero it shows on no level."""
    cdef bint sell = side.flags & SELL
    if side.size and side.price == price:
        if side.size != size:
            level_resize(s, side.instrument, sell, price, side.size, size)
    else:
        if side.size:
            level_resize(s, side.instrument, sell, side.price, side.size, 0)
        if size:
            level_add(s, side.instrument, sell, price, size)
    side.price = price
    side.size = size
    return 0


cdef inline int free_side(State* s, uint32_t number) noexcept:
    """Gives up the record of a side that is on no level and not in the index."""
    cdef Side* side = side_at(s, number)
    side_at(s, side.next).previous = side.previous  # Side 0 absorbs this at the end of the list.
    if side.previous:
        side_at(s, side.previous).next = side.next
    else:
        instrument_at(s, side.instrument).first_side = side.next
    side.next = s.free_side
    s.free_side = number
    return 0


cdef inline int remove_side(State* s, uint32_t number, uint8_t cause) except -1:
    cdef Side* side = side_at(s, number)
    cdef Terms former = terms_of(side)
    move_side(s, side, side.price, 0)
    report_side(s, number, model.ORDER_DELETE, cause, former)
    index_remove(&s.by_ref, side.ref, number)
    return free_side(s, number)


cdef inline int enqueue_side(State* s, uint32_t number, uint64_t ref, int64_t price, uint32_t size,
                             uint8_t cause) except -1:
    """Puts a side that is not in the index at the back of its queue, under `ref`."""
    cdef Side* side = side_at(s, number)
    cdef Instrument* instrument = instrument_at(s, side.instrument)
    cdef uint32_t twin = find_side(s, ref)
    if twin:
        # An empty half of a quote may be gone at the exchange, and is kept here only in case it is named again.
        if side_at(s, twin).size or not side_at(s, twin).flags & model.QUOTE:
            tally(s, model.DUPLICATE_REFERENCE)
        remove_side(s, twin, model.BY_REPLACE)
    side.ref = ref
    index_insert(&s.by_ref, ref, number)
    instrument.priority += 1
    side.priority = instrument.priority
    move_side(s, side, price, size)
    return report_side(s, number, model.ORDER_ADD, cause, Terms(price, 0))


cdef inline int dequeue_side(State* s, uint32_t number) except -1:
    """The first half of a replace. The side keeps its record, which spares relinking its neighbours."""
    index_remove(&s.by_ref, side_at(s, number).ref, number)
    report_side(s, number, model.ORDER_DELETE, model.BY_REPLACE, terms_of(side_at(s, number)))
    if s.listening & ORDERS:
        (<Named*>(s.events.memory.data + s.events.used) - 1).event.size = 0
    return 0


cdef inline uint32_t new_side(State* s, uint32_t owner, uint8_t flags, uint32_t attribution) except 0:
    cdef Instrument* instrument = instrument_at(s, owner)
    cdef uint32_t number = s.free_side
    if number:
        s.free_side = side_at(s, number).next
    else:
        s.side_count += 1
        number = s.side_count
    if attribution:
        region_fit(&s.attributions, (<size_t>number + 1) * 4)
        (<uint32_t*>s.attributions.data)[number] = attribution
        flags |= ATTRIBUTED
    cdef Side* side = side_at(s, number)
    side.instrument = owner
    side.flags = flags
    side.size = 0
    side.previous = 0
    side.next = instrument.first_side
    side_at(s, side.next).previous = number
    instrument.first_side = number
    return number


cdef inline uint32_t lowest_unused_side(const State* s) noexcept:
    """No side that is added from now on will have a lower number, unless another is removed first."""
    cdef uint32_t lowest = s.side_count + 1, number = s.free_side
    while number:
        lowest = min(lowest, number)
        number = side_at(s, number).next
    return lowest
