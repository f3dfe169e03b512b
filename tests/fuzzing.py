"""Feeds mangled input to every compiled parser: python -m tests.fuzzing SECONDS [FIRST_SEED]

`make fuzz` runs it with the core built under AddressSanitizer and UndefinedBehaviorSanitizer.
"""

import contextlib
import csv
import io
import itertools
import json
import struct
import sys
import time
import zlib
from functools import cache
from random import Random

from ittod.book import books as core
from ittod.book import image
from ittod.book.cursor import Cursor, Tap
from ittod.book.decoder import Decoder
from ittod.book.encoder import Encoder
from ittod.entries import Run
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.history.cells import LineCutter
from ittod.history.columns import cut_column
from ittod.history.schemas import record_columns
from ittod.history.text import csv_text
from ittod.sim import market_day
from ittod.transport import framing
from ittod.transport.arbiter import Arbiter
from ittod.transport.runs import messages
from ittod.transport.soup import BLANK_SESSION, Login, SoupClient
from tests.fuzzing_routes import fuzz_routes


def body(parts, order="big"):
    return b"".join(len(part).to_bytes(2, order) + part for part in parts)


@cache
def day_of(feed):
    return list(market_day(feed, instruments=6, messages=1500).messages)


def mangle(rng, data, chance=1.0):
    data = bytearray(data)
    while rng.random() < chance * 0.7:
        at, span = rng.randrange(len(data) + 1), rng.choice([1, 1, 2, 4, 8, 40])
        filler = rng.choice(
            [bytes(span), b"\xff" * span, b"9" * span, b" " * span, b"\x80" * span, rng.randbytes(span)]
        )
        data[at : rng.choice([at, at + span, at + span, at + span, None])] = filler[: rng.choice([0, span, span, span])]
    return bytes(data)


def read_all(encoder, cursors):
    lines = b""
    for cursor in cursors:
        data = cursor.sweep(1 << 20) + cursor.collect() + cursor.drain(1 << 20)
        lines += b"" if data.startswith(b"\xb1") else data
    encoder.books.settle()
    return lines


def fuzz_tables(rng, encoder):
    stream = rng.choice(["book", "stats", "instruments", "imbalances"])
    lines = Cursor(encoder, core.STREAMS[stream], 2).sweep(1 << 20)
    kinds = record_columns(encoder.books.feed, stream)
    batch = dict(zip(kinds, map(cut_column, kinds.values(), LineCutter(kinds).cut(lines)), strict=True))
    text = b"".join(csv_text([batch], "decimal", 2))
    names, *rows = csv.reader(io.StringIO(text.decode(), newline=""), strict=True)
    assert [len(row) for row in rows] == [len(names)] * lines.count(b"\n")
    assert {len(column) for column in batch.values()} == {len(rows)}
    with contextlib.suppress(ValueError, KeyError, TypeError):
        LineCutter(kinds).cut(mangle(rng, lines[:2000]) + b"\n")


def fuzz_books(rng):
    feed = rng.choice(list(FEEDS.values()))
    own = [each for each in CHANNEL_FEEDS if feed.name in (each.name, each.glimpse)]
    day, chance = day_of(rng.choice(own if rng.random() < 0.9 else CHANNEL_FEEDS)), rng.choice([0.02, 0.3, 1])
    day = [mangle(rng, data, chance) for data in day[:30] + day[rng.choice([30, rng.randrange(1300)]) :][:200]]
    books, decoder = core.Books(feed, rng.choice([0, 1024])), Decoder(feed)
    books.listening, encoder = 127, Encoder(books, "x")
    encoder.shared = rng.random() < 0.5
    cursors = [
        Cursor(encoder, 127, 2),
        Cursor(encoder, 127, 0, ["#1"], ["AAPL"]),
        Cursor(encoder, 49, 1, binary=(1, "x")),
    ]
    tap = books.watcher = Tap(Cursor(encoder, 127)) if rng.random() < 0.1 else None
    lines = b""
    for start in range(0, len(day), 77):
        part = day[start : start + 77]
        assert books.apply(body(part), start + 1) == len(part)
        decoded = decoder.decode(body(part), start + 1)
        assert decoded.count(b"\n") == len(part)
        lines += decoded + read_all(encoder, cursors) + (tap.take() if tap else b"")
    late = Cursor(encoder, 127)
    late.rewind_trades(rng.randrange(200))
    json.loads(b"[" + b",".join((lines + read_all(encoder, [late])).splitlines()) + b"]")
    fuzz_tables(rng, encoder)
    fuzz_routes(rng, feed, [body(day[start : start + 31]) for start in range(0, len(day), 31)])
    books.watcher, pieces = None, []
    image.save(books, pieces.append)
    with contextlib.suppress(ValueError):
        loader = image.Loader(core.Books(feed, 1024), image.describe(books), [feed])
        for piece in pieces:
            loader.load(mangle(rng, piece))
        books = loader.finish()
        books.apply(body(day), 1)
        read_all(encoder := Encoder(books, "x"), [Cursor(encoder, 127)])
    for parser in (books.apply, decoder.decode):
        with contextlib.suppress(ValueError):
            parser(mangle(rng, body(day[:5])), 1)


