"""A recording as the live client's typed records."""

from collections.abc import Iterable, Iterator, Sequence

from ittod.files.recording import Recording
from ittod.history.lines import Subscriber, lines_playback
from ittod.history.moments import Window
from ittod.history.playback import Cause, Playback, Stretch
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
    recording: Recording, streams: Sequence[str], window: Window, symbols: Sequence[str], depth: int
) -> Iterator[Record]:
    """A whole day gives market records alone. Control records come only when the books go stale or are replaced."""
    playback = lines_playback(recording, streams, window, symbols)
    reports_missed = "events" in streams or ("trades" in streams and playback.ledger.feed.has_trades)
    controls = _ControlRecords(playback, reports_missed)
    had_instruments = False
    for stretch in playback.stretches():
        subscriber = Subscriber(playback, stretch, streams, symbols, depth)
        yield from controls.due(stretch)
        if had_instruments:
            yield Reset(recording.channel, _REASONS.get(stretch.began, "session"))
        yield from decoded(subscriber.present_state())
        if had_instruments:
            yield ResetEnd(recording.channel)
        for text in subscriber.changes():
            yield from controls.among(decoded([text]), stretch)
            if stretch.ended is None:
                yield from controls.due(stretch)
        had_instruments = stretch.books.instruments > 0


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

    def _change_of_staleness(self, stretch: Stretch, seq: int) -> Iterator[Record]:
        if stretch.stale == self._stale:
            return
        self._stale = stretch.stale
        ledger = self._playback.ledger
        channel = self._playback.recording.channel
        state = "degraded" if stretch.stale else "live"
        reason = ledger.doubt.text if ledger.doubt else ""
        date = stretch.date.isoformat() if stretch.date else None
        facts = ledger.feed.name, reason, date, ledger.feed.group, self._playback.recording.venue
        yield Channel(channel, state, stretch.stale, ledger.session, seq, *facts)
