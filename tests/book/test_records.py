"""What a subscription is sent, and what it is spared."""

import pytest

from ittod.book.books import STREAMS, Books
from ittod.feeds import FEEDS
from ittod.output.cursor import Cursor
from tests.book.reading import Follower, present
from tests.harness import body, records
from tests.plain_book import directory, message

SYMBOL = "AAPL  270115C00225000"


def bid(ref, price, size=1, option=1):
    return message("a", ref, b"B", option, price, size)


def test_a_subscriber_hears_nothing_of_changes_below_its_depth():
    follower = Follower("book", depth=1)
    assert len(follower.apply(directory(1), bid(1, 100), bid(2, 90))) == 1
    assert follower.apply(bid(3, 80), message("D", 2), message("u", 3, 4, 99, 5)) == []
    assert follower.apply(message("u", 1, 5, 100, 1)) == []
    assert [book["bids"] for book in follower.apply(message("D", 5))] == [[["0.9900", 5, 1]]]
    assert [book["state"] for book in follower.apply(message("H", 1, b"T"))] == ["trading"]


@pytest.mark.parametrize(
    "wanted", [{"symbols": ["aapl270115c00225000"]}, {"symbols": [SYMBOL]}, {"underlyings": ["Aapl"]}]
)
def test_a_filter_covers_an_instrument_from_when_it_is_named(wanted):
    follower = Follower("book", "orders", **wanted)
    assert follower.apply(bid(1, 100), directory(2, "MSFT"), bid(2, 5, option=2)) == []
    order, book = follower.apply(directory(1))
    assert (order["symbol"], order["action"], order["ref"]) == (SYMBOL, "add", 1)
    assert (book["symbol"], book["was"], book["bids"]) == (SYMBOL, "#1", [["1.0000", 1, 1]])


def test_an_adjusted_option_is_found_by_its_underlying():
    follower = Follower("instruments", underlyings=["BRK.B"])
    (entry,) = follower.apply(directory(1), directory(7, "BRKB1", 4_105_000, underlying="BRK.B"))
    assert entry | {"seq": 0} == {
        "type": "instrument", "channel": "x", "symbol": "BRKB1 270115C00410500", "seq": 0, "ts": 0, "stale": False,
        "id": 7, "underlying": "BRK.B", "expiry": "2027-01-15", "right": "call", "strike": "410.5000",
        "tradable": True, "source": 1, "closing_type": "N", "mpv": "S",
    }  # fmt: skip


def test_events_and_imbalances_carry_their_messages_fields():
    follower = Follower("events", "imbalances", symbols=[SYMBOL])
    imbalance = message("I", 9, b"O", 10, b"B", 1, -500, 30, b"C", ts=7)
    got = follower.apply(message("S", b"Q"), directory(1), message("H", 2, b"T"), message("H", 1, b"?"), imbalance)
    assert [(each["type"], each["symbol"]) for each in got] == [
        ("event", None),
        ("event", SYMBOL),
        ("imbalance", SYMBOL),
    ]
    assert (got[0]["event"], got[0]["event_code"], got[1]["current_trading_state"]) == ("system_event", "Q", "?")
    assert (got[2]["imbalance_price"], got[2]["paired_contracts"], got[2]["ts"]) == ("-0.0500", 10, 7)
    assert [(book["state"], book["state_code"]) for book in present(follower.books)] == [
        ("unknown", "?"),
        ("trading", "T"),
    ]


def test_any_byte_from_the_wire_stays_text():
    books = Books(FEEDS["itto-4.0"])
    roots = [bytes([byte, 0x41, byte, 0x42]).decode("latin-1") for byte in range(256)]
    books.apply(body(*(directory(number, root) for number, root in enumerate(roots))), 1)
    assert [book["symbol"][:4] for book in present(books)] == roots
    assert [entry["underlying"] for entry in present(books, "instruments")] == roots


def test_a_record_is_encoded_once_for_all_who_want_it():
    follower = Follower("book", "trades")
    follower.encoder.shared = True
    cursors = [Cursor(follower.encoder, STREAMS["book"] | STREAMS["trades"], depth) for depth in [1] * 10 + [2] * 10]
    for cursor in cursors:
        cursor.sweep(1)
    follower.books.apply(body(bid(1, 100, 5), bid(2, 90), message("E", 1, 1, 1, 1)), 1)
    trades = [cursor.collect() for cursor in cursors]
    follower.books.settle()
    books = [cursor.drain(1000) for cursor in cursors]
    assert follower.encoder.encoded == 3
    assert [len(records(lines)) for lines in trades] == [1] * 20
    assert [len(records(lines)[0]["bids"]) for lines in books] == [1] * 10 + [2] * 10


def test_a_break_of_a_forgotten_trade_makes_the_stats_incomplete():
    follower = Follower("stats", trades=1024)
    follower.apply(*(message("P", b"B", 1, 0, match, 100, 1) for match in range(3000)))
    assert [(each["volume"], each["complete"]) for each in follower.apply(message("B", 0, 2990))] == [(2999, True)]
    after = follower.apply(message("B", 0, 5), message("P", b"B", 1, 0, 4000, 100, 1))
    assert [(each["volume"], each["complete"]) for each in after] == [(3000, False)]


@pytest.mark.parametrize(
    ("counter", "fault", "data"),
    [
        ("malformed", True, bid(2, 100)[:-1]),
        ("unknown_reference", True, message("D", 2)),
        ("unknown_reference", True, message("Y", 2, 3)),
        ("duplicate_reference", True, bid(1, 100)),
        ("over_reduction", True, message("X", 1, 2)),
        ("unknown_quote_half", False, message("Y", 1, 3)),
        ("unknown_type", False, b"~future"),
        ("unknown_code", False, message("H", 1, b"?")),
        ("empty", False, b""),
        ("longer", False, bid(2, 100) + b"more"),
        ("no_directory", False, bid(2, 100, option=2)),
        ("unknown_break", False, message("B", 1, 1)),
    ],
)
def test_each_breach_has_its_counter(counter, fault, data):
    books = Books(FEEDS["itto-4.0"])
    books.apply(body(directory(1), bid(1, 100), data), 1)
    assert {name: count for name, count in books.counters().items() if count} == {counter: 1}
    assert (books.faults, books.seq) == (fault, 3)


def test_the_break_of_an_unremembered_trade_passes_every_filter():
    follower = Follower("trades", symbols=[SYMBOL])
    other = message("P", b"B", 2, 0, 6, 100, 1), message("B", 0, 6)
    got = follower.apply(directory(1), *other, message("B", 0, 7))
    assert [(each["type"], each["symbol"], each["match"]) for each in got] == [("break", None, 7)]
