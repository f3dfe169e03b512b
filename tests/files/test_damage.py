"""A small file of each kind, cut at every byte or spoilt at random."""

import bisect
import gzip
import re
import zlib
from random import Random

import pytest
import zstandard

from ittod.disk.stream import FileError
from ittod.entries import Session
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from tests.files.making import (
    ITTO,
    A,
    Reading,
    command,
    day,
    frames,
    journal_of,
    mold,
    pcap,
    pcapng,
    plain,
    run_of,
    saved,
    zeroed,
)
from tests.harness import body

TEXT = FEEDS["itto-2.1"]


def one_to_a_packet(some):
    return frames([(seq / 1000, A, mold(seq, [message])) for seq, message in enumerate(some, 1)])


def one_to_a_record(some):
    return journal_of(ITTO, Session("DAY1"), *(run_of(some, seq, seq) for seq in range(1, len(some) + 1)))


KINDS = {
    "prefixed": (ITTO, lambda some: body(*some)),
    "zeroed": (ITTO, zeroed),
    "zeroed blocks": (FEEDS["itto-3.2"], zeroed),
    "text": (TEXT, lambda some: plain(TEXT, some)),
    "pcap": (ITTO, lambda some: pcap(one_to_a_packet(some))),
    "pcapng": (ITTO, lambda some: pcapng(one_to_a_packet(some))),
    "journal": (ITTO, one_to_a_record),
}


def few(feed):
    return [*day(feed)[:4], *day(feed)[300:306], *[message for message in day(feed, 3000) if message[:1] == b"Z"][:1]]


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_gives_every_whole_message_and_then_the_offset(kind):
    feed, write = KINDS[kind]
    some = few(feed)
    data, ends = write(some), [len(write(some[:count])) for count in range(1, len(some) + 1)]
    for size in range(1, len(data) + 1):
        reading = Reading(data[:size], feed)
        count = bisect.bisect_right(ends, size + feed.text)  # A line is whole without its end.
        assert reading.messages == some[:count], size
        closed = "zeroed" in kind and size - 2 in ends  # That is a closing zero length.
        if size in ends or (feed.text and size + 1 in ends) or closed:
            assert reading.error is None, size
        else:
            assert isinstance(reading.error, FileError), size
            offset = int(re.search(r"byte (\d+)", str(reading.error))[1])
            assert offset == ends[count - 1] if count else offset <= size


@pytest.mark.parametrize("feed", [feed for feed in CHANNEL_FEEDS if not feed.text], ids=lambda feed: feed.label)
def test_a_cut_never_leads_to_a_wrong_feed_or_message(feed):
    some = day(feed)[:3]
    for data in body(*some), zeroed(some):
        for size in range(1, len(data)):
            reading = Reading(data[:size])
            assert reading.messages == some[: len(reading.messages)], size
            assert reading.error or reading.feed.name == feed.name


@pytest.mark.parametrize("kind", ["prefixed", "text", "pcap"])
def test_a_cut_in_compressed_data(kind):
    feed, write = KINDS[kind]
    data = write(few(feed))
    packed = gzip.compress(data)
    for size in range(2, len(packed)):
        reading = Reading(packed[:size], feed)
        assert reading.messages == Reading(zlib.decompressobj(31).decompress(packed[:size]), feed).messages, size
        assert f"compressed byte {size}" in str(reading.error)
    first = zstandard.compress(data[:200])
    packed = first + zstandard.compress(data[200:])
    for size in set(range(4, len(packed))) - {len(first)}:
        reading = Reading(packed[:size], feed)
        assert reading.messages == Reading(data[: 200 * (size > len(first))], feed).messages, size
        assert f"compressed byte {size}" in str(reading.error)


@pytest.mark.parametrize("kind", KINDS)
def test_spoilt_bytes_never_give_a_traceback(kind, tmp_path):
    feed, write = KINDS[kind]
    rng, data = Random(kind), write(day(feed)[:40])
    uses = ["decode"], ["book"], ["export", "--stream", "orders", "-o", tmp_path / "out.csv"]
    for _ in range(40):
        spoilt = bytearray(data)
        for _ in range(3):
            spoilt[rng.randrange(rng.choice([120, len(data)]))] = rng.choice([0, 255, rng.randrange(256)])
        result = command(*rng.choice(uses), saved(tmp_path, spoilt))
        assert result.status == 0 or "error: " in result.err
