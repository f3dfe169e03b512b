"""However a day is wrapped, split, compressed and reordered, its books are the same."""

import bz2
import gzip
import lzma
import os
from itertools import pairwise
from random import Random

import lz4.frame
import pytest
import zstandard

from ittod.feeds import CHANNEL_FEEDS
from ittod.sim import Reference, glimpse_layouts, take_spin
from tests.files.making import CLIENT, A, B, command, day, frames, line, mold, pcap, pcapng, plain, saved, zeroed
from tests.files.wrapping import GLIMPSE_SERVER, WRAPPERS, connection, fragments, in_time_order, soup_bytes

FEEDS = [feed for feed in CHANNEL_FEEDS if feed.has_books]


def long_zstd(data):
    settings = zstandard.ZstdCompressionParameters(window_log=31, write_checksum=True, hash_log=10, chain_log=10)
    packer = zstandard.ZstdCompressor(compression_params=settings).compressobj()
    return packer.compress(data) + packer.flush()


CODECS = [
    bytes,
    bytes,
    gzip.compress,
    zstandard.compress,
    long_zstd,
    lz4.frame.compress,
    lambda data: bz2.compress(data, 1),
    lambda data: lzma.compress(data, preset=0),
]


def cut_up(rng, items):
    cuts = sorted(rng.sample(range(1, len(items)), min(rng.randrange(4), len(items) - 1)))
    return [items[start:end] for start, end in pairwise([0, *cuts, len(items)])]


def traffic(rng, feed, some):
    """Lists of timed frames, one for each place where they might have been captured."""
    pace = rng.choice([0.0001, 0.002, 0.1])
    ways = ["lines", "soup", "replay"] + ["spin"] * bool(glimpse_layouts(feed))
    way = rng.choice(ways)
    tcp = {"size": rng.choice([100, 1400]), "origin": rng.choice([5, 2**32 - 999]), "whole": rng.random() < 0.7}
    if way == "soup":
        return [connection(soup_bytes(some, text=feed.text), **tcp)]
    first = 1 if way == "lines" else rng.randrange(150, 250)
    a, b, both = (range(start, start + 9) for start in rng.sample(range(300, 550, 20), 3))
    options = {"first": first, "pace": pace, "little": feed.text}
    answer = (both.stop * pace + 0.01, CLIENT, mold(both.start, some[both.start - 1 : both.stop - 1], little=feed.text))
    taps = [
        frames([*line(some, A, lost=[*a, *both], **options), answer]),
        frames(line(some, B, lost=[*b, *both], start=rng.uniform(-0.1, 0.1), **options)),
    ]
    marker = first + rng.randrange(30)
    if way == "replay":
        taps.append(connection(soup_bytes(some[: marker - 1], text=feed.text), start=marker * pace, **tcp))
    if way == "spin":
        spin = take_spin(Reference(feed, some[: marker - 1]), rng.choice(glimpse_layouts(feed)))
        taps.append(connection(soup_bytes(spin, session=b"SPIN"), GLIMPSE_SERVER, start=marker * pace, **tcp))
    return taps


def as_captured(rng, timed, identifications):
    for name in rng.choices([*WRAPPERS, *["fragments"] * 6, "repeats"], k=rng.randrange(4)):
        if name == "fragments":
            size = rng.choice([64, 200])
            timed = [(time, piece) for time, data in timed for piece in fragments(data, size, next(identifications))]
        elif name == "repeats":
            timed = timed + rng.sample(timed, len(timed) // 5)
        else:
            timed = [(time, WRAPPERS[name][0](data)) for time, data in timed]
    jitter = rng.choice([0, 0.0005])
    return in_time_order([(time + rng.random() * jitter, data) for time, data in timed])


def capture_files(rng, feed, some):
    identifications = iter(range(10**9))
    taps = [as_captured(rng, timed, identifications) for timed in traffic(rng, feed, some)]
    if rng.random() < 0.5:
        taps = [in_time_order(*taps)]
    parts = [part for timed in taps for part in cut_up(rng, timed)]
    return [rng.choice([pcap, pcapng])(part, rng.choice("<>"), rng.choice([6, 9])) for part in parts]


@pytest.mark.parametrize("seed", range(int(os.environ.get("ITTOD_FILE_SEEDS", 80))))
def test_the_books_do_not_depend_on_the_form(tmp_path, request, seed):
    if seed % 2:
        request.getfixturevalue("small_sample")
    rng = Random(seed)
    feed = rng.choice(FEEDS)
    some = day(feed)
    is_capture = rng.random() < 0.8
    if is_capture:
        files = capture_files(rng, feed, some)
    else:
        write = rng.choice([lambda part: plain(feed, part), *([] if feed.text else [zeroed, b"".join])])
        files = [write(part) for part in cut_up(rng, some)]
    way = rng.choice(["named", "directory", "joined"])
    codec = rng.choice(CODECS)  # Plain bytes do not show where they end, so joined plain pieces share a codec.
    files = [(rng.choice(CODECS) if is_capture or way != "joined" else codec)(data) for data in files]
    if is_capture:
        rng.shuffle(files)
    if way == "joined":
        files = [rng.choice(CODECS)(b"".join(files))]
    paths = [saved(tmp_path, data, f"part{number}") for number, data in enumerate(files)]
    result = command("book", *([tmp_path] if way == "directory" else paths), "--json")
    assert result.has_books(feed, some), result.err
