"""`ittod export`."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer

from ittod.cli.inputs import ChannelName, Date, FeedName, Files, FirstSeq, Market, Snapshot, Symbols, reading
from ittod.cli.terminal import USAGE, emit, fail

if TYPE_CHECKING:
    from ittod.files.recording import Recording
    from ittod.history.query import Query

_PLAIN_STREAMS = ("messages", "snapshot")
_FORMATS = ("jsonl", "csv", "parquet", "dbn", "lobster")
_ENDINGS = {
    ".jsonl": "jsonl",
    ".json": "jsonl",
    ".ndjson": "jsonl",
    ".csv": "csv",
    ".parquet": "parquet",
    ".dbn": "dbn",
}
_STREAM_HELP = (
    "bbo, depth, bars, book, stats, instruments, imbalances, trades, orders, events; "
    "or, as a plain file, messages or snapshot."
)
_OUT_HELP = "A name ending in .csv, .jsonl, .parquet or .dbn, perhaps with .gz, .zst, .xz or .bz2; or a directory."


def _text_option(*names: str, text: str) -> Any:
    return typer.Option(*names, help=text, show_default=False)


def export(
    files: Files,
    stream: Annotated[str | None, _text_option(text=_STREAM_HELP)] = None,
    out: Annotated[Path | None, _text_option("--out", "-o", text=_OUT_HELP)] = None,
    form: Annotated[str | None, _text_option("--format", text=f"{', '.join(_FORMATS)}; by default as -o ends.")] = None,
    symbols: Symbols = None,
    depth: Annotated[int, typer.Option(min=0, max=2**31, help="Levels a side in each book; 0 is all.")] = 10,
    every: Annotated[str | None, _text_option(text="The length of a bar, or how often to sample: 100ms, 1min.")] = None,
    start: Annotated[str | None, _text_option("--from", text="Start at this time in New York, like 09:30.")] = None,
    end: Annotated[str | None, _text_option("--to", text="Stop before this time.")] = None,
    prices: Annotated[str | None, _text_option(text="float, decimal, or fixed in 1/10000 dollar.")] = None,
    date: Date = None,
    snapshot: Snapshot = None,
    feed: FeedName = None,
    market: Market = None,
    channel: ChannelName = None,
    first_seq: FirstSeq = None,
) -> None:
    """Write one table or stream as JSON Lines, CSV, Parquet, DBN or LOBSTER's files."""
    out = None if str(out) == "-" else out
    stream = stream and stream.strip().lower()
    if stream in _PLAIN_STREAMS:
        _check_plain(stream, out, unfitting=form or snapshot or every or start or end or prices)
        if symbols and stream != "messages":
            fail("--stream snapshot writes a whole snapshot, so --symbol does not apply", USAGE)
        form = stream
        query = None
    else:
        form = _format(form, out)
        query = _query(form, stream, symbols, depth, every, start, end, prices)
    _check_output(form, out, [*files, snapshot] if snapshot else files)
    with reading(
        files,
        feed=feed,
        market=market,
        date=date,
        channel=channel,
        snapshot=snapshot,
        first_seq=first_seq,
        progress=bool(out) or not os.isatty(1),
    ) as recording:
        try:
            if out is None:
                for piece in _pieces(recording, query, form, symbols):
                    emit(piece)
            else:
                _save(recording, query, form, symbols, out)
        except OSError as error:
            fail(f"cannot write {out or 'a temporary file'}: {error.strerror or error}")
        except OverflowError as error:
            fail(f"cannot write {out or form}: {error}")


def _check_plain(stream: str, out: Path | None, unfitting: object) -> None:
    from ittod.files.output import format_of

    if unfitting or (out and format_of(out) in (".csv", ".parquet", ".dbn")):
        fail(f"--stream {stream} writes a plain file, so --snapshot, times and tables do not apply", USAGE)


