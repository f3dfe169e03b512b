"""Queues after a snapshot, the halves of quotes, crosses and imbalances, from messages packed by hand."""

from random import Random
from struct import pack

import pytest

from ittod.entries import Marker, Run
from ittod.feeds import FEEDS
from ittod.ledger.ledger import Ledger
from ittod.sim import Reference, glimpse_layouts, market_day, take_spin
from tests.book.reading import Follower, after_snapshot, present, restored
from tests.harness import body
from tests.plain_book import directory, message
from tests.stock_messages import Itch

ITTO = FEEDS["itto-4.0"]


def bid(ref, option=1):
    return message("a", ref, b"B", option, 100, 5)


def quote(bid_ref, bid_size, ask_ref, ask_size, option=1):
    return message("j", bid_ref, ask_ref, option, 100, bid_size, 110, ask_size)


def queue(books):
    return [order["ref"] for order in present(books, "orders") if order["size"]]


@pytest.mark.parametrize("seed", range(20))
def test_a_snapshot_in_any_order_and_any_pieces_gives_the_queues_of_a_replay(seed):
    rng = Random(seed)
    forms = [
        bid,
        lambda ref, option: quote(ref, 7, ref + 1, 7, option),
        lambda ref, option: quote(ref, 7, 0, 0, option),
    ]
    day = [rng.choice(forms)(ref, rng.choice([1, 2])) for ref in range(10, 400, 10)]
    listed = [directory(1), directory(2, "MSFT")]
    replayed = Follower("orders")
    replayed.apply(*listed, *day, bid(5))

    spin = rng.sample(day, len(day))
    size = rng.choice([1, 3, 100])
    ledger = after_snapshot(ITTO, listed, *(spin[at : at + size] for at in range(0, len(spin), size)))
    ledger.apply(Run(100, 1, body(bid(5))))  # A live order queues last, whatever its reference.
    assert ledger.doubt is None
    assert queue(ledger.books) == queue(restored(ledger.books)) == queue(replayed.books)


@pytest.mark.parametrize("name", ["itto-4.0", "itto-3.2", "options-depth-2.1", "itch-5.0"])
def test_the_simulators_snapshot_gives_the_queues_of_its_day(name):
    feed = FEEDS[name]
    day = list(market_day(feed, seed=3, instruments=4, messages=1500).messages)[:-50]
    replayed = Follower("orders", feed=feed)
    replayed.apply(*day)
    for layout in glimpse_layouts(feed):
        assert queue(after_snapshot(layout, take_spin(Reference(feed, day), layout)[:-1]).books) == queue(
            replayed.books
        )


def test_a_snapshot_read_as_a_file_is_put_in_order_at_its_marker():
    ledger = Ledger(ITTO)
    ledger.apply(Run(1, 2, body(quote(200, 7, 204, 7), bid(100))))
    ledger.apply(Marker(3))
    assert queue(ledger.books) == [100, 200, 204]


def test_an_itch_snapshots_own_order_stands():
    itch = Itch("5.0")
    assert queue(after_snapshot(FEEDS["itch-5.0"], [itch.add("AAPL", 200), itch.add("AAPL", 100)]).books) == [200, 100]


@pytest.mark.parametrize(
    ("later", "sides"),
    [
        ([], [204, 208]),
        ([message("k", 0, 300, 204, 304, 100, 1, 110, 1)], [300, 208, 304]),
        ([message("k", 0, 300, 204, 0, 100, 1, 0, 0)], [300, 208]),
        ([message("k", 0, 0, 204, 0, 0, 0, 0, 0), message("Y", 0, 0)], [208]),
        ([message("Y", 0, 204), message("Y", 0, 208)], []),
        ([message("u", 204, 0, 0, 0), message("D", 0)], [208]),
        ([message("G", 0, b"U", 0, 0)], [204, 208]),
    ],
)
def test_reference_0_with_size_0_is_no_side(later, sides):
    follower = Follower("orders")
    told = follower.apply(directory(1), quote(0, 0, 204, 7), quote(0, 0, 208, 7))
    assert [order["ref"] for order in told] == [204, 208]
    books = restored(follower.books)
    books.apply(body(*later), 4)
    assert [order["ref"] for order in present(books, "orders")] == sides
    assert not any(books.counters().values())


