"""Plays a recording past a compiled watcher, and gives the rows that it writes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ittod.dates import DAY, SECOND
from ittod.files.recording import Recording
from ittod.history.moments import NEVER
from ittod.history.playback import REMEMBERED_TRADES, Cause, Playback, Stretch
from ittod.history.query import Query
from ittod.history.watchers.events import Events
from ittod.history.watchers.lobster_events import LobsterEvents
from ittod.history.watchers.quotes import QuoteChanges, QuoteSamples
from ittod.history.watchers.rows import EVENT_ROW, Note, Rows, RowStream, lobster_row, quote_row
from ittod.history.watchers.watcher import RowWatcher

_BATCH_BYTES = 1 << 20  # Rows that stay in the processor's cache are turned into columns faster.
STEP = 1 << 16  # messages between looks at the watcher
_SAMPLING_STEP = 1 << 13  # Each sample cuts the messages at hand in two, which copies them.
_LAST_SAMPLE = 25 * 3600 * SECOND  # A damaged timestamp must not bring years of samples.


def take_rows(watcher: RowWatcher, row: np.dtype[Any], stretch: Stretch, is_last: bool = False) -> Iterator[Rows]:
    if watcher.held_bytes >= (1 if is_last else _BATCH_BYTES):
        yield Rows(np.frombuffer(watcher.take(), row), stretch.day, stretch.date, stretch.session)


def play(watcher: RowWatcher, row: np.dtype[Any], stretch: Stretch) -> Iterator[Rows]:
    stretch.books.watcher = watcher
    while stretch.advance():
        watcher.judge(stretch.stale)
        yield from take_rows(watcher, row, stretch)
    if stretch.skipped_to:
        watcher.judge(True)


def _step_for(row: np.dtype[Any]) -> int:
    """Few enough messages that a row for each fits in a few batches."""
    return min(STEP, 4 * _BATCH_BYTES // row.itemsize)


def quote_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    row = quote_row(query.depth)
    step = min(_step_for(row), _SAMPLING_STEP) if query.every else _step_for(row)
    playback = Playback(recording, query.window, query.symbols, step=step)
    follow = _quote_samples if query.every else _quote_changes
    yield from follow(playback, query, row)


def _quote_changes(playback: Playback, query: Query, row: np.dtype[Any]) -> Iterator[Rows]:
    previous_day = None
    for stretch in playback.stretches():
        watcher = QuoteChanges(stretch.books, query.symbols, stretch.stale, query.depth)
        # After a snapshot, a book that has become empty needs a row too.
        watcher.write_all(even_empty=previous_day == stretch.day)
        if stretch.began is Cause.WINDOW:
            watcher.take()  # These books changed before the window.
        yield from play(watcher, row, stretch)
        yield from take_rows(watcher, row, stretch, is_last=True)
        if stretch.books.instruments:
            previous_day = stretch.day


def _quote_samples(playback: Playback, query: Query, row: np.dtype[Any]) -> Iterator[Rows]:
    next_moments: dict[int, int] = {}  # by day, so that new books go on from where the old ones stopped
    for stretch in playback.stretches():
        sampler = _Sampler(stretch, query, row, next_moments.get(stretch.day, 0))
        yield from sampler.during_stretch()
        yield from sampler.after_stretch()
        next_moments[stretch.day] = sampler.moment


class _Sampler:
    """Pauses one stretch at each multiple of the interval, and has its books written."""

    def __init__(self, stretch: Stretch, query: Query, row: np.dtype[Any], earliest: int) -> None:
        self._window = query.window
        self._stretch = stretch
        self._every = query.every
        self._row = row
        self._watcher = QuoteSamples(stretch.books, query.symbols, stretch.stale, query.depth)
        stretch.books.watcher = self._watcher
        self.moment = self._rounded_up(max(earliest, self._times().start, stretch.books.ts))  # of the next sample

    def _times(self) -> range:
        return self._window.on(self._stretch.date, self._stretch.session.began_at_night)

    @property
    def _end(self) -> int:
        return min(self._times().stop, _LAST_SAMPLE + DAY * bool(self._stretch.session.began_at_night))

    def during_stretch(self) -> Iterator[Rows]:
        stretch = self._stretch
        while stretch.advance(self.moment if self.moment < self._end else NEVER):
            self._watcher.judge(stretch.stale)
            if not stretch.paused:
                continue
            if self._sample():
                yield from take_rows(self._watcher, self._row, stretch)
                continue
            # Nothing is quoted, so the moments before the next message can be passed over.
            if not stretch.advance(most=1):
                return
            self.moment = max(self.moment, self._rounded_up(stretch.books.ts))

    def after_stretch(self) -> Iterator[Rows]:
        stretch = self._stretch
        if stretch.skipped_to or stretch.cut_short:
            self._watcher.judge(True)
        end = 0
        if stretch.skipped_to:  # The old books stand in, stale, until the snapshot's time.
            end = stretch.skipped_to.ts
        elif stretch.ended in (Cause.SESSION, Cause.END):  # One more sample holds the day's last books.
            end = self.moment + 1
        while self.moment < min(end, self._end) and self._sample():
            yield from take_rows(self._watcher, self._row, stretch)
        yield from take_rows(self._watcher, self._row, stretch, is_last=True)

    def _sample(self) -> bool:
        """False if it has made no rows."""
        written = self._watcher.sample(self.moment)
        if written:
            self.moment += self._every
        return written > 0

    def _rounded_up(self, ts: int) -> int:
        return ts + -ts % self._every


def trade_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    """Trades and breaks, with a note of the books' staleness at the start and at each change."""
    playback = Playback(recording, query.window, query.symbols, trades=REMEMBERED_TRADES, step=STEP)
    for stretch in playback.stretches():
        watcher = Events(stretch.books, query.symbols, stretch.stale, RowStream.TRADES)
        watcher.write_notes()
        yield from play(watcher, EVENT_ROW, stretch)
        if stretch.cut_short:
            watcher.judge(True)
        yield from take_rows(watcher, EVENT_ROW, stretch, is_last=True)


