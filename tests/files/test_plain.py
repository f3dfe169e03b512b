"""Plain files and what is wrapped around them, and how their feeds are told."""

import bz2
import codecs
import gzip
import lzma
from random import Random

import pytest
import zstandard

from ittod.disk.stream import ChoiceError, FileError
from ittod.entries import Gap, Marker
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.files.content import Choices
from ittod.files.reader import read
from ittod.journal import codec as journal
from tests.files.making import ITTO, Reading, day, frames, journal_of, line, pcap, pcapng, piped, plain, run_of, zeroed
from tests.harness import body

TEXT = FEEDS["itto-2.1"]
WRAPPINGS = {
    "bare": bytes,
    "gzip": gzip.compress,
    "gzip members": lambda data: gzip.compress(data[:1]) + gzip.compress(b"") + gzip.compress(data[1:]) + bytes(99),
    "zstd": zstandard.compress,
    "zstd frames": lambda data: b"P*M\x18\1\0\0\0x" + zstandard.compress(data[:77]) + zstandard.compress(data[77:]),
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": bz2.compress,
    "twice": lambda data: gzip.compress(zstandard.compress(data)),
}
CONTAINERS = {
    "prefixed": (ITTO, lambda some: body(*some)),
    "closed": (ITTO, lambda some: body(*some, b"")),
    "zeroed": (ITTO, zeroed),
    "text": (TEXT, lambda some: plain(TEXT, some)),
    "prefixed text": (TEXT, lambda some: body(*some)),
    "pcap": (ITTO, lambda some: pcap(frames(line(some)))),
    "pcapng": (ITTO, lambda some: pcapng(frames(line(some)))),
    "journal": (ITTO, lambda some: journal_of(ITTO, run_of(some, 1, 9), run_of(some, 10, len(some)))),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_in_every_wrapping_however_it_arrives(container, wrapping):
    feed, write = CONTAINERS[container]
    data = WRAPPINGS[wrapping](write(day(feed)))
    for step in (7, 1 << 18):
        reading = Reading(data, step=step)
        assert (reading.feed, reading.error, reading.remarks) == (feed, None, [])
        assert reading.numbered == list(enumerate(day(feed), 1))
        assert not any(isinstance(entry, Gap) for entry in reading.entries)


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_every_feed_is_told_from_its_messages(feed):
    some = day(feed, 3000)
    for data in [plain(feed, some), *([] if feed.text else [zeroed(some), zeroed([*some, b""])])]:
        reading = Reading(data)
        assert (reading.feed.name, reading.feed.has_books, reading.error) == (feed.name, feed.has_books, None)
        assert reading.messages == some


SAVED_TEXT = {
    "crlf": lambda text: text.replace(b"\n", b"\r\n"),
    "cr": lambda text: text.replace(b"\n", b"\r"),
    "mark": lambda text: codecs.BOM_UTF8 + text,
    "joined": lambda text: text.replace(b"\nH", b"\n" + codecs.BOM_UTF8 + b"H"),
    "utf-16": lambda text: text.decode().encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.decode().encode("utf-16-be"),
    "no last line end": lambda text: text[:-1],
    "blank lines": lambda text: b"\n" + text.replace(b"\n", b"\n  \n\n") + b" ",
    "trimmed": lambda text: b"\r\n".join(row.rstrip() for row in text.split(b"\n")),
    "padded": lambda text: text.replace(b"\n", b" \t \n"),
    "control-z": lambda text: text + b"\x1a",
}


@pytest.mark.parametrize("form", SAVED_TEXT)
def test_text_as_people_save_it(form):
    some = day(TEXT, 3000)
    some = [*some, *(row[:-1] + b" " for row in some if row[:1] in b"FI"), b"SC"]
    reading = Reading(SAVED_TEXT[form](plain(TEXT, some)))
    assert (reading.messages, reading.error) == (some, None)


def test_a_mid_day_start_is_noticed_however_the_bytes_arrive():
    feed = FEEDS["itch-4.0"]
    clock = day(feed)[0]
    for step in (1, 1000):
        assert Reading(body(clock, *day(feed)[300:]), step=step).entries[0] == Gap(1)


def test_feeds_that_tie_are_named():
    top = FEEDS["options-top-2.1"]
    quotes = [message for message in day(top) if message[:1] in b"qba"]
    for data in body(*quotes), zeroed(quotes):
        error = Reading(data).error
        assert isinstance(error, ChoiceError)
        assert "bx-top-2.2 or options-top-2.1" in str(error)
        assert Reading(data, top).messages == Reading(data, likely=top).messages == quotes


def test_tickers_settle_a_tie_between_stocks_and_options():
    adds = [message for message in day(FEEDS["itch-5.0"]) if message[:1] == b"A"]
    assert Reading(body(adds[0])).feed.name == Reading(pcap(frames(line(adds)))).feed.name == "itch-5.0"


def test_a_long_directory_is_read_past():
    feed = FEEDS["options-trade-2.1"]
    listing = next(message for message in day(feed) if message[:1] == b"m")
    assert Reading(body(*[listing] * 60_000, *day(feed))).feed is feed


@pytest.mark.parametrize(
    "piece",
    [bytes(1 << 18), b"x" * (1 << 18), b"a,b\n" * (1 << 16), body(b"q" * 36) * 5000, Random(1).randbytes(1 << 18)],
    ids=["zeros", "one line", "other text", "a tie", "noise"],
)
def test_endless_input_that_shows_no_feed_is_refused_early(piece):
    supply = iter([piece] * 100)
    with pytest.raises((FileError, ChoiceError)):
        read([piped(supply)], Choices(), None)
    assert next(supply, None)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\0\0", "holds no messages"),
        (b"\n\r\n", "holds no messages"),
        (gzip.compress(b"", mtime=0), "holds no messages"),
        (journal_of(ITTO), "holds no messages"),
        (pcap([]), "holds no Mold messages"),
        (pcap([], link=105), "link type is 105"),
        (b"PK\3\4....", "zip archive"),
        (journal.CHECKPOINT + bytes(9), "checkpoint"),
        (journal.JOURNAL + b"\x63\0\0\0H", "version 99"),
        (b"\x1f\x8b" + bytes(30), "gzip data is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_with_no_messages_says_why(data, cause):
    assert cause in str(Reading(data).error)


def test_a_marker_takes_no_number_and_a_spoilt_one_stops_nothing():
    some = day()
    for digits in b"%20d" % 50, b"%020d" % 50, b"%-20d" % 50:
        reading = Reading(body(*some[:9], b"M" + digits, some[49]))
        assert [entry.next_seq for entry in reading.entries if isinstance(entry, Marker)] == [50]
        assert reading.numbered[-1] == (50, some[49])
    spoilt = [*some[:9], b"M" + b"?" * 20, b"", *some[9:]]
    assert Reading(body(*spoilt)).messages == spoilt
