"""Directory messages that change an instrument's symbol or underlying."""

import json
import os
import random

import pytest

from ittod.client import Mirror, decode
from ittod.client.board_memory import MappedBoard, as_rows
from ittod.ledger.reporter import State
from tests.plain_book import directory, message
from tests.publish.rig import IDENTITY, Peer, Venue, bid

FILTERS = [
    {},
    {"symbols": ["AAPL  270115C00001000", "aapl270115c00002000", "MSFT  270115C00001000", "#2"]},
    {"underlyings": ["aapl"]},
    {"underlyings": ["MSFT"], "symbols": ["AAPL  270115C00003000"]},
]


def as_released(peer):
    """The books of a program that knows `was` and not `withdrawn`, as the mirror of release 0.1.0 keeps them."""
    books = {}
    for book in peer.of("book"):
        if "was" in book and books.get(book["symbol"], {}).get("was") != book["was"]:
            books.pop(book["was"], None)
        books[book["symbol"]] = book
    return books


def test_a_book_that_leaves_a_filter_is_withdrawn():
    venue = Venue(directory(1), bid(1, 100))
    old = "AAPL  270115C00225000"
    new = "AAPL  270115C00230000"
    text = venue.subscribe(symbols=[old])
    binary = venue.subscribe(symbols=[old], format="binary")
    venue.apply(directory(1, strike=2_300_000), bid(2, 200))
    venue.apply(bid(3, 300))
    keys = ("symbol", "was", "stale", "withdrawn", "bids")
    assert [[book.get(key) for key in keys] for book in text.of("book")[1:]] == [
        [old, None, True, True, []],
        [new, old, True, True, []],
    ]
    assert old not in as_released(text)
    assert [(row["symbol"].decode(), row["flags"], row["bid_size"]) for row in binary.bests()[1:]] == [(old, 9, 0)]


def test_a_book_that_stays_covered_needs_only_was():
    venue = Venue(bid(1, 100))
    peer = venue.subscribe()
    venue.apply(directory(1))
    assert [(book.get("was"), book["stale"]) for book in peer.of("book")] == [(None, False), ("#1", False)]


def test_a_withdrawal_stays_stale_when_its_batch_makes_the_channel_fresh():
    venue = Venue(directory(1), directory(2, strike=10_000))
    peers = [venue.subscribe(underlyings=["AAPL"], conflate=False, format=form) for form in ("json", "binary")]
    venue.apply(state=State.RECOVERING)
    venue.apply(bid(1, 100, option=2), directory(1, underlying="MSFT"))
    assert [(book["stale"], "withdrawn" in book) for book in peers[0].of("book")[2:]] == [(False, False), (True, True)]
    assert [row["flags"] for row in peers[1].bests()[2:]] == [0, 9]


class Market:
    """Six options that keep taking one another's names. Each has one bid, whose size says when it last changed."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.names = {option: (f"#{option}", f"#{option}") for option in range(1, 7)}
        self.sizes = dict.fromkeys(self.names, 1)
        self.trades = []

    def opening(self):
        return [bid(option, option, option=option) for option in self.names]

    def relist(self, option):
        root, underlying = (self.random.choice(["AAPL", "MSFT"]) for _ in range(2))
        strike = self.random.randint(1, 4)
        self.names[option] = f"{root}  270115C{strike * 1000:08}", underlying
        return directory(option, root, strike * 10_000, underlying=underlying)

    def some_messages(self):
        for _ in range(self.random.randint(1, 6)):
            option = self.random.choice(list(self.names))
            action = self.random.random()
            if action < 0.5:
                yield self.relist(option)
            elif action < 0.8:
                self.sizes[option] += 1
                yield message("G", option, b"U", option, self.sizes[option])
            else:
                self.trades.append(self.names[option])
                yield message("P", b"B", option, 0, len(self.trades), 100, 1)

    def part_twins(self):
        """Two options may share a symbol for a while, as when they swap, but not for good."""
        for option in self.names:
            while [symbol for symbol, _ in self.names.values()].count(self.names[option][0]) > 1:
                yield self.relist(option)

    def covered(self, wanted):
        """The price and size of each bid, by symbol."""
        return {
            names[0]: (option, self.sizes[option]) for option, names in self.names.items() if passes(wanted, *names)
        }


def passes(wanted, symbol, underlying):
    symbols, underlyings = (
        [name.replace(" ", "").upper() for name in wanted.get(key, [])] for key in ("symbols", "underlyings")
    )
    return not wanted or symbol.replace(" ", "") in symbols or underlying in underlyings


def bids_of(books):
    return {book.symbol: (int(book.bid.price * 10_000), book.bid.size) for book in books}


def check(peer, market, wanted):
    truth = market.covered(wanted)
    if rows := peer.bests():
        newest = {row["symbol"].decode(): row for row in rows}
        assert {name: (row["bid_price"], row["bid_size"]) for name, row in newest.items() if not row["flags"]} == truth
        return
    mirror = Mirror()
    for frame in peer.frames():
        mirror.apply(decode(frame))
    assert bids_of(mirror.books()) == truth
    if peer.of("book"):
        assert (
            bids_of(decode(json.dumps(book).encode()) for book in as_released(peer).values() if not book["stale"])
            == truth
        )


@pytest.mark.parametrize("seed", range(25))
def test_every_reader_holds_just_the_books_that_its_filter_covers(seed):
    market = Market(seed)
    venue = Venue(*market.opening())
    forms = [{}, {"format": "binary"}, {"streams": ["orders"]}]
    if seed % 2:
        forms += [{"conflate": False}, {"format": "binary", "conflate": False}]
    peers = [(venue.subscribe(**wanted, **form), wanted) for wanted in FILTERS for form in forms]
    tapes = [(venue.subscribe(streams=["trades"], **wanted), wanted) for wanted in FILTERS]
    [file] = Peer(venue, op="board").files
    boards = [
        (MappedBoard(file, IDENTITY, each.get("symbols", []), each.get("underlyings", []), 5), each) for each in FILTERS
    ]
    os.close(file)
    for _ in range(4):
        for _ in range(4):
            for peer, _ in peers:
                peer.stall(market.random.random() < 0.5)
            venue.apply(*market.some_messages())
        venue.apply(*market.part_twins())
        peers.append((venue.subscribe(), {}))
        for peer, wanted in peers:
            peer.stall(False)
            check(peer, market, wanted)
        for board, wanted in boards:
            rows = as_rows(board.read()[0])
            assert {row["symbol"].decode(): (row["bid_price"], row["bid_size"]) for row in rows} == market.covered(
                wanted
            )
    for peer, wanted in tapes:
        matches = [match for match, names in enumerate(market.trades, 1) if passes(wanted, *names)]
        assert [trade["match"] for trade in peer.of("trade")] == matches
