"""LOBSTER's rows: each event of a book, with the book as it stood just after that event."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove, memset, strcmp

from ittod.book cimport layout, model
from ittod.book.books cimport Books
from ittod.book.memory.region cimport Region, region_fit, region_free
from ittod.book.model cimport (
    ByteBuffer, Event, Instrument, Level, NamedEvent, State, buffer_add, instrument_at, state_of,
)
from ittod.book.parts.levels cimport best_level
from ittod.history.watchers.watcher cimport Head, Quote, RowWatcher

cdef enum:  # LOBSTER's types of event
    SUBMISSION = 1
    CANCELLATION = 2
    DELETION = 3
    EXECUTION = 4
    HIDDEN_EXECUTION = 5
    CROSS_TRADE = 6
    HALT = 7

cdef struct Message:  # _LOBSTER in rows.py has the same fields.
    int64_t type
    uint64_t ref
    uint64_t size
    int64_t price
    int64_t direction

cdef struct Step:  # One event, and what it did to one level.
    Message message
    uint32_t instrument
    bint sell
    int64_t level_price
    int64_t growth


cdef inline uint32_t copy_levels(Quote* quotes, const State* s, const Instrument* instrument, bint sell,
                                 uint32_t most) noexcept nogil:
    """Copies the best levels of one side, and says how many."""
    cdef uint32_t rank, count = min(instrument.counts[sell], most)
    cdef const Level* level = best_level(s, instrument, sell)
    for rank in range(count):
        quotes[rank] = Quote(level.price, level.size, level.count)
        level += 1 if sell else -1
    return count


cdef inline uint32_t rank_among(const Quote* levels, uint32_t count, bint sell, int64_t price) noexcept nogil:
    """How many levels are better than `price`."""
    cdef uint32_t rank = 0
    while rank < count and (levels[rank].price < price if sell else levels[rank].price > price):
        rank += 1
    return rank


cdef inline uint32_t undo(Quote* levels, uint32_t count, const Step* step) noexcept nogil:
    """Takes a step back on a copy of one side's levels, and gives their new count."""
    cdef uint32_t rank = rank_among(levels, count, step.sell, step.level_price)
    cdef Quote* level = levels + rank
    if rank < count and level.price == step.level_price:
        level.size -= step.growth
        if level.size:
            return count
        memmove(level, level + 1, (count - rank - 1) * sizeof(Quote))
        return count - 1
    if step.growth >= 0:  # The level lies deeper than the copy goes.
        return count
    memmove(level + 1, level, (count - rank) * sizeof(Quote))
    level[0] = Quote(step.level_price, -step.growth, 0)
    return count + 1


