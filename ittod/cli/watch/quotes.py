"""The books and statistics of the rows near the screen, on one venue or across all."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from ittod.client import Book, Channel, Mirror, Record, Removed, Reset, Stats
from ittod.client.venues import identity_of


@dataclass
class Side:
    price: Decimal
    size: int
    firm: bool = True
    venues: list[str] = field(default_factory=list)  # those at the best, across venues


@dataclass
class Quote:
    bid: Side | None = None
    ask: Side | None = None
    state: str | None = None
    stale: bool = False
    last: Decimal | None = None
    volume: int = 0
    stats_stale: bool = False


class Quotes:
    def __init__(self, states: Mapping[str, Channel]) -> None:
        """`states` are the channels' newest, which go on being kept when this one's own subscription has ended."""
        self.mirror = Mirror()
        self._states = states
        self._stats: dict[str, dict[str, Stats]] = {}  # by channel and symbol

    def apply(self, record: Record) -> None:
        self.mirror.apply(record)
        if isinstance(record, Stats):
            self._stats.setdefault(record.channel, {})[record.symbol] = record
        elif isinstance(record, Reset | Removed):
            self._stats.pop(record.channel, None)

    def is_stale(self, record: Book | Stats) -> bool:
        state = self._states.get(record.channel)
        return record.stale or state is None or state.stale or self.mirror.channels[record.channel].stale

    def books(self, symbol: str) -> dict[str, Book]:
        """By venue, in order."""
        found: dict[str, Book] = {}
        for name, channel in self.mirror.channels.items():
            if book := self.mirror.book(symbol, name):
                found.setdefault(identity_of(channel).venue, book)
        return dict(sorted(found.items()))

    def quote(self, symbol: str, venue: str | None) -> Quote:
        """Without a venue, the best firm prices of them all."""
        books = self.books(symbol)
        quote = Quote()
        if venue is None:
            quote = self._best(symbol, list(books.values()))
        elif book := books.get(venue):
            quote = self.of_book(book)
        stats = {
            identity_of(self.mirror.channels[channel]).venue: of_channel[symbol]
            for channel, of_channel in self._stats.items()
            if symbol in of_channel
        }
        if shown := [each for name, each in stats.items() if venue in (None, name)]:
            quote.last = max(shown, key=lambda each: each.ts).last
            quote.volume = sum(each.volume for each in shown)
            quote.stats_stale = quote.stale or any(map(self.is_stale, shown))
        return quote

    def of_book(self, book: Book) -> Quote:
        bid = Side(book.bid.price, book.bid.size, book.bid_firm is not False) if book.bid else None
        ask = Side(book.ask.price, book.ask.size, book.ask_firm is not False) if book.ask else None
        return Quote(bid, ask, book.state, self.is_stale(book))

    def _best(self, symbol: str, books: list[Book]) -> Quote:
        best = self.mirror.best(symbol)
        if best is None:
            return Quote()
        bid = None if best.bid_price is None else Side(best.bid_price, best.bid_size, venues=best.bid_venues)
        ask = None if best.ask_price is None else Side(best.ask_price, best.ask_size, venues=best.ask_venues)
        states = [book.state for book in books]
        state = "trading" if "trading" in states else states[0]
        return Quote(bid, ask, state, best.stale or any(map(self.is_stale, books)))
