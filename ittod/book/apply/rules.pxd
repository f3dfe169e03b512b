# What each action does to the books, with those on orders and quotes left to orders.pxd.
# docs/book-rules.md says the same in words.

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy

from ittod.book cimport layout, model
from ittod.book.apply.auctions cimport end_auction_by_cross
from ittod.book.apply.op cimport Op, letter_in, number_in, price_in
from ittod.book.apply.orders cimport (
    add_order,
    add_quote,
    change_side,
    delete_block,
    delete_quote,
    named_instrument,
    replace_quote,
    trade_in,
)
from ittod.book.apply.states cimport apply_system_event, set_open, set_operational_halt, set_reg_sho, set_state
from ittod.book.layout cimport Holds, Layout, Shape, has
from ittod.book.model cimport (
    Event,
    Instrument,
    Level,
    NamedEvent,
    State,
    Top,
    details_at,
    instrument_at,
    mark,
    mark_book,
    buffer_add,
    tally,
)
from ittod.book.parts.instruments cimport keep_message, list_instrument, tally_unreadable
from ittod.book.parts.levels cimport block_of, grow_block, top_of
from ittod.book.parts.names cimport read_name
from ittod.book.parts.sides cimport new_event
from ittod.book.parts.tape cimport add_trade, break_trade


cdef inline int set_top(State* s, const Op* op, uint32_t number) except -1 nogil:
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


cdef inline int report_notice(State* s, const Op* op, uint32_t number) except -1 nogil:
    cdef NamedEvent* named
    cdef char symbol[model.SYMBOL]
    if s.listening & model.EVENTS:
        named = new_event(s, model.EVENTS, number)
        if not number and read_name(op.shape, op.message, symbol):
            memcpy(named.symbol, symbol, model.SYMBOL)
        named.event.number = s.notices.used + 8  # `binary_at` reads a little before a message.
        memcpy(<char*>buffer_add(&s.notices, 8 + op.shape.length) + 8, op.message, op.shape.length)
    return 0


cdef inline int report_trade(State* s, const Op* op, uint32_t number, Layout table) except -1 nogil:
    cdef Event trade = trade_in(op, number, model.REPORT if op.shape.action == layout.TRADE_REPORT else model.HIDDEN)
    cdef uint8_t cross_type = letter_in(op, layout.CROSS_TYPE)
    if op.shape.action == layout.CROSS_TRADE or (has(op.shape, layout.CROSS_TYPE) and cross_type != c'N'):
        end_auction_by_cross(s, op, number, table)
        if not trade.size:
            return report_notice(s, op, number)
        trade.kind = model.CROSS
        trade.cross_type = cross_type
    if letter_in(op, layout.PRINTABLE) == c'N':
        return 0
    trade.side = table.sides[op.side_letter]
    return add_trade(s, &trade)


cdef inline int apply_to_instrument(State* s, const Op* op, Layout table, uint8_t layout_number) except -1 nogil:
    cdef uint32_t number = named_instrument(s, op)
    cdef uint8_t letter = letter_in(op, layout.STATE)
    if op.shape.action == layout.NOTICE:
        return report_notice(s, op, number)
    if not number:
        return 0
    if op.shape.action == layout.TOP:
        return set_top(s, op, number)
    if op.shape.action == layout.IMBALANCE:
        keep_message(s, &details_at(s, number).imbalance, layout_number, op.shape, op.message, op.length)
        return mark(s, number, model.IMBALANCES)
    if op.shape.action == layout.TRADING_ACTION:
        set_state(s, number, op.shape, op.message, table)
    elif op.shape.action == layout.OPEN:
        set_open(s, number, letter, table)
    elif op.shape.action == layout.REG_SHO:
        set_reg_sho(s, number, letter)
    elif op.shape.action == layout.OPERATIONAL_HALT:
        set_operational_halt(s, number, table.markets[letter_in(op, layout.MARKET)], letter)
    else:
        return report_trade(s, op, number, table)
    return report_notice(s, op, number)


cdef inline int skip_message(State* s, const Op* op, Layout table) noexcept nogil:
    if not op.length:
        return tally(s, model.EMPTY)
    cdef const Shape* shape = table.shapes[op.message[0]]
    return tally(s, model.UNKNOWN_TYPE) if shape.action == layout.UNKNOWN else tally_unreadable(s, shape)


cdef inline int apply_op(State* s, const Op* op, Layout table, uint8_t layout_number) except -1 nogil:
    cdef layout.Does action = op.shape.action
    cdef Event notice
    if action == layout.REPLACE_QUOTE:
        return replace_quote(s, op)
    elif action == layout.ADD:
        return add_order(s, op, table)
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
        notice = trade_in(op, named_instrument(s, op) if has(op.shape, layout.SIZE) else 0, 0)
        return break_trade(s, &notice)
    elif action == layout.UNKNOWN:
        return skip_message(s, op, table)
    elif action in (layout.CLOCK, layout.REBASE, layout.MARKER):
        return 0
    elif has(op.shape, layout.EVENT):
        apply_system_event(s, letter_in(op, layout.EVENT), table)
        return report_notice(s, op, 0)
    return apply_to_instrument(s, op, table, layout_number)