@pytest.mark.parametrize("later", [message("G", 0, b"U", 100, 3), message("k", 0, 300, 0, 304, 100, 1, 110, 1)])
def test_an_absent_half_cannot_be_given_a_size_since_it_names_no_option(later):
    follower = Follower("book")
    follower.apply(quote(0, 0, 204, 7), later)
    assert follower.books.first_fault == ("unknown_reference", 2)


def test_an_offset_of_0_with_size_0_leaves_the_side_at_the_base_alone():
    def relative(letter, fields, *values):
        return letter + bytes(4) + pack(">" + fields, *values)

    follower = Follower("orders", feed=FEEDS["itto-3.2"])
    follower.apply(
        relative(b"L", "Q", 1000),
        relative(b"a", "IcIHH", 0, b"B", 1, 100, 5),
        relative(b"j", "IIIHHHH", 0, 4, 2, 0, 0, 110, 7),
        relative(b"k", "IIIIHHHH", 0, 0, 4, 8, 0, 0, 110, 9),
    )
    assert (queue(follower.books), follower.books.faults) == ([1000, 1008], 0)


@pytest.mark.parametrize(
    "emptied", [message("E", 200, 7, 1, 1), message("C", 200, 1, 1, b"N", 10_000, 7), message("X", 200, 7)]
)
@pytest.mark.parametrize(
    ("later", "bids"),
    [
        (message("G", 200, b"U", 10_000, 3), [["1.0000", 3, 1]]),
        (message("u", 200, 300, 100, 3), [["1.0000", 3, 1]]),
        (message("k", 200, 300, 204, 304, 100, 3, 110, 3), [["1.0000", 3, 1]]),
        (message("D", 200), []),
        (message("D", 204), []),
    ],
)
def test_half_of_a_quote_stays_known_at_size_zero(emptied, later, bids):
    follower = Follower("book")
    [book] = follower.apply(directory(1), quote(200, 7, 204, 7), emptied)
    assert book["bids"] == []
    books = restored(follower.books)
    books.apply(body(later), 4)
    assert present(books)[0]["bids"] == bids
    assert not any(books.counters().values())


def test_an_order_executed_to_zero_is_gone():
    follower = Follower("book")
    follower.apply(bid(100), message("E", 100, 5, 1, 1), message("G", 100, b"U", 10_000, 3))
    assert follower.books.first_fault == ("unknown_reference", 3)


def depth_trade(cross_type, size):
    return b"q" + bytes(10) + pack(">IIIIciIcIcc16x", 1, 1, 1, 0, cross_type, 10_000, size, b"I", 0, b"Y", b"E")


@pytest.mark.parametrize(
    ("name", "cross"),
    [
        ("itto-4.0", lambda size: message("Q", 1, 1, 1, b"P", 10_000, size)),
        ("itto-2.1", lambda size: b"Q%9dAAPL  A1527C150000     10000        1P" % size),
        ("options-depth-2.1", lambda size: depth_trade(b"P", size)),
    ],
)
def test_a_cross_has_its_type_and_an_empty_one_is_an_event(name, cross):
    event, trade = Follower("trades", "events", feed=FEEDS[name]).apply(cross(0), cross(5))
    assert (event["type"], event["event"], event["cross_type"]) == ("event", "cross_trade", "P")
    assert (trade["type"], trade["kind"], trade["cross_type"], trade["size"]) == ("trade", "cross", "P", 5)


def text_imbalance(root, auction):
    return b"I        5        3B" + root + b"  A1527C150000" + b"       500" * 3 + auction + b"L"


def test_event_x_voids_the_imbalances_of_the_opening_auction():
    follower = Follower("imbalances", feed=FEEDS["itto-2.1"])
    follower.apply(text_imbalance(b"AAPL", b"O"), text_imbalance(b"MSFT", b"C"))
    [void] = follower.apply(b"SX")
    assert (void["symbol"][:4], void["void"], void["cross_type"]) == ("AAPL", True, "O")
    assert (void["paired_contracts"], void["imbalance_contracts"], void["near_price"]) == (0, 0, "0.0000")
    assert follower.apply(b"SX") == []
    for books in follower.books, restored(follower.books):
        assert [each.get("void") for each in present(books, "imbalances")] == [True, None]
    [again] = follower.apply(text_imbalance(b"AAPL", b"O"))
    assert (again["paired_contracts"], "void" in again) == (5, False)
