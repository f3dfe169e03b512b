"""A recording as Python programs see it."""

import contextlib
import datetime
import os
import stat
from collections.abc import Generator, Iterable, Iterator
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from ittod.files.recording import Name, Recording, open_recording
from ittod.history.books import book_lines, note_if_meant_as_time, parse_at
from ittod.history.errors import RecordingError, Warnings, public_errors
from ittod.history.moments import Interval, Time, parse_window
from ittod.history.query import STREAMS, Names, Prices, Query, check_depth, listed, one_of, parse_query
from ittod.history.records import decoded, typed_records
from ittod.records.typed import Book, Record

if TYPE_CHECKING:
    import pyarrow

Item = TypeVar("Item")


def open(
    paths: Name | Iterable[Name],
    *,
    feed: str | None = None,
    date: str | datetime.date | None = None,
    channel: str | int | None = None,
    snapshot: Name | None = None,
    market: str | None = None,
    first_seq: int | None = None,
) -> "Day":
    """Opens a day's file, a capture or a journal; or a list or a directory of them, as one recording.

    The keywords mean what the file commands' options of the same names do. Raises OSError for a file that cannot
    be opened, and RecordingError for one that cannot be read.
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise RecordingError("no file was named")
    options = {"feed": feed, "date": _parse_date(date), "market": market, "first_seq": first_seq}
    options["channel"] = None if channel is None else str(channel)
    return Day([_expanded(file) for file in files], None if snapshot is None else _expanded(snapshot), options)


class Day:
    """A recording. Each method reads it from the start, so nothing is held between calls. Use `open` to get one."""

    def __init__(self, files: list[str], snapshot: str | None, options: dict[str, Any]) -> None:
        self._files = files
        self._snapshot = snapshot
        self._options = options
        pipes = [_is_pipe(file) for file in filter(None, [*files, snapshot])]
        recording = self._open()
        self.feed: str = recording.feed.name
        """The feed's name, such as "itch-5.0"."""
        self.date: datetime.date | None = recording.date
        """The date in New York of the first day, if it is known."""
        self._is_pipe = any(pipes)
        self._unread_pipe = recording if self._is_pipe else None
        if not self._is_pipe:
            recording.close()

    def __repr__(self) -> str:
        return f"<Day of {self.feed} on {self.date or 'an unknown date'}: {', '.join(self._files[:3])}>"

    def table(
        self,
        name: str,
        *,
        symbols: Names | None = None,
        start: Time | None = None,
        end: Time | None = None,
        every: Interval | None = None,
        depth: int = 10,
        prices: Prices = "float",
    ) -> "pyarrow.Table":
        """One whole table: "bbo", "depth", "bars", or any of the socket's streams, such as "trades" or "orders".

        `symbols` are instruments or underlyings. `start` and `end` are times in New York, and `end` itself is left
        out. `every` is the length of a bar, or the interval at which "bbo" and "depth" are sampled.
        """
        symbols = _symbols(symbols)
        with public_errors():
            query = parse_query(name, symbols=symbols, start=start, end=end, every=every, depth=depth, prices=prices)
        batches = self._arrow_batches(query)
        import pyarrow

        schema = next(batches).schema
        return pyarrow.Table.from_batches([batch for batch in batches if len(batch)], schema)

    def batches(
        self,
        name: str,
        *,
        symbols: Names | None = None,
        start: Time | None = None,
        end: Time | None = None,
        every: Interval | None = None,
        depth: int = 10,
        prices: Prices = "float",
    ) -> "Iterator[pyarrow.RecordBatch]":
        """The rows of `table`, a few megabytes at a time."""
        symbols = _symbols(symbols)
        with public_errors():
            query = parse_query(name, symbols=symbols, start=start, end=end, every=every, depth=depth, prices=prices)
        return (batch for batch in self._arrow_batches(query) if len(batch))

    def records(
        self,
        streams: Names = "book",
        *,
        symbols: Names | None = None,
        start: Time | None = None,
        end: Time | None = None,
        depth: int = 10,
    ) -> Iterator[Record]:
        """Every record that a subscription to `streams` would get without conflation, as `ittod.client` gives them.

        With `start`, they begin with the state at that time, as a new subscription does.
        """
        with public_errors():
            names = [one_of(STREAMS, name, "stream") for name in listed(streams)]
            window = parse_window(start, end)
            check_depth(depth)
        recording = self._recording()
        return _guarded(recording, typed_records(recording, names, window, _symbols(symbols), depth))

    def books(self, at: Time | int | None = None, *, symbols: Names | None = None, depth: int = 0) -> list[Book]:
        """The books at a time, after the message of a number, or at the end. A `depth` of 0 gives every level."""
        with public_errors():
            moment = parse_at(at)
            check_depth(depth)
        if isinstance(at, str) and (note := note_if_meant_as_time(at, 'at="{}"')):
            Warnings().warn(note)
        recording = self._recording()
        records = decoded(_guarded(recording, book_lines(recording, moment, _symbols(symbols), depth)))
        return [record for record in records if isinstance(record, Book)]

    def info(self) -> dict[str, Any]:
        """What `ittod info --json` prints: the messages, gaps, rates and lines of each channel and day."""
        if self._is_pipe:
            raise RecordingError("a pipe has been opened already; save it to a file, or use `ittod info`")
        from ittod.files.summary.info import summarize

        options = {name: value for name, value in self._options.items() if name != "market"}
        with public_errors():
            return summarize(self._files, Warnings(), **options)

    def _arrow_batches(self, query: Query) -> "Iterator[pyarrow.RecordBatch]":
        if not find_spec("pyarrow"):
            raise ModuleNotFoundError("tables need pyarrow; install ittod with the extra `parquet`", name="pyarrow")
        from ittod.history.tables.arrow import arrow_batches
        from ittod.history.tables.batches import table_batches

        recording = self._recording()
        return _guarded(recording, arrow_batches(table_batches(recording, query), query.prices, recording.warn))

    def _recording(self) -> Recording:
        if not self._is_pipe:
            return self._open()
        recording = self._unread_pipe
        self._unread_pipe = None
        if recording is None:
            raise RecordingError("a pipe can be read only once; save it to a file to read it again")
        return recording

    def _open(self) -> Recording:
        remarks = _HeldWarnings()
        with public_errors():
            recording = open_recording(self._files, remarks, snapshot=self._snapshot, **self._options)
        if recording.wrong_feed:
            recording.close()
            raise RecordingError(recording.wrong_feed)
        remarks.release()
        return recording


