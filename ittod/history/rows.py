"""The rows that the compiled watchers write, as NumPy arrays, and the playback that drives each watcher."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ittod.dates import SECOND
from ittod.files.recording import Recording
from ittod.history.events import Events
from ittod.history.lobster_events import LobsterEvents
from ittod.history.moments import NEVER
from ittod.history.playback import REMEMBERED_TRADES, Cause, Playback, Stretch, warn_if_bookless
from ittod.history.query import Query
from ittod.history.quotes import QuoteChanges, QuoteSamples
from ittod.history.watcher import RowWatcher

Array = NDArray[Any]

_BATCH_BYTES = 1 << 20  # Rows that stay in the processor's cache are turned into columns faster.
_STEP = 1 << 16  # messages between looks at the watcher
_LAST_SAMPLE = 25 * 3600 * SECOND  # A damaged timestamp must not bring years of samples.

# These mirror the structs in watcher.pxd, events.pyx and lobster_events.pyx.
_HEAD = [
    ("seq", "i8"),
    ("ts", "i8"),
    ("recv_ts", "i8"),
    ("key", "u8"),
    ("symbol", "S21"),
    ("stale", "?"),
    ("side", "S1"),
]
_QUOTE = np.dtype([("price", "i8"), ("size", "i8"), ("count", "i8")], align=True)
_EVENT = [
    ("number", "i8"),
    ("price", "i8"),
    ("size", "i8"),
    ("former_price", "i8"),
    ("former_size", "u4"),
    ("serial", "u4"),
    ("attribution", "S4"),
    ("stream", "u1"),
    ("kind", "u1"),
    ("code", "u1"),
    ("cross_type", "u1"),
]
_LOBSTER = [("type", "i8"), ("ref", "i8"), ("size", "i8"), ("price", "i8"), ("direction", "i8")]

EVENT_ROW = np.dtype(_HEAD + _EVENT, align=True)


class Stream(IntEnum):
    NOTES = 0  # rows that no message made
    TRADES = 16
    ORDERS = 32
    FILLS = 128


Note = IntEnum("Note", "STALENESS CLEAR RESET")
TradeKind = IntEnum("TradeKind", "EXECUTION HIDDEN CROSS REPORT BREAK")
OrderAction = IntEnum("OrderAction", "ADD CHANGE DELETE")
OrderCause = IntEnum("OrderCause", "SNAPSHOT ADD EXECUTE CANCEL REPLACE UPDATE DELETE DIRECTORY", start=0)


@dataclass(frozen=True)
class Rows:
    """Some rows of one day. The rows of one message are never parted."""

    array: Array
    day: int = 0
    date: datetime.date | None = None

    def where(self, chosen: Array) -> "Rows":
        return Rows(self.array[chosen], self.day, self.date)


def quote_row(depth: int) -> np.dtype[Any]:
    return np.dtype([*_HEAD, ("bid", _QUOTE, (depth,)), ("ask", _QUOTE, (depth,))], align=True)


def _taken(watcher: RowWatcher, row: np.dtype[Any], stretch: Stretch, is_last: bool = False) -> Iterator[Rows]:
    if watcher.held_bytes >= (1 if is_last else _BATCH_BYTES):
        yield Rows(np.frombuffer(watcher.take(), row), stretch.day, stretch.date)


def _watched(watcher: RowWatcher, row: np.dtype[Any], stretch: Stretch) -> Iterator[Rows]:
    stretch.books.watcher = watcher
    while stretch.advance():
        watcher.judge(stretch.stale)
        yield from _taken(watcher, row, stretch)
    if stretch.skipped_to:
        watcher.judge(True)


def _step_for(row: np.dtype[Any]) -> int:
    """Few enough messages that a row for each fits in a few batches."""
    return min(_STEP, 16 * _BATCH_BYTES // row.itemsize)


def quote_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    row = quote_row(query.depth)
    playback = Playback(recording, query.window, query.symbols, step=_step_for(row))
    yield from _quote_samples(playback, query, row) if query.every else _quote_changes(playback, query, row)
    warn_if_bookless(recording, playback.ledger)


def _quote_changes(playback: Playback, query: Query, row: np.dtype[Any]) -> Iterator[Rows]:
    told_day = None
    for stretch in playback.stretches():
        watcher = QuoteChanges(stretch.books, query.symbols, stretch.stale, query.depth)
        # After a snapshot, a book that has become empty needs a row too.
        watcher.write_all(even_empty=told_day == stretch.day)
        if stretch.began is Cause.WINDOW:
            watcher.take()  # These books changed before the window.
        yield from _watched(watcher, row, stretch)
        yield from _taken(watcher, row, stretch, is_last=True)
        if stretch.books.instruments:
            told_day = stretch.day


def _quote_samples(playback: Playback, query: Query, row: np.dtype[Any]) -> Iterator[Rows]:
    def rounded_up(ts: int) -> int:
        return ts + -ts % query.every

    day = None
    moment = 0
    for stretch in playback.stretches():
        books = stretch.books
        window = query.window.on(stretch.date)
        end = min(window.stop, _LAST_SAMPLE)
        moment = rounded_up(max(window.start, books.ts, moment if day == stretch.day else 0))
        day = stretch.day
        books.watcher = watcher = QuoteSamples(books, query.symbols, stretch.stale, query.depth)
        while stretch.advance(moment if moment < end else NEVER):
            watcher.judge(stretch.stale)
            if not stretch.paused:
                continue
            if watcher.sample(moment):
                moment += query.every
                yield from _taken(watcher, row, stretch)
            elif stretch.advance(most=1):  # Nothing is quoted, so the moments before the next message have no rows.
                moment = max(moment + query.every, rounded_up(books.ts))
            else:
                break
        if stretch.skipped_to or stretch.cut_short:
            watcher.judge(True)
        # The last books of a day get one more sample, and books that a snapshot replaces stand in until its time.
        if stretch.ended in (Cause.SESSION, Cause.END):
            end = min(end, moment + 1)
        else:
            end = min(end, stretch.skipped_to.ts if stretch.skipped_to else 0)
        while moment < end and watcher.sample(moment):
            moment += query.every
            yield from _taken(watcher, row, stretch)
        yield from _taken(watcher, row, stretch, is_last=True)


def trade_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    """Trades and breaks, with a note of the books' staleness at the start and at each change."""
    playback = Playback(recording, query.window, query.symbols, trades=REMEMBERED_TRADES, step=_STEP)
    for stretch in playback.stretches():
        watcher = Events(stretch.books, query.symbols, stretch.stale, Stream.TRADES)
        watcher.write_staleness()
        yield from _watched(watcher, EVENT_ROW, stretch)
        if stretch.cut_short:
            watcher.judge(True)
        yield from _taken(watcher, EVENT_ROW, stretch, is_last=True)


