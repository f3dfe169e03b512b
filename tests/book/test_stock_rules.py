"""What TotalView-ITCH's halts, restrictions and trades do, from messages packed by hand."""

import pytest

from ittod.book.books import STREAMS
from ittod.feeds import FEEDS, find_feed
from ittod.output.cursor import Cursor
from ittod.output.encoder import Encoder
from ittod.sim import Reference, take_spin
from tests.book.reading import Follower, after_snapshot, present, restored
from tests.stock_messages import Itch

FIVE = Itch("5.0")
BINARY_STATE = 48 + 78  # the batch's header, and the letter's place in a best


def states(books):
    return {book["symbol"]: (book["state"], book["state_code"]) for book in books}


def check_every_form(feed, messages, expected):
    """As a subscriber has followed it, as a late one finds it, in binary, and after a checkpoint and a snapshot."""
    follower = Follower("book", feed=feed)
    told = {}
    for message in messages:
        told |= states(follower.apply(message))
    reference = Reference(feed, messages)
    snapshot = after_snapshot(feed, take_spin(reference)[:-1])

    assert told == expected
    for books in follower.books, restored(follower.books), snapshot.books:
        assert states(present(books)) == expected
    for symbol, (state, letter) in expected.items():
        batch = Cursor(Encoder(follower.books, "x"), STREAMS["book"], symbols=[symbol], binary=(1, "x")).sweep(1000)
        assert chr(batch[BINARY_STATE]) == letter
        assert reference.book(symbol)["state"] == state


@pytest.mark.parametrize("own", "QBX")
@pytest.mark.parametrize("halted_on", "QBX")
def test_an_operational_halt_counts_only_on_its_own_market(own, halted_on):
    messages = *FIVE.listed("AAPL"), *FIVE.listed("MSFT"), FIVE.operational_halt("AAPL", halted_on.encode(), b"H")
    aapl = ("halted", "H") if own == halted_on else ("trading", "T")
    check_every_form(find_feed("itch-5.0", market=own), messages, {"AAPL": aapl, "MSFT": ("trading", "T")})


HALT = FIVE.operational_halt("AAPL", b"Q", b"H")
LIFT = FIVE.operational_halt("AAPL", b"Q", b"T")


@pytest.mark.parametrize(
    ("messages", "state"),
    [
        ((HALT, LIFT), ("trading", "T")),
        ((HALT, FIVE.action("AAPL", b"T")), ("halted", "H")),
        ((HALT, FIVE.action("AAPL", b"P"), LIFT), ("paused", "P")),
        ((HALT, FIVE.operational_halt("AAPL", b"X", b"T")), ("halted", "H")),
        ((HALT, FIVE.operational_halt("AAPL", b"Q", b"?")), ("halted", "H")),
        ((FIVE.event(b"A"),), ("trading", "T")),
    ],
)
def test_an_operational_halt_and_the_trading_action_are_separate_facts(messages, state):
    check_every_form(FEEDS["itch-5.0"], (*FIVE.listed("AAPL"), *messages), {"AAPL": state})


def test_a_checkpoint_serves_whichever_market_is_set_later():
    follower = Follower("book", feed=FEEDS["itch-5.0"])
    follower.apply(*FIVE.listed("AAPL"), FIVE.operational_halt("AAPL", b"B", b"H"))
    assert states(present(restored(follower.books, find_feed("itch-5.0", market="b")))) == {"AAPL": ("halted", "H")}


@pytest.mark.parametrize("version", ["4.0", "4.1"])
@pytest.mark.parametrize(
    ("codes", "trading", "halted"),
    [
        (b"A", ("halted", "H"), ("halted", "H")),
        (b"AR", ("quoting", "Q"), ("halted", "V")),
        (b"ARB", ("trading", "T"), ("halted", "V")),
        (b"AB", ("trading", "T"), ("halted", "V")),
    ],
)
def test_an_emergency_covers_every_stock_even_one_listed_during_it(version, codes, trading, halted):
    itch = Itch(version)
    events = [itch.event(bytes([code])) for code in codes]
    messages = *itch.listed("AAPL"), *itch.listed("MSFT", b"V"), *events, *itch.listed("NVDA")
    check_every_form(FEEDS[itch.feed], messages, {"AAPL": trading, "MSFT": halted, "NVDA": trading})


