"""Books that grow, shrink and take one another's freed memory stay right, against sums that the test keeps itself."""

import threading
from collections import Counter
from decimal import Decimal
from random import Random

import pytest

from ittod.book.books import Books
from ittod.feeds import FEEDS
from tests.book.reading import present, restored
from tests.harness import body
from tests.plain_book import message

# Ids below 2**24 are looked up in an array, and the others by hash.
OPTIONS = [*range(1, 40), (1 << 24) - 1, 1 << 24, 0xFFFFFFFF]


class Market:
    def __init__(self, seed):
        self.rng = Random(seed)
        self.orders = {}
        self.last_ref = 0

    def add(self, option, depth):
        self.last_ref += 4
        side = self.rng.choice([b"B", b"S"])
        price = 100 * self.rng.randrange(depth)
        size = self.rng.randrange(1, 9)
        self.orders[self.last_ref] = f"#{option}", side, price, size
        return message("A", self.last_ref, side, option, price, size)

    def thin_out(self, share):
        gone = self.rng.sample(sorted(self.orders), int(share * len(self.orders)))
        for ref in gone:
            del self.orders[ref]
        return [message("D", ref) for ref in gone]

    def levels(self):
        sizes = Counter()
        counts = Counter()
        for symbol, side, price, size in self.orders.values():
            sizes[symbol, side, price] += size
            counts[symbol, side, price] += 1
        return {place: (size, counts[place]) for place, size in sizes.items()}


def levels_in(books):
    found = {}
    for book in present(books):
        for side, levels in (b"B", book["bids"]), (b"S", book["asks"]):
            prices = [int(Decimal(price) * 10_000) for price, _, _ in levels]
            assert prices == sorted(set(prices), reverse=side == b"B")
            for price, (_, size, count) in zip(prices, levels, strict=True):
                found[book["symbol"], side, price] = size, count
    return found


@pytest.mark.parametrize("seed", range(3))
def test_books_of_every_depth_that_grow_together(seed):
    market = Market(seed)
    books = Books(FEEDS["itto-4.0"])
    for number, depth in enumerate([2, 5, 9, 70, 300, 3], 1):
        listed = OPTIONS[-7 * number :]  # Each round's newcomers take the blocks that the others have outgrown.
        messages = [market.add(market.rng.choice(listed), depth) for _ in range(depth * len(listed))]
        books.apply(body(*messages, *market.thin_out(0.4)), books.seq + 1)
        assert levels_in(books) == market.levels()
        assert sorted(order["ref"] for order in present(books, "orders")) == sorted(market.orders)
    assert levels_in(restored(books)) == market.levels()
    assert books.faults == 0


@pytest.mark.parametrize("between", range(14))
def test_a_side_that_is_replaced_just_before_a_message_names_it(between):
    """The core looks up to a dozen messages ahead, so what it found then is out of date here."""
    books = Books(FEEDS["itto-4.0"])
    filler = [message("H", 1, b"T")] * between
    books.apply(body(message("A", 4, b"B", 1, 100, 5)), 1)
    reused = message("D", 4), message("A", 8, b"S", 1, 200, 6), message("A", 4, b"B", 2, 300, 7)
    books.apply(body(*reused, *filler, message("X", 4, 2), message("D", 8), *filler, message("D", 8)), 2)
    assert levels_in(books) == {("#2", b"B", 300): (5, 1)}
    assert books.counters()["unknown_reference"] == books.faults == 1


def test_long_bodies_can_be_applied_on_two_threads_at_once():
    markets = [Market(1), Market(2)]
    copies = [Books(FEEDS["itto-4.0"]) for _ in range(2)]
    bodies = [body(*(market.add(market.rng.choice(OPTIONS), 20) for _ in range(10_000))) for market in markets]
    threads = [threading.Thread(target=books.apply, args=(data, 1)) for books, data in zip(copies, bodies, strict=True)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert list(map(levels_in, copies)) == [market.levels() for market in markets]
