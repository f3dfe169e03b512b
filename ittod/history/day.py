"""A recording as Python programs see it."""

import contextlib
import datetime
import os
import stat
from collections.abc import Generator, Iterable, Iterator
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from ittod.files.channels import Channels, Selection, open_channels, parts_of
from ittod.files.recording import Name, Options
from ittod.files.remarks import Remarks, Silence
from ittod.history.books import book_lines, note_if_meant_as_time, parse_at
from ittod.history.errors import RecordingError, Warnings, public_errors
from ittod.history.moments import Interval, Time, parse_window
from ittod.history.query import STREAMS, Hours, Names, Prices, Query, check_depth, listed, one_of, parse_query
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
    day: str | datetime.date | None = None,
    venue: str | None = None,
) -> "Day":
    """Opens a day's file, a capture or a journal; or a list or a directory of them, as one recording.

    The keywords mean what the file commands' options of the same names do. Raises OSError for a file that cannot
    be opened, and RecordingError for one that cannot be read.
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise RecordingError("no file was named")
    options = Options(
        feed=feed,
        market=market,
        date=_parse_date(date),
        channel=None if channel is None else str(channel),
        snapshot=None if snapshot is None else _readable(snapshot),
        first_seq=first_seq,
        day=_parse_date(day),
    )
    return Day(Selection(tuple(map(_readable, files)), options, venue))


class Day:
    """A recording. Each method reads it from the start, so nothing is held between calls. Use `open` to get one."""

    def __init__(self, selection: Selection, remarks: Remarks | None = None) -> None:
        channels = _open(selection, remarks)
        self._selection = channels.selection
        recordings = channels.recordings
        self.feed: str = recordings[0].feed.name
        """The feed's name, such as "itch-5.0". With several channels, it is the first one's."""
        self.date: datetime.date | None = min(filter(None, (each.date for each in recordings)), default=None)
        """The date in New York of the first day, if it is known."""
        self.venues: dict[str, str] = {each.channel: each.venue for each in recordings}
        """The venue of each channel, by the channel's name."""
        self._unread_pipe = channels if selection.has_pipe else None
        if not selection.has_pipe:
            channels.close()

    def __repr__(self) -> str:
        what = self.feed if len(self.venues) == 1 else f"{len(self.venues)} channels"
        return f"<Day of {what} on {self.date or 'an unknown date'}: {', '.join(self._selection.paths[:3])}>"

    def parts(self) -> list["Day"]:
        """One for each day of each venue, by date and then venue. Each can be pickled, and read in another process."""
        with public_errors():
            return [Day(part.selection, Silence()) for part in parts_of(self._selection, Silence())]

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
        hours: Hours = "all",
    ) -> "pyarrow.Table":
        """One whole table: "bbo", "depth", "bars", "tbbo", "best", or any of the socket's streams, such as "trades".

        `symbols` are instruments or underlyings. `start` and `end` are times in New York, and `end` itself is left
        out. `every` is the length of a bar, or the interval at which "bbo" and "depth" are sampled. With
        `hours="regular"`, bars count from 09:30 and end with the closing cross.
        """
        symbols = _symbols(symbols)
        with public_errors():
            query = parse_query(
                name, symbols=symbols, start=start, end=end, every=every, depth=depth, prices=prices, hours=hours
            )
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
        hours: Hours = "all",
    ) -> "Iterator[pyarrow.RecordBatch]":
        """The rows of `table`, a few megabytes at a time."""
        symbols = _symbols(symbols)
        with public_errors():
            query = parse_query(
                name, symbols=symbols, start=start, end=end, every=every, depth=depth, prices=prices, hours=hours
            )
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
        channels = self._channels()
        return _guarded(channels, typed_records(channels, names, window, _symbols(symbols), depth))

    def books(self, at: Time | int | None = None, *, symbols: Names | None = None, depth: int = 0) -> list[Book]:
        """The books at a time, after the message of a number, or at the end. A `depth` of 0 gives every level."""
        with public_errors():
            moment = parse_at(at)
            check_depth(depth)
        if isinstance(at, str) and (note := note_if_meant_as_time(at, 'at="{}"')):
            Warnings().warn(note)
        channels = self._channels()
        records = decoded(_guarded(channels, book_lines(channels, moment, _symbols(symbols), depth)))
        return [record for record in records if isinstance(record, Book)]

    def info(self) -> dict[str, Any]:
        """What `ittod info --json` prints: the messages, gaps, rates and lines of each channel and day."""
        if self._selection.has_pipe:
            raise RecordingError("a pipe has been opened already; save it to a file, or use `ittod info`")
        from ittod.files.summary.info import summarize

        with public_errors():
            return summarize(self._selection.paths, Warnings(), self._selection.options)

    def _arrow_batches(self, query: Query) -> "Iterator[pyarrow.RecordBatch]":
        if not find_spec("pyarrow"):
            raise ModuleNotFoundError("tables need pyarrow; install ittod with the extra `parquet`", name="pyarrow")
        from ittod.history.tables.arrow import arrow_batches
        from ittod.history.tables.table import table_batches

        channels = self._channels()
        return _guarded(channels, arrow_batches(table_batches(channels, query), query.prices, channels.warn))

    def _channels(self) -> Channels:
        if not self._selection.has_pipe:
            return _open(self._selection)
        channels = self._unread_pipe
        self._unread_pipe = None
        if channels is None:
            raise RecordingError("a pipe can be read only once; save it to a file to read it again")
        return channels


def _open(selection: Selection, remarks: Remarks | None = None) -> Channels:
    held = _HeldWarnings()
    with public_errors():
        channels = open_channels(selection, remarks or held)
    if wrong_feed := next(filter(None, (each.wrong_feed for each in channels.recordings)), None):
        channels.close()
        raise RecordingError(wrong_feed)
    held.release()
    return channels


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


def _guarded(channels: Channels, items: Iterator[Item]) -> Generator[Item, None, None]:
    with public_errors(), contextlib.closing(channels):
        yield from items


def _readable(name: Name) -> str:
    """Raises the usual OSError for a file that is not there or may not be read."""
    path = os.path.expanduser(os.fsdecode(name))
    if path != "-" and stat.S_ISREG(os.stat(path).st_mode):
        os.close(os.open(path, os.O_RDONLY))
    return path


def _parse_date(date: str | datetime.date | None) -> datetime.date | None:
    if isinstance(date, datetime.datetime):
        return date.date()
    if date is None or isinstance(date, datetime.date):
        return date
    try:
        return datetime.date.fromisoformat(str(date).strip())
    except ValueError:
        raise RecordingError(f"{date!r} is not a date like 2026-12-21") from None
