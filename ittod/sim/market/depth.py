"""A market order by order: makers' quotes along option chains, and orders at every depth."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count
from random import Random

from ittod.feeds.table import Action, Feed, Kind, Role
from ittod.sim.layout import Values
from ittod.sim.market.base import BLOCK_SIZE, Event, Market
from ittod.sim.market.listing import Instrument

_MAKERS = ("CDRG", "SUSQ", "WOLV")
_ORDERS_PER_OPTION = 6
_ORDERS_PER_STOCK = 4000
_STOCK_ORDERS = 400_000  # shared out among many stocks, at no fewer than 20 each


@dataclass(slots=True, eq=False)
class _Side:
    ref: int  # zero once it has left the book
    buy: bool
    price: int
    size: int


@dataclass(slots=True)
class _Resting:
    orders: list[_Side] = field(default_factory=list)
    quotes: dict[str, tuple[_Side, _Side]] = field(default_factory=dict)  # by maker

    def sides(self) -> list[_Side]:
        return self.orders + [side for quote in self.quotes.values() for side in quote if side.ref]


class DepthMarket(Market):
    def __init__(self, feed: Feed, instruments: list[Instrument], rng: Random) -> None:
        super().__init__(feed, instruments, rng)
        self._resting: defaultdict[Instrument, _Resting] = defaultdict(_Resting)
        # Nine digits cannot hold three billion.
        digits = any(f.role is Role.REF and f.kind is Kind.DIGITS for item in feed.messages for f in item.fields)
        self._refs = count(3_000_000) if digits else count(3_000_000_000 + 4 * self.below(1000), 4)
        self._quoted = Action.ADD_QUOTE in feed.actions
        per_stock = max(20, min(_ORDERS_PER_STOCK, _STOCK_ORDERS // len(instruments)))
        self._most_orders = per_stock if self.stocks else _ORDERS_PER_OPTION

    def common_events(self) -> list[Event]:
        weights = [
            (Action.ADD, self._requote, 0 if self.stocks else 12),
            (Action.ADD, self._add, 20 if self.stocks else 6),
            (Action.DELETE, self._delete, 8 if self.stocks else 2),
            (Action.EXECUTE, self._execute, 4),
            (Action.CANCEL, self._cancel, 2),
            (Action.REPLACE, self._replace, 4),
            (Action.UPDATE, self._update, 2),
            (Action.DELETE_QUOTE, self._retreat, 1),
            (Action.HIDDEN_TRADE, self._hidden_trade, 1),
        ]
        return [event for action, event, weight in weights if action in self.feed.actions for _ in range(weight)]

    def rare_events(self) -> list[Event]:
        events = [
            (Action.ADD, self._cross),
            (Action.ADD_QUOTE, self._block),
            (Action.DELETE_BLOCK, self._delete_block),
        ]
        return [event for action, event in events if action in self.feed.actions]

    def start_trading(self, instrument: Instrument) -> None:
        if self.stocks:
            self._add_order(instrument, True)
            self._add_order(instrument, False)
        else:
            self._quote(instrument, _MAKERS[0])

    def purge(self, instrument: Instrument) -> None:
        for maker, (bid, ask) in list(self._resting[instrument].quotes.items()):
            bid.size = ask.size = 0
            if self.random() < 0.5:
                self._pull(instrument, maker)

    def _reprice(self, instrument: Instrument, leaving: tuple[_Side, ...] = ()) -> None:
        """Moves the pivot as near to the instrument's worth as the sides that stay allow."""
        pivot = instrument.worth()
        for side in self._resting[instrument].sides():
            if side.size and side.buy == (side.price >= pivot) and side not in leaving:
                pivot = side.price + side.buy
        instrument.pivot = pivot

    def _order_price(self, instrument: Instrument, buy: bool) -> int:
        ticks = int(self.random() ** 3 * (600 if self.stocks else 8))
        return instrument.price(buy, ticks) or instrument.price(buy)

    def _half(self, instrument: Instrument, buy: bool, size: int) -> _Side:
        price = instrument.price(buy, self.below(3))
        if not price or (not size and self.random() < 0.05):
            return _Side(next(self._refs), buy, 0, 0)
        return _Side(next(self._refs), buy, price, size or self.size())

    def _quote(self, instrument: Instrument, maker: str, size: int = 0) -> None:
        quotes = self._resting[instrument].quotes
        old = quotes.get(maker)
        if old and not (self._quoted and old[0].ref and old[1].ref):
            self._pull(instrument, maker)
            old = None
        self._reprice(instrument, old or ())
        bid, ask = quotes[maker] = self._half(instrument, True, size), self._half(instrument, False, size)
        terms = {"price": bid.price, "size": bid.size, "ask_price": ask.price, "ask_size": ask.size}
        if old:
            refs = {"ref": old[0].ref, "new_ref": bid.ref, "ask_ref": old[1].ref, "ask_new_ref": ask.ref}
            self.emit(Action.REPLACE_QUOTE, instrument, **refs, **terms)
        elif self._quoted:
            self.emit(Action.ADD_QUOTE, instrument, ref=bid.ref, ask_ref=ask.ref, **terms)
        else:
            # Without quote messages a maker shows as two orders in its name.
            for side in bid, ask:
                if side.size:
                    self._announce(instrument, side, {"attribution": maker})
                else:
                    side.ref = 0

    def _pull(self, instrument: Instrument, maker: str) -> None:
        refs = [side.ref for side in self._resting[instrument].quotes.pop(maker, ()) if side.ref]
        if self._quoted and len(refs) == 2:
            self.emit(Action.DELETE_QUOTE, instrument, ref=refs[0], ask_ref=refs[1])
        else:
            for ref in refs:
                self.emit(Action.DELETE, instrument, ref=ref)

    def _requote(self) -> None:
        run, maker = self.run(6), _MAKERS[self.below(len(_MAKERS))]
        run[0].underlying.move(self.rng)
        for instrument in run:
            self._quote(instrument, maker)

    def _retreat(self) -> None:
        self._pull(self.pick(), _MAKERS[self.below(len(_MAKERS))])

    def _delete_block(self) -> None:
        maker = _MAKERS[self.below(len(_MAKERS))]
        quotes = [self._resting[instrument].quotes.pop(maker, ()) for instrument in self.run(40)]
        if refs := [side.ref for quote in quotes for side in quote if side.ref]:
            self.emit(Action.DELETE_BLOCK, None, refs=refs)

    def _announce(self, instrument: Instrument, side: _Side, more: Values) -> None:
        letters = self.feed.buy if side.buy else self.feed.sell
        letter = letters[-1] if self.random() < 0.1 else letters[0]
        self.emit(Action.ADD, instrument, ref=side.ref, side=letter, price=side.price, size=side.size, **more)

    def _add_order(self, instrument: Instrument, buy: bool, size: int = 0) -> _Side:
        orders = self._resting[instrument].orders
        if len(orders) >= self._most_orders:
            self._delete_order(instrument, self.below(len(orders)))
        buy = buy and instrument.price(True) > 0
        side = _Side(next(self._refs), buy, self._order_price(instrument, buy), size or self.size())
        orders.append(side)
        self._announce(instrument, side, {"attribution": self.rng.choice(_MAKERS)} if self.random() < 0.15 else {})
        return side

    def _add(self) -> None:
        self._add_order(self.pick(), self.random() < 0.5)

    def _delete_order(self, instrument: Instrument, index: int) -> None:
        self.emit(Action.DELETE, instrument, ref=self._resting[instrument].orders.pop(index).ref)

    def _delete(self) -> None:
        instrument = self.pick()
        if orders := self._resting[instrument].orders:
            self._delete_order(instrument, self.below(len(orders)))

    def _reduce(self, instrument: Instrument, side: _Side, size: int) -> None:
        side.size -= size
        if not side.size:
            side.ref = 0
            if side in (orders := self._resting[instrument].orders):
                orders.remove(side)

    def _cancel(self) -> None:
        instrument = self.pick()
        orders = self._resting[instrument].orders
        if orders and (side := orders[self.below(len(orders))]).size:
            size = 1 + self.below(side.size)
            self.emit(Action.CANCEL, instrument, ref=side.ref, size=size)
            self._reduce(instrument, side, size)

    def _amend(self) -> tuple[Instrument, _Side] | None:
        """Gives some side a new price and size, for the caller to announce."""
        instrument = self.pick()
        resting = self._resting[instrument]
        sides = resting.sides() if resting.quotes else resting.orders
        if not sides:
            return None
        side = sides[self.below(len(sides))]
        side.price = self._order_price(instrument, side.buy)
        side.size = self.size() if side.price and (self.stocks or self.random() > 0.05) else 0
        return instrument, side

    def _renumber(self, instrument: Instrument, side: _Side) -> None:
        old, side.ref = side.ref, next(self._refs)
        self.emit(Action.REPLACE, instrument, ref=old, new_ref=side.ref, price=side.price, size=side.size)

    def _replace(self) -> None:
        if amended := self._amend():
            self._renumber(*amended)

    def _update(self) -> None:
        if amended := self._amend():
            instrument, side = amended
            self.emit(Action.UPDATE, instrument, ref=side.ref, price=side.price, size=side.size)

    def _best(self, instrument: Instrument, buy: bool) -> _Side | None:
        """Mostly the oldest side at the best price; pro-rata allocation also fills younger ones."""
        sides = [side for side in self._resting[instrument].sides() if side.buy == buy and side.size]
        by_price, by_age = -1 if buy else 1, 1 if self.random() < 0.8 else -1
        return min(sides, key=lambda side: (by_price * side.price, by_age * side.ref), default=None)

    def _fill(self, instrument: Instrument, side: _Side, size: int, terms: Values) -> None:
        price = terms.get("price", side.price)
        self.trade(Action.EXECUTE, instrument, price, ref=side.ref, size=size, condition="I", **terms)
        self._reduce(instrument, side, size)

    def _execute(self) -> None:
        instrument = self.pick()
        if instrument.state == "T" and (side := self._best(instrument, self.random() < 0.5)):
            improved = {"price": instrument.price(False), "printable": "Y"} if self.random() < 0.2 else {}
            self._fill(instrument, side, min(side.size, self.size()), improved)
            instrument.underlying.move(self.rng)
            self._reprice(instrument)

    def _hidden_trade(self) -> None:
        instrument = self.pick()
        if instrument.state == "T":
            price, side = instrument.price(False), "BS"[self.below(2)]
            terms = {"price": price, "size": self.size(), "side": side, "condition": "I", "cross_type": "N"}
            self.trade(Action.HIDDEN_TRADE, instrument, price, **terms)

    def _cross(self) -> None:
        """An auction: executions that do not print, then their total, which may be nothing."""
        instrument = self.pick()
        if instrument.state != "T":
            return
        price, total = instrument.price(False), 0
        for buy in True, False:
            if self.random() < 0.7 and (side := self._best(instrument, buy)):
                size = min(side.size, self.size())
                self._fill(instrument, side, size, {"price": price, "printable": "N"})
                total += size
        action = Action.CROSS_TRADE if Action.CROSS_TRADE in self.feed.actions else Action.HIDDEN_TRADE
        self.trade(action, instrument, price, price=price, size=total, cross_type="O")

    def _block(self) -> None:
        """A very large order and a very large quote come and go."""
        instrument = self.pick()
        self._renumber(instrument, self._add_order(instrument, self.random() < 0.5, BLOCK_SIZE))
        self._delete_order(instrument, -1)
        self._pull(instrument, _MAKERS[0])
        for size in BLOCK_SIZE, BLOCK_SIZE, 0:
            self._quote(instrument, _MAKERS[0], size)
