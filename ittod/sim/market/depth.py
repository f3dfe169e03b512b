"""A market order by order: market makers' quotes along option chains, and orders at every depth."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count
from random import Random

from ittod.feeds.table import Action, Feed, Kind, Role
from ittod.sim.layout import Values
from ittod.sim.market.base import BLOCK_SIZE, Clock, Event, Market
from ittod.sim.market.instrument import Instrument

_MAKERS = ("CDRG", "SUSQ", "WOLV")
_CAPACITIES = "CFCMPCBOCJ"  # Orders take these by their references. Customers send the most.

# The most orders that may rest. Stocks share their total, within the bounds for each.
_ORDERS_PER_OPTION = 6
_ORDERS_IN_ALL_STOCKS = 400_000
_FEWEST_ORDERS_PER_STOCK = 20
_MOST_ORDERS_PER_STOCK = 4000


@dataclass(slots=True, eq=False)
class _Side:
    """An order, or one half of a quote."""

    ref: int  # zero once it has left the book
    buy: bool
    price: int
    size: int

    def is_passed_by(self, mid: int) -> bool:
        return self.size > 0 and (self.price >= mid if self.buy else self.price < mid)


@dataclass(slots=True)
class _Book:
    orders: list[_Side] = field(default_factory=list)
    quotes: dict[str, tuple[_Side, _Side]] = field(default_factory=dict)  # each maker's bid and ask

    def sides(self) -> list[_Side]:
        if not self.quotes:
            return self.orders
        return self.orders + [side for quote in self.quotes.values() for side in quote if side.ref]


def _has_references_in_digits(feed: Feed) -> bool:
    fields = (each for message in feed.messages for each in message.fields)
    return any(each.role is Role.REF and each.kind is Kind.DIGITS for each in fields)


class DepthMarket(Market):
    def __init__(self, feed: Feed, instruments: list[Instrument], rng: Random, clock: Clock | None = None) -> None:
        super().__init__(feed, instruments, rng, clock)
        self._books: defaultdict[Instrument, _Book] = defaultdict(_Book)
        self._has_quote_messages = Action.ADD_QUOTE in feed.actions
        # References start past 2**31, to catch a reader that takes them as signed. Nine digits cannot hold those.
        if _has_references_in_digits(feed):
            self._refs = count(3_000_000)
        else:
            self._refs = count(3_000_000_000 + 4 * self.random_below(1000), 4)
        self._most_orders = _ORDERS_PER_OPTION
        if self.has_stocks:
            share = _ORDERS_IN_ALL_STOCKS // len(instruments)
            self._most_orders = max(_FEWEST_ORDERS_PER_STOCK, min(_MOST_ORDERS_PER_STOCK, share))

    def common_events(self) -> list[Event]:
        # The action that a feed needs for the event, the event, and its weight.
        events = [
            (Action.ADD, self._requote, 0 if self.has_stocks else 12),
            (Action.ADD, self._add, 20 if self.has_stocks else 6),
            (Action.DELETE, self._delete, 8 if self.has_stocks else 2),
            (Action.EXECUTE, self._execute, 4),
            (Action.CANCEL, self._cancel, 2),
            (Action.REPLACE, self._replace, 4),
            (Action.UPDATE, self._update, 2),
            (Action.DELETE_QUOTE, self._delete_quote, 1),
            (Action.HIDDEN_TRADE, self._hidden_trade, 1),
        ]
        return [event for action, event, weight in events if action in self.feed.actions for _ in range(weight)]

    def rare_events(self) -> list[Event]:
        events = [
            (Action.ADD, self._cross),
            (Action.ADD_QUOTE, self._large_order),
            (Action.DELETE_BLOCK, self._delete_block),
        ]
        return [event for action, event in events if action in self.feed.actions]

    def start_trading(self, instrument: Instrument) -> None:
        if self.has_stocks:
            self._add_order(instrument, buy=True)
            self._add_order(instrument, buy=False)
        else:
            self._set_quote(instrument, _MAKERS[0])

    def purge_quotes(self, instrument: Instrument) -> None:
        """The directory message has emptied them. Only some are then deleted, so that a reader meets both cases."""
        for maker, (bid, ask) in list(self._books[instrument].quotes.items()):
            bid.size = ask.size = 0
            if self.random() < 0.5:
                self._remove_quote(instrument, maker)

    def follow_underlying(self, instrument: Instrument) -> None:
        """Takes away all that the instrument's new value has passed, and quotes around that value."""
        book = self._books[instrument]
        instrument.mid = mid = instrument.fair_value()
        for index in reversed(range(len(book.orders))):
            if book.orders[index].is_passed_by(mid):
                self._delete_order(instrument, index)
        passed = [maker for maker, halves in book.quotes.items() if any(half.is_passed_by(mid) for half in halves)]
        for maker in passed:
            self._remove_quote(instrument, maker)
        if instrument.tradable:
            for maker in _MAKERS[:1] if self.has_stocks else passed:
                self._set_quote(instrument, maker)

    # The events.

    def _requote(self) -> None:
        neighbours = self.random_neighbours(6)
        maker = self.random_item(_MAKERS)
        neighbours[0].underlying.move(self.rng)
        for instrument in neighbours:
            self._set_quote(instrument, maker)

    def _delete_quote(self) -> None:
        self._remove_quote(self.random_instrument(), self.random_item(_MAKERS))

    def _delete_block(self) -> None:
        maker = self.random_item(_MAKERS)
        quotes = [self._books[instrument].quotes.pop(maker, ()) for instrument in self.random_neighbours(40)]
        if refs := [side.ref for quote in quotes for side in quote if side.ref]:
            self.emit(Action.DELETE_BLOCK, None, refs=refs)

    def _add(self) -> None:
        self._add_order(self.random_instrument(), buy=self.random() < 0.5)

    def _delete(self) -> None:
        instrument = self.random_instrument()
        if orders := self._books[instrument].orders:
            self._delete_order(instrument, self.random_below(len(orders)))

    def _cancel(self) -> None:
        instrument = self.random_instrument()
        orders = self._books[instrument].orders
        if not orders:
            return
        order = self.random_item(orders)
        if order.size:
            size = 1 + self.random_below(order.size)
            self.emit(Action.CANCEL, instrument, ref=order.ref, size=size)
            self._reduce(instrument, order, size)

    def _replace(self) -> None:
        instrument = self.random_instrument()
        if side := self._amend_some_side(instrument):
            self._emit_replace(instrument, side)

    def _update(self) -> None:
        instrument = self.random_instrument()
        if side := self._amend_some_side(instrument):
            self.emit(Action.UPDATE, instrument, ref=side.ref, price=side.price, size=side.size)

    def _execute(self) -> None:
        instrument = self.random_instrument()
        if instrument.state != "T":
            return
        side = self._next_to_fill(instrument, buy=self.random() < 0.5)
        if side is None:
            return
        has_own_price = self.random() < 0.2
        terms = {"price": instrument.ask_price(), "printable": "Y"} if has_own_price else {}
        self._fill(instrument, side, min(side.size, self.random_size()), terms)
        instrument.underlying.move(self.rng)
        self._move_mid(instrument)

    def _hidden_trade(self) -> None:
        instrument = self.random_instrument()
        if instrument.state != "T":
            return
        price = instrument.ask_price()
        side = self.random_item("BS")
        terms = {"price": price, "size": self.random_size(), "side": side, "condition": "I", "cross_type": "N"}
        self.emit_trade(Action.HIDDEN_TRADE, instrument, price, **terms)

    def _cross(self) -> None:
        """An auction: executions that do not print, and then their total, which may be zero."""
        instrument = self.random_instrument()
        if instrument.state != "T":
            return
        price = instrument.ask_price()
        total = 0
        for buy in True, False:
            if self.random() < 0.7 and (side := self._next_to_fill(instrument, buy)):
                size = min(side.size, self.random_size())
                self._fill(instrument, side, size, {"price": price, "printable": "N"})
                total += size
        action = Action.CROSS_TRADE if Action.CROSS_TRADE in self.feed.actions else Action.HIDDEN_TRADE
        self.emit_trade(action, instrument, price, price=price, size=total, cross_type="O")

    def _large_order(self) -> None:
        """A very large order and a very large quote come and go, which brings out the long form of each message."""
        instrument = self.random_instrument()
        order = self._add_order(instrument, buy=self.random() < 0.5, size=BLOCK_SIZE)
        self._emit_replace(instrument, order)
        self._delete_order(instrument, -1)
        maker = _MAKERS[0]
        self._remove_quote(instrument, maker)
        self._set_quote(instrument, maker, BLOCK_SIZE)  # an add
        self._set_quote(instrument, maker, BLOCK_SIZE)  # a replace
        self._set_quote(instrument, maker)

    # Changes to quotes.

    def _set_quote(self, instrument: Instrument, maker: str, size: int = 0) -> None:
        """Adds or replaces a maker's quote. Its sizes are random unless `size` is given."""
        quotes = self._books[instrument].quotes
        old = quotes.get(maker)
        can_replace = old and self._has_quote_messages and old[0].ref and old[1].ref
        if old and not can_replace:
            self._remove_quote(instrument, maker)
            old = None
        self._move_mid(instrument, leaving=old or ())
        bid = self._new_half(instrument, True, size)
        ask = self._new_half(instrument, False, size)
        quotes[maker] = bid, ask
        terms = {"price": bid.price, "size": bid.size, "ask_price": ask.price, "ask_size": ask.size}
        if old:
            old_bid, old_ask = old
            refs = {"ref": old_bid.ref, "new_ref": bid.ref, "ask_ref": old_ask.ref, "ask_new_ref": ask.ref}
            self.emit(Action.REPLACE_QUOTE, instrument, **refs, **terms)
        elif self._has_quote_messages:
            self.emit(Action.ADD_QUOTE, instrument, ref=bid.ref, ask_ref=ask.ref, **terms)
        else:
            # On a feed without quote messages, a quote shows as two orders in its maker's name.
            for side in bid, ask:
                if side.size:
                    self._emit_add(instrument, side, {"attribution": maker})
                else:
                    side.ref = 0

    def _new_half(self, instrument: Instrument, buy: bool, size: int) -> _Side:
        price = instrument.price(buy, self.random_below(3))
        is_empty = not price or (not size and self.random() < 0.05)
        if is_empty:
            return _Side(next(self._refs), buy, 0, 0)
        return _Side(next(self._refs), buy, price, size or self.random_size())

    def _remove_quote(self, instrument: Instrument, maker: str) -> None:
        quote = self._books[instrument].quotes.pop(maker, ())
        refs = [side.ref for side in quote if side.ref]
        if self._has_quote_messages and len(refs) == 2:
            self.emit(Action.DELETE_QUOTE, instrument, ref=refs[0], ask_ref=refs[1])
        else:
            for ref in refs:
                self.emit(Action.DELETE, instrument, ref=ref)

    def _move_mid(self, instrument: Instrument, leaving: tuple[_Side, ...] = ()) -> None:
        """Moves the mid as near to the fair value as it can go without passing a side that stays on the book."""
        mid = instrument.fair_value()
        for side in self._books[instrument].sides():
            if side.is_passed_by(mid) and side not in leaving:
                mid = side.price + 1 if side.buy else side.price
        instrument.mid = mid

    # Changes to orders, and to single halves of quotes.

    def _add_order(self, instrument: Instrument, buy: bool, size: int = 0) -> _Side:
        orders = self._books[instrument].orders
        if len(orders) >= self._most_orders:
            self._delete_order(instrument, self.random_below(len(orders)))
        if buy and not instrument.bid_price():  # The option is worth too little to be bid for.
            buy = False
        order = _Side(next(self._refs), buy, self._order_price(instrument, buy), size or self.random_size())
        orders.append(order)
        attribution = {"attribution": self.rng.choice(_MAKERS)} if self.random() < 0.15 else {}
        self._emit_add(instrument, order, attribution)
        return order

    def _order_price(self, instrument: Instrument, buy: bool) -> int:
        deepest = 600 if self.has_stocks else 8
        ticks_away = int(self.random() ** 3 * deepest)
        return instrument.price(buy, ticks_away) or instrument.price(buy)

    def _emit_add(self, instrument: Instrument, side: _Side, more: Values) -> None:
        letters = self.feed.buy if side.buy else self.feed.sell
        letter = letters[-1] if self.random() < 0.1 else letters[0]  # Some feeds have a second letter for each side.
        capacity = " " if letter in self.feed.implied else _CAPACITIES[side.ref // 4 % len(_CAPACITIES)]
        terms = {"side": letter, "price": side.price, "size": side.size, "capacity": capacity}
        self.emit(Action.ADD, instrument, ref=side.ref, **terms, **more)

    def _delete_order(self, instrument: Instrument, index: int) -> None:
        order = self._books[instrument].orders.pop(index)
        self.emit(Action.DELETE, instrument, ref=order.ref)

    def _amend_some_side(self, instrument: Instrument) -> _Side | None:
        """Gives a side a new price and size, for the caller to emit. On an option the size is now and then zero."""
        sides = self._books[instrument].sides()
        if not sides:
            return None
        side = self.random_item(sides)
        side.price = self._order_price(instrument, side.buy)
        has_size = side.price and (self.has_stocks or self.random() > 0.05)
        side.size = self.random_size() if has_size else 0
        return side

    def _emit_replace(self, instrument: Instrument, side: _Side) -> None:
        old_ref = side.ref
        side.ref = next(self._refs)
        self.emit(Action.REPLACE, instrument, ref=old_ref, new_ref=side.ref, price=side.price, size=side.size)

    def _next_to_fill(self, instrument: Instrument, buy: bool) -> _Side | None:
        """A side at the best price. It is mostly the oldest, but pro-rata allocation also fills younger ones."""
        sides = [side for side in self._books[instrument].sides() if side.buy == buy and side.size]
        price_order = -1 if buy else 1
        age_order = 1 if self.random() < 0.8 else -1
        return min(sides, key=lambda side: (price_order * side.price, age_order * side.ref), default=None)

    def _fill(self, instrument: Instrument, side: _Side, size: int, terms: Values) -> None:
        price = terms.get("price", side.price)
        self.emit_trade(Action.EXECUTE, instrument, price, ref=side.ref, size=size, condition="I", **terms)
        self._reduce(instrument, side, size)

    def _reduce(self, instrument: Instrument, side: _Side, size: int) -> None:
        side.size -= size
        if not side.size:
            side.ref = 0
            orders = self._books[instrument].orders
            if side in orders:
                orders.remove(side)
