"""Any messages, and any checkpoint, into the books and out as records."""

import contextlib
import json
from collections import Counter

from ittod.book.books import STREAMS, Books
from ittod.feeds import CHANNEL_FEEDS
from ittod.feeds.table import Action
from ittod.journal import image
from ittod.output.cursor import Cursor, Tap
from ittod.output.decoder import Decoder
from ittod.output.encoder import Encoder
from tests.fuzzing.inputs import batches, body, day_of, joined, split

EVERY_STREAM = 127
BINARY_STREAMS = STREAMS["book"] | STREAMS["trades"] | STREAMS["orders"]


def days():
    """Each feed's opening, alone and followed by each later stretch of its day."""
    for feed in CHANNEL_FEEDS:
        day = day_of(feed)
        yield joined(feed, day[:160])
        for start in range(160, len(day), 110):
            yield joined(feed, day[:50] + day[start : start + 110])


def parsed(lines):
    return json.loads(b"[" + b",".join(lines.splitlines()) + b"]")


def _read_all(encoder, cursors):
    lines = b""
    for cursor in cursors:
        data = cursor.sweep(1 << 20) + cursor.collect() + cursor.drain(1 << 20)
        lines += b"" if data.startswith(b"\xb1") else data
    encoder.books.settle()
    return lines


def _assert_levels_are_the_sides(books):
    sizes, counts = Counter(), Counter()
    for record in parsed(Cursor(Encoder(books, "x"), STREAMS["book"] | STREAMS["orders"]).sweep(1 << 24)):
        if record["type"] == "order":
            place = record["symbol"], record["side"], record["price"]
            sizes[place] -= record["size"]
            counts[place] -= record["size"] > 0
            continue
        for side, levels in ("buy", record["bids"]), ("sell", record["asks"]):
            prices = [int(price.replace(".", "")) for price, _, _ in levels]
            assert prices == sorted(set(prices), reverse=side == "buy")
            for price, size, count in levels:
                sizes[record["symbol"], side, price] += size
                counts[record["symbol"], side, price] += count
    assert not any(sizes.values()) and not any(counts.values())


def _saved(books):
    pieces = []
    image.save(books, pieces.append)
    return b"".join(pieces)


def _loaded(feed, summary, piece):
    loader = image.Loader(Books(feed, 1024), summary, [feed])
    loader.load(piece)
    return loader.finish()


def check_books(rng, data):
    feed, messages = split(data)
    books, decoder = Books(feed, rng.choice([0, 1024])), Decoder(feed)
    if rng.random() < 0.2:
        books.load(body(messages[:60]))
        messages = messages[60:]
    books.listening = EVERY_STREAM
    encoder = Encoder(books, "x")
    encoder.shared = rng.random() < 0.5
    cursors = [
        Cursor(encoder, EVERY_STREAM, 2),
        Cursor(encoder, EVERY_STREAM, 0, ["#1"], ["AAPL"]),
        Cursor(encoder, BINARY_STREAMS, 1, binary=(1, "x")),
    ]
    tap = books.watcher = Tap(Cursor(encoder, EVERY_STREAM)) if rng.random() < 0.1 else None
    for part in batches(messages, rng.choice([7, 77, 1000])):
        decoded = decoder.decode(body(part), books.seq + 1)
        assert len(parsed(decoded)) == books.apply(body(part), books.seq + 1) == len(part)
        parsed(_read_all(encoder, cursors) + (tap.take() if tap else b""))
    books.watcher = None
    late = Cursor(encoder, EVERY_STREAM)
    late.rewind_trades(rng.randrange(200))
    parsed(_read_all(encoder, [late]))
    if Action.ADD in feed.actions:
        _assert_levels_are_the_sides(books)
    assert _loaded(feed, image.describe(books), _saved(books)).sides == books.sides
    for parser in books.apply, decoder.decode:
        with contextlib.suppress(ValueError):
            parser(data, 1)


def check_passing_over(rng, data):
    """Books that are passed over, and now and then taken up, must end as those that never were."""
    feed, messages = split(data)
    watched, passed = Books(feed, 1024), Books(feed, 1024)
    for part in batches(messages, rng.choice([7, 77, 1000])):
        passed.pass_over_all()
        for books in watched, passed:
            books.apply(body(part), books.seq + 1)
        if rng.random() < 0.2:
            passed.take_up_all()
    passed.take_up_all()
    assert _all_of(passed) == _all_of(watched)


def _all_of(books):
    cursor = Cursor(Encoder(books, "x"), EVERY_STREAM)
    cursor.rewind_trades(0)
    return cursor.sweep(1 << 24), books.counters(), books.first_fault, books.seq, books.ts, books.sides


def _books_of(feed):
    books = Books(feed, 1024)
    if feed in CHANNEL_FEEDS:
        books.apply(body(day_of(feed)[:150]), 1)
    return books


def checkpoints():
    return [joined(feed, [_saved(_books_of(feed))]) for feed in CHANNEL_FEEDS]


def check_checkpoint(rng, data):
    feed, _ = split(data)
    try:
        books = _loaded(feed, image.describe(_books_of(feed)), data[1:])
    except ValueError:
        return
    books.apply(body(day_of(feed if feed in CHANNEL_FEEDS else CHANNEL_FEEDS[0])[150:250]), 151)
    encoder = Encoder(books, "x")
    cursors = [Cursor(encoder, EVERY_STREAM), Cursor(encoder, BINARY_STREAMS, 1, binary=(1, "x"))]
    cursors[0].rewind_trades(0)
    _read_all(encoder, cursors)
