"""Any messages into the rows of tables, and any lines of JSON into cells."""

import contextlib
import csv
import io

from ittod.book.books import STREAMS, Books
from ittod.dates import DAY
from ittod.feeds import CHANNEL_FEEDS
from ittod.files.night import past_midnight
from ittod.history.export.printing import with_last_key
from ittod.history.export.text import csv_text
from ittod.history.sessions import SessionFacts
from ittod.history.tables.cells import LineCutter
from ittod.history.tables.columns import cut_column, padded_text
from ittod.history.tables.contracts import terms_of
from ittod.history.tables.schemas import later_columns, record_columns
from ittod.history.watchers.events import Events
from ittod.history.watchers.lobster_events import LobsterEvents
from ittod.history.watchers.quotes import QuoteChanges, QuoteSamples, TopChanges
from ittod.output.cursor import Cursor
from ittod.output.encoder import Encoder
from tests.fuzzing.inputs import body, day_of, joined, split

_STATES = "book", "stats", "instruments", "imbalances"
_FILLS = 128


def _lines_of(books, stream):
    return Cursor(Encoder(books, "x"), STREAMS[stream], 2).sweep(1 << 20)


def _assert_csv_has_a_row_for_each_record(books, stream):
    lines, kinds = _lines_of(books, stream), record_columns(books.feed, stream) | later_columns(books.feed, stream)
    batch = dict(zip(kinds, map(cut_column, kinds.values(), LineCutter(kinds).cut(lines)), strict=True))
    text = b"".join(csv_text([batch], "decimal", 2))
    names, *rows = csv.reader(io.StringIO(text.decode(), newline=""), strict=True)
    assert [len(row) for row in rows] == [len(names)] * lines.count(b"\n")
    assert {len(column) for column in batch.values()} == {len(rows)}
    session = SessionFacts()
    session.follow(books)
    assert len(terms_of(padded_text(batch["symbol"]), session)) == len(rows)
    assert with_last_key(lines, b',"date":null') == lines.replace(b"}\n", b',"date":null}\n')


def check_rows(rng, data):
    feed, messages = split(data)
    books = Books(feed, 1024)
    books.apply(body(messages[:40]), 1)
    kind = rng.choice([Events, LobsterEvents, QuoteChanges, QuoteSamples, TopChanges])
    option = STREAMS["orders"] | STREAMS["trades"] | _FILLS if kind is Events else rng.choice([1, 3])
    watcher = books.watcher = kind(books, rng.choice([[], ["AAPL"]]), False, option)
    if kind is Events:
        watcher.write_sides(1, rng.random() < 0.5)
    elif kind is QuoteChanges:
        watcher.write_all(True)
    books.apply(past_midnight(body(messages[40:]), feed, rng.choice([0, DAY - 1])), 41)
    if kind is QuoteSamples:
        watcher.sample(books.ts)
    assert watcher.held_bytes == len(watcher.take())
    books.watcher = None
    _assert_csv_has_a_row_for_each_record(books, rng.choice(_STATES))


def lines():
    for feed in CHANNEL_FEEDS:
        books = Books(feed)
        books.apply(body(day_of(feed)), 1)
        yield joined(feed, [b"".join(_lines_of(books, stream).splitlines(keepends=True)[:2]) for stream in _STATES])


def check_cells(rng, data):
    feed, parts = split(data)
    for stream, text in zip(_STATES, parts, strict=False):
        with contextlib.suppress(ValueError, KeyError, TypeError):
            LineCutter(record_columns(feed, stream)).cut(text)
