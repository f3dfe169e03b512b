"""Holds the tables of docs/feeds.md to the records that each message of a simulated day really gives."""

import re

import pytest

from ittod import history
from ittod.book.books import STREAMS
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.feeds.table import Action
from ittod.sim import market_day
from tests.harness import ROOT, body

PAGE = (ROOT / "docs" / "feeds.md").read_text()
SECTIONS = {
    heading.replace("`", ""): text for heading, text in re.findall(r"^### (.*?)\n(.*?)(?=^##|\Z)", PAGE, re.M | re.S)
}


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def promised_by(cell):
    """Each record's type, and a pair of the type and each word in its brackets."""
    facts = set()
    for kind, brackets in re.findall(r"`(\w+)`(?: \(([^)]*)\))?", cell):
        facts.add(kind)
        facts.update((kind, word) for word in quoted(brackets))
    return facts


def documented(label):
    """The name and the records of each message type."""
    section = SECTIONS[label]
    rows = {}
    if inherited := re.search(r"It has the messages of `([^`]+)`(?: except ([^.]*))?", section):
        rows = documented(inherited[1])
        for letter in quoted(inherited[2] or ""):
            del rows[letter]
        for new, old in re.findall(r"`(\w)`\s+in\s+place\s+of\s+`(\w)`", section):
            rows[new] = rows.pop(old)
    for letters, name, cell in re.findall(r"^\| (`.*?) \| `(\w+)` \| .* \| (.*) \|$", section, re.M):
        rows |= dict.fromkeys(quoted(letters), (name, promised_by(cell)))
    return rows


def shown_by(record, message_name):
    kind = type(record).__name__.lower()
    words = {getattr(record, key, None) for key in ("action", "cause", "kind", "event")} - {None}
    if kind == "event":
        words.discard(message_name)
    return {kind, *((kind, word) for word in words)}


def messages_of(feed):
    messages = list(market_day(feed, seed=5, instruments=4, messages=1500).messages)
    if feed.name == "itto-2.1":
        # The simulator never withdraws an opening imbalance, which this feed's event X does.
        imbalance = next(at for at, message in enumerate(messages) if message[:1] == b"I" and message[-2:-1] == b"O")
        messages.insert(imbalance + 1, b"SX")
    return messages


def observed(feed, path):
    """The records by the message's name. A long form is too rare to show them all by itself."""
    messages = messages_of(feed)
    names = [feed.by_type[chr(message[0])].name for message in messages]
    path.write_bytes(body(*messages))
    found = {name: set() for name in names}
    for record in history.open(path, feed=feed.name, date="2026-07-01").records(list(STREAMS), depth=3):
        name = names[record.seq - 1]
        found[name] |= shown_by(record, name)
    return found


def names_by_type(feed):
    return {message.type: message.name for message in feed.messages if message.action is not Action.MARKER}


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_each_message_gives_the_records_in_its_row(feed, tmp_path):
    rows = documented(feed.label)
    assert {letter: name for letter, (name, _) in rows.items()} == names_by_type(feed)
    assert dict(rows.values()) == observed(feed, tmp_path / "day.bin")


def test_the_messages_of_the_snapshot_layout():
    letters = {word for word in quoted(SECTIONS["glimpse-3.0"]) if len(word) == 1}
    assert letters == set(names_by_type(FEEDS["glimpse-3.0"]))
