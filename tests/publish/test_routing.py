"""Who is sent each change, and what `"conflate": false` adds."""

import pytest

from ittod.feeds import FEEDS
from ittod.ledger.reporter import State
from ittod.sim import Reference, market_day
from tests.harness import BOOK_KEYS
from tests.plain_book import directory, message
from tests.publish.rig import Peer, Venue, bid

AAPL = "AAPL  270115C00225000"


def test_a_change_wakes_only_those_who_want_it():
    venue = Venue(directory(1), directory(2, "MSFT"), bid(1, 100))
    idle = [
        venue.subscribe(underlyings=["MSFT"], streams=["book", "trades", "orders"]),
        venue.subscribe(symbols=[AAPL], streams=["stats"]),
        venue.subscribe(streams=["events"]),
        venue.subscribe(depth=1),
        venue.subscribe(underlyings=["MSFT"], conflate=False),
    ]
    wanting = [
        venue.subscribe(),
        venue.subscribe(symbols=["aapl270115c00225000"]),
        venue.subscribe(underlyings=["Aapl"], conflate=False),
        venue.subscribe(symbols=[AAPL], underlyings=["AAPL"], conflate=False),
    ]
    for peer in idle:
        peer.connection.take_turn = lambda: pytest.fail("an idle subscriber was given a turn")
    venue.apply(bid(2, 90))
    assert [[book["seq"] for book in peer.of("book") if book["seq"] > 3] for peer in wanting] == [[4]] * 4


def test_those_who_stay_are_served_when_others_with_the_same_filter_leave():
    venue = Venue(directory(1))
    first, second = (venue.subscribe(underlyings=["AAPL"], streams=["orders"]) for _ in range(2))
    venue.apply(bid(1, 100))
    first.ask(op="unsubscribe", id=1)
    venue.apply(bid(2, 100))
    second.ask(op="unsubscribe", id=1)
    venue.apply(directory(1, "MSFT"))
    third = venue.subscribe(underlyings=["MSFT"], streams=["orders"])
    venue.apply(bid(3, 100))
    assert [[order["ref"] for order in peer.of("order")] for peer in (first, second, third)] == [[1], [1, 2], [1, 2, 3]]


def every_change(feed, day, depth):
    """Each book after each message that changed it, by the simulator's plain book."""
    reference = Reference(feed)
    before = {}
    for seq, data in enumerate(day, 1):
        reference.apply(data)
        after = reference.books(depth)
        yield from ((seq, book) for symbol, book in after.items() if before.get(symbol) != book)
        before = after


def without_repeats(changes):
    newest = {}
    for seq, book in changes:
        if newest.get(book["symbol"]) != book:
            newest[book["symbol"]] = book
            yield seq, book


@pytest.mark.parametrize("name", ["itto-4.0", "itto-3.2", "itch-5.0"])
def test_an_unconflated_subscriber_gets_every_change_even_while_it_does_not_read(name):
    feed = FEEDS[name]
    day = list(market_day(feed, instruments=6, messages=900).messages)
    venue = Venue(feed=feed)
    deep = venue.subscribe(depth=3, conflate=False, streams=["book", "trades"])
    best = venue.subscribe(format="binary", conflate=False)
    conflated = venue.subscribe(depth=3, streams=["book", "trades"])
    deep.stall()
    for start in range(0, len(day), 100):
        venue.apply(*day[start : start + 100])
    deep.stall(False)

    def in_order(changes):
        return sorted(changes, key=lambda change: (change[0], change[1]["symbol"]))

    got = without_repeats((book["seq"], {key: book[key] for key in BOOK_KEYS}) for book in deep.of("book"))
    assert in_order(got) == in_order(every_change(feed, day, 3))
    sizes = {(row["seq"], row["symbol"].decode()): (row["bid_size"], row["ask_size"]) for row in best.bests()}
    for seq, book in every_change(feed, day, 1):
        assert sizes[seq, book["symbol"]] == tuple(book[side][0][1] if book[side] else 0 for side in ("bids", "asks"))
    numbers = [record["seq"] for record in deep.of("book", "trade", "break")]
    assert numbers == sorted(numbers)
    assert conflated.of("trade", "break") == deep.of("trade", "break") != []
    assert len(conflated.of("book")) < len(deep.of("book")) / 3


@pytest.mark.parametrize("form", ["json", "binary"])
def test_records_written_during_a_batch_have_the_mark_that_the_channel_has_after_it(form):
    venue = Venue(directory(1))
    peer = venue.subscribe(format=form, conflate=False)
    venue.apply(bid(1, 100), bid(2, 200), state=State.RECOVERING)
    venue.apply(bid(3, 300), bid(4, 400))
    marks = [(book["seq"], book["stale"]) for book in peer.of("book")]
    marks += [(row["seq"], bool(row["flags"] & 1)) for row in peer.bests()]
    assert marks == [(1, False), (2, True), (3, True), (4, False), (5, False), (5, False)]


def test_changes_held_back_by_a_snapshot_do_not_come_fresh_after_the_channel_went_stale():
    venue = Venue(*(directory(option, strike=option * 1000) for option in range(1, 3000)))
    peer = Peer(venue, op="status")
    write = peer.write

    def fill_up(data):
        write(data)
        peer.connection.blocked = True

    peer.write = fill_up
    peer.ask(op="subscribe", conflate=False)
    venue.apply(bid(1, 100), bid(2, 200))
    venue.apply(state=State.RECOVERING)
    peer.write = write
    peer.stall(False)
    venue.apply()
    changed = [(len(book["bids"]), book["stale"]) for book in peer.of("book") if book["bids"]]
    assert changed == [(1, True), (2, True), (2, False)]


def test_an_unconflated_subscriber_misses_none_of_a_new_day_though_it_is_not_reading():
    venue = Venue(directory(1))
    peer = venue.subscribe(conflate=False)
    peer.stall()
    venue.new_day()
    venue.apply(directory(1), bid(1, 100), bid(2, 200))
    peer.stall(False)
    assert [book["seq"] for book in peer.of("book")] == [1, 1, 2, 3]


@pytest.mark.parametrize("batch", [1, 400])
def test_an_unconflated_subscriber_loses_nothing_until_it_is_told_that_it_is_too_slow(batch):
    venue = Venue(directory(1), queue_bytes=20_000)
    peer = venue.subscribe(conflate=False)
    venue.apply(bid(1, 1))
    if batch == 1:
        peer.stall()
    for start in range(2, 402, batch):
        venue.apply(*(bid(ref, ref) for ref in range(start, start + batch)))
    assert ([book["seq"] for book in peer.of("book")], peer.closed) == ([1, 2], True)
    assert [error["code"] for error in peer.of("error")] == ["too_slow"]


def test_the_end_of_a_session_follows_all_that_is_owed():
    venue = Venue(directory(1))
    slow = venue.subscribe()
    slow.stall()
    venue.apply(bid(1, 100), message("S", b"C"), state=State.ENDED)
    slow.stall(False)
    late = venue.subscribe()
    venue.hub.tick()
    for peer in slow, late:
        *_, book, end = peer.of("book", "session_end")
        assert (book["seq"], end) == (3, {"type": "session_end", "channel": "x", "id": 1})
        assert len(peer.of("session_end")) == 1
