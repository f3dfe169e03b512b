"""GLIMPSE: the messages that rebuild a reference's books from nothing."""

from collections import deque
from itertools import chain, count

from ittod.feeds import FEEDS
from ittod.feeds.table import Action, Feed
from ittod.sim.book import Book, Side
from ittod.sim.codec import SECOND, Encoder, marker
from ittod.sim.layout import Values
from ittod.sim.reference import Reference

_NEARBY_REFS = 1 << 31  # References this close can both be offsets from one base.


def glimpse_layouts(feed: Feed) -> tuple[Feed, ...]:
    """The layouts in which GLIMPSE can serve `feed`, the usual one first. Empty if it has no GLIMPSE."""
    if not feed.has_books or not feed.snapshot_end:
        return ()
    return (FEEDS[feed.glimpse], feed) if feed.glimpse else (feed,)


def take_spin(reference: Reference, layout: Feed | None = None) -> list[bytes]:
    """A spin as of the reference's last message, ending in the feed's marker with the number of the next."""
    choices = glimpse_layouts(reference.feed)
    if layout and layout not in choices:
        raise ValueError(f"{reference.feed.label} has no GLIMPSE in the {layout.name} layout")
    if not choices:
        raise ValueError(f"{reference.feed.label} has no GLIMPSE")
    return _Spin(reference, layout or choices[0]).messages()


class _Spin:
    def __init__(self, reference: Reference, layout: Feed) -> None:
        self._reference = reference
        self._layout = layout
        self._encoder = Encoder(layout)
        self._partner_refs: set[int] = set()
        self._ts = reference.decoder.ts
        if Action.CLOCK in reference.feed.actions:
            self._ts = reference.decoder.second * SECOND + self._ts % SECOND

    def messages(self) -> list[bytes]:
        reference = self._reference
        encoder = self._encoder
        if Action.CLOCK in self._layout.actions:
            encoder.set_clock(self._ts)
        for event in reference.events:
            encoder.encode("system_event", self._ts, {"event": event})
        books = reference.instruments.values()
        for book in books:
            if book.directory:
                self._emit(Action.DIRECTORY, book, book.directory)
        for book in books:
            self._states(book)
        if Action.BASE in self._layout.actions and reference.book_by_ref:
            encoder.set_base(self._ts, min(reference.book_by_ref))
        for book in books:
            if book.top:
                self._emit(Action.TOP, book, book.top)
            self._quotes(book)
        for book in books:
            for side in book.sides.values():
                if not side.quote:
                    self._order(book, side)
        if Action.BASE in reference.feed.actions:  # The live messages that follow count from the live base.
            encoder.set_base(self._ts, reference.decoder.base)
        return [*encoder.messages, marker(self._layout.snapshot_end or "M", reference.seq + 1)]

    def _emit(self, action: Action, book: Book, values: Values) -> None:
        self._encoder.encode(action, self._ts, book.identity | values)

    def _states(self, book: Book) -> None:
        if book.trading_action:
            self._emit(Action.TRADING_ACTION, book, book.trading_action)
        if book.reg_sho:
            self._emit(Action.REG_SHO, book, {"state": book.reg_sho})
        for market, letter in book.halts.items():
            self._emit(Action.OPERATIONAL_HALT, book, {"market": market, "state": letter})
        if book.open is not None:
            self._emit(Action.OPEN, book, {"state": "Y" if book.open else "N"})

    def _quotes(self, book: Book) -> None:
        """As at Nasdaq, quotes come before all orders and not in queue order: here the newest is first.

        A half cannot be sent as an order, because only quotes are emptied when an option stops being tradable. The
        halves of a quote can be replaced or deleted separately, so each is sent with the next half on the other side.
        """
        halves = [side for side in reversed(book.sides.values()) if side.quote]
        bids = deque(side for side in halves if side.buy)
        asks = deque(side for side in halves if not side.buy)
        while bids or asks:
            if bids and asks and abs(bids[0].ref - asks[0].ref) < _NEARBY_REFS:
                self._quote(book, bids.popleft(), asks.popleft())
            elif bids:
                bid = bids.popleft()
                self._quote(book, bid, self._empty_partner(bid))
            else:
                ask = asks.popleft()
                self._quote(book, self._empty_partner(ask), ask)

    def _order(self, book: Book, side: Side) -> None:
        letters = self._layout.buy if side.buy else self._layout.sell
        letter = next(each for each in letters if (each in self._layout.implied) == side.implied)
        values: Values = {"ref": side.ref, "side": letter, "price": side.price, "size": side.size}
        values["capacity"] = side.capacity
        if side.attribution is not None:
            values["attribution"] = side.attribution
        self._emit(Action.ADD, book, values)

    def _quote(self, book: Book, bid: Side, ask: Side) -> None:
        values = {"ref": bid.ref, "price": bid.price, "size": bid.size}
        self._emit(Action.ADD_QUOTE, book, values | {"ask_ref": ask.ref, "ask_price": ask.price, "ask_size": ask.size})

    def _empty_partner(self, half: Side) -> Side:
        """An empty partner for a lone half. References only grow, so a free one below it is never used again."""
        nearby = chain(range(half.ref - 1, 0, -1), count(half.ref + 1))
        in_use = self._reference.book_by_ref
        ref = next(ref for ref in nearby if ref not in in_use and ref not in self._partner_refs)
        self._partner_refs.add(ref)
        return Side(ref, not half.buy, price=0, size=0, quote=True)