class _HeldWarnings(Warnings):
    """Holds back what is said while a recording opens, since a wrong feed is then an error and no warning."""

    def __init__(self) -> None:
        super().__init__()
        self._held: list[str] | None = []

    def fail(self, text: str) -> None:
        if self._held is None:
            super().fail(text)
        else:
            self._held.append(text)

    def release(self) -> None:
        held = self._held or []
        self._held = None
        for text in held:
            self.fail(text)


def _symbols(given: Names | None) -> tuple[str, ...]:
    """A list that a program has computed can come out empty, and then it would select the whole market."""
    symbols = listed(given)
    if given is not None and not symbols:
        Warnings().warn("symbols is empty, which selects every instrument; leave it out if you mean that")
    return symbols


def _guarded(recording: Recording, items: Iterator[Item]) -> Generator[Item, None, None]:
    with public_errors(), contextlib.closing(recording):
        yield from items


def _expanded(path: Name) -> str:
    return os.path.expanduser(os.fsdecode(path))


def _is_pipe(path: str) -> bool:
    """Raises the usual OSError for a file that is not there or may not be read."""
    if path == "-":
        return True
    mode = os.stat(path).st_mode
    if stat.S_ISREG(mode):
        os.close(os.open(path, os.O_RDONLY))
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def _parse_date(date: str | datetime.date | None) -> datetime.date | None:
    if isinstance(date, datetime.datetime):
        return date.date()
    if date is None or isinstance(date, datetime.date):
        return date
    try:
        return datetime.date.fromisoformat(str(date).strip())
    except ValueError:
        raise RecordingError(f"{date!r} is not a date like 2026-12-21") from None
