"""`ittod decode`."""

import os
from collections import Counter
from typing import TYPE_CHECKING

from ittod.cli.files.inputs import ChannelName, Day, FeedName, Files, FirstSeq, Symbols, reading
from ittod.cli.terminal import emit

if TYPE_CHECKING:
    from ittod.feeds.table import Feed
    from ittod.files.recording import Recording


def decode(
    file: Files,
    symbols: Symbols = None,
    feed: FeedName = None,
    channel: ChannelName = None,
    first_seq: FirstSeq = None,
    day: Day = None,
) -> None:
    """Print every message with all its fields, as JSON Lines.

    \b
    Examples:
      ittod decode day.bin
      ittod decode day.bin --symbol AAPL
    """
    with reading(
        file, feed=feed, channel=channel, first_seq=first_seq, day=day, progress=not os.isatty(1)
    ) as recording:
        _print_all(recording, symbols or [])


class _Printer:
    """Prints the messages of one layout: the live feed's, or a snapshot's."""

    def __init__(self, feed: "Feed", symbols: list[str], unknown_shapes: Counter[tuple[str, int]]) -> None:
        from ittod.files.symbols import SymbolFilter
        from ittod.output.decoder import Decoder

        self.decoder = Decoder(feed)
        self.filter = SymbolFilter(feed, symbols) if symbols else None
        self._unknown_shapes = unknown_shapes

    def print(self, body: bytes, seq: int | None) -> None:
        if self.filter:
            self.print_kept(self.filter.pick(body, seq or 0), numbered=seq is not None)
        else:
            emit(self._decode(body, seq))

    def print_kept(self, kept: list[tuple[int, bytes]], numbered: bool) -> None:
        emit(b"".join(self._decode(block, seq if numbered else None) for seq, block in kept))

    def _decode(self, body: bytes, seq: int | None) -> bytes:
        before = self.decoder.unknown
        lines = self.decoder.decode(body, seq)
        if self.decoder.unknown > before:
            from ittod.files.scan import add_shapes

            add_shapes(self._unknown_shapes, body)
        return lines


def _print_all(recording: "Recording", symbols: list[str]) -> None:
    from ittod.entries import Marker, Run, Session, SpinData, SpinDrop, SpinEnd, SpinStart
    from ittod.feeds import FEEDS
    from ittod.files.recording import unknown_types

    shapes: Counter[tuple[str, int]] = Counter()
    live = _Printer(recording.feed, symbols, shapes)
    snapshot = live  # It is another printer only while a snapshot is being read.
    next_seq = 1
    has_begun_a_session = False
    unknown = malformed = 0  # of the decoders that are no longer in use
    for entry in recording.entries():
        match entry:
            case Run(seq, count, body):
                live.print(body, seq)
                next_seq = seq + count
            case Marker(_, body):
                live.print(body, next_seq)
            case Session():
                if has_begun_a_session and live.filter:
                    live.filter.reset()
                has_begun_a_session = True
            case SpinStart(layout):
                snapshot = _Printer(FEEDS[layout], symbols, shapes)
            case SpinData(body):
                snapshot.print(body, None)
            case SpinEnd(next_seq) if snapshot is not live:
                if live.filter and snapshot.filter:
                    snapshot.print_kept(snapshot.filter.take_clocks(), numbered=False)
                    live.filter.go_on_from(snapshot.filter)
                unknown += live.decoder.unknown
                malformed += live.decoder.malformed
                # Live messages give times and references as offsets from values that the snapshot has set.
                live.decoder = snapshot.decoder
                live.decoder.use(recording.feed)
                snapshot = live
            case SpinDrop():
                recording.warn("a snapshot was begun and not used")
    for warning in live.filter.warnings() if live.filter else ():
        recording.warn(warning)
    if unknown := unknown + live.decoder.unknown:
        recording.warn(unknown_types(recording.feed, unknown, shapes))
    if malformed := malformed + live.decoder.malformed:
        recording.fail(f'{malformed} messages are malformed; each is printed with "name":"malformed"')
