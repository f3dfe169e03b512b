# Orders and halves of quotes, each under its reference. `reserve` must have made room before any is added.
#
# An instrument takes side records from the pool a pair at a time, and keeps those that it frees for its later sides.
# So the halves of a quote tend to lie together, and adding or removing a side touches no other side's record.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ittod.book cimport model
from ittod.book.memory.hints cimport rarely, unlikely
from ittod.book.memory.index cimport index_find, index_insert, index_may_hold, index_remove, index_reserve
from ittod.book.memory.region cimport region_fit
from ittod.book.model cimport (
    ATTRIBUTED,
    ORDERS,
    SELL,
    SPARE,
    SYMBOL,
    Details,
    Event,
    Instrument,
    NamedEvent,
    Side,
    State,
    Terms,
    details_at,
    instrument_at,
    is_passed_over,
    mark_book,
    buffer_add,
    side_at,
    side_start,
    tally,
)
from ittod.book.parts.levels cimport level_add, level_resize


cdef inline int reserve(State* s, size_t messages) except -1 nogil:
    """Makes room for all that `messages` can add, so that sides and instruments stay in place meanwhile."""
    cdef size_t pairs = s.pair_count + 1 + messages
    cdef size_t instruments = s.instrument_count + 1 + messages
    if pairs > 0x3FFFFFFF:
        raise MemoryError()
    index_reserve(&s.by_ref, 2 * messages)
    index_reserve(&s.by_key, messages)
    region_fit(&s.sides, 2 * pairs * sizeof(Side))
    region_fit(&s.earlier_pairs, pairs * 4)
    region_fit(&s.instruments, instruments * sizeof(Instrument))
    region_fit(&s.changed.memory, instruments * 4)
    return region_fit(&s.details, instruments * sizeof(Details))


cdef inline uint32_t* earlier_pair(const State* s, uint32_t pair) noexcept nogil:
    return <uint32_t*>s.earlier_pairs.data + pair


