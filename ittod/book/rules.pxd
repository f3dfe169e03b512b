# What each action does to the books. docs/book-rules.md says the same in words.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ittod.book cimport layout, model
from ittod.book.instruments cimport instrument_of, keep_message, list_instrument, tally_unreadable
from ittod.book.layout cimport Holds, Layout, Shape, has, letter_at, number_at, price_at, repeated_at, text_at
from ittod.book.levels cimport block_of, grow_block, top_of
from ittod.book.model cimport (
    Event,
    Instrument,
    Level,
    Named,
    Side,
    State,
    Terms,
    Top,
    details_at,
    instrument_at,
    mark,
    mark_book,
    pile_add,
    side_at,
    tally,
)
from ittod.book.names cimport read_name
from ittod.book.sides cimport (
    dequeue_side,
    enqueue_side,
    find_side,
    free_side,
    move_side,
    new_event,
    new_side,
    remove_side,
    report_fill,
    report_side,
    terms_of,
)
from ittod.book.states cimport apply_system_event, set_open, set_operational_halt, set_reg_sho, set_state
from ittod.book.tape cimport add_trade, break_trade


cdef struct Op:  # A message, with what is read ahead of applying it.
    const Shape* shape
    const uint8_t* message
    uint64_t ts
    uint64_t base
    uint64_t refs[4]  # reference, ask reference, and the new ones of a replace
    uint32_t guesses[2]  # for prefetching
    uint32_t instrument_guess
    uint32_t length
    layout.Does action  # UNKNOWN for a message that is skipped


cdef inline uint64_t number_in(const Op* op, Holds role) noexcept:
    return number_at(op.shape, op.message, role)


cdef inline int64_t price_in(const Op* op, Holds role) noexcept:
    return price_at(op.shape, op.message, role)


cdef inline uint8_t letter_in(const Op* op, Holds role) noexcept:
    return letter_at(op.shape, op.message, role)


cdef inline bint is_no_side(const State* s, const Op* op, uint64_t ref, uint64_t size) noexcept:
    """Whether zeros on the wire stand for an absent half.

    Where references are offsets, zero is also the base itself, and so means absent only if the base is in use.
    """
    return not size and ref == op.base and (not ref or find_side(s, ref))


cdef inline bint names_absent_half(const State* s, uint64_t ref) noexcept:
    """On a feed that has never sent an absent half, reference 0 is unknown like any other."""
    return not ref and s.has_absent_halves


cdef inline int place_half(State* s, const Op* op, uint32_t side, bint ask, uint64_t ref, uint8_t cause) except -1:
    cdef uint64_t size = number_in(op, layout.ASK_SIZE if ask else layout.SIZE)
    if is_no_side(s, op, ref, size):
        s.has_absent_halves = True
        move_side(s, side_at(s, side), 0, 0)
        return free_side(s, side)
    return enqueue_side(s, side, ref, price_in(op, layout.ASK_PRICE if ask else layout.PRICE), size, cause)


cdef inline int add_order(State* s, const Op* op, uint8_t side) except -1:
    cdef uint32_t attribution = 0, owner
    if not side:
        return tally(s, model.MALFORMED)
    owner = instrument_of(s, op.shape, op.message)
    if not owner:
        return 0
    if has(op.shape, layout.ATTRIBUTION):
        memcpy(&attribution, text_at(op.message, &op.shape.slots[<int>layout.ATTRIBUTION]), 4)
    return place_half(s, op, new_side(s, owner, side == c'S', attribution), False, op.refs[0], model.BY_ADD)


cdef inline int add_quote(State* s, const Op* op) except -1:
    cdef uint32_t owner = instrument_of(s, op.shape, op.message)
    cdef int ask
    if owner:
        for ask in range(2):
            place_half(s, op, new_side(s, owner, model.QUOTE | ask, 0), ask, op.refs[ask], model.BY_ADD)
    return 0


cdef inline void find_quote(State* s, const Op* op, uint32_t* halves) noexcept:
    """Finds the two sides that a quote message names. One that is absent or unknown is 0."""
    cdef int ask
    halves[0] = find_side(s, op.refs[0])
    halves[1] = find_side(s, op.refs[1]) if op.refs[1] != op.refs[0] else 0
    if op.base and halves[0] and halves[1] and side_at(s, halves[0]).instrument != side_at(s, halves[1]).instrument:
        # An offset of zero stood for an absent half, and the side found at the base belongs to another option.
        for ask in range(2):
            if op.refs[ask] == op.base:
                halves[ask] = 0
    for ask in range(2):
        if not halves[ask] and not names_absent_half(s, op.refs[ask]):
            tally(s, model.UNKNOWN_QUOTE_HALF if halves[0] or halves[1] else model.UNKNOWN_REFERENCE)
            break


