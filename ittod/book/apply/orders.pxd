# What the messages about orders and quotes do to the books. docs/book-rules.md says the same in words.

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from ittod.book cimport layout, model
from ittod.book.apply.op cimport Half, Op, attribution_in, letter_in, number_in, price_in
from ittod.book.layout cimport Layout, has, repeated_at
from ittod.book.memory.hints cimport rarely, unlikely
from ittod.book.model cimport Event, Side, State, Terms, instrument_at, side_at, tally
from ittod.book.parts.instruments cimport find_by_id, instrument_of, spells_another
from ittod.book.parts.sides cimport (
    confirm_side,
    dequeue_side,
    enqueue_side,
    find_side,
    free_side,
    move_side,
    new_side,
    remove_side,
    report_fill,
    report_side,
    set_origin,
    terms_of,
)
from ittod.book.parts.tape cimport add_trade


cdef inline uint32_t named_instrument(State* s, const Op* op) except? 0 nogil:
    """As `instrument_of`, but quick for an instrument that is listed under its id."""
    cdef uint32_t number = find_by_id(s, op.id)
    if rarely(not op.id or not number or spells_another(instrument_at(s, number), op.shape, op.message)):
        return instrument_of(s, op.shape, op.message)
    return number


cdef inline uint32_t named_side(const State* s, const Half* half) noexcept nogil:
    return confirm_side(s, half.ref, half.likely_side)


cdef inline bint is_no_side(const State* s, const Op* op, uint64_t ref, uint64_t size) noexcept nogil:
    """Whether zeros on the wire stand for an absent half.

    Where references are offsets, zero is also the base itself, and so means absent only if the base is in use.
    """
    return not size and ref == op.base and (not ref or find_side(s, ref))


cdef inline bint names_absent_half(const State* s, uint64_t ref) noexcept nogil:
    """On a feed that has never sent an absent half, reference 0 is unknown like any other."""
    return not ref and s.has_absent_halves


cdef inline int place_half(State* s, const Op* op, uint32_t side, bint ask, uint64_t ref,
                           uint8_t cause) except -1 nogil:
    cdef const Half* half = &op.halves[ask]
    if rarely(is_no_side(s, op, ref, half.size)):
        s.has_absent_halves = True
        move_side(s, side_at(s, side), 0, 0)
        return free_side(s, side)
    return enqueue_side(s, side, ref, half.price, half.size, cause)


cdef inline int add_order(State* s, const Op* op, Layout table) except -1 nogil:
    cdef uint8_t side = table.sides[op.side_letter], origin
    cdef uint32_t owner
    if not side:
        return tally(s, model.MALFORMED)
    owner = named_instrument(s, op)
    if not owner:
        return 0
    cdef uint32_t number = new_side(s, owner, side == c'S', attribution_in(op))
    if unlikely(table.has_capacity):
        origin = table.capacities[letter_in(op, layout.CAPACITY)]
        set_origin(s, number, origin | (model.IMPLIED if table.is_implied[op.side_letter] else 0))
    return place_half(s, op, number, False, op.halves[0].ref, model.BY_ADD)


cdef inline int add_quote(State* s, const Op* op) except -1 nogil:
    cdef uint32_t owner = named_instrument(s, op)
    cdef int ask
    if owner:
        for ask in range(2):
            place_half(s, op, new_side(s, owner, model.QUOTE | ask, 0), ask, op.halves[ask].ref, model.BY_ADD)
    return 0


cdef inline void find_quote(State* s, const Op* op, uint32_t* halves) noexcept nogil:
    """Finds the two sides that a quote message names. One that is absent or unknown is 0."""
    cdef int ask
    halves[0] = named_side(s, &op.halves[0])
    halves[1] = named_side(s, &op.halves[1]) if op.halves[1].ref != op.halves[0].ref else 0
    if op.base and halves[0] and halves[1] and side_at(s, halves[0]).instrument != side_at(s, halves[1]).instrument:
        # An offset of zero stood for an absent half, and the side found at the base belongs to another option.
        for ask in range(2):
            if op.halves[ask].ref == op.base:
                halves[ask] = 0
    for ask in range(2):
        if not halves[ask] and not names_absent_half(s, op.halves[ask].ref):
            tally(s, model.UNKNOWN_QUOTE_HALF if halves[0] or halves[1] else model.UNKNOWN_REFERENCE)
            break


cdef inline int replace_no_quote(State* s, const Op* op) except -1 nogil:
    """A replace whose old halves are both absent. Unless it names its instrument, no new half can be placed."""
    cdef uint32_t owner
    cdef int ask
    if has(op.shape, layout.ID):
        owner = named_instrument(s, op)
        for ask in range(2 if owner else 0):
            place_half(s, op, new_side(s, owner, model.QUOTE | ask, 0), ask, op.halves[ask].new_ref, model.BY_REPLACE)
    elif op.halves[0].new_ref or op.halves[1].new_ref or number_in(op, layout.SIZE) or number_in(op, layout.ASK_SIZE):
        tally(s, model.UNKNOWN_REFERENCE)
    return 0