cdef inline uint32_t record_after(const State* s, uint32_t number) noexcept nogil:
    return 2 * earlier_pair(s, number // 2)[0] if number % 2 else number + 1


cdef inline uint32_t skip_spares(const State* s, uint32_t number) noexcept nogil:
    while number and side_at(s, number).flags & SPARE:
        number = record_after(s, number)
    return number


cdef inline uint32_t first_side(const State* s, uint32_t owner) noexcept nogil:
    """With `next_side`, goes through an instrument's sides, newest record first. 0 is the end."""
    return skip_spares(s, 2 * details_at(s, owner).last_pair)


cdef inline uint32_t next_side(const State* s, uint32_t number) noexcept nogil:
    return skip_spares(s, record_after(s, number))


cdef inline NamedEvent* new_event(State* s, uint8_t stream, uint32_t number) except NULL nogil:
    cdef NamedEvent* named = <NamedEvent*>buffer_add(&s.events, sizeof(NamedEvent))
    memset(&named.event, 0, sizeof(Event))
    memcpy(named.symbol, instrument_at(s, number).symbol, SYMBOL)
    named.stream = stream
    named.event.seq = s.seq
    named.event.ts = s.ts
    named.event.recv_ts = s.recv_ts
    named.event.instrument = number
    return named


cdef inline int set_origin(State* s, uint32_t number, uint8_t origin) except -1 nogil:
    """On a feed that has capacities, call it for every new order, since the record may have held another."""
    region_fit(&s.origins, <size_t>number + 1)
    s.origins.data[number] = origin
    return 0


cdef inline uint8_t origin_of(const State* s, uint32_t number) noexcept nogil:
    if side_at(s, number).flags & model.QUOTE:
        return model.FROM_QUOTE
    return s.origins.data[number] if number < s.origins.size else 0


cdef inline uint64_t customer_size(const State* s, uint32_t owner, bint sell, int64_t price) noexcept nogil:
    cdef uint64_t size = 0
    cdef uint32_t number = first_side(s, owner)
    cdef const Side* side
    while number:
        side = side_at(s, number)
        if side.price == price and side.flags & SELL == sell:
            if origin_of(s, number) & model.CAPACITY_BITS == model.CUSTOMER:
                size += side.size
        number = next_side(s, number)
    return size


cdef inline void describe_side(const State* s, uint32_t number, Event* event) noexcept nogil:
    cdef const Side* side = side_at(s, number)
    event.recv_ts = s.recv_ts
    event.number = side.ref
    event.price = side.price
    event.size = side.size
    event.serial = side.priority
    event.origin = origin_of(s, number)
    event.side = c'S' if side.flags & SELL else c'B'
    event.attribution = (<uint32_t*>s.attributions.data)[number] if side.flags & ATTRIBUTED else 0


cdef inline Terms terms_of(const Side* side) noexcept nogil:
    return Terms(side.price, side.size)


cdef inline int add_order_event(State* s, uint32_t number, uint8_t kind, uint8_t cause, Terms former) except -1 nogil:
    cdef NamedEvent* named = new_event(s, ORDERS, side_at(s, number).instrument)
    describe_side(s, number, &named.event)
    named.event.kind = kind
    named.event.code = cause
    named.former = former
    return 0


cdef inline bint is_reported(const State* s, uint32_t number) noexcept nogil:
    return unlikely(s.listening & ORDERS) and not is_passed_over(instrument_at(s, side_at(s, number).instrument))


cdef inline int report_side(State* s, uint32_t number, uint8_t kind, uint8_t cause, Terms former) except -1 nogil:
    return add_order_event(s, number, kind, cause, former) if is_reported(s, number) else 0


cdef inline int report_fill(State* s, uint32_t number, int64_t price, uint64_t size) except -1 nogil:
    cdef Event* fill = &new_event(s, model.FILLS, side_at(s, number).instrument).event
    describe_side(s, number, fill)
    fill.price = price
    fill.size = size
    return 0


cdef inline uint32_t find_side(const State* s, uint64_t ref) noexcept nogil:
    return index_find(&s.by_ref, ref, s.sides.data, sizeof(Side))


cdef inline uint32_t confirm_side(const State* s, uint64_t ref, uint32_t guess) noexcept nogil:
    """As `find_side`, but without a search if the guess is right."""
    if rarely(side_at(s, guess).ref != ref or side_at(s, guess).flags & SPARE):
        return find_side(s, ref)
    return guess


cdef inline int move_on_levels(State* s, Side* side, bint sell, int64_t price, uint32_t size) except -1 nogil:
    cdef uint32_t owner = side.instrument
    cdef Instrument* instrument = instrument_at(s, owner)
    cdef Terms former = terms_of(side)
    side.price = price
    side.size = size
    if former.size and former.price == price:
        if former.size != size:
            mark_book(s, owner, level_resize(s, instrument, sell, price, former.size, size))
        return 0
    if former.size:
        mark_book(s, owner, level_resize(s, instrument, sell, former.price, former.size, 0))
    if size:
        mark_book(s, owner, level_add(s, instrument, sell, price, size))
    return 0


cdef inline int move_side(State* s, Side* side, int64_t price, uint32_t size) except -1 nogil:
    """Gives a side its price and size. At size zero it shows on no level."""
    cdef Instrument* instrument = instrument_at(s, side.instrument)
    if is_passed_over(instrument):
        if side.size != size or (size and side.price != price):
            instrument.ts = s.ts
        side.price = price
        side.size = size
        return 0
    # With a constant argument, the compiler makes a copy for each direction that has no further test of it.
    if side.flags & SELL:
        return move_on_levels(s, side, True, price, size)
    return move_on_levels(s, side, False, price, size)


cdef inline void spare_record(State* s, Instrument* instrument, uint32_t number) noexcept nogil:
    side_at(s, number).flags = SPARE
    side_at(s, number).priority = instrument.spare_side
    instrument.spare_side = number


cdef inline int free_side(State* s, uint32_t number) noexcept nogil:
    """Gives up the record of a side that is on no level and not in the index."""
    spare_record(s, instrument_at(s, side_at(s, number).instrument), number)
    return 0


cdef inline int remove_side(State* s, uint32_t number, uint8_t cause) except -1 nogil:
    cdef Side* side = side_at(s, number)
    cdef Terms former = terms_of(side)
    move_side(s, side, side.price, 0)
    report_side(s, number, model.ORDER_DELETE, cause, former)
    index_remove(&s.by_ref, side.ref, number)
    return free_side(s, number)


cdef inline int remove_twin(State* s, uint64_t ref) except -1 nogil:
    """Removes any side that already has a new side's reference."""
    cdef uint32_t twin = find_side(s, ref)
    if not twin:
        return 0
    # An empty half of a quote may be gone at the exchange, and is kept here only in case it is named again.
    if side_at(s, twin).size or not side_at(s, twin).flags & model.QUOTE:
        tally(s, model.DUPLICATE_REFERENCE)
    return remove_side(s, twin, model.BY_REPLACE)


cdef inline int enqueue_side(State* s, uint32_t number, uint64_t ref, int64_t price, uint32_t size,
                             uint8_t cause) except -1 nogil:
    """Puts a side that is not in the index at the back of its queue, under `ref`."""
    cdef Side* side = side_at(s, number)
    cdef Instrument* instrument = instrument_at(s, side.instrument)
    if rarely(index_may_hold(&s.by_ref, ref)):
        remove_twin(s, ref)
    index_insert(&s.by_ref, ref, number)
    side.ref = ref
    instrument.priority += 1
    side.priority = instrument.priority
    move_side(s, side, price, size)
    return report_side(s, number, model.ORDER_ADD, cause, Terms(price, 0))


cdef inline int dequeue_side(State* s, uint32_t number) except -1 nogil:
    """The first half of a replace. The side keeps its record and its level until it is enqueued again."""
    index_remove(&s.by_ref, side_at(s, number).ref, number)
    if is_reported(s, number):
        add_order_event(s, number, model.ORDER_DELETE, model.BY_REPLACE, terms_of(side_at(s, number)))
        (<NamedEvent*>(s.events.memory.data + s.events.used) - 1).event.size = 0
    return 0


cdef inline void take_pair(State* s, uint32_t owner) noexcept nogil:
    s.pair_count += 1
    earlier_pair(s, s.pair_count)[0] = details_at(s, owner).last_pair
    details_at(s, owner).last_pair = s.pair_count
    spare_record(s, instrument_at(s, owner), 2 * s.pair_count)
    spare_record(s, instrument_at(s, owner), 2 * s.pair_count + 1)


cdef inline int note_loaded(State* s, uint32_t owner) except -1 nogil:
    (<uint32_t*>buffer_add(&s.loaded, 4))[0] = owner
    return 0


cdef inline int attribute_side(State* s, uint32_t number, uint32_t attribution) except -1 nogil:
    region_fit(&s.attributions, (<size_t>number + 1) * 4)
    (<uint32_t*>s.attributions.data)[number] = attribution
    side_at(s, number).flags |= ATTRIBUTED
    return 0


cdef inline uint32_t new_side(State* s, uint32_t owner, uint8_t flags, uint32_t attribution) except 0 nogil:
    cdef Instrument* instrument = instrument_at(s, owner)
    if not instrument.spare_side:
        take_pair(s, owner)
    cdef uint32_t number = instrument.spare_side
    cdef Side* side = side_at(s, number)
    instrument.spare_side = side.priority
    side_start(side, owner, flags)
    if rarely(s.loading):
        note_loaded(s, owner)
    if rarely(attribution):
        attribute_side(s, number, attribution)
    return number
