"""Starts a file's entries from a snapshot, stops them at a message, keeps one date, or makes them one plain day."""

import datetime
from collections.abc import Iterator

from ittod.disk.stream import ChoiceError, FileError
from ittod.entries import Entry, Gap, Marker, Run, Session, SpinData, SpinEnd, SpinStart, Tainted
from ittod.feeds.table import Feed
from ittod.files.content import Content
from ittod.files.memory import drained
from ittod.files.remarks import Remarks
from ittod.files.sample import date_received
from ittod.transport.runs import cut


def spin_entries(spin: Content) -> Iterator[SpinStart | SpinData | SpinEnd]:
    """From a plain file that ends with a marker, or the first snapshot in a capture or a journal."""
    yield SpinStart(spin.feed.name)
    holds_snapshots = False
    for entry in spin.entries:
        match entry:
            case SpinStart():
                holds_snapshots = True
                yield entry
            case SpinData():
                yield entry
            case Run(_, _, body) if not holds_snapshots:
                yield SpinData(body)
            case Marker(next_seq) | SpinEnd(next_seq):
                yield SpinEnd(next_seq)
                return
            case Tainted(reason):
                raise FileError(f"{reason}, so it is no whole snapshot")
    raise FileError('it has no end marker ("M" or "G"), so it is no whole snapshot')


def from_seq(day: Content, next_seq: int) -> Iterator[Entry]:
    """What follows a snapshot whose end marker names `next_seq`."""
    if not day.numbered:
        raise ChoiceError(f"it starts in mid-day; number its first message with --first-seq ({next_seq}, perhaps)")
    reached = 1
    for entry in day.entries:
        match entry:
            case Session() if reached == 1:
                yield entry
            case Session() if reached < next_seq:
                break
            case Session():
                yield entry
                reached += 1
            case Run(seq, count):
                reached = seq + count
                if reached > next_seq:
                    yield cut(entry, next_seq, reached)
            case Gap(reached) | Marker(reached) | SpinEnd(reached) if reached > next_seq:
                yield Gap(reached)
        if reached > next_seq:
            yield from day.entries
            return
    if reached < next_seq:
        raise FileError(f"it ends at message {reached - 1}, and the snapshot is of message {next_seq - 1}")


def of_day(content: Content, date: datetime.date | None, day: datetime.date, remarks: Remarks) -> Iterator[Entry]:
    """The sessions of `day`. The first session's date is `date`."""
    return _sessions_of(day, dated(content.entries, content.feed, date), remarks)


def dated(
    entries: Iterator[Entry], feed: Feed, date: datetime.date | None
) -> Iterator[tuple[Entry, datetime.date | None]]:
    """Each with its session's date, of which `date` is the first.

    A later session of a capture shows its date only with its first message, so what comes before that is held.
    """
    held: list[Entry] = []
    has_session = False
    for entry in entries:
        if isinstance(entry, Session) and has_session:
            date = entry.date
            held = [] if date else [entry]
        elif held and isinstance(entry, Run):
            date = date_received(entry, feed)
            yield from ((each, date) for each in drained(held))
        elif held:
            held.append(entry)
        has_session |= isinstance(entry, Session)
        if not held:
            yield entry, date
    yield from ((each, None) for each in held)


def _sessions_of(
    day: datetime.date, entries: Iterator[tuple[Entry, datetime.date | None]], remarks: Remarks
) -> Iterator[Entry]:
    is_found = False
    for entry, date in entries:
        if date == day:
            is_found = True
            yield entry
        elif date is None and isinstance(entry, Session):
            remarks.warn(f"{entry.name} does not tell its date, so it is left out")
        elif date and date > day and is_found:
            return
    if not is_found:
        raise FileError(f"it does not hold {day}")


def plain_day(entries: Iterator[Entry], remarks: Remarks) -> Iterator[Run]:
    """One session's messages in order, each once, although a journal may go back over them."""
    next_seq = 0  # until the first message
    is_another_session = False
    for entry in entries:
        is_another_session |= isinstance(entry, Session) and next_seq > 0
        if not isinstance(entry, Run):
            continue
        if is_another_session:
            raise FileError(f"a new session begins after message {next_seq - 1}, and is left out")
        if not next_seq and entry.seq > 1:
            remarks.warn(f"its first message is number {entry.seq}, which a plain file does not record (--first-seq)")
        elif next_seq and entry.seq > next_seq:
            remarks.fail(f"message {entry.seq} follows message {next_seq - 1}, so the numbers after it shift")
        end = entry.seq + entry.count
        if end > next_seq:
            yield cut(entry, next_seq, end)
            next_seq = end


def until_seq(entries: Iterator[Entry], last: int) -> Iterator[Entry]:
    """Raises FileError if there are no books as of message `last`."""
    reached = 0
    while reached < last:
        entry = next(entries, None)
        match entry:
            case None:
                raise FileError(f"it ends at message {reached}, before message {last}")
            case Run(seq, count):
                entry = cut(entry, seq, last + 1)
                reached = seq + count - 1
            case Gap(seq) | SpinEnd(seq) | Marker(seq):
                reached = seq - 1
                if reached > last:
                    raise FileError(f"it does not hold message {last}; the nearest books are of message {reached}")
        yield entry
