"""The readers of files: compression, captures, their wrappers, TCP and Soup, plain files, and what uses them."""

import contextlib
import gzip

import lz4.frame
import zstandard

from ittod.entries import Run
from ittod.feeds import FEEDS
from ittod.files import arrivals, scan
from ittod.files.capture.network.dissect import Burst
from ittod.files.capture.network.fragments import Fragments
from ittod.files.capture.network.frames import single_frame
from ittod.files.capture.passed_over import PassedOver
from ittod.files.summary.clock import ExchangeClock
from ittod.files.summary.day import DaySummary
from ittod.files.symbols import SymbolFilter
from ittod.sim import Reference, take_spin
from ittod.transport.framing import walk
from tests.files.making import ITTO, A, B, Reading, day, frame, frames, line, mold, pcap, pcapng, plain, zeroed
from tests.files.wrapping import WRAPPERS, connection, erf, fragments, in_time_order, segment, soup_bytes
from tests.harness import body

LINKS = 1, 0, 101, 113, 197, 276


def frame_samples():
    inner = frame(A, mold(1, day()[:2]))
    yield from (wrap(inner) for wrap, _ in WRAPPERS.values())
    yield from fragments(inner, 64, 1)
    yield from (erf(inner, True), inner[14:], segment(A, B, 1, b"data"))


def check_frame(rng, data):
    """The frame is in a buffer of its own, so a sanitizer sees any read past its end."""
    joiner = Fragments(PassedOver())
    for link in LINKS:
        for size in len(data), rng.randrange(len(data) + 1):
            burst = Burst(0, 0)
            burst.add(single_frame(data[:size], link, 1), joiner.add)
            for flow in burst.flows.values():
                for packet in flow.mold(rng.random() < 0.3, rng.choice([0, 1]))[0]:
                    assert walk(packet.body) == (packet.end - packet.seq, len(packet.body))


def file_samples():
    some, text = day()[:25], FEEDS["itto-2.1"]
    timed = frames(line(some, A, lost=[9]) + line(some[:15], B))
    spin = soup_bytes(take_spin(Reference(ITTO, some[:14])))
    yield from (pcap(timed), pcapng(timed, ">", 9), pcapng(timed[5:], simple=True) + pcap(timed[:5]))
    yield pcap([(time, piece) for at, (time, data) in enumerate(timed[:6]) for piece in fragments(data, 96, at)])
    yield pcap(in_time_order(frames(line(some, first=12)), connection(spin, size=300)))
    yield pcap(connection(soup_bytes(some), size=200))
    yield pcap(frames(line(some[:9]) + line(day(seed=2)[:9], start=99)))
    yield from (soup_bytes(some), soup_bytes(day(text)[:25], text=True), plain(text, day(text)[:25]))
    yield from (body(*some) * 2, zeroed(day(FEEDS["itto-3.2"])[:40]), b"".join(day(FEEDS["itch-5.0"])[:25]))
    yield from (compress(body(*some)) for compress in (gzip.compress, zstandard.compress, lz4.frame.compress))


def check_file(rng, data):
    reading = Reading(data, rng.choice([None, None, ITTO]), step=rng.choice([61, 1 << 18]))
    if reading.feed is None:
        return
    summary, wanted = DaySummary(reading.feed, None, None), SymbolFilter(reading.feed, ["#1", "AAPL"])
    for entry in reading.entries:
        summary.add(entry)
        if isinstance(entry, Run):
            assert walk(entry.body) == (entry.count, len(entry.body))
            wanted.pick(entry.body, entry.seq)
    summary.facts()


def body_samples():
    return (body(*day(feed)[:12], *day(feed)[300:330]) for feed in FEEDS.values() if feed.live)


def check_body(rng, data):
    feed = rng.choice(list(FEEDS.values()))
    count, end = scan.ordinary_messages(data, 0, rng.choice([50, 1 << 18]))
    assert walk(data[:end]) == (count, end)
    scan.add_shapes({}, data)
    restored = scan.add_lengths(data, rng.randrange(len(data) + 1), rng.randbytes(256), rng.choice([0, 2]))[0]
    assert walk(restored)[1] == len(restored)
    SymbolFilter(feed, ["#1", "AAPL"]).pick(data, 1)
    with contextlib.suppress(ValueError):
        times = ExchangeClock(feed).times(data, 1)
        arrivals.Peak(1000).add(times, len(data))
    half = len(data) // 2
    arrivals.earliest(data[:half], rng.choice([9, 2**63]), data[half:], rng.choice([9, 2**63]))