cdef inline int replace_quote(State* s, const Op* op) except -1 nogil:
    cdef uint32_t halves[2]
    cdef int ask
    find_quote(s, op, halves)
    if not (halves[0] or halves[1]):
        return replace_no_quote(s, op) if names_absent_half(s, op.halves[0].ref | op.halves[1].ref) else 0
    cdef uint32_t owner = side_at(s, halves[0] or halves[1]).instrument
    for ask in range(2):
        if side_at(s, halves[ask]).flags == model.QUOTE | ask and side_at(s, halves[ask]).instrument == owner:
            dequeue_side(s, halves[ask])
            continue
        if rarely(halves[ask]):  # It is not this half of a quote, so its record cannot be used again.
            remove_side(s, halves[ask], model.BY_REPLACE)
        halves[ask] = new_side(s, owner, model.QUOTE | ask, 0)
    for ask in range(2):
        place_half(s, op, halves[ask], ask, op.halves[ask].new_ref, model.BY_REPLACE)
    return 0


cdef inline int delete_quote(State* s, const Op* op) except -1 nogil:
    cdef uint32_t halves[2]
    cdef int ask
    find_quote(s, op, halves)
    for ask in range(2):
        if halves[ask]:
            remove_side(s, halves[ask], model.BY_DELETE)
    return 0


cdef inline int delete_block(State* s, const Op* op) except -1 nogil:
    cdef uint64_t ref
    cdef uint32_t side
    cdef size_t at
    for at in range(number_in(op, layout.COUNT)):
        ref = op.base + repeated_at(op.shape, op.message, at)
        side = find_side(s, ref)
        if side:
            remove_side(s, side, model.BY_DELETE)
        elif not names_absent_half(s, ref):
            tally(s, model.UNKNOWN_REFERENCE)
    return 0


cdef inline Event trade_in(const Op* op, uint32_t owner, uint8_t kind) noexcept nogil:
    cdef Event trade
    memset(&trade, 0, sizeof(Event))
    trade.instrument = owner
    trade.kind = kind
    trade.number = number_in(op, layout.MATCH)
    trade.serial = number_in(op, layout.CROSS)
    trade.price = price_in(op, layout.PRICE)
    trade.size = number_in(op, layout.SIZE)
    trade.code = letter_in(op, layout.CONDITION)
    return trade


cdef inline int reduce_side(State* s, const Op* op, uint32_t number) except -1 nogil:
    cdef Side* side = side_at(s, number)
    cdef uint64_t size = number_in(op, layout.SIZE)
    cdef uint8_t cause = model.BY_EXECUTE if op.shape.action == layout.EXECUTE else model.BY_CANCEL
    cdef Terms former = terms_of(side)
    cdef Event trade
    if cause == model.BY_EXECUTE and letter_in(op, layout.PRINTABLE) != c'N':
        trade = trade_in(op, side.instrument, model.EXECUTION)
        trade.side = c'S' if side.flags & model.SELL else c'B'
        if not has(op.shape, layout.PRICE):
            trade.price = side.price
        add_trade(s, &trade)
    if cause == model.BY_EXECUTE and s.listening & model.FILLS:
        report_fill(s, number, price_in(op, layout.PRICE) if has(op.shape, layout.PRICE) else side.price, size)
    if size > side.size:
        tally(s, model.OVER_REDUCTION)
        return remove_side(s, number, cause)
    # A half of a quote stays known at size zero, because its market maker may yet update it.
    if size == side.size and not side.flags & model.QUOTE:
        return remove_side(s, number, cause)
    move_side(s, side, side.price, side.size - size)
    return report_side(s, number, model.ORDER_CHANGE, cause, former)


cdef inline bint changes_no_side(const State* s, const Op* op) noexcept nogil:
    """Whether the message names an absent half by reference 0, and leaves it absent."""
    if not names_absent_half(s, op.halves[0].ref) or number_in(op, layout.SIZE):
        return False
    return op.shape.action != layout.REPLACE or not op.halves[0].new_ref


cdef inline int change_side(State* s, const Op* op) except -1 nogil:
    cdef uint32_t side = named_side(s, &op.halves[0])
    cdef Terms former
    if not side:
        return 0 if changes_no_side(s, op) else tally(s, model.UNKNOWN_REFERENCE)
    if op.shape.action == layout.DELETE:
        return remove_side(s, side, model.BY_DELETE)
    if op.shape.action == layout.REPLACE:
        dequeue_side(s, side)
        return place_half(s, op, side, False, op.halves[0].new_ref, model.BY_REPLACE)
    if op.shape.action == layout.UPDATE:
        former = terms_of(side_at(s, side))
        move_side(s, side_at(s, side), op.halves[0].price, op.halves[0].size)
        return report_side(s, side, model.ORDER_CHANGE, model.BY_UPDATE, former)
    return reduce_side(s, op, side)
