# To skim is to take a short way through the adds, deletes and replaces of stocks that are passed over.
#
# It takes only a message that is ordinary in every respect, and leaves the books as orders.pxd would. Any other message
# goes the long way, through rules.pxd, which alone finds faults. With no levels, prefetching needs only two stages.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ittod.book cimport layout
from ittod.book.apply.lookahead cimport prefetch_side
from ittod.book.apply.op cimport Half, Op, attribution_in, letter_in
from ittod.book.layout cimport Holds, Layout, binary_at, scaled
from ittod.book.memory.hints cimport likely, prefetch, rarely
from ittod.book.memory.index cimport index_guess, index_insert, index_may_hold, index_prefetch, index_remove
from ittod.book.model cimport Instrument, Side, State, instrument_at, is_passed_over, side_at
from ittod.book.parts.instruments cimport find_by_id, spells_another
from ittod.book.parts.sides cimport confirm_side, find_side, new_side, spare_record


cdef inline uint64_t field_in(const Op* op, Holds role) noexcept nogil:
    return binary_at(op.message, &op.shape.slots[<int>role])


cdef inline void fetch_order_buckets(const State* s, Op* op) noexcept nogil:
    cdef Half* order = &op.halves[0]
    order.ref = field_in(op, layout.REF)
    order.new_ref = field_in(op, layout.NEW_REF)
    op.id = field_in(op, layout.ID)
    op.likely_owner = find_by_id(s, op.id)
    index_prefetch(&s.by_ref, order.ref)
    index_prefetch(&s.by_ref, order.new_ref)
    prefetch(instrument_at(s, op.likely_owner))


cdef inline void fetch_order(const State* s, Op* op) noexcept nogil:
    cdef uint32_t side = index_guess(&s.by_ref, op.halves[0].ref)
    op.halves[0].likely_side = side
    prefetch_side(s, side + instrument_at(s, op.likely_owner).spare_side * (side == 0))  # An add takes a spare record.


cdef inline bint is_unused(const State* s, uint64_t ref) noexcept nogil:
    return not (rarely(index_may_hold(&s.by_ref, ref)) and find_side(s, ref))


cdef inline void rest_order(State* s, const Op* op, Instrument* instrument, uint32_t number, uint64_t ref,
                            uint32_t size) noexcept nogil:
    cdef Side* side = side_at(s, number)
    cdef int64_t price = scaled(&op.shape.slots[<int>layout.PRICE], field_in(op, layout.PRICE))
    if likely(side.size != size or side.price != price):
        instrument.ts = op.ts
    index_insert(&s.by_ref, ref, number)
    instrument.priority += 1
    side.ref = ref
    side.price = price
    side.size = size
    side.priority = instrument.priority


cdef inline bint skim_add(State* s, const Op* op, Instrument* instrument, Layout table) except -1 nogil:
    cdef uint64_t ref = op.halves[0].ref
    cdef uint32_t size = field_in(op, layout.SIZE)
    cdef uint8_t side = table.sides[letter_in(op, layout.SIDE)]
    if rarely(not op.id or not size or not side):
        return False
    if rarely(spells_another(instrument, op.shape, op.message) or not is_unused(s, ref)):
        return False
    cdef uint32_t number = new_side(s, op.likely_owner, side == c'S', attribution_in(op))
    rest_order(s, op, instrument, number, ref, size)
    return True


cdef inline bint skim_change(State* s, const Op* op, Instrument* instrument) noexcept nogil:
    cdef const Half* order = &op.halves[0]
    cdef uint32_t number = confirm_side(s, order.ref, order.likely_side)
    cdef uint32_t size
    if rarely(not number or side_at(s, number).instrument != op.likely_owner or not side_at(s, number).size):
        return False
    if op.shape.action == layout.DELETE:
        instrument.ts = op.ts
        index_remove(&s.by_ref, order.ref, number)
        spare_record(s, instrument, number)
        return True
    size = field_in(op, layout.SIZE)
    if rarely(not size or not is_unused(s, order.new_ref)):
        return False
    index_remove(&s.by_ref, order.ref, number)
    rest_order(s, op, instrument, number, order.new_ref, size)
    return True


cdef inline bint skim(State* s, const Op* op, Layout table) except -1 nogil:
    """False, with nothing changed, if the message must go the long way."""
    cdef Instrument* instrument = instrument_at(s, op.likely_owner)
    cdef layout.Does action = op.shape.action
    if not is_passed_over(instrument):
        return False
    if action == layout.ADD:
        return skim_add(s, op, instrument, table)
    return (action == layout.DELETE or action == layout.REPLACE) and skim_change(s, op, instrument)