cdef inline int replace_no_quote(State* s, const Op* op) except -1:
    """A replace whose old halves are both absent. Unless it names its instrument, no new half can be placed."""
    cdef uint32_t owner
    cdef int ask
    if has(op.shape, layout.ID):
        owner = instrument_of(s, op.shape, op.message)
        for ask in range(2 if owner else 0):
            place_half(s, op, new_side(s, owner, model.QUOTE | ask, 0), ask, op.refs[2 + ask], model.BY_REPLACE)
    elif op.refs[2] or op.refs[3] or number_in(op, layout.SIZE) or number_in(op, layout.ASK_SIZE):
        tally(s, model.UNKNOWN_REFERENCE)
    return 0


cdef inline int replace_quote(State* s, const Op* op) except -1:
    cdef uint32_t halves[2]
    cdef int ask
    find_quote(s, op, halves)
    if not (halves[0] or halves[1]):
        return replace_no_quote(s, op) if names_absent_half(s, op.refs[0] | op.refs[1]) else 0
    cdef uint32_t owner = side_at(s, halves[0] or halves[1]).instrument
    for ask in range(2):
        if side_at(s, halves[ask]).flags == model.QUOTE | ask and side_at(s, halves[ask]).instrument == owner:
            dequeue_side(s, halves[ask])
            continue
        if halves[ask]:  # It is not this half of a quote, so its record cannot be used again.
            remove_side(s, halves[ask], model.BY_REPLACE)
        halves[ask] = new_side(s, owner, model.QUOTE | ask, 0)
    for ask in range(2):
        place_half(s, op, halves[ask], ask, op.refs[2 + ask], model.BY_REPLACE)
    return 0


cdef inline int delete_quote(State* s, const Op* op) except -1:
    cdef uint32_t halves[2]
    cdef int ask
    find_quote(s, op, halves)
    for ask in range(2):
        if halves[ask]:
            remove_side(s, halves[ask], model.BY_DELETE)
    return 0


cdef inline int delete_block(State* s, const Op* op) except -1:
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


cdef inline Event trade_in(const Op* op, uint32_t owner, uint8_t kind) noexcept:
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


cdef inline int reduce_side(State* s, const Op* op, uint32_t number) except -1:
    cdef Side* side = side_at(s, number)
    cdef uint64_t size = number_in(op, layout.SIZE)
    cdef uint8_t cause = model.BY_EXECUTE if op.action == layout.EXECUTE else model.BY_CANCEL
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


cdef inline bint changes_no_side(const State* s, const Op* op) noexcept:
    """Whether the message names an absent half by reference 0, and leaves it absent."""
    if not names_absent_half(s, op.refs[0]) or number_in(op, layout.SIZE):
        return False
    return op.action != layout.REPLACE or not op.refs[2]


cdef inline int change_side(State* s, const Op* op) except -1:
    cdef uint32_t side = find_side(s, op.refs[0])
    cdef Terms former
    if not side:
        return 0 if changes_no_side(s, op) else tally(s, model.UNKNOWN_REFERENCE)
    if op.action == layout.DELETE:
        return remove_side(s, side, model.BY_DELETE)
    if op.action == layout.REPLACE:
        dequeue_side(s, side)
        return place_half(s, op, side, False, op.refs[2], model.BY_REPLACE)
    if op.action == layout.UPDATE:
        former = terms_of(side_at(s, side))
        move_side(s, side_at(s, side), price_in(op, layout.PRICE), number_in(op, layout.SIZE))
        return report_side(s, side, model.ORDER_CHANGE, model.BY_UPDATE, former)
    return reduce_side(s, op, side)


cdef inline int set_top(State* s, const Op* op, uint32_t number) except -1:
    cdef Instrument* instrument = instrument_at(s, number)
    cdef Level* level
    cdef int ask, extra, first
    if not instrument.order:
        grow_block(s, instrument)
    cdef Top* top = top_of(s, instrument)
    top.condition = letter_in(op, layout.CONDITION)
    for ask in range(2):
        first = layout.ASK_PRICE if ask else layout.PRICE  # Then come the size and the three extra sizes.
        if has(op.shape, <Holds>first):
            level = block_of(s, instrument) + 3 * ask
            level.price = price_in(op, <Holds>first)
            level.size = number_in(op, <Holds>(first + 1))
            instrument.counts[ask] = level.size > 0
            for extra in range(3):
                top.sizes[ask][extra] = number_in(op, <Holds>(first + 2 + extra))
    return mark_book(s, number, 0)


