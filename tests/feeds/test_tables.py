"""The tables as a whole, and what the docs say of them."""

import re

import pytest

from ittod.book.books import COUNTERS, STREAMS, Books
from ittod.feeds import CHANNEL_FEEDS, FEEDS, find_feed
from ittod.feeds.detect import best_fits, misfit
from ittod.output.cursor import Cursor
from ittod.output.encoder import Encoder
from tests.harness import ROOT, body, records


def shapes_of(feed):
    return {(message.type, message.length): 10 for message in feed.messages}


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_a_feed_fits_only_itself_and_is_named_to_the_others(feed):
    assert len(feed.by_type) == len(feed.messages)
    assert best_fits(shapes_of(feed)) == [feed]
    assert misfit(feed, shapes_of(feed)) is None
    assert all(feed.label in misfit(other, shapes_of(feed)) for other in CHANNEL_FEEDS if other is not feed)


def test_longer_messages_are_taken_for_a_newer_revision():
    feed = FEEDS["itto-4.0"]
    assert misfit(feed, {(letter, length + 101): 10 for letter, length in shapes_of(feed)}) is None
    assert "no known feed" in misfit(feed, {(letter, 1): 1 for letter, _ in shapes_of(feed)})


def test_names_as_people_type_them():
    assert find_feed(" ITTO-4.0.1 ") is FEEDS["itto-4.0"]
    assert find_feed("bx-top-2.2", "t").label == "bx-top-2.2 group T"


def test_the_docs_list_every_feed_and_counter():
    assert all(f"| `{name}` |" in (ROOT / "docs/feeds.md").read_text() for name in FEEDS)
    assert all(f"| `{name}` |" in (ROOT / "docs/book-rules.md").read_text() for name in COUNTERS)


def test_the_feed_in_the_docs_builds_a_book():
    page = (ROOT / "docs/maintain/development.md").read_text()
    example = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], example)
    books = Books(example["TINY_1_0"])
    added = [b"A" + bytes(15) + bytes([ref]) + b"BACME    \0\0\0\x64\0\1\x86\xa0" for ref in (1, 2, 3)]
    books.apply(body(b"H" + bytes(8) + b"ACME    T", *added, b"D" + bytes(15) + b"\1"), 1)
    [book] = records(Cursor(Encoder(books, "tiny"), STREAMS["book"]).sweep(1 << 16))
    assert (book["symbol"], book["state"], book["bids"]) == ("ACME", "trading", [["10.0000", 200, 2]])
