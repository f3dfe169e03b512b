"""One contract's best firm prices across venues, from its books. This module does no I/O."""

from collections.abc import Mapping
from decimal import Decimal

import msgspec

from ittod.records.typed import Book


class Best(msgspec.Struct, frozen=True, gc=False):
    """As a row of a chain. A side that no fresh venue quotes firmly has no price and a size of 0."""

    symbol: str
    bid_price: Decimal | None
    bid_size: int
    bid_venues: list[str]
    ask_price: Decimal | None
    ask_size: int
    ask_venues: list[str]
    stale: bool
    underlying_bid: Decimal | None = None
    underlying_ask: Decimal | None = None


def best_of(symbol: str, books: Mapping[str, Book], stale: bool) -> Best:
    """`books` has one fresh book for each venue."""
    bids = {venue: book.bids[0] for venue, book in books.items() if book.bid_firm}
    asks = {venue: book.asks[0] for venue, book in books.items() if book.ask_firm}
    bid = max((level.price for level in bids.values()), default=None)
    ask = min((level.price for level in asks.values()), default=None)
    bid_venues = sorted(venue for venue, level in bids.items() if level.price == bid)
    ask_venues = sorted(venue for venue, level in asks.items() if level.price == ask)
    bid_size = sum(bids[venue].size for venue in bid_venues)
    ask_size = sum(asks[venue].size for venue in ask_venues)
    return Best(symbol, bid, bid_size, bid_venues, ask, ask_size, ask_venues, stale)
