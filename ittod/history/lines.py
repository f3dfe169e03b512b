"""A recording's records as JSON Lines, as the socket gives them, with no conflation."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import msgspec

from ittod.book.books import STREAMS
from ittod.files.recording import Recording
from ittod.history.moments import Window
from ittod.history.playback import REMEMBERED_TRADES, Cause, Playback, Stretch
from ittod.history.sessions import SessionFacts
from ittod.output.cursor import Cursor, Tap
from ittod.output.encoder import Encoder

_STATES = {"book", "stats", "instruments", "imbalances"}
_STEP = 1000  # messages between batches
_SWEEP_BYTES = 1 << 18


@dataclass(frozen=True)
class JsonLines:
    text: bytes
    date: datetime.date | None = None
    session: SessionFacts = field(default_factory=SessionFacts)
    since: int = 0  # None of them was known before this `ts`, though a snapshot's can be stamped earlier.
    until: int = 0  # the `ts` of the last message that had been applied


def lines_playback(recording: Recording, streams: Sequence[str], window: Window, symbols: Sequence[str]) -> Playback:
    trades = REMEMBERED_TRADES if {"trades", "stats"} & set(streams) else 0
    return Playback(recording, window, symbols, trades=trades, repeating=True, step=_STEP)


class Subscriber:
    """Follows one stretch as a subscription would."""

    def __init__(
        self, playback: Playback, stretch: Stretch, streams: Sequence[str], symbols: Sequence[str], depth: int
    ) -> None:
        mask = sum(STREAMS[name] for name in set(streams))
        self._stretch = stretch
        self._encoder = Encoder(stretch.books, playback.recording.channel, playback.recording.venue)
        self._encoder.follows_faults = True
        self._encoder.judge(stretch.stale, stretch.complete)
        self._cursor = Cursor(self._encoder, mask, depth, symbols, symbols)
        self._cursor.told_seq = playback.told_seq
        self._cursor.is_only_reader = True
        # A filter must see each message as it comes, since a later one can move an option to another underlying.
        self._tap = Tap(self._cursor) if symbols or _STATES & set(streams) else None
        stretch.books.listening = mask | STREAMS["instruments"]
        stretch.books.watcher = self._tap
        if {"book", "orders"}.isdisjoint(streams):
            stretch.books.pass_over_all()

    def present_state(self) -> Iterator[bytes]:
        """This must be read before the changes."""
        while self._cursor.sweeping:
            yield self._cursor.sweep(_SWEEP_BYTES)

    def changes(self) -> Iterator[bytes]:
        stretch = self._stretch
        while stretch.ended is None:
            stretch.advance()
            yield self._tap.take() if self._tap else self._cursor.collect()
            stretch.books.settle()
            self._encoder.judge(stretch.stale, stretch.complete)


def stream_lines(
    recording: Recording, stream: str, window: Window, symbols: Sequence[str], depth: int
) -> Iterator[JsonLines]:
    playback = lines_playback(recording, [stream], window, symbols)
    had_instruments = False
    for stretch in playback.stretches():
        subscriber = Subscriber(playback, stretch, [stream], symbols, depth)
        state = (text for text in subscriber.present_state() if stretch.began is not Cause.WINDOW)
        texts = chain(state, subscriber.changes())
        if stream == "orders" and had_instruments:
            texts = chain([msgspec.json.encode({"type": "reset", "channel": recording.channel}) + b"\n"], texts)
        for text in filter(None, texts):
            yield JsonLines(text, stretch.date, stretch.session, stretch.first_ts, stretch.books.ts)
        had_instruments = stretch.books.instruments > 0
