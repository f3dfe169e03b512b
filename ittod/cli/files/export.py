"""`ittod export`."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer

from ittod.cli.files.inputs import (
    ChannelName,
    Date,
    Day,
    FeedName,
    Files,
    FirstSeq,
    Market,
    Snapshot,
    Symbols,
    Venue,
    reading_channels,
    reporting,
    selection_of,
)
from ittod.cli.names import STREAMS as SOCKET_STREAMS
from ittod.cli.names import completing, described, split_names
from ittod.cli.terminal import USAGE, emit, fail, warn

if TYPE_CHECKING:
    from ittod.files.channels import Channels, Selection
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
_TABLES = {
    "bbo": "each change of the best bid or offer",
    "depth": "each change of the best levels",
    "bars": "open, high, low, close and volume",
    "tbbo": "each trade with the quote just before it",
    "best": "each change of the best prices across venues",
} | SOCKET_STREAMS
_STREAM_NAMES = (*_TABLES, *_PLAIN_STREAMS)
_STREAM_HELP = f"{described(_TABLES)}; or, as a plain file, messages or snapshot."
_OUT_HELP = (
    "A name that ends in .csv, .jsonl, .parquet or .dbn, perhaps followed by .gz, .zst, .xz or .bz2. For LOBSTER's "
    "files, a directory."
)
_FORMAT_HELP = "jsonl, csv, parquet, dbn (Databento's binary format) or lobster (LOBSTER's pair of CSV files)."
_EVERY_HELP = "The length of a bar, or how often to sample bbo and depth, like 100ms, 10s or 1min."
_HOURS_HELP = "For bars: all, or regular, which counts from 09:30 and ends with the closing cross."
_DATASET_HELP = "Write a Parquet file for each date and venue under this directory, or finish doing so."
_PRICES_HELP = "How to write prices: float, decimal, or fixed (a whole number of 1/10,000 dollar)."


def _option(name: str, metavar: str, text: str, choices: tuple[str, ...] = (), **more: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, autocompletion=completing(choices), **more)


def export(
    files: Files,
    streams: Annotated[
        list[str] | None,
        _option("--stream", "NAME", f"What to write: {_STREAM_HELP}", _STREAM_NAMES, callback=split_names),
    ] = None,
    symbols: Symbols = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="PATH", help=_OUT_HELP, show_default="standard output")
    ] = None,
    form: Annotated[
        str | None, _option("--format", "NAME", _FORMAT_HELP, _FORMATS, show_default="as --out ends, or else jsonl")
    ] = None,
    depth: Annotated[
        int, _option("--depth", "N", "How many levels of bids and of offers; 0 is all.", min=0, max=2**31)
    ] = 10,
    every: Annotated[str | None, _option("--every", "LENGTH", _EVERY_HELP)] = None,
    start: Annotated[str | None, _option("--from", "TIME", "Start at this time in New York, like 09:30.")] = None,
    end: Annotated[str | None, _option("--to", "TIME", "Stop before this time.")] = None,
    prices: Annotated[str | None, _option("--prices", "KIND", _PRICES_HELP, ("float", "decimal", "fixed"))] = None,
    hours: Annotated[
        str | None, _option("--hours", "WHICH", _HOURS_HELP, ("all", "regular"), show_default="all")
    ] = None,
    dataset: Annotated[Path | None, _option("--dataset", "DIR", _DATASET_HELP)] = None,
    jobs: Annotated[int, _option("--jobs", "N", "How many processes write the dataset's parts.", min=1, max=1024)] = 1,
    date: Date = None,
    day: Day = None,
    venue: Venue = None,
    snapshot: Snapshot = None,
    feed: FeedName = None,
    market: Market = None,
    channel: ChannelName = None,
    first_seq: FirstSeq = None,
) -> None:
    """Write a recording's quotes, bars, trades or orders as a table.

    \b
    Examples:
      ittod export day.bin --stream trades --out trades.csv
      ittod export day.bin --stream bbo --symbol AAPL,MSFT --from 09:30 --to 10:00 --out quotes.parquet
      ittod export day.bin --stream bars --every 1min --out bars.csv
    """
    out = None if str(out) == "-" else out
    selection = selection_of(
        files,
        feed=feed,
        market=market,
        date=date,
        day=day,
        venue=venue,
        channel=channel,
        snapshot=snapshot,
        first_seq=first_seq,
    )
    stream = _only_stream(streams or [])
    if dataset and (out or stream in _PLAIN_STREAMS or _format(form or "parquet", None) != "parquet"):
        fail("--dataset writes a table as Parquet files, so --out and other formats do not apply", USAGE)
    if jobs > 1 and not dataset:
        fail("--jobs writes the parts of a --dataset; one file is written by one process", USAGE)
    if stream in _PLAIN_STREAMS:
        _check_plain(stream, out, unfitting=form or snapshot or every or start or end or prices or hours)
        if symbols and stream != "messages":
            fail("--stream snapshot writes a whole snapshot, so --symbol does not apply", USAGE)
        form = stream
        query = None
    else:
        form = "parquet" if dataset else _format(form, out)
        prices = prices or ("float" if dataset else None)
        query = _query(form, stream, symbols, depth, every, start, end, prices, hours)
    _check_output(form, out or dataset, [*files, snapshot] if snapshot else files)
    if dataset and query:
        _save_dataset(selection, query, dataset, jobs)
        return
    with reading_channels(selection, progress=bool(out) or not os.isatty(1)) as channels:
        try:
            if out is None:
                for piece in _pieces(channels, query, form, symbols):
                    emit(piece)
            else:
                _save(channels, query, form, symbols, out)
        except OSError as error:
            fail(f"cannot write {out or 'a temporary file'}: {error.strerror or error}")
        except OverflowError as error:
            fail(f"cannot write {out or form}: {error}")


def _only_stream(given: list[str]) -> str | None:
    streams = list(dict.fromkeys(name.lower() for name in given))
    if len(streams) > 1:
        fail(f"export writes one --stream at a time; run it once for each of {', '.join(streams)}", USAGE)
    return streams[0] if streams else None


def _check_plain(stream: str, out: Path | None, unfitting: object) -> None:
    from ittod.disk.output import format_of

    if unfitting or (out and format_of(out) in (".csv", ".parquet", ".dbn")):
        fail(f"--stream {stream} writes a plain file, so --snapshot, times and tables do not apply", USAGE)


def _format(given: str | None, out: Path | None) -> str:
    from ittod.disk.output import format_of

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
    hours: str | None,
) -> "Query":
    from ittod.disk.stream import ChoiceError
    from ittod.history.export.formats import check_format, lobster_window
    from ittod.history.query import STREAMS, TABLES, one_of, parse_query

    table = stream or ("orders" if form == "lobster" else None)
    if table is None:
        fail(f"say what to write with --stream: {_STREAM_HELP}", USAGE)
    try:
        one_of(TABLES + _PLAIN_STREAMS, table, "stream")
        prices = prices or ("decimal" if table in STREAMS else "float")
        query = parse_query(
            table, symbols=symbols, depth=depth, start=start, end=end, every=every, prices=prices, hours=hours or "all"
        )
        check_format(query, form)
        return replace(query, window=lobster_window(start, end)) if form == "lobster" else query
    except ChoiceError as error:
        fail(str(error), USAGE)


def _check_output(form: str, out: Path | None, inputs: list[str]) -> None:
    from ittod.disk.output import compression_of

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


def _pieces(channels: "Channels", query: "Query | None", form: str, symbols: list[str] | None) -> Iterator[bytes]:
    from ittod.history.export.formats import encoded
    from ittod.history.export.plain import message_bytes, snapshot_bytes

    if query is not None:
        return encoded(channels, query, form)
    recording = channels.only("a plain file")
    return message_bytes(recording, symbols or []) if form == "messages" else snapshot_bytes(recording)


def _save(channels: "Channels", query: "Query | None", form: str, symbols: list[str] | None, out: Path) -> None:
    """Nothing takes its name until the block ends well, so a failure inside it leaves what was there."""
    from ittod.history.export.formats import write_lobster_files, write_parquet_table

    _fail_if_useless(channels, out, has_been_read=False)
    with contextlib.ExitStack() as outputs:
        if query is not None and form == "lobster":
            write_lobster_files(channels, query, out, outputs)
        elif query is not None and form == "parquet":
            write_parquet_table(channels, query, outputs.enter_context(_opened(out)))
        else:
            file = outputs.enter_context(_opened(out))
            for piece in _pieces(channels, query, form, symbols):
                file.write(piece)
        _fail_if_useless(channels, out, has_been_read=True)


def _fail_if_useless(channels: "Channels", out: Path, has_been_read: bool) -> None:
    if channels.are_useless(has_been_read):
        fail(f"nothing was written to {out}")


def _save_dataset(selection: "Selection", query: "Query", directory: Path, jobs: int) -> None:
    from ittod.history.export.dataset import write_dataset

    if any(directory.resolve().is_relative_to(Path(path).resolve()) for path in selection.paths):
        fail(f"{directory} is among the files being read; choose a directory elsewhere", USAGE)
    with reporting(list(selection.paths)) as (remarks, progress):
        try:
            parts, finished = write_dataset(selection, query, directory, jobs, remarks, progress)
        except OSError as error:
            fail(f"cannot write {directory}: {error.strerror or error}")
        if finished:
            warn(f"{finished} of the {parts} parts were already in {directory}", "note")


@contextlib.contextmanager
def _opened(out: Path) -> Iterator[BinaryIO]:
    from ittod.disk.output import compressing, compression_of, whole_file

    with whole_file(out) as file, compressing(file, compression_of(out)) as compressed:
        yield compressed