def order_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    """What the socket's `orders` stream gives: new books bring a RESET note, and then their resting sides."""
    playback = Playback(recording, query.window, query.symbols, repeating=True, step=_STEP)
    had_instruments = False
    for stretch in playback.stretches():
        watcher = Events(stretch.books, query.symbols, stretch.stale, Stream.ORDERS)
        if had_instruments:
            reset = np.zeros(1, EVENT_ROW)
            reset["kind"] = Note.RESET
            yield Rows(reset, stretch.day, stretch.date)
        if stretch.began is not Cause.WINDOW:
            yield from _resting_sides(watcher, stretch, backdated=True)
        yield from _watched(watcher, EVENT_ROW, stretch)
        yield from _taken(watcher, EVENT_ROW, stretch, is_last=True)
        had_instruments = stretch.books.instruments > 0


def book_event_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    """Orders, fills and trades, each once, after the sides that rest when the window or a snapshot comes."""
    streams = Stream.ORDERS | Stream.FILLS | Stream.TRADES
    for stretch in Playback(recording, query.window, query.symbols, step=_STEP).stretches():
        watcher = Events(stretch.books, query.symbols, stretch.stale, streams)
        yield from _resting_sides(watcher, stretch, backdated=False)
        yield from _taken(watcher, EVENT_ROW, stretch, is_last=True)
        yield from _watched(watcher, EVENT_ROW, stretch)
        yield from _taken(watcher, EVENT_ROW, stretch, is_last=True)


def _resting_sides(watcher: Events, stretch: Stretch, backdated: bool) -> Iterator[Rows]:
    for number in range(1, stretch.books.instruments + 1):
        watcher.write_sides(number, backdated)
        yield from _taken(watcher, EVENT_ROW, stretch)


def lobster_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    sides = [("bid", _QUOTE, (query.depth,)), ("ask", _QUOTE, (query.depth,))]
    row = np.dtype([*_HEAD, *_LOBSTER, *sides], align=True)
    for stretch in Playback(recording, query.window, query.symbols, step=_step_for(row)).stretches():
        watcher = LobsterEvents(stretch.books, query.symbols, stretch.stale, query.depth)
        yield from _watched(watcher, row, stretch)
        yield from _taken(watcher, row, stretch, is_last=True)