cdef inline int report_notice(State* s, const Op* op, uint32_t number) except -1:
    cdef Named* named
    cdef char symbol[model.SYMBOL]
    if s.listening & model.EVENTS:
        named = new_event(s, model.EVENTS, number)
        if not number and read_name(op.shape, op.message, symbol):
            memcpy(named.symbol, symbol, model.SYMBOL)
        named.event.number = s.notices.used + 8  # `binary_at` reads a little before a message.
        memcpy(<char*>pile_add(&s.notices, 8 + op.shape.length) + 8, op.message, op.shape.length)
    return 0


cdef inline int report_trade(State* s, const Op* op, uint32_t number, uint8_t side) except -1:
    cdef Event trade = trade_in(op, number, model.REPORT if op.action == layout.TRADE_REPORT else model.HIDDEN)
    cdef uint8_t cross_type = letter_in(op, layout.CROSS_TYPE)
    if op.action == layout.CROSS_TRADE or (has(op.shape, layout.CROSS_TYPE) and cross_type != c'N'):
        if not trade.size:
            return report_notice(s, op, number)
        trade.kind = model.CROSS
        trade.cross_type = cross_type
    if letter_in(op, layout.PRINTABLE) == c'N':
        return 0
    trade.side = side
    return add_trade(s, &trade)


cdef inline int apply_to_instrument(State* s, const Op* op, Layout table, uint8_t layout_number) except -1:
    cdef uint32_t number = instrument_of(s, op.shape, op.message)
    cdef uint8_t letter = letter_in(op, layout.STATE)
    if op.action == layout.NOTICE:
        return report_notice(s, op, number)
    if not number:
        return 0
    if op.action == layout.TOP:
        return set_top(s, op, number)
    if op.action == layout.IMBALANCE:
        keep_message(s, &details_at(s, number).imbalance, layout_number, op.shape, op.message, op.length)
        return mark(s, number, model.IMBALANCES)
    if op.action == layout.TRADING_ACTION:
        set_state(s, number, op.shape, op.message, table)
    elif op.action == layout.OPEN:
        set_open(s, number, letter)
    elif op.action == layout.REG_SHO:
        set_reg_sho(s, number, letter)
    elif op.action == layout.OPERATIONAL_HALT:
        set_operational_halt(s, number, table.markets[letter_in(op, layout.MARKET)], letter)
    else:
        return report_trade(s, op, number, table.sides[letter_in(op, layout.SIDE)])
    return report_notice(s, op, number)


cdef inline int skip_message(State* s, const Op* op) noexcept:
    if op.shape.action != layout.UNKNOWN:
        return tally_unreadable(s, op.shape)
    return tally(s, model.UNKNOWN_TYPE if op.length else model.EMPTY)


cdef inline int apply_op(State* s, const Op* op, Layout table, uint8_t layout_number) except -1:
    cdef layout.Does action = op.action
    cdef Event notice
    s.ts = op.ts
    if action == layout.REPLACE_QUOTE:
        return replace_quote(s, op)
    elif action == layout.ADD:
        return add_order(s, op, table.sides[letter_in(op, layout.SIDE)])
    elif action in (layout.DELETE, layout.REPLACE, layout.EXECUTE, layout.CANCEL, layout.UPDATE):
        return change_side(s, op)
    elif action == layout.ADD_QUOTE:
        return add_quote(s, op)
    elif action == layout.DELETE_QUOTE:
        return delete_quote(s, op)
    elif action == layout.DELETE_BLOCK:
        return delete_block(s, op)
    elif action == layout.DIRECTORY:
        return list_instrument(s, op.shape, op.message, layout_number, table.top)
    elif action == layout.BREAK:
        notice = trade_in(op, instrument_of(s, op.shape, op.message) if has(op.shape, layout.SIZE) else 0, 0)
        return break_trade(s, &notice)
    elif action == layout.UNKNOWN:
        return skip_message(s, op)
    elif action in (layout.CLOCK, layout.REBASE, layout.MARKER):
        return 0
    elif has(op.shape, layout.EVENT):
        apply_system_event(s, letter_in(op, layout.EVENT), table)
        return report_notice(s, op, 0)
    return apply_to_instrument(s, op, table, layout_number)
