"""On every feed the core equals the simulator's plain book, also when restored from an image in mid-day."""

import pytest

from ittod.book.books import Books
from ittod.feeds import CHANNEL_FEEDS
from ittod.journal import image
from ittod.sim import Reference, market_day
from tests.book.reading import Follower, present
from tests.harness import body, essentials

each_feed = pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)


@each_feed
def test_books_orders_trades_and_stats(feed):
    day = list(market_day(feed, seed=5, instruments=16, messages=3000).messages)[:-200]
    reference = Reference(feed, day)
    follower = Follower("trades", feed=feed)
    trades = follower.apply(*day)
    books = present(follower.books)

    assert follower.books.faults == 0
    assert essentials(books) == (reference.books() if feed.has_books else {})
    assert [
        {key: got[key] for key in want} for got, want in zip(trades, reference.trades, strict=True)
    ] == reference.trades
    orders = present(follower.books, "orders")
    for book in books:
        expected = reference.orders(book["symbol"], empty=True)
        own = [order for order in orders if order["symbol"] == book["symbol"]]
        assert [{key: got.get(key) for key in want} for got, want in zip(own, expected, strict=True)] == expected
        for role, value in reference.top(book["symbol"]).items():
            if role.endswith("_size") and role != "ask_size":
                assert book[role if role.startswith("ask_") else f"bid_{role}"] == value
            elif role == "condition":
                assert book["condition"] == value.strip()
    for stats in present(follower.books, "stats"):
        own = [trade for trade in reference.trades if trade["symbol"] == stats["symbol"]]
        prices = [trade["price"] for trade in own if trade["type"] == "trade"]
        assert stats["volume"] == sum(trade["size"] * (1 if trade["type"] == "trade" else -1) for trade in own)
        expected = prices[0], max(prices, key=float), min(prices, key=float), prices[-1]
        assert (stats["open"], stats["high"], stats["low"], stats["last"]) == expected


@each_feed
def test_an_image_goes_on_as_the_books_would_have(feed):
    day = list(market_day(feed, seed=6, instruments=16, messages=3000).messages)[:-200]
    unbroken = Books(feed, 5000)
    pieces = []
    unbroken.apply(body(*day[:1500]), 1)
    image.save(unbroken, pieces.append)
    loader = image.Loader(Books(feed, 5000), image.describe(unbroken), [feed])
    for piece in pieces:
        loader.load(piece)
    restored = loader.finish()
    for start, end in (1500, 1501), (1501, None):
        for books in (unbroken, restored):
            books.apply(body(*day[start:end]), start + 1)
        for stream in ("book", "orders", "stats", "instruments", "imbalances"):
            assert present(restored, stream) == present(unbroken, stream)
    assert restored.counters() == unbroken.counters()
    assert essentials(present(restored)) == (Reference(feed, day).books() if feed.has_books else {})