@pytest.mark.parametrize("version", ["4.1", "5.0"])
def test_a_late_subscriber_learns_the_restriction_and_the_reason(version):
    itch = Itch(version)
    feed = FEEDS[f"itch-{version}"]
    messages = *itch.listed("AAPL"), itch.reg_sho("AAPL", b"1"), itch.action("AAPL", b"P", b"LUDP")
    follower = Follower("book", feed=feed)
    follower.apply(*messages)
    snapshot = after_snapshot(feed, take_spin(Reference(feed, messages))[:-1])
    for books in follower.books, restored(follower.books), snapshot.books:
        [book] = present(books)
        assert (book["reason"], book["reg_sho_action"]) == ("LUDP", "1")
    [book] = follower.apply(itch.action("AAPL", b"T"))
    assert "reason" not in book
    [book] = follower.apply(itch.reg_sho("AAPL", b"0"))
    assert book["reg_sho_action"] == "0"


@pytest.mark.parametrize(("version", "side"), [("4.0", "buy"), ("4.1", "buy"), ("5.0", None)])
def test_a_hidden_trade_has_no_side_in_version_5(version, side):
    itch = Itch(version)
    [trade] = Follower("trades", feed=FEEDS[itch.feed]).apply(itch.hidden_trade("AAPL", b"B"))
    assert (trade["kind"], trade["side"], "cross_type" in trade) == ("hidden", side, False)


@pytest.mark.parametrize("version", ["4.0", "4.1", "5.0"])
def test_a_cross_has_its_type_and_an_empty_one_is_an_event(version):
    itch = Itch(version)
    follower = Follower("trades", "events", "stats", feed=FEEDS[itch.feed])
    [event] = follower.apply(itch.cross("AAPL", 0, b"O"))
    assert (event["type"], event["event"], event["symbol"]) == ("event", "cross_trade", "AAPL")
    assert (event["cross_type"], event["shares"]) == ("O", 0)
    trade, _ = follower.apply(itch.cross("AAPL", 500, b"C"))
    assert (trade["kind"], trade["cross_type"], trade["size"]) == ("cross", "C", 500)


def test_a_stock_is_named_by_its_first_message_and_locate_0_goes_by_ticker():
    itch = Itch("5.0", {"ZAAA": 0, "ZBBB": 0})
    follower = Follower("book", feed=FEEDS["itch-5.0"])
    books = follower.apply(itch.add("AAPL", 1), itch.add("ZAAA", 2), itch.add("ZBBB", 3), itch.add("ZAAA", 4))
    assert {book["symbol"]: book["bids"][0][1] for book in books} == {"AAPL": 100, "ZAAA": 200, "ZBBB": 100}
    assert follower.books.faults == 0


def test_two_tickers_under_one_locate_are_never_merged():
    itch = Itch("5.0", {"MSFT": 1})
    follower = Follower("book", feed=FEEDS["itch-5.0"])
    [book] = follower.apply(itch.add("AAPL", 1), itch.add("MSFT", 2))
    assert book["bids"] == [["150.0000", 100, 1]]
    assert follower.books.first_fault == ("ticker_mismatch", 2)


@pytest.mark.parametrize(
    ("name", "market", "advice"), [("itch-5.0", "N", "Q .* or B .* or X"), ("itto-4.0", "Q", "leave the market out")]
)
def test_a_wrong_market_is_refused_with_advice(name, market, advice):
    with pytest.raises(ValueError, match=advice):
        find_feed(name, market=market)
