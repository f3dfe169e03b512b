"""A local copy of the books, from the `book` stream or from `orders`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

from msgspec.structs import replace

from ittod.client.best import Best, best_of
from ittod.client.request import warn
from ittod.client.venues import Carries, Standing, identity_of, usable_channels
from ittod.records.typed import (
    Book,
    Channel,
    Instrument,
    Level,
    Order,
    Record,
    Removed,
    Reset,
    ResetEnd,
    SnapshotEnd,
    Unheard,
    Update,
    UpdateEnd,
    option_root,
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
    resets: int = 0  # before these books
    seq: int = 0  # of the newest order
    books: dict[str, Book] = field(default_factory=dict)
    instruments: dict[str, Instrument] = field(default_factory=dict)
    sides: dict[str, _Sides] = field(default_factory=dict)
    symbol_of_ref: dict[int, str] = field(default_factory=dict)

    def has(self, key: str) -> bool:
        return key in self.books or key in self.sides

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
        self._is_updating = False
        self._has_unheard = False  # whether a socket or a venue has yet to be heard
        self._answering: dict[str, tuple[str, int]] = {}  # by plain symbol: a channel, and its resets at the time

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
                resets = self._books_of(record.channel).resets + 1
                self._by_channel[record.channel] = _ChannelBooks(loading=True, resets=resets)
            case ResetEnd():
                self._books_of(record.channel).loading = False
            case Removed():
                self.channels.pop(record.channel, None)
                self._by_channel.pop(record.channel, None)
                self._answering = {key: each for key, each in self._answering.items() if each[0] != record.channel}
            case SnapshotEnd():
                self._opening = False
                self._has_unheard = bool(record.unreachable or record.missing_venues)
            case Unheard():
                self._has_unheard = bool(record.sockets or record.venues)
            case Update() | UpdateEnd():
                self._is_updating = isinstance(record, Update)

    def stale(self, channel: str | None = None) -> bool:
        """Whether that channel, or any, is stale, unknown, or still sending its state."""
        if channel is None:
            return not self.channels or any(map(self.stale, self.channels))
        return self._opening or self._is_channel_stale(channel) or self._books_of(channel).loading

    def book(self, symbol: str, channel: str | None = None, *, venue: str | None = None) -> Book | None:
        """Its `stale` is true if its channel's is now. If several channels have it, this warns and stays with one."""
        key = plain_symbol(symbol)
        name = self._channel_for(key, channel, venue)
        return None if name is None else self._book(name, key)

    def best(self, symbol: str) -> Best | None:
        """The best firm prices across venues, as in a chain. None if no channel has its book."""
        key = plain_symbol(symbol)
        root = option_root(key)
        best = self._best(key, Carries.OPTIONS if root else Carries.STOCKS)
        if best is None or root is None:
            return best
        entry = next(filter(None, (held.instruments.get(key) for held in self._by_channel.values())), None)
        stock = self._best(plain_symbol(entry.underlying) if entry else root, Carries.STOCKS)
        return replace(best, underlying_bid=stock.bid_price, underlying_ask=stock.ask_price) if stock else best

    def _best(self, key: str, kind: Carries) -> Best | None:
        channels = [each for each in self.channels.values() if identity_of(each).carries in (kind, None)]
        books = [self._book(each.channel, key) if each.channel in self._by_channel else None for each in channels]
        if not any(books):
            return None
        standings = []
        for channel, book in zip(channels, books, strict=True):
            is_stale = self.stale(channel.channel) or (book is not None and (book.stale or book.bid_firm is None))
            standings.append(Standing(identity_of(channel), is_stale, channel.state == "ended", book is not None))
        usable, waiting_for = usable_channels(standings)
        by_venue: dict[str, Book] = {}  # Two feeds of one venue show the same orders, so only the first counts.
        for standing, book, is_usable in zip(standings, books, usable, strict=True):
            if book and is_usable and standing.identity.venue.lower() not in map(str.lower, by_venue):
                by_venue[standing.identity.venue] = book
        # While the filter changes, a venue without the book may be about to send it, or have just withdrawn it.
        may_lack_a_venue = self._is_updating and len(by_venue) < len({each.identity.venue for each in standings})
        symbol = next(filter(None, books)).symbol
        return best_of(symbol, by_venue, bool(waiting_for) or self._has_unheard or may_lack_a_venue)

    def books(self, channel: str | None = None) -> Iterator[Book]:
        for name in self._names(channel):
            held = self._by_channel[name]
            yield from filter(None, (self._book(name, key) for key in list(held.books | held.sides)))

    def instruments(self, channel: str | None = None) -> list[Instrument]:
        """The directory, if the subscription has the `instruments` stream."""
        return [entry for name in self._names(channel) for entry in self._by_channel[name].instruments.values()]

    def orders(self, symbol: str, channel: str | None = None, *, venue: str | None = None) -> list[Order]:
        """The bids and then the asks, best and earliest first, without those of size zero."""
        key = plain_symbol(symbol)
        name = self._channel_for(key, channel, venue)
        sides = None if name is None else self._by_channel[name].sides.get(key)
        return sides.queue() if sides else []

    def _channel_for(self, key: str, channel: str | None, venue: str | None) -> str | None:
        holders = [name for name in self._names(channel) if self._by_channel[name].has(key)]
        if venue is not None:
            venues = {name: identity_of(record).venue for name, record in self.channels.items()}
            holders = [name for name in holders if venues.get(name, name).lower() == venue.lower()]
        if channel is not None or venue is not None:
            return holders[0] if holders else None
        name, resets = self._answering.get(key, (None, 0))
        # New books, as on a new day, may have left the symbol to another channel.
        if name is None or (name not in holders and self._by_channel[name].resets > resets and not self.stale(name)):
            if not holders:
                return None
            name = holders[0]
        self._answering[key] = name, self._by_channel[name].resets if name in holders else resets
        if others := [other for other in holders if other != name]:
            warn(f"this symbol is also on {', '.join(others)}, and {name} answers; name a venue, or use best")
        return name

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
