"""The board's writer and reader in one process, where a test can choose the moment of each write."""

import os

import numpy
import pytest

from ittod.client import board_memory
from ittod.client.board_memory import MappedBoard, as_rows
from ittod.feeds import CHANNEL_FEEDS
from ittod.ledger.reporter import State
from ittod.publish import board as shared
from ittod.sim import Reference, market_day
from tests.plain_book import directory, message
from tests.publish.rig import IDENTITY, Peer, Venue, bid


def mapped(venue, symbols=(), underlyings=()):
    [file] = Peer(venue, op="board").files
    try:
        return MappedBoard(file, IDENTITY, symbols, underlyings, 60)
    finally:
        os.close(file)


def read(venue, board):
    venue.hub.tick()
    return as_rows(board.read()[0])


def test_a_channel_does_no_work_for_a_board_until_it_is_asked_for_one():
    venue = Venue(directory(1))
    assert not venue.channel.ledger.books.listening
    mapped(venue)
    assert venue.channel.ledger.books.listening
    venue.new_day()
    assert not venue.channel.ledger.books.listening


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_the_rows_are_the_best_prices_and_the_directory(feed):
    day = list(market_day(feed, instruments=12, messages=800).messages)
    venue = Venue(*day[:10], feed=feed)
    board = mapped(venue)
    stream = venue.subscribe(format="binary")
    for start in range(10, len(day), 50):
        venue.apply(*day[start : start + 50])
    rows = read(venue, board)
    truth = Reference(feed, day).books(1) if feed.has_books else {}
    assert sorted(rows["symbol"].astype(str)) == sorted(truth)
    entries = {entry["symbol"]: entry for entry in venue.subscribe(streams=["instruments"]).of("instrument")}
    bests = {best["symbol"]: best for best in stream.bests()}
    for row in rows:
        symbol = row["symbol"].decode()
        best = bests[row["symbol"]]
        for side in "bid", "ask":
            price, size, _ = (truth[symbol][f"{side}s"] or [["0", 0, 0]])[0]
            assert (row[f"{side}_price"], row[f"{side}_size"]) == (int(price.replace(".", "")), size)
        assert [row[name] for name in best.dtype.names] == list(best)
        entry = entries[symbol]
        assert (row["channel"], row["underlying"].decode()) == (b"x", entry["underlying"])
        assert (str(row["expiry"]), row["right"]) == (
            entry.get("expiry", "NaT"),
            entry.get("right", "")[:1].upper().encode(),
        )
        assert row["strike"] == int(float(entry.get("strike", 0)) * 10_000 + 0.05)


def test_every_day_of_the_century_and_none_that_no_calendar_has():
    days = [(year, month, day) for year in (0, 1, 27, 28, 99) for month in range(14) for day in (0, 1, 28, 29, 30, 31)]
    terms = (10_000, b"P", 1, b"A".ljust(13), b"N", b"Y", b"S")
    venue = Venue(*(message("R", option, b"A     ", *day, *terms) for option, day in enumerate(days, 1)))

    def date(year, month, day):
        try:
            return str(numpy.datetime64(f"{2000 + year}-{month:02}-{day:02}"))
        except ValueError:
            return "NaT"

    assert list(read(venue, mapped(venue))["expiry"].astype(str)) == [date(*day) for day in days]


def test_rows_are_stale_with_their_channel_and_for_good_once_the_books_are_replaced():
    venue = Venue(directory(1), bid(1, 100))
    board = mapped(venue)
    flags = [read(venue, board)["flags"][0]]
    for state in State.RECOVERING, State.LIVE, State.ENDED:
        venue.apply(state=state)
        flags.append(read(venue, board)["flags"][0])
    venue.new_day()
    venue.apply(directory(1), bid(1, 200))
    old = read(venue, board)
    new = read(venue, mapped(venue))
    assert flags == [0, 1, 0, 0]
    assert (board.abandoned, old[["bid_price", "flags"]].tolist()) == (True, [(100, 1)])
    assert new[["bid_price", "flags"]].tolist() == [(200, 0)]


def test_the_largest_max_delay_fits_in_the_header():
    venue = Venue(directory(1), max_delay=1e12)
    assert read(venue, mapped(venue))["flags"].tolist() == [0]


def test_a_board_that_is_outgrown_gives_way_to_a_larger(monkeypatch):
    monkeypatch.setattr(shared, "LEAST_ROWS", 4)
    venue = Venue(bid(1, 1, option=1))
    board = mapped(venue)
    venue.apply(*(bid(option, 1, option=option) for option in (2, 3, 4)))
    assert read(venue, board)["flags"].tolist() == [0] * 4
    venue.apply(bid(5, 1, option=5))
    assert read(venue, board)["flags"].tolist() == [1] * 4
    assert read(venue, mapped(venue))["flags"].tolist() == [0] * 5


def test_changes_that_come_while_a_board_is_first_filled_are_on_it(monkeypatch):
    monkeypatch.setattr(shared, "_FILL_ROWS", 2)
    venue = Venue(*(bid(option, 1, option=option) for option in range(1, 6)))
    venue.hub.outlets["x"].board().fill()
    venue.apply(*(bid(10 + option, 2, option=option) for option in range(1, 8)))
    assert read(venue, mapped(venue))["bid_price"].tolist() == [2] * 7


@pytest.mark.parametrize("symbols", [(), ("#1", "#4", "#5", "#9")])
@pytest.mark.parametrize("log_size", [64, 12])
def test_a_read_is_of_one_moment_whenever_the_daemon_writes(monkeypatch, symbols, log_size):
    """Each batch raises every bid by one, and comes at each point of the read in turn. The small log is overrun."""
    monkeypatch.setattr(board_memory, "_SLICE", 2)
    monkeypatch.setattr(board_memory, "_RETRY_SECONDS", 60)
    monkeypatch.setattr(shared, "LOG_SIZE", log_size)
    venue = Venue()
    options = range(1, 10)
    price = steps = 0

    def raise_bids():
        nonlocal price
        price += 1
        venue.apply(*(bid(price * 10 + option, price, option=option) for option in options))

    def barrier():
        nonlocal steps
        steps += 1
        if steps in (moment, moment + 1, moment + 3):
            raise_bids()

    raise_bids()
    board = mapped(venue, symbols)
    board._barrier = barrier
    for moment in range(1, 14):
        steps = 0
        before = price
        rows = read(venue, board)
        assert len(rows) == len(symbols or options)
        assert len(set(rows["bid_price"])) == 1 and rows["bid_price"][0] >= before, moment
