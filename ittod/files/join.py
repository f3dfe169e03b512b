"""Starts a file's entries from a snapshot, or stops them at a message."""

from collections.abc import Iterator

from ittod.entries import Entry, Gap, Marker, Run, Session, SpinData, SpinEnd, SpinStart
from ittod.files.reader import Recording
from ittod.files.stream import ChoiceError, FileError
from ittod.transport.runs import cut


def spin_entries(spin: Recording) -> Iterator[SpinStart | SpinData | SpinEnd]:
    yield SpinStart(spin.feed.name)
    for entry in spin.entries:
        if isinstance(entry, Run):
            yield SpinData(entry.body)
        elif isinstance(entry, Marker):
            yield SpinEnd(entry.next_seq)
            return
    raise FileError('it does not end with an "M" message, so it is no whole snapshot')


def from_seq(day: Recording, next_seq: int) -> Iterator[Entry]:
    """What follows a snapshot whose "M" names `next_seq`."""
    if day.channel is not None:
        raise ChoiceError("a journal holds its own snapshots; leave --snapshot out")
    if not day.numbered:
        raise ChoiceError(f"it starts in mid-day; number its first message with --first-seq ({next_seq}, perhaps)")
    reached = 1
    for entry in day.entries:
        match entry:
            case Session() if reached == 1:
                yield entry
            case Run(seq, count) if reached <= next_seq:
                reached = seq + count
                if reached > next_seq:
                    yield cut(entry, next_seq, reached)
            case Gap(seq) | Marker(seq) if reached <= next_seq:
                reached = seq
                if reached > next_seq:
                    yield Gap(seq)
            case _:
                yield entry
    if reached < next_seq:
        raise FileError(f"it ends at message {reached - 1}, and the snapshot is of message {next_seq - 1}")


def until_seq(entries: Iterator[Entry], last: int) -> Iterator[Entry]:
    """Raises FileError if there are no books as of message `last`."""
    reached = 0
    while reached < last:
        entry = next(entries, None)
        match entry:
            case None:
                raise FileError(f"it ends at message {reached}, before message {last}")
            case Run(seq, count):
                entry, reached = cut(entry, seq, last + 1), seq + count - 1
            case Gap(seq) | SpinEnd(seq) | Marker(seq):
                if (reached := seq - 1) > last:
                    raise FileError(f"it does not hold message {last}; the nearest books are of message {reached}")
        yield entry