def _format(given: str | None, out: Path | None) -> str:
    from ittod.files.output import format_of

    if given is not None:
        if given.strip().lower() not in _FORMATS:
            fail(f"there is no format {given!r}; the formats are {', '.join(_FORMATS)}", USAGE)
        return given.strip().lower()
    if out is None:
        return "jsonl"
    if format_of(out) not in _ENDINGS:
        fail(f"cannot tell a format from the name {out}; end it in .csv, .jsonl, .parquet or .dbn", USAGE)
    return _ENDINGS[format_of(out)]


def _query(
    form: str,
    stream: str | None,
    symbols: list[str] | None,
    depth: int,
    every: str | None,
    start: str | None,
    end: str | None,
    prices: str | None,
) -> "Query":
    from ittod.files.stream import ChoiceError
    from ittod.history.formats import check_format, lobster_window
    from ittod.history.query import STREAMS, TABLES, one_of, parse_query

    table = stream or ("orders" if form == "lobster" else None)
    if table is None:
        fail(f"say what to write with --stream: {_STREAM_HELP}", USAGE)
    try:
        one_of(TABLES + _PLAIN_STREAMS, table, "stream")
        prices = prices or ("decimal" if table in STREAMS else "float")
        query = parse_query(table, symbols=symbols, depth=depth, start=start, end=end, every=every, prices=prices)
        check_format(query, form)
        return replace(query, window=lobster_window(start, end)) if form == "lobster" else query
    except ChoiceError as error:
        fail(str(error), USAGE)


def _check_output(form: str, out: Path | None, inputs: list[str]) -> None:
    from ittod.files.output import compression_of

    if form == "parquet" and not find_spec("pyarrow"):
        fail("Parquet needs pyarrow; install ittod with the extra `parquet`", USAGE)
    if out is None:
        if form in ("parquet", "lobster"):
            fail(f"say where to write the {'directory' if form == 'lobster' else 'file'} with -o", USAGE)
        if form not in ("jsonl", "csv") and os.isatty(1):
            fail("the output is binary; name a file with -o, or redirect it", USAGE)
        return
    if form == "parquet" and compression_of(out):
        fail(f"Parquet is compressed inside; leave {out.suffix} out of the name", USAGE)
    for path in inputs:
        if _is_among(out, path):
            fail(f"{out} is a file being read; choose another name", USAGE)


def _is_among(out: Path, source: str) -> bool:
    """Whether `out` is that input, or a file in that directory."""
    with contextlib.suppress(OSError):
        read = os.stat(0 if source == "-" else source)
        if out.is_file():
            return os.path.samestat(out.stat(), read) or os.path.samestat(out.resolve().parent.stat(), read)
    return False


def _pieces(recording: "Recording", query: "Query | None", form: str, symbols: list[str] | None) -> Iterator[bytes]:
    from ittod.history.formats import encoded
    from ittod.history.plain import message_bytes, snapshot_bytes

    if query is not None:
        return encoded(recording, query, form)
    return message_bytes(recording, symbols or []) if form == "messages" else snapshot_bytes(recording)


def _save(recording: "Recording", query: "Query | None", form: str, symbols: list[str] | None, out: Path) -> None:
    """Nothing takes its name until the block ends well, so a failure inside it leaves what was there."""
    from ittod.history.formats import write_lobster_files, write_parquet_table

    _require_use(recording, out, has_been_read=False)
    with contextlib.ExitStack() as outputs:
        if query is not None and form == "lobster":
            write_lobster_files(recording, query, out, outputs)
        elif query is not None and form == "parquet":
            write_parquet_table(recording, query, outputs.enter_context(_opened(out)))
        else:
            file = outputs.enter_context(_opened(out))
            for piece in _pieces(recording, query, form, symbols):
                file.write(piece)
        _require_use(recording, out, has_been_read=True)


def _require_use(recording: "Recording", out: Path, has_been_read: bool) -> None:
    gave_nothing = has_been_read and recording.failed and not recording.gave_messages
    if recording.wrong_feed or gave_nothing:
        fail(f"nothing was written to {out}")


@contextlib.contextmanager
def _opened(out: Path) -> Iterator[BinaryIO]:
    from ittod.files.output import compressing, compression_of, whole_file

    with whole_file(out) as file, compressing(file, compression_of(out)) as compressed:
        yield compressed
