"""A message that cannot have changed a book never makes the books stale, and one that can always does."""

import json

import pytest

from ittod.entries import Run
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.output.decoder import Decoder
from tests.book.reading import Follower, after_snapshot, present, restored
from tests.harness import body
from tests.plain_book import directory, message

# By the specifications: clocks, notices, imbalances, breaks, markers, and trades that name no resting side.
HARMLESS = {
    "itto-4.0": "SPQBIM",
    "itto-3.2": "TSPQBIM",
    "itto-2.1": "TMSPQBI",
    "itch-4.0": "TLPQBIGM",
    "itch-4.1": "TLPQBIYNGM",
    "itch-5.0": "SLPQBIYNVWKJOGM",
    "options-depth-2.1": "SqOM",
    "options-top-2.1": "SM",
    "options-trade-2.1": "SRXM",
    "bx-top-2.2": "STXM",
}
each_feed = pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)


def doubt_after(feed, *messages):
    ledger = after_snapshot(feed)
    for seq, data in enumerate(messages, 100):
        ledger.apply(Run(seq, 1, body(data)))
    return ledger.doubt


@each_feed
def test_a_short_message_is_a_fault_only_if_it_can_change_a_book(feed):
    harmless = {letter for letter in feed.by_type if not doubt_after(feed, letter.encode())}
    assert harmless == set(HARMLESS[feed.name]) & set(feed.by_type)


@each_feed
def test_one_unknown_type_just_after_a_snapshot_is_not_the_wrong_feed(feed):
    """Not even if some other feed has just such a message."""
    others = {(each.type, each.length) for other in CHANNEL_FEEDS for each in other.messages} | {("~", 30)}
    for letter, length in others:
        if letter not in feed.by_type:
            assert doubt_after(feed, letter.encode().ljust(length, b"1")) is None, letter


def test_a_new_type_can_come_in_numbers_but_a_stream_of_strangers_is_the_wrong_feed():
    itto = FEEDS["itto-4.0"]
    assert doubt_after(itto, *[b"~new"] * 500) is None
    assert doubt_after(itto, b"~", b"!", b"@").kind == "wrong_feed"
    assert doubt_after(itto, *[b"~new"] * 2000).kind == "wrong_feed"


def test_a_trade_that_cannot_be_read_leaves_the_statistics_incomplete():
    follower = Follower("stats")
    trade = message("P", b"B", 1, 0, 1, 100, 1)
    assert [each["complete"] for each in follower.apply(directory(1), trade)] == [True]
    assert [each["complete"] for each in follower.apply(trade[:-1], trade)] == [False]
    assert follower.books.counters()["malformed_notice"] == 1


def test_an_imbalance_in_its_older_form_is_read():
    old = bytes.fromhex("49 00000000 00000001 4f 00000002 42 00000001 00002710 00000003")
    feed = FEEDS["itto-3.2"]
    follower = Follower("imbalances", feed=feed)
    follower.apply(old + b"C\0\0\0")
    [told] = follower.apply(old)
    decoded = json.loads(Decoder(feed).decode(body(old), 1))

    assert len(old) == 27
    for record in told, decoded, *present(restored(follower.books), "imbalances"):
        assert (record["paired_contracts"], record["imbalance_price"], record["imbalance_volume"]) == (2, "1.0000", 3)
        assert not record.get("customer_firm_indicator")
    assert (follower.books.faults, follower.books.misfit_types) == (0, 0)
