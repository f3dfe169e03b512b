"""Whether a side can be traded, whose an order is, and when an auction is over. The messages are spelt out here."""

import json
import struct

import pytest

from ittod.book.books import Books
from ittod.book.comparison import Comparison
from ittod.client import decode, table
from ittod.feeds import FEEDS, channel_feed
from ittod.journal import image
from ittod.sim import Reference, market_day, take_spin
from tests.book.reading import Follower, after_snapshot, present, restored
from tests.harness import body
from tests.publish.rig import Venue

DEPTH = FEEDS["options-depth-2.1"]
ITTO = FEEDS["itto-4.0"]


def options(letter, form, *values):
    """A message of BX Top or Options 2.1 about instrument 1."""
    return struct.pack(f">cHQI{form}", letter.encode(), 0, 1, 1, *values)


def itto(letter, form, *values):
    return struct.pack(f">cH6s{form}", letter.encode(), 0, bytes(6), *values)


def order(ref, side, capacity, price, size):
    return options("o", "QcciI4x", ref, side, capacity, price, size)


def firm_in_every_form(feed, *messages):
    exchange = Venue(*messages, feed=feed)
    [frame] = [each for each in exchange.subscribe().frames() if b'"book"' in each]
    book = json.loads(frame)
    [best] = exchange.subscribe(format="binary").bests()
    [row] = table([decode(frame)]).to_pylist()
    assert best["firm"] == book["bid_firm"] + 2 * book["ask_firm"] == row["bid_firm"] + 2 * row["ask_firm"]
    return "b" * book["bid_firm"] + "a" * book["ask_firm"]


@pytest.mark.parametrize(
    ("state", "condition", "bid_size", "firm"),
    [
        (b"T", b" ", 5, "ba"), (b"T", b" ", 0, "a"), (b"T", b"X", 5, "b"), (b"T", b"Y", 5, "a"), (b"T", b"?", 5, ""),
        (b"B", b" ", 5, "a"), (b"S", b" ", 5, "b"), (b"B", b"X", 5, ""), (b"H", b" ", 5, ""), (b"I", b" ", 5, ""),
        (b"O", b" ", 5, ""), (b"R", b" ", 5, ""), (b"X", b" ", 5, ""), (b"?", b" ", 5, ""),
    ],
)  # fmt: skip
def test_a_side_is_firm_by_its_size_state_and_condition(state, condition, bid_size, firm):
    quote = options("q", "c10H", condition, 0, 100, bid_size, 0, 0, 0, 110, 7, 0, 0)
    assert firm_in_every_form(channel_feed("bx-top-2.2", "Q"), options("H", "c", state), quote) == firm


@pytest.mark.parametrize(("is_open", "firm"), [([], ""), ([b"Y"], "ba"), ([b"Y", b"N"], "")])
def test_on_itto_an_option_must_also_be_open(is_open, firm):
    quote = itto("j", "QQI4H", 1, 2, 1, 100, 5, 110, 7)
    assert firm_in_every_form(ITTO, itto("H", "Ic", 1, b"T"), quote, *(itto("O", "Ic", 1, x) for x in is_open)) == firm


QUEUE = [
    order(1, b"B", b"C", 100, 5),
    order(2, b"B", b"P", 100, 7),
    order(3, b"M", b" ", 100, 11),
    order(4, b"B", b"C", 90, 13),
    order(5, b"S", b"\xff", 200, 17),
    options("j", "QQ4H", 6, 7, 1, 19, 2, 23),
    order(8, b"B", b"C", 90, 29),
    options("U", "QQiI", 8, 9, 100, 31),
]
OWNERS = {
    1: ("customer", False, False), 2: ("professional", False, False), 3: (None, True, False),
    4: ("customer", False, False), 5: ("unknown", False, False), 6: (None, False, True), 7: (None, False, True),
    9: ("customer", False, False),
}  # fmt: skip


def owners(orders):
    return {each["ref"]: (each["capacity"], each["implied"], each["quote"]) for each in orders}


def books_of(*messages, feed=DEPTH):
    books = Books(feed)
    books.apply(body(*messages), 1)
    return books


def test_an_order_says_whose_it_is_live_in_binary_and_after_a_checkpoint():
    follower = Follower("orders", feed=DEPTH)
    assert owners(follower.apply(*QUEUE)) == OWNERS | {8: OWNERS[9]}
    for books in follower.books, restored(follower.books):
        assert owners(present(books, "orders")) == OWNERS
        [book] = present(books)
        assert (book["bid_customer_size"], book["ask_customer_size"]) == (36, 0)
    frames = Venue(*QUEUE, feed=DEPTH).subscribe(streams=["orders"], format="binary").frames()
    [batch] = [decode(frame) for frame in frames if frame[0] == 0xB1]
    codes = {ref: (capacity, origin) for ref, capacity, origin in batch.records[["ref", "capacity", "origin"]].tolist()}
    assert [codes[ref] for ref in (1, 2, 3, 5, 6)] == [(2, 0), (3, 0), (0, 1), (1, 0), (0, 2)]


