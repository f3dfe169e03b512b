"""Zeros and garbage in the middle of a file, sister feeds, and formats that are not read."""

import bisect
import gzip
import io
import struct
import tarfile
from random import Random

import pytest

from ittod.entries import Tainted
from ittod.feeds import FEEDS
from tests.files.making import ITTO, Reading, command, day, frames, line, mold, pcap, pcapng, plain, saved, zeroed
from tests.files.test_damage import one_to_a_packet
from tests.files.wrapping import erf, soup_bytes
from tests.harness import body

ITCH, TEXT = FEEDS["itch-5.0"], FEEDS["itto-2.1"]
KINDS = {
    "prefixed": (ITCH, lambda some: body(*some)),
    "zeroed": (ITCH, zeroed),
    "no lengths": (ITCH, b"".join),
    "text": (TEXT, lambda some: plain(TEXT, some)),
    "pcap": (ITCH, lambda some: pcap(one_to_a_packet(some))),
    "pcapng": (ITCH, lambda some: pcapng(one_to_a_packet(some))),
    "soup": (ITCH, soup_bytes),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("hole", [512, None], ids=["hole", "tail"])
def test_zeros_from_any_byte_on_give_no_wrong_message(kind, hole):
    feed, write = KINDS[kind]
    some = day(feed)[:70]
    data, ends = write(some), [len(write(some[:count])) for count in range(1, 41)]
    for start in range(ends[35], ends[39], 3):
        reading = Reading(data[:start] + bytes(hole or 2000) + (data[start + hole :] if hole else b""), feed)
        assert "byte" in str(reading.error), start
        assert reading.messages == some[: len(reading.messages)], start
        assert len(reading.messages) >= bisect.bisect_right(ends, start) - 1, start


@pytest.mark.parametrize("kind", ["prefixed", "zeroed", "no lengths", "pcap", "pcapng"])
@pytest.mark.parametrize("spoil", ["overwritten", "removed", "joined after a cut"])
def test_books_are_never_fresh_past_garbage(kind, spoil):
    feed, write = KINDS[kind]
    rng, some = Random(kind + spoil), day(feed)[:200]
    data = write(some)
    for _ in range(15):
        at = rng.randrange(len(data) // 3, len(data) // 2)
        rest = {"overwritten": rng.randbytes(400) + data[at + 400 :], "removed": data[at + 401 :]}.get(spoil, data)
        reading = Reading(data[:at] + rest, feed)
        if reading.error is None:  # The cut happened to leave the framing whole, and no reader could see it.
            continue
        fresh = next((index for index, entry in enumerate(reading.entries) if isinstance(entry, Tainted)), None)
        count = sum(getattr(entry, "count", 0) for entry in reading.entries[:fresh])
        assert reading.messages[:count] == some[:count]
        break
    else:
        pytest.fail("no damage was noticed")


def test_a_false_length_that_lands_on_a_later_message_is_damage(tmp_path):
    some = day()
    swallowing = b"\x8c" + body(*some[300:310])
    result = command("book", saved(tmp_path, body(*some[:300], swallowing, *some[310:])), "--json")
    assert result.status == 1 and "stops making sense" in result.err


def test_a_wrong_checksum_leaves_the_books_stale(tmp_path):
    data = bytearray(gzip.compress(body(*day(ITCH)) * 70, 1))
    data[-6] ^= 1
    result = command("book", saved(tmp_path, data), "--json")
    assert (result.status, {book["stale"] for book in result.records}) == (1, {True})


@pytest.mark.parametrize(("every", "stale"), [(5, True), (200, False)])
@pytest.mark.parametrize("start", [0, 300])
def test_skipped_types_are_named_and_many_make_the_books_stale(tmp_path, every, stale, start):
    some = [[data, *[b"v" + bytes(20)] * (at > start and at % every == 0)] for at, data in enumerate(day(ITTO, 12_000))]
    path = saved(tmp_path, body(*(data for group in some for data in group)))
    result = command("book", path, "--json")
    assert {book["stale"] for book in result.records} == {stale}
    assert "types that itto-4.0 does not have ('v')" in result.err


def tar(data):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        member = tarfile.TarInfo("day")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


SOME = day(ITCH)[:30]
FOREIGN = {
    "tar archive": gzip.compress(tar(body(*SOME))),
    "7-Zip": b"7z\xbc\xaf\x27\x1c" + bytes(40),
    "ERF": b"".join(erf(data) for _, data in frames(line(SOME))),
    "snoop": b"snoop\0\0\0" + bytes(40),
    "ITCH 3.0": b"T25200\r\nM  0\r\nSO\r\nA        1B   100ZAAA      100000\r\n",
    "ITCH 3.1": b"T25200\nM  0\nSO\nA           1B   100ZAAA      100000\n",
    "ITCH 2.0": b"25200000SS\n25200001A        1B   100ZAAA      100000Y\n",
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n",
    "web page": b"\n<!DOCTYPE html><title>404</title>",
    "CSV": b"\xef\xbb\xbftime,symbol,price\r\n1,A,2\r\n",
    "JSON": b'{"type":"book"}\n',
    "Parquet": b"PAR1" + bytes(40),
    "hex dump": body(*SOME).hex().encode(),
    "MoldUDP64 packets": b"".join(mold(seq, [data]) for seq, data in enumerate(SOME, 1)),
    "little-endian lengths": b"".join(struct.pack("<H", len(data)) + data for data in SOME),
    "four-byte lengths": b"".join(struct.pack(">I", len(data)) + data for data in SOME),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_format_that_is_not_read_is_refused_by_its_name(name):
    assert name in str(Reading(FOREIGN[name]).error)
