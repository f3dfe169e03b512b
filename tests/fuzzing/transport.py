"""Any datagrams and any TCP stream, into whole runs of messages."""

import contextlib
import struct
import zlib

from ittod.entries import Run
from ittod.feeds import FEEDS
from ittod.journal import receipts
from ittod.transport import framing
from ittod.transport.fingerprints import Fingerprints
from ittod.transport.merger import Merger
from ittod.transport.runs import messages, run_of
from ittod.transport.soup import BLANK_SESSION, Login, SoupClient
from tests.fuzzing.inputs import SEPARATOR, batches, body, day_of

_TEXT, _COMPRESSED = 1, 2  # bits of an input's first byte


def _assert_whole(data, count):
    assert framing.walk(data) == (count, len(data))
    assert len(list(messages(data))) == count


def mold_samples():
    """MoldUDP64, and the little-endian MoldUDP of the text feed."""
    for flags, header, order in (0, ">10sQH", "big"), (_TEXT, "<10sIH", "little"):
        seq, datagrams = 1, []
        for part in [*batches(day_of(FEEDS["itto-4.0"])[:15], 3), [], [b""]]:
            datagrams.append(struct.pack(header, b"SESSION", seq, len(part)) + body(part, order))
            seq += len(part)
        yield bytes([flags]) + SEPARATOR.join(datagrams)


def _assert_merged_in_order(packets, merger):
    next_seq = 1
    for packet in packets:
        merger.announce(packet.seq, packet.end, next_seq)
        run = merger.add(run_of(packet), next_seq) if packet.body else None
        while run := run or merger.take(next_seq):
            _assert_whole(run.body, run.count)
            assert run.seq == next_seq
            next_seq += run.count
            run = None
        merger.tidy(next_seq, 0)


def check_mold(rng, data):
    datagrams = data[1:].split(SEPARATOR)
    times = rng.randbytes(8 * len(datagrams) * rng.randrange(2))
    packets, malformed = framing.read_mold(datagrams, int.from_bytes(data[:1]) & _TEXT, times)
    assert malformed + sum(packet.datagrams for packet in packets) == len(datagrams)
    for packet in packets:
        _assert_whole(packet.body, packet.end - packet.seq)
        assert len(framing.cut_times(packet.times, packet.seq + 1, packet.end)) <= len(packet.times)
    _assert_merged_in_order(packets, Merger(rng.choice([200, 5000])))
    fingerprints = Fingerprints()
    for packet in packets:
        fingerprints.forget(packet.seq, packet.end)
        fingerprints.record(packet.seq, packet.body)
        assert fingerprints.compare(packet.seq, packet.body)[1] == 0
    fingerprints.compare(1, data)


def soup_samples():
    sequenced = [b"S" + data for data in day_of(FEEDS["itto-2.1"])[:10]]
    for flags in range(4):
        for other in b"H", b"+x", b"S", b"Z", b"SM" + b"7".rjust(20):
            packets = [b"A   SESSION" + b"1".rjust(10 if flags & _TEXT else 20), *sequenced, other, *sequenced]
            data = b"\n".join(packets) if flags & _TEXT else body(packets)
            yield bytes([flags]) + (zlib.compress(data) if flags & _COMPRESSED else data)


def check_soup(rng, data):
    flags = int.from_bytes(data[:1])
    login, markers = Login("U", "P", bool(flags & _COMPRESSED)), rng.choice([b"", b"M"])
    client = SoupClient(login, BLANK_SESSION, 1, text=bool(flags & _TEXT), markers=markers, timeout=1, now=0)
    for piece in batches(data[1:], rng.choice([3, 50, 5000])):
        client.received(piece)
        for event in client.poll(0):
            if isinstance(event, Run):
                _assert_whole(event.body, event.count)


def framing_samples():
    yield body([*day_of(FEEDS["itto-4.0"])[:10], b"M" + b"7".rjust(20)])
    yield b"".join(b"\0\0" + data for data in day_of(FEEDS["itto-4.0"])[:10])
    yield b"\r\n".join(day_of(FEEDS["itto-2.1"])[:10])
    yield receipts.pack(struct.pack("<6Q", 1, 10**18, 4, 10**18 + 5000, 9, 10**18 + 4000))


def check_framing(rng, data):
    lines = framing.read_lines(data)[0]
    assert framing.walk(lines)[1] == len(lines)
    framing.walk(data, rng.randrange(len(data) + 3), markers=b"MG")
    with contextlib.suppress(ValueError):
        receipts.unpack(data)
