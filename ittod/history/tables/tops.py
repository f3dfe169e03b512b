"""Follows the best prices of several channels at once, for the tables that look across channels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from itertools import pairwise

import numpy as np

from ittod.dates import start_of
from ittod.files.endings import ENDING_GRACE, has_ended, without_last_endings
from ittod.files.merging import Times, merged_arrays
from ittod.files.recording import Recording
from ittod.history.moments import Window
from ittod.history.playback import Cause, Playback, Stretch
from ittod.history.tables.contracts import TERMS, terms_of
from ittod.history.watchers.quotes import TopChanges
from ittod.history.watchers.rows import Array, quote_row
from ittod.history.watchers.watching import STEP, play, take_rows

PRICES = ("bid_price", "bid_size", "ask_price", "ask_size")
QUOTE = np.dtype([*((name, "i8") for name in PRICES), ("channel", "i2"), ("firm", "u1"), ("is_known", "?")], align=True)
TOP = np.dtype(
    [
        ("quote", QUOTE),
        ("terms", TERMS),
        ("day_start", "i8"),
        ("day", "i8"),
        ("seq", "i8"),
        ("ts", "i8"),
        ("symbol", "S21"),
        ("kind", "u1"),
        ("stale", "?"),
        ("is_early", "?"),  # before the window
    ],
    align=True,
)
_ROW = quote_row(1)


class TopKind(IntEnum):
    QUOTE = 0
    QUESTION = 1  # changes nothing, and only asks how its instrument stands
    # The rest are notes about a whole channel.
    STALENESS = 2
    NEW_BOOKS = 3
    ENDING = 4  # The recording has no more of this day. It is stale unless the day was over.


def top_rows(recording: Recording, channel: int, window: Window, symbols: Sequence[str]) -> Iterator[Array]:
    """From the start of each day, since a quote inside the window may have been set at any time before it."""
    playback = Playback(recording, Window(end=window.end), symbols, step=STEP)
    for stretch in playback.stretches():
        for tops in _of_stretch(stretch, symbols):
            tops["quote"]["channel"] = channel
            tops["day_start"] = start_of(stretch.date)
            tops["day"] = stretch.day
            tops["is_early"] = (
                tops["ts"].view(np.uint64) < window.on(stretch.date, stretch.session.began_at_night).start
            )
            yield tops


def _of_stretch(stretch: Stretch, symbols: Sequence[str]) -> Iterator[Array]:
    # A snapshot's rows come one at a time, so the channel is stale until the last of them.
    is_loading = stretch.books.instruments > 0
    yield _note(stretch, TopKind.NEW_BOOKS, stretch.stale or is_loading)
    watcher = TopChanges(stretch.books, symbols, stretch.stale or is_loading, 1)
    watcher.write_all()
    watcher.judge(stretch.stale)
    for rows in play(watcher, _ROW, stretch):
        yield _tops(rows.array, stretch)
    for rows in take_rows(watcher, _ROW, stretch, is_last=True):
        yield _tops(rows.array, stretch)
    if stretch.ended in (Cause.SESSION, Cause.END):
        ending = _note(stretch, TopKind.ENDING, not has_ended(stretch.books))
        ending["ts"] += ENDING_GRACE
        yield ending


def _note(stretch: Stretch, kind: TopKind, stale: bool) -> Array:
    note = np.zeros(1, TOP)
    note["seq"] = stretch.books.seq
    note["ts"] = stretch.books.ts
    note["kind"] = kind
    note["stale"] = stale
    return note


def _tops(rows: Array, stretch: Stretch) -> Array:
    tops = np.zeros(len(rows), TOP)
    for name in "seq", "ts", "symbol", "stale":
        tops[name] = rows[name]
    tops["terms"] = terms_of(rows["symbol"], stretch.session)
    tops["kind"] = np.where(rows["symbol"] == b"", TopKind.STALENESS, TopKind.QUOTE)
    quotes = tops["quote"]
    for side in "bid", "ask":
        quotes[f"{side}_price"] = rows[side]["price"][:, 0]
        quotes[f"{side}_size"] = rows[side]["size"][:, 0]
    quotes["firm"] = rows["traits"]
    quotes["is_known"] = True
    return tops


def by_time(tops: Array) -> Times:
    times: Times = tops["day_start"] + tops["ts"]
    return times


def in_order(streams: Sequence[Iterable[Array]], place: Callable[[Array], Times] = by_time) -> Iterator[Array]:
    """The streams merged, with each note in an array of its own."""

    def parted(arrays: Iterator[Array]) -> Iterator[Array]:
        for tops in arrays:
            notes = np.flatnonzero(tops["kind"] >= TopKind.STALENESS).tolist()
            cuts = sorted({0, *notes, *(note + 1 for note in notes), len(tops)})
            yield from (tops[start:end] for start, end in pairwise(cuts))

    arrays = merged_arrays([((place(tops), tops) for tops in stream) for stream in streams])
    return without_last_endings(parted(arrays), lambda tops: tops["kind"][0] == TopKind.ENDING)


def is_note(tops: Array) -> bool:
    return bool(tops["kind"][0] >= TopKind.STALENESS)


class Numbering(dict[bytes, int]):
    """Gives each symbol a number, from 0."""

    def __missing__(self, symbol: bytes) -> int:
        self[symbol] = len(self)
        return self[symbol]

    def of(self, symbols: Array) -> Array:
        return np.fromiter(map(self.__getitem__, symbols.tolist()), np.int64, len(symbols))


class Latest:
    """The latest value for each instrument, by its number. All its fields are zero before the first."""

    def __init__(self, value: np.dtype[np.void]) -> None:
        self.values = np.zeros(0, value)

    def advance(self, numbers: Array, values: Array, asked: Array, after: Array) -> Array:
        """Takes in new values. For each of `asked`, it gives the value as it stood `after` that many of them."""
        needed = max(numbers.max(initial=0), asked.max(initial=0)) + 1
        if needed > len(self.values):
            self.values = np.concatenate([self.values, np.zeros(needed, self.values.dtype)], dtype=self.values.dtype)
        answers: Array = self.values.take(asked)
        if not len(numbers):
            return answers
        order = np.argsort(numbers, kind="stable")
        ranked = numbers[order]
        found = np.searchsorted(ranked * (len(order) + 1) + order, asked * (len(order) + 1) + after) - 1
        is_new = (found >= 0) & (ranked[found] == asked)
        answers[is_new] = values.take(order[found[is_new]])
        is_last = np.append(ranked[1:] != ranked[:-1], True)
        self.values[ranked[is_last]] = values.take(order[is_last])
        return answers


class VenueQuotes:
    """The quotes on one venue's feed, whose channels divide the instruments among them."""

    def __init__(self, venue: str, channels: list[int]) -> None:
        self.venue = venue
        self.channels = channels
        self._latest = Latest(QUOTE)
        self._stale: set[int] = set()

    def take_note(self, note: np.void) -> None:
        channel = int(note["quote"]["channel"])
        if channel not in self.channels:
            return
        self._stale.discard(channel)
        if note["stale"]:
            self._stale.add(channel)
        if note["kind"] == TopKind.NEW_BOOKS or (note["kind"] == TopKind.ENDING and not note["stale"]):
            quotes = self._latest.values
            quotes[quotes["channel"] == channel] = 0

    def advance(self, tops: Array, numbers: Array, rows: Array, asked: Array) -> tuple[Array, Array]:
        """For each of those `rows`, the quote of the instrument that is `asked` about, and whether it is stale.

        An instrument that none of the channels has listed may be a stale one's.
        """
        is_own = (tops["kind"] == TopKind.QUOTE) & np.isin(tops["quote"]["channel"], self.channels)
        quotes = self._latest.advance(numbers[is_own], tops["quote"][is_own], asked, np.cumsum(is_own)[rows])
        return quotes, np.where(quotes["is_known"], np.isin(quotes["channel"], list(self._stale)), bool(self._stale))


def venue_quotes(recordings: dict[int, Recording]) -> list[VenueQuotes]:
    channels: dict[tuple[str, str], list[int]] = {}
    for channel, recording in recordings.items():
        channels.setdefault((recording.venue, recording.feed.name), []).append(channel)
    return [VenueQuotes(venue, own) for (venue, _), own in sorted(channels.items())]