def whole(run):
    assert framing.walk(run.body) == (run.count, len(run.body)) and len(list(messages(run.body))) == run.count


def fuzz_mold(rng):
    little, day = rng.random() < 0.5, day_of(CHANNEL_FEEDS[0])
    arbiter, seq, now = Arbiter(2, little, 3, 5000), 1, 0
    for _ in range(20):
        datagrams = []
        for _ in range(rng.randrange(5)):
            part = [*day[seq : seq + rng.randrange(4)], *[b""] * (rng.random() < 0.1)]
            header = struct.pack("<10sIH" if little else ">10sQH", b"SESSION", seq, len(part))
            datagrams.append(mangle(rng, header + body(part, "little" if little else "big"), 0.3))
            seq = max(1, seq + len(part) + rng.choice([0, 0, 0, 0, 1, -3]))
        now += rng.choice([0.001, 1])
        expected = arbiter.next_seq
        for run in arbiter.receive(rng.randrange(2), datagrams, now) + arbiter.take(1000):
            whole(run)
            assert run.seq == expected
            expected += run.count
        arbiter.review(now)


def fuzz_soup(rng):
    text, compressed = rng.random() < 0.5, rng.random() < 0.2
    packets = [
        b"A   SESSION" + b"1".rjust(10 if text else 20),
        *(b"S" + data for data in day_of(FEEDS["itto-2.1"])[:30]),
    ]
    packets.insert(rng.randrange(30), rng.choice([b"H", b"+x", b"S", b"Z", b"SM" + b"7".rjust(20)]))
    data = b"\n".join(packets) if text else body(packets)
    data = mangle(rng, zlib.compress(mangle(rng, data)) if compressed else data)
    login = Login("U", "P", compressed)
    client = SoupClient(login, BLANK_SESSION, 1, text=text, markers=rng.choice([b"", b"M"]), timeout=1, now=0)
    step = rng.choice([3, 50, 5000])
    for at in range(0, len(data), step):
        client.received(data[at : at + step])
        for event in client.poll(0):
            if isinstance(event, Run):
                whole(event)
    lines = framing.read_lines(data)[0]
    assert framing.walk(lines)[1] == len(lines)
    framing.read_unprefixed(bytes(byte * (byte > 60) for byte in data), rng.randbytes(256))
    framing.walk(data, rng.randrange(len(data) + 3), markers=b"MG")


def run(seed):
    rng = Random(seed)
    try:
        fuzz_books(rng)
        for _ in range(5):
            fuzz_mold(rng)
            fuzz_soup(rng)
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise


def main(seconds, first=0):
    print("fuzzing", core.__file__, flush=True)
    end = time.monotonic() + seconds
    for seed in itertools.count(first):
        print(f"seed {seed}", end="\r", flush=True)  # A sanitizer's report ends the process at once.
        run(seed)
        if time.monotonic() > end:
            return print(f"\nno finding in seeds {first} to {seed}")
    return None


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