def test_a_new_order_does_not_take_over_the_owner_of_one_that_has_gone():
    books = books_of(order(1, b"M", b"C", 100, 5), options("D", "Q", 1), order(2, b"B", b" ", 100, 5))
    assert owners(present(books, "orders")) == {2: (None, False, False)}


def test_a_checkpoint_without_capacities_is_not_taken_for_one_with_no_customers():
    summary = image.describe(books_of(*QUEUE))
    del summary["has_origins"]
    with pytest.raises(ValueError, match="kept no capacities"):
        image.Loader(Books(DEPTH), summary, [DEPTH])


def test_owners_come_through_a_snapshot():
    day = list(market_day(DEPTH, instruments=8, messages=1500).messages)
    loaded = after_snapshot(DEPTH, take_spin(Reference(DEPTH, day))[:-1]).books
    live, joined = (
        owners(each for each in present(books, "orders") if each["size"]) for books in (books_of(*day), loaded)
    )
    assert live == joined and len(set(live.values())) > 6


def test_an_audit_finds_another_owner():
    comparison = Comparison(books_of(order(1, b"B", b"C", 100, 5)), books_of(order(1, b"M", b" ", 100, 5)))
    assert comparison.step(100)
    [example] = comparison.examples
    assert list(example.values())[1:] == ["capacity of reference 1", "customer", "none, implied"]


def itch(letter, form, *values):
    return struct.pack(f">cHH6s{form}", letter.encode(), 1, 0, bytes(6), *values)


def itto_imbalance(auction):
    return itto("I", "IcIcIiIc3x", 7, auction, 10, b"B", 1, 12_500, 20, b" ")


def depth_imbalance(auction):
    return options("O", "IcIciIc", 7, auction, 10, b"B", 12_500, 20, b" ")


def itch_imbalance(auction):
    return itch("I", "QQc8sIIIcc", 10, 20, b"B", b"F       ", 1, 2, 12_500, auction, b"L")


def depth_cross(kind, auction_id):
    return options("q", "IIIciIcIcc16x", 1, 1, 0, kind, 100, 5, b"I", auction_id, b"Y", b"E")


def itto_cross(kind):
    return itto("Q", "IIIciI", 1, 1, 1, kind, 100, 5)


def itch_cross(kind):
    return itch("Q", "Q8sIQc", 0, b"F       ", 100, 1, kind)


@pytest.mark.parametrize(
    ("feed", "imbalance", "auction", "unrelated", "ending"),
    [
        ("itto-4.0", itto_imbalance(b"R"), "reopening", itto_cross(b"P"), itto_cross(b"O")),
        ("itto-4.0", itto_imbalance(b"O"), "opening", itto("H", "Ic", 1, b"T"), itto("O", "Ic", 1, b"Y")),
        ("itto-4.0", itto_imbalance(b"P"), "price_improvement", itto("O", "Ic", 1, b"Y"), itto_cross(b"P")),
        ("options-depth-2.1", depth_imbalance(b"B"), "block", depth_cross(b"B", 8), depth_cross(b"B", 7)),
        ("options-depth-2.1", depth_imbalance(b"O"), "opening", options("H", "c", b"O"), options("H", "c", b"T")),
        ("itch-5.0", itch_imbalance(b"C"), "closing", itch_cross(b"O"), itch_cross(b"C")),
        ("itch-5.0", itch_imbalance(b"H"), "reopening", itch_cross(b"C"), itch_cross(b"H")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_auction_has_the_same_keys_on_every_feed_and_is_over_at_its_own_end(
    feed, imbalance, auction, unrelated, ending
):
    exchange = Venue(feed=FEEDS[feed])
    peer = exchange.subscribe(streams=["imbalances"])
    for message in imbalance, unrelated:
        exchange.apply(message)
    [first] = peer.of("imbalance")
    figures = {"auction": auction, "paired_size": 10, "imbalance_size": 20, "imbalance_side": "buy", "price": "1.2500"}
    assert first.items() >= (figures | {"over": False}).items()
    exchange.apply(ending)
    assert peer.of("imbalance")[1:] == [first | {"over": True, "seq": 3}]
    assert present(restored(exchange.channel.ledger.books), "imbalances")[0]["over"]
    exchange.apply(imbalance)
    assert not peer.of("imbalance")[-1]["over"]
