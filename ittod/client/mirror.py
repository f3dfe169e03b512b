"""A local copy of the books, from the `book` stream or from `orders`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

from msgspec.structs import replace

from ittod.records.typed import (
    Book,
    Channel,
    Instrument,
    Level,
    Order,
    Record,
    Reset,
    ResetEnd,
    SnapshotEnd,
    plain_symbol,
)


@dataclass(slots=True)
class _Sides:
    """One instrument's resting orders and halves of quotes."""

    symbol: str
    ts: int = 0
    by_ref: dict[int, Order] = field(default_factory=dict)

    def queue(self) -> list[Order]:
        def rank(order: Order) -> tuple[object, ...]:
            if order.side == "buy":
                return 0, -order.price, order.priority
            return 1, order.price, order.priority

        return sorted((order for order in self.by_ref.values() if order.size), key=rank)


@dataclass(slots=True)
class _ChannelBooks:
    """One channel's books and sides, by plain symbol."""

    loading: bool
    seq: int = 0  # of the newest order
    books: dict[str, Book] = field(default_factory=dict)
    instruments: dict[str, Instrument] = field(default_factory=dict)
    sides: dict[str, _Sides] = field(default_factory=dict)
    symbol_of_ref: dict[int, str] = field(default_factory=dict)

    def put_book(self, book: Book) -> None:
        key = plain_symbol(book.symbol)
        # A renamed book names its old symbol in every later record. Only the first removes that symbol, since
        # another book may have taken it by then.
        if book.was is not None and (key not in self.books or self.books[key].was != book.was):
            self.books.pop(plain_symbol(book.was), None)
        if book.withdrawn:
            self.books.pop(key, None)
        else:
            self.books[key] = book

    def put_order(self, order: Order) -> None:
        self.seq = max(self.seq, order.seq)
        if (key := self.symbol_of_ref.pop(order.ref, None)) is not None:
            sides = self.sides[key]
            del sides.by_ref[order.ref]
            sides.ts = order.ts
            if not sides.by_ref:
                del self.sides[key]
        if order.action != "delete":
            key = plain_symbol(order.symbol)
            self.symbol_of_ref[order.ref] = key
            if key not in self.sides:
                self.sides[key] = _Sides(order.symbol)
            self.sides[key].ts = order.ts
            self.sides[key].by_ref[order.ref] = order


class Mirror:
    """Give `apply` every record of one subscription. It holds one book per instrument, and the resting sides."""

    def __init__(self) -> None:
        self.channels: dict[str, Channel] = {}
        self._by_channel: dict[str, _ChannelBooks] = {}
        self._opening = True

    def apply(self, record: Record | None) -> None:
        match record:
            case Book():
                self._books_of(record.channel).put_book(record)
            case Order():
                self._books_of(record.channel).put_order(record)
            case Instrument():
                self._books_of(record.channel).instruments[plain_symbol(record.symbol)] = record
            case Channel():
                # A channel that was asked for and not yet found goes by the caller's spelling.
                for name in [name for name in self.channels if name.lower() == record.channel.lower()]:
                    del self.channels[name]
                self.channels[record.channel] = record
            case Reset():
                self._by_channel[record.channel] = _ChannelBooks(loading=True)
            case ResetEnd():
                self._books_of(record.channel).loading = False
            case SnapshotEnd():
                self._opening = False

    def stale(self, channel: str | None = None) -> bool:
        """Whether that channel, or any, is stale, unknown, or still sending its state."""
        if channel is None:
            return not self.channels or any(map(self.stale, self.channels))
        return self._opening or self._is_channel_stale(channel) or self._books_of(channel).loading

    def book(self, symbol: str, channel: str | None = None) -> Book | None:
        """Its `stale` is true if its channel's is now. Without `channel`, the first channel that has it answers."""
        key = plain_symbol(symbol)
        return next(filter(None, (self._book(name, key) for name in self._names(channel))), None)

    def books(self, channel: str | None = None) -> Iterator[Book]:
        for name in self._names(channel):
            held = self._by_channel[name]
            yield from filter(None, (self._book(name, key) for key in list(held.books | held.sides)))

    def instruments(self, channel: str | None = None) -> list[Instrument]:
        """The directory, if the subscription has the `instruments` stream."""
        return [entry for name in self._names(channel) for entry in self._by_channel[name].instruments.values()]

    def orders(self, symbol: str, channel: str | None = None) -> list[Order]:
        """The bids and then the asks, best and earliest first, without those of size zero."""
        key = plain_symbol(symbol)
        sides = next(filter(None, (self._by_channel[name].sides.get(key) for name in self._names(channel))), None)
        return sides.queue() if sides else []

    def _names(self, channel: str | None) -> list[str]:
        return [name for name in self._by_channel if channel in (None, name)]

    def _books_of(self, channel: str) -> _ChannelBooks:
        if (held := self._by_channel.get(channel)) is None:
            held = self._by_channel[channel] = _ChannelBooks(loading=False)
        return held

    def _is_channel_stale(self, channel: str) -> bool:
        return channel not in self.channels or self.channels[channel].stale

    def _book(self, channel: str, key: str) -> Book | None:
        held = self._by_channel[channel]
        if book := held.books.get(key):
            return replace(book, stale=True) if self._is_channel_stale(channel) else book
        if (sides := held.sides.get(key)) is None:
            return None
        book = Book(channel, held.seq, sides.ts, self.stale(channel), sides.symbol, "unknown", [], [])
        for (side, price), orders in groupby(sides.queue(), lambda order: (order.side, order.price)):
            sizes = [order.size for order in orders]
            levels = book.bids if side == "buy" else book.asks
            levels.append(Level(price, sum(sizes), len(sizes)))
        return book