@cython.final
cdef class LobsterEvents(RowWatcher):
    """A row is a Head, a Message, `depth` bids and `depth` asks."""

    cdef uint32_t depth
    cdef ByteBuffer steps  # of the message just applied
    cdef Region levels

    def __cinit__(self, Books books, symbols, stale, uint32_t depth):
        self.depth = depth
        self.row_size = sizeof(Head) + sizeof(Message) + 2 * depth * sizeof(Quote)
        books.listening = books.listening | model.ORDERS | model.TRADES | model.FILLS | model.EVENTS

    def __dealloc__(self):
        region_free(&self.steps.memory)
        region_free(&self.levels)

    cdef int observe(self) except -1 nogil:
        cdef const NamedEvent* events = <NamedEvent*>self.s.events.memory.data
        cdef const Event* fill = NULL
        cdef const NamedEvent* named
        cdef size_t at
        self.steps.used = 0
        for at in range(self.s.events.used // sizeof(NamedEvent)):
            named = events + at
            if not named.event.instrument or not self.wants(named.event.instrument):
                continue
            if named.stream == model.FILLS:
                fill = &named.event
            elif named.stream == model.ORDERS:
                self.note_order(named, fill)
            elif named.stream == model.TRADES:
                self.note_trade(&named.event)
            else:
                self.note_notice(&named.event)
        for at in range(self.steps.used // sizeof(Step)):
            self.write_step(at)
        return 0

    cdef Step* add_step(self, const Event* event, Message message) except NULL nogil:
        cdef Step* step = <Step*>buffer_add(&self.steps, sizeof(Step))
        step.message = message
        step.instrument = event.instrument
        step.sell = event.side == c'S'
        step.level_price = 0
        step.growth = 0
        return step

    cdef Step* add_change(self, const Event* order, int kind, int64_t price, int64_t growth) except NULL nogil:
        cdef uint64_t size = growth if growth > 0 else -growth
        cdef Step* step = self.add_step(order, Message(kind, order.number, size, price, 1))
        step.message.direction = -1 if step.sell else 1
        step.level_price = price
        step.growth = growth
        return step

    cdef int note_order(self, const NamedEvent* named, const Event* fill) except -1 nogil:
        cdef const Event* order = &named.event
        cdef int64_t former_size = named.former.size, size = order.size
        cdef Step* step
        if order.code == model.BY_DIRECTORY and order.kind != model.ORDER_CHANGE:
            return 0  # The instrument has a new name, and its orders are as they were.
        if order.code == model.BY_EXECUTE and fill != NULL:
            step = self.add_change(order, EXECUTION, order.price, size - former_size)
            step.message.price = fill.price
            step.message.size = fill.size
        elif order.price == named.former.price and 0 < size < former_size:
            self.add_change(order, CANCELLATION, order.price, size - former_size)
        elif order.price != named.former.price or size != former_size:
            if former_size:
                self.add_change(order, DELETION, named.former.price, -former_size)
            if size:
                self.add_change(order, SUBMISSION, order.price, size)
        return 0

    cdef int note_trade(self, const Event* trade) except -1 nogil:
        if trade.kind == model.HIDDEN:
            self.add_step(trade, Message(HIDDEN_EXECUTION, 0, trade.size, trade.price, -1 if trade.side == c'S' else 1))
        elif trade.kind == model.CROSS:
            self.add_step(trade, Message(CROSS_TRADE, 0, trade.size, trade.price, -1))
        return 0

    cdef int note_notice(self, const Event* notice) except -1 nogil:
        cdef uint8_t letter = self.s.notices.memory.data[notice.number]
        cdef layout.Does action = self.books.layout.shapes[letter].action
        if action != layout.TRADING_ACTION and action != layout.OPERATIONAL_HALT:
            return 0
        cdef const char* state = self.books.layout.states[state_of(self.s, instrument_at(self.s, notice.instrument))]
        cdef int64_t code = -1
        if state != NULL and strcmp(state, b"trading") == 0:
            code = 1
        elif state != NULL and strcmp(state, b"quoting") == 0:
            code = 0
        self.add_step(notice, Message(HALT, 0, 0, code, -1))
        return 0

    cdef int write_step(self, size_t index) except -1 nogil:
        """The books show the whole message, so its later steps, such as the add of a replace, are undone on a copy."""
        cdef const Step* steps = <Step*>self.steps.memory.data
        cdef const Step* step = steps + index
        cdef const Instrument* instrument = instrument_at(self.s, step.instrument)
        cdef size_t later, last = self.steps.used // sizeof(Step) - 1
        cdef uint32_t undone = last - index
        cdef uint32_t room = self.depth + 2 * undone  # Undoing a step can take a level away or bring one back.
        cdef uint32_t counts[2]
        cdef Quote* sides[2]
        cdef int sell
        region_fit(&self.levels, 2 * room * sizeof(Quote))
        for sell in range(2):
            sides[sell] = <Quote*>self.levels.data + sell * room
            counts[sell] = copy_levels(sides[sell], self.s, instrument, sell, self.depth + undone)
        later = last
        while later > index:
            if steps[later].instrument == step.instrument and steps[later].growth:
                sell = steps[later].sell
                counts[sell] = undo(sides[sell], counts[sell], steps + later)
            later -= 1

        # LOBSTER leaves out what happens deeper than the levels that were asked for.
        if step.growth and rank_among(sides[step.sell], counts[step.sell], step.sell, step.level_price) >= self.depth:
            return 0
        cdef Message* message = <Message*>(self.add_row(step.instrument, instrument.symbol) + 1)
        cdef Quote* quotes = <Quote*>(message + 1)
        message[0] = step.message
        memset(quotes, 0, 2 * self.depth * sizeof(Quote))
        for sell in range(2):
            memcpy(quotes + sell * self.depth, sides[sell], min(counts[sell], self.depth) * sizeof(Quote))
        return 0
