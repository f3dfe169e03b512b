"""`ittod export`."""

import contextlib
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.inputs import ChannelName, FeedName, File, FirstSeq, Input, Snapshot, Symbols
from ittod.cli.terminal import USAGE, emit, fail

if TYPE_CHECKING:
    from ittod.book.cursor import Cursor, Tap
    from ittod.book.encoder import Encoder
    from ittod.entries import Entry
    from ittod.feeds.table import Feed

_STATES = ("book", "stats", "instruments", "imbalances")
_RECORDS = (*_STATES, "trades", "orders", "events")
_RAW = ("messages", "snapshot")
_REMEMBERED_TRADES = 1 << 24  # for breaks to find; memory is taken only as they come
_STEP = 1000  # messages between writes


def export(
    file: File,
    stream: Annotated[str, typer.Option(help=f"{', '.join(_RECORDS)}; or, as a plain file, {' or '.join(_RAW)}.")],
    out: Annotated[Path | None, typer.Option("--out", "-o", help="A name ending in .csv, .parquet or .jsonl.")] = None,
    symbols: Symbols = None,
    depth: Annotated[int, typer.Option(min=0, max=2**31, help="Levels a side in each book; 0 is all.")] = 10,
    snapshot: Snapshot = None,
    feed: FeedName = None,
    channel: ChannelName = None,
    first_seq: FirstSeq = None,
) -> None:
    """Write every record of one stream, as JSON Lines, CSV or Parquet."""
    out = None if str(out) == "-" else out
    stream, form = stream.strip().lower(), out.suffix.lower() if out else ".jsonl"
    _check(file, stream, out, form, depth, symbols, snapshot)
    source = Input(file, feed, channel, first_seq, progress=bool(out) or not os.isatty(1))
    entries = source.entries(snapshot)
    if stream in _RAW:
        pieces, form = _messages(source, entries) if stream == "messages" else _snapshot(source, entries), ""
    else:
        pieces = _records(source, entries, stream, depth, symbols or [])
    try:
        with _output(out, form, source.feed, stream, depth) as write:
            for piece in filter(None, pieces):
                write(piece)
    except OSError as error:
        fail(f"cannot write {out or 'the snapshot'}: {error.strerror or error}")
    source.finish()


def _check(
    file: str, stream: str, out: Path | None, form: str, depth: int, symbols: list[str] | None, snapshot: str | None
) -> None:
    from importlib.util import find_spec

    if stream not in _RECORDS + _RAW:
        fail(f"there is no stream {stream!r}; the streams are {', '.join(_RECORDS + _RAW)}", USAGE)
    if stream in _RAW and (symbols or snapshot or form in (".csv", ".parquet")):
        fail(f"--stream {stream} writes a plain file, so --symbol, --snapshot and tables do not apply", USAGE)
    if stream in _RAW and out is None and os.isatty(1):
        fail(f"--stream {stream} is binary; name a file with -o, or redirect it", USAGE)
    if stream in _RECORDS and form not in (".csv", ".parquet", ".jsonl", ".json", ".ndjson"):
        fail(f"cannot tell a format from the name {out}; end it in .csv, .parquet or .jsonl", USAGE)
    if form == ".csv" and stream == "book" and not 0 < depth <= 1000:
        fail("a CSV file has columns for each level, so give a --depth from 1 to 1000", USAGE)
    if form == ".parquet" and not find_spec("pyarrow"):
        fail("Parquet needs pyarrow; install ittod with the extra `parquet`", USAGE)
    for path in filter(None, (file, snapshot)):
        with contextlib.suppress(OSError):
            if out and os.path.samestat(out.stat(), os.stat(0 if path == "-" else path)):
                fail(f"{out} is a file being read; choose another name", USAGE)


@contextlib.contextmanager
def _output(out: Path | None, form: str, feed: "Feed", stream: str, depth: int) -> Iterator[Callable[[bytes], object]]:
    if out is None:
        yield emit
        return
    from ittod.files.tables import CsvTable, ParquetTable, columns_of

    with out.open("wb") as file:
        if form == ".csv":
            yield CsvTable(file, columns_of(feed, stream), depth).write
        elif form == ".parquet":
            with contextlib.closing(ParquetTable(file, columns_of(feed, stream))) as table:
                yield table.write
        else:
            yield file.write


def _records(source: Input, entries: "Iterator[Entry]", stream: str, depth: int, symbols: list[str]) -> Iterator[bytes]:
    from ittod.book.books import STREAMS
    from ittod.book.cursor import Cursor, Tap
    from ittod.book.encoder import Encoder
    from ittod.entries import Run
    from ittod.transport.runs import pieces

    def follow(told_seq: int) -> "tuple[Encoder, Cursor, Tap | None]":
        encoder = Encoder(ledger.books, source.channel)
        encoder.follows_faults = True
        cursor = Cursor(encoder, STREAMS[stream], depth, symbols, symbols)
        cursor.told_seq = told_seq
        ledger.books.listening = STREAMS[stream] | STREAMS["instruments"]
        ledger.books.watcher = tap = Tap(cursor) if stream in _STATES else None
        return encoder, cursor, tap

    ledger = source.ledger(_REMEMBERED_TRADES if stream in ("trades", "stats") else 0)
    encoder, cursor, tap = follow(0)
    yield cursor.sweep(1)
    for entry in entries:
        session = ledger.session
        for step in pieces(entry, _STEP) if isinstance(entry, Run) else (entry,):
            encoder.judge(ledger.doubt is not None, not ledger.missing)
            ledger.apply(step)
            yield tap.take() if tap else cursor.collect()
            encoder.books.settle()
        if ledger.books is not encoder.books:
            encoder.books.watcher = None
            if stream == "orders" and encoder.books.instruments:
                yield json.dumps({"type": "reset", "channel": source.channel}, separators=(",", ":")).encode() + b"\n"
            encoder, cursor, tap = follow(max(cursor.told_seq, encoder.books.seq) if session == ledger.session else 0)
            encoder.judge(ledger.doubt is not None, not ledger.missing)
            while cursor.sweeping:
                yield cursor.sweep(1 << 18)
    source.judge(ledger)
    if stream == "book" and not ledger.carries_books():
        source.warn("it holds trades and no books; try --stream trades")


def _messages(source: Input, entries: "Iterator[Entry]") -> Iterator[bytes]:
    from ittod.files.join import plain_day

    return (run.body for run in source.guarded(plain_day(entries, source)))


def _snapshot(source: Input, entries: "Iterator[Entry]") -> Iterator[bytes]:
    from ittod.entries import SpinData, SpinEnd, SpinStart

    with tempfile.TemporaryFile() as spin:  # Only at its end is a spin known to be whole.
        for entry in entries:
            if isinstance(entry, SpinStart):
                spin.truncate(spin.seek(0))
            elif isinstance(entry, SpinData):
                spin.write(entry.body)
            elif isinstance(entry, SpinEnd):
                spin.write(b"\0\x15M%20d" % entry.next_seq)
                spin.seek(0)
                yield from iter(lambda: spin.read(1 << 20), b"")
                return
    source.fail("it holds no snapshot; only a journal can")