def order_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    """What the socket's `orders` stream gives: new books bring a RESET note, and then their resting sides."""
    playback = Playback(recording, query.window, query.symbols, repeating=True, step=STEP)
    had_instruments = False
    for stretch in playback.stretches():
        watcher = Events(stretch.books, query.symbols, stretch.stale, RowStream.ORDERS)
        if had_instruments:
            reset = np.zeros(1, EVENT_ROW)
            reset["kind"] = Note.RESET
            yield Rows(reset, stretch.day, stretch.date, stretch.session)
        if stretch.began is not Cause.WINDOW:
            yield from _resting_sides(watcher, stretch, backdated=True)
        yield from play(watcher, EVENT_ROW, stretch)
        yield from take_rows(watcher, EVENT_ROW, stretch, is_last=True)
        had_instruments = stretch.books.instruments > 0


def book_event_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    """Orders, fills and trades, each once, after the sides that rest when the window or a snapshot comes."""
    streams = RowStream.ORDERS | RowStream.FILLS | RowStream.TRADES
    for stretch in Playback(recording, query.window, query.symbols, step=STEP).stretches():
        watcher = Events(stretch.books, query.symbols, stretch.stale, streams)
        yield from _resting_sides(watcher, stretch, backdated=False)
        yield from take_rows(watcher, EVENT_ROW, stretch, is_last=True)
        yield from play(watcher, EVENT_ROW, stretch)
        yield from take_rows(watcher, EVENT_ROW, stretch, is_last=True)


def _resting_sides(watcher: Events, stretch: Stretch, backdated: bool) -> Iterator[Rows]:
    for number in range(1, stretch.books.instruments + 1):
        watcher.write_sides(number, backdated)
        yield from take_rows(watcher, EVENT_ROW, stretch)


def lobster_rows(recording: Recording, query: Query) -> Iterator[Rows]:
    row = lobster_row(query.depth)
    for stretch in Playback(recording, query.window, query.symbols, step=_step_for(row)).stretches():
        watcher = LobsterEvents(stretch.books, query.symbols, stretch.stale, query.depth)
        yield from play(watcher, row, stretch)
        yield from take_rows(watcher, row, stretch, is_last=True)
