"""Compiles a feed's table."""

from libc.stdlib cimport calloc, free

from functools import cache

from ittod.feeds.table import AUCTIONS, CAPACITIES, CAPACITY_WORDS, MARKETS, REFERENCES, Action, Effect, Kind, Role

assert [action.name for action in Action] == [does.name.replace("REBASE", "BASE") for does in Does][1:]
assert [role.name for role in Role] == [holds.name for holds in Holds][:ROLE_COUNT]
assert [effect.name for effect in Effect] == [causes.name for causes in Causes][1:]

_TRADING_SIDES = {"trading": 3, "sell_suspended": 1, "buy_suspended": 2}


def _can_be_skimmed(feed):
    if not feed.roles.isdisjoint((Role.ASK_REF, Role.BASE, Role.CAPACITY)):
        return False
    of_orders = [message for message in feed.messages if Role.REF in message.roles]
    is_binary = all(field.kind is not Kind.DIGITS for message in of_orders for field in message.fields)
    return is_binary and all(Role.ID in message.roles for message in of_orders)


cdef class Layout:
    def __cinit__(self, feed):
        cdef Shape* shape
        cdef Column column
        cdef int at
        self.feed = feed
        self.strings = []
        self.has_base = Action.BASE in feed.actions
        self.has_clock = Action.CLOCK in feed.actions
        self.has_books = feed.has_books
        self.has_open = Action.OPEN in feed.actions
        self.has_capacity = Role.CAPACITY in feed.roles
        self.opens_by_state = "opening" in feed.states.values()
        self.top = Action.TOP in feed.actions
        self.can_be_skimmed = _can_be_skimmed(feed)
        self.storage = <Shape*>calloc(len(feed.messages) + 1, sizeof(Shape))
        if self.storage == NULL:
            raise MemoryError()
        self.storage.plain_length = -1
        for at in range(256):
            self.shapes[at] = self.storage
            self.sides[at] = c'B' if chr(at) in feed.buy else c'S' if chr(at) in feed.sell else 0
            self.is_implied[at] = chr(at) in feed.implied
            self.capacities[at] = 0 if at == c' ' else CAPACITY_WORDS.index(CAPACITIES.get(chr(at), "unknown"))
        for letter, state in {"\0": "halted", **feed.states}.items():
            self.states[ord(letter)] = self.keep(state)
            self.trading_sides[ord(letter)] = _TRADING_SIDES.get(state, 0)
        for letter, auction in AUCTIONS.items():
            self.auctions[ord(letter)] = self.keep(auction)
        for letter, effect in feed.effects.items():
            self.effects[ord(letter)] = effect.value
        for at, letter in enumerate(MARKETS):
            self.markets[ord(letter)] = 1 << at
        self.market = self.markets[ord(feed.market)] if feed.market else 0
        for at, message in enumerate(feed.messages, 1):
            shape = self.shapes[ord(message.type)] = self.storage + at
            shape.action = message.action.value
            shape.length = message.length
            shape.shortest = message.shortest
            if message.shortest < message.length and message.action is not Action.IMBALANCE:
                raise ValueError(f"{message.name}: only an imbalance can have optional fields")
            shape.changes_books = feed.can_change_books(message)
            shape.name = self.keep(message.name)
            shape.columns = <Column*>calloc(len(message.fields), sizeof(Column))
            if shape.columns == NULL:
                raise MemoryError()
            if message.repeated:
                shape.repeated = self.column(message.repeated, 0)
            for offset, field in message.placed():
                if field.kind is not Kind.RESERVED:
                    column = shape.columns[shape.column_count] = self.column(field, offset)
                    shape.column_count += 1
                    shape.digits |= column.digits
                    if field.role:
                        shape.slots[<int>field.role.value - 1] = column.slot
            is_plain = not shape.digits and shape.action not in (CLOCK, REBASE, MARKER, DELETE_BLOCK)
            shape.plain_length = message.length if is_plain else -1

    def __dealloc__(self):
        cdef int at
        for at in range(256):
            if self.shapes[at] != NULL:
                free(self.shapes[at].columns)
        free(self.storage)

    cdef const char* keep(self, str text) except NULL:
        cdef bytes kept = text.encode()
        self.strings.append(kept)
        return kept

    cdef Column column(self, field, int offset) except *:
        cdef Column column
        column.slot.mask = 2 ** (8 * min(field.length, 8)) - 1
        column.slot.sign = 2 ** (8 * field.length - 1) if field.kind is Kind.SIGNED else 0
        column.slot.scale = 10 ** (4 - field.decimals) if 0 < field.decimals < 4 else 1
        column.slot.end = offset + field.length
        column.slot.length = field.length
        column.key = self.keep(f',"{field.name}":')
        column.absolute_key = NULL
        if self.has_base and field.role in REFERENCES:
            column.absolute_key = self.keep(f',"{field.name.replace("_delta", "")}":')
        column.decimals = max(field.decimals, 4) if field.decimals else 0
        column.alpha = field.kind is Kind.ALPHA
        column.digits = field.kind is Kind.DIGITS
        column.detail = field.is_detail
        return column


@cache
def layout_of(feed):
    return Layout(feed)
