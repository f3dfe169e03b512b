"""A recording as the live client's typed records."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ittod.dates import start_of
from ittod.files.channels import Channels
from ittod.files.endings import ENDING_GRACE, ENDING_REASON, SKIPPING_REASON, has_ended, without_last_endings
from ittod.files.recording import Recording
from ittod.history.lines import Subscriber, lines_playback
from ittod.history.moments import Window
from ittod.history.playback import Cause, Playback, Stretch, report_absent
from ittod.records.typed import (
    Book,
    Break,
    Channel,
    Event,
    Imbalance,
    Instrument,
    Missed,
    Order,
    Record,
    Reset,
    ResetEnd,
    Stats,
    Trade,
    decode_line,
)

_REASONS = {Cause.SNAPSHOT: "snapshot", Cause.REPLAY: "replay"}
_MARKET_RECORDS = Book, Break, Event, Imbalance, Instrument, Order, Stats, Trade


def decoded(texts: Iterable[bytes]) -> Iterator[Record]:
    for text in texts:
        yield from filter(None, map(decode_line, text.splitlines()))


def typed_records(
    channels: Channels, streams: Sequence[str], window: Window, symbols: Sequence[str], depth: int
) -> Iterator[Record]:
    """A whole day gives market records alone. Control records come only when the books go stale or are replaced."""
    readers = [_Reader(recording, streams, window, symbols, depth) for recording in channels.recordings]
    if channels.are_several:
        timed = heapq.merge(*(reader.timed() for reader in readers), key=lambda item: item.time)
        yield from (item.record for item in without_last_endings(timed, lambda item: item.is_ending))
    else:
        for stretch in readers[0].playback.stretches():
            yield from readers[0].records(stretch)
    report_absent(channels, symbols, needs_books=False)


class _Timed(NamedTuple):
    time: int
    record: Record
    is_ending: bool = False


class _Reader:
    """Of one channel."""

    def __init__(
        self, recording: Recording, streams: Sequence[str], window: Window, symbols: Sequence[str], depth: int
    ) -> None:
        self.playback = lines_playback(recording, streams, window, symbols)
        self._subscribe = partial(Subscriber, self.playback, streams=streams, symbols=symbols, depth=depth)
        reports_missed = "events" in streams or ("trades" in streams and recording.feed.has_trades)
        self._controls = _ControlRecords(self.playback, reports_missed)
        self._had_instruments = False

    def records(self, stretch: Stretch) -> Iterator[Record]:
        channel = self.playback.recording.channel
        controls = self._controls
        subscriber = self._subscribe(stretch)
        yield from controls.due(stretch)
        if self._had_instruments:
            yield Reset(channel, _REASONS.get(stretch.began, "session"))
        yield from decoded(subscriber.present_state())
        if self._had_instruments:
            yield ResetEnd(channel)
        for text in subscriber.changes():
            yield from controls.among(decoded([text]), stretch)
            if stretch.ended is None:
                yield from controls.due(stretch)
        self._had_instruments = stretch.books.instruments > 0

    def timed(self) -> Iterator[_Timed]:
        """Among other channels, time goes on while this one lacks messages, so it must then say that it is stale."""
        time = 0
        for stretch in self.playback.stretches():
            for record in self.records(stretch):
                ts = record.ts if isinstance(record, _MARKET_RECORDS) else 0
                time = max(time, start_of(stretch.date) + max(ts, stretch.first_ts))
                yield _Timed(time, record)
            is_ending = stretch.ended in (Cause.SESSION, Cause.END) and not has_ended(stretch.books)
            if is_ending or stretch.skipped_to:
                time = max(time, start_of(stretch.date) + stretch.books.ts + is_ending * ENDING_GRACE)
                notices = self._controls.going_stale(stretch, ENDING_REASON if is_ending else SKIPPING_REASON)
                yield from (_Timed(time, record, is_ending) for record in notices)


class _ControlRecords:
    """Makes the records for a change in staleness, and for messages that the recording lacks."""

    def __init__(self, playback: Playback, reports_missed: bool) -> None:
        self._playback = playback
        self._reports_missed = reports_missed
        self._stale = False
        self._day = 0
        self._reported_seq = 0  # All messages up to this one have been given, or reported as missed.

    def due(self, stretch: Stretch) -> Iterator[Record]:
        ledger = self._playback.ledger
        channel = self._playback.recording.channel
        yield from self._change_of_staleness(stretch, stretch.books.seq)
        if stretch.day != self._day:
            self._day = stretch.day
            self._reported_seq = 0
        # What is missing before the first message that is given was never asked for.
        if self._reports_missed and self._reported_seq:
            for first, last in ledger.missing:
                if last > self._reported_seq:
                    yield Missed(channel, ledger.session, max(first, self._reported_seq + 1), last)
        self._reported_seq = max(self._reported_seq, stretch.books.seq)

    def among(self, records: Iterator[Record], stretch: Stretch) -> Iterator[Record]:
        """A fault shows in the middle of a batch, and its Channel record must come before the first stale record."""
        if stretch.stale and not self._stale:
            for record in records:
                if isinstance(record, _MARKET_RECORDS) and record.stale:
                    yield from self._change_of_staleness(stretch, record.seq)
                yield record
        else:
            yield from records

    def going_stale(self, stretch: Stretch, reason: str) -> Iterator[Record]:
        stretch.stale = True
        return self._change_of_staleness(stretch, stretch.books.seq, reason)

    def _change_of_staleness(self, stretch: Stretch, seq: int, reason: str = "") -> Iterator[Record]:
        if stretch.stale == self._stale:
            return
        self._stale = stretch.stale
        ledger = self._playback.ledger
        channel = self._playback.recording.channel
        state = "degraded" if stretch.stale else "live"
        reason = reason or (ledger.doubt.text if ledger.doubt else "")
        date = stretch.date.isoformat() if stretch.date else None
        facts = ledger.feed.name, reason, date, ledger.feed.group, self._playback.recording.venue
        yield Channel(channel, state, stretch.stale, ledger.session, seq, *facts)
