"""The books at one moment of a recording."""

import contextlib
import heapq
import operator
import re
from collections.abc import Iterator, Sequence
from typing import SupportsIndex

from ittod.book.books import STREAMS
from ittod.disk.stream import FileError
from ittod.files.channels import Channels
from ittod.files.recording import Recording
from ittod.history.moments import Moment, Time, Window, clock_text, parse_moment
from ittod.history.playback import Cause, Playback, note_findings, report_absent
from ittod.ledger.ledger import Ledger
from ittod.output.cursor import Cursor
from ittod.output.encoder import Encoder

_SEVERAL_DAYS = "it holds several days, and these books are of {}; choose with --day, or put a date in --at"
_SLICE = 1 << 18  # bytes given at a time
# A time without its colons, such as 0930, 930 or 160000. With no 0 in front, only the hours of trading count.
_TIME_WITHOUT_COLONS = re.compile(r"(0\d|[4-9]|1\d|20)([0-5]\d)([0-5]\d)?", re.ASCII)


def parse_at(at: int | Time | None) -> int | Moment | None:
    """A message's number, or a time."""
    if isinstance(at, str) and re.fullmatch(r"\d{1,18}", at.strip(), re.ASCII):
        return int(at)
    if isinstance(at, SupportsIndex):  # A number taken from a table is NumPy's or Arrow's.
        return operator.index(at)
    return None if at is None else parse_moment(at)


def note_if_meant_as_time(at: str, spelling: str) -> str | None:
    """What to say of a message's number that looks like a time. `spelling` is how the option is written."""
    found = _TIME_WITHOUT_COLONS.fullmatch(at.strip())
    if found is None:
        return None
    time = ":".join(part.zfill(2) for part in found.groups() if part)
    meant = spelling.format(time)
    return f"{spelling.format(found[0])} is taken as message number {int(at)}; for the time of day, write {meant}"


def book_lines(channels: Channels, at: int | Moment | None, symbols: Sequence[str], depth: int) -> Iterator[bytes]:
    """A `book` record for each instrument, sorted by symbol and then by channel, as JSON Lines."""
    if isinstance(at, int):
        channels.only("a message's number")
    elif channels.are_several:
        channels = _on_one_day(channels, at)
    with contextlib.closing(channels):
        parts = [_of_channel(recording, at, symbols, depth) for recording in channels.recordings]
        yield from _merged(parts) if channels.are_several else parts[0]
    report_absent(channels, symbols if channels.findings.books else (), needs_books=True, what="book")


def _merged(parts: list[Iterator[bytes]]) -> Iterator[bytes]:
    import msgspec

    class Named(msgspec.Struct):
        symbol: str

    lines = [(line for text in part for line in text.splitlines(keepends=True)) for part in parts]
    return heapq.merge(*lines, key=lambda line: msgspec.json.decode(line, type=Named).symbol)


def _on_one_day(channels: Channels, at: Moment | None) -> Channels:
    """A channel that was not recorded on that day must not give another day's books."""
    dates = channels.dates()
    if len(dates) < 2:
        return channels
    if at is None:
        return channels.on(dates[-1])
    if at.date is None:
        channels.warn(_SEVERAL_DAYS.format(dates[0]))
        return channels.on(dates[0])
    return channels.on(max((date for date in dates if date <= at.date), default=dates[0]))


def _of_channel(recording: Recording, at: int | Moment | None, symbols: Sequence[str], depth: int) -> Iterator[bytes]:
    ledger = _at_time(recording, at) if isinstance(at, Moment) else _at_message(recording, at)
    recording.report_staleness(ledger)
    note_findings(recording, ledger, ledger.books, symbols)
    if not ledger.carries_books():
        return
    if not ledger.books.instruments and not recording.failed:
        recording.warn("no instrument is listed by then")
    ledger.books.take_up_all()
    encoder = Encoder(ledger.books, recording.channel, recording.venue)
    encoder.judge(ledger.doubt is not None, not ledger.missing)
    cursor = Cursor(encoder, STREAMS["book"], depth, symbols, symbols)
    cursor.queue_all_by_symbol()
    while cursor.has_pending:
        yield cursor.drain(_SLICE)


def _at_message(recording: Recording, last_seq: int | None) -> Ledger:
    ledger = recording.ledger()
    with contextlib.closing(recording.entries(last_seq)) as entries:
        for entry in entries:
            ledger.books.pass_over_all()
            ledger.apply(entry)
    return ledger


def _at_time(recording: Recording, at: Moment) -> Ledger:
    """Stops before the first message that is later than `at`."""
    playback = Playback(recording, Window(end=at))
    cause = None
    while cause not in (Cause.WINDOW, Cause.END):
        if playback.awaits_date():
            cause = playback.step(0)
            continue
        date = playback.date()
        if at.date and date and at.date < date:
            raise FileError(f"{recording.name}: it does not hold {at.date}; the next day in it is {date}")
        last_ts = playback.times(date).stop
        if playback.ledger.books.ts > last_ts:
            taken = clock_text(playback.ledger.books.ts)
            raise FileError(f"{recording.name}: the snapshot was taken at {taken}, which is after --at")
        is_past_its_day = at.date is not None and at.date == date and playback.is_at_days_end()
        cause = Cause.END if is_past_its_day else playback.skip(last_ts)
    if at.date is None and (playback.day or (cause is Cause.WINDOW and recording.has_another_day())):
        recording.warn(_SEVERAL_DAYS.format(playback.date() or f"day {playback.day + 1}"))
    books = playback.ledger.books
    if cause is Cause.END and books.ts < last_ts:
        recording.warn(f"its last message is at {clock_text(books.ts)}, which is before --at")
    return playback.ledger
