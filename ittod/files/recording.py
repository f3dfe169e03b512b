"""Opens a recording: the one way in for the file commands and for `ittod.history`."""

import datetime
import os
import re
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from ittod.channel.ledger import Doubt, Ledger
from ittod.entries import Entry, Gap, Marker, Rewind, Run, Session, SpinEnd
from ittod.feeds import FEEDS, find_feed
from ittod.feeds.table import Feed
from ittod.files.join import from_seq, spin_entries, until_seq
from ittod.files.reader import read
from ittod.files.remarks import Remarks
from ittod.files.sources import Progress, chunks
from ittod.files.stream import ChoiceError, FileError

Name = str | os.PathLike[str]
Item = TypeVar("Item")


def open_recording(
    paths: Name | Sequence[Name],
    remarks: Remarks,
    *,
    feed: str | None = None,
    market: str | None = None,
    date: datetime.date | None = None,
    channel: str | None = None,
    snapshot: Name | None = None,
    first_seq: int | None = None,
    likely: Feed | None = None,
    progress: Progress | None = None,
) -> "Recording":
    """Opens files, directories or standard input ("-") as one recording, which can be read once.

    Raises FileError if nothing can be read, and ChoiceError if an argument is wrong or another is needed.
    The text of each error and remark starts with the name of the file.
    """
    names = [os.fspath(paths)] if isinstance(paths, str | os.PathLike) else [os.fspath(path) for path in paths]
    try:
        chosen = find_feed(feed) if feed else None
    except ValueError as error:
        raise ChoiceError(str(error)) from None
    recording = Recording(names[0], remarks, chosen, channel, first_seq, likely, progress)
    recording.market, recording.date = market, date
    if snapshot is not None:
        recording.start_from(os.fspath(snapshot))
    return recording


class Recording:
    def __init__(
        self,
        path: str,
        remarks: Remarks,
        feed: Feed | None,
        channel: str | None,
        first_seq: int | None,
        likely: Feed | None,
        progress: Progress | None,
    ) -> None:
        self.name = "standard input" if path == "-" else path
        self.failed = False
        self.gave_messages = False  # whether `entries` has given a message or a whole snapshot
        self.is_one_day = False  # whether it is known, without reading on, to hold no second day
        self.market: str | None = None
        self.date: datetime.date | None = None
        self._path = path
        self._remarks = remarks
        self._spin: Recording | None = None
        self._chunks = chunks(path, progress)
        try:
            self._found = read(self._chunks, self, feed, channel, first_seq, likely)
        except (FileError, ChoiceError) as error:
            self.close()
            raise type(error)(f"{self.name}: {error}") from None
        self.wrong_feed = self._found.misfit  # why, once that is known
        if self._found.misfit:
            self.fail(self._found.misfit)
        self.feed = self._found.feed
        stem = "stdin" if path == "-" else re.sub(r"[^\w-]", "_", Path(path).name.split(".")[0], flags=re.A)[:32]
        self.channel = self._found.channel or stem or "file"

    def warn(self, text: str) -> None:
        self._remarks.warn(f"{self.name}: {text}")

    def fail(self, text: str) -> None:
        self.failed = True
        self._remarks.fail(f"{self.name}: {text}")

    def close(self) -> None:
        self._chunks.close()

    def ledger(self, trades: int = 0) -> Ledger:
        """A ledger for these entries, which remembers that many trades for breaks to find."""
        ledger = Ledger(self.feed, trades)
        ledger.date = self.date
        if self._found.misfit:
            ledger.suspect(Doubt("wrong_feed", self._found.misfit))
        return ledger

    def entries(self, last_seq: int | None = None) -> Generator[Entry, None, None]:
        """Ends at a fault in the file, having reported it. May raise ChoiceError."""
        entries = self._after(self._spin) if self._spin else self._found.entries
        return self.guarded(self._noting_gaps(entries if last_seq is None else until_seq(entries, last_seq)))

    def guarded(self, items: Iterator[Item]) -> Generator[Item, None, None]:
        """Reports a FileError among `items`, which ends them, and closes the files."""
        try:
            yield from items
        except ChoiceError as error:
            raise ChoiceError(f"{self.name}: {error}") from None
        except FileError as error:
            self.fail(str(error))
        finally:
            self.close()

    def judge(self, ledger: Ledger) -> None:
        """Says why the books are stale. Only bad or missing messages are a failure."""
        doubt, malformed = ledger.doubt, ledger.counters()["malformed"]
        if doubt and doubt.kind == "wrong_feed":
            self.wrong_feed = doubt.text
            if not self._found.misfit:
                self.fail(doubt.text)
        elif malformed:
            self.fail(f"{malformed} malformed messages were skipped; `ittod decode` shows each, with its number")
        elif doubt and doubt.kind == "gap" and doubt.seq > 1 and not self.failed:
            self.fail(f"{doubt.text}, so the books are stale")
        elif doubt:
            self.warn(f"{doubt.text}, so the books are stale")

    def start_from(self, path: str) -> None:
        if self._found.channel is not None:
            raise ChoiceError(f"{self.name}: a journal holds its own snapshots; leave --snapshot out")
        if path == self._path == "-":
            raise ChoiceError("FILE and --snapshot cannot both be standard input")
        spin = Recording(path, self._remarks, None, None, None, self.feed, None)
        # Until its "M", a GLIMPSE 3.0 spin looks like the live feed that has the same layout.
        layout = spin.feed
        fits_glimpse = self.feed.glimpse is not None and set(FEEDS[self.feed.glimpse].messages) <= set(layout.messages)
        if layout.name != self.feed.name and not fits_glimpse:
            raise ChoiceError(f"{spin.name} is in the layout of {layout.name}, and {self.name} is {self.feed.name}")
        self._spin = spin

    def _after(self, spin: "Recording") -> Iterator[Entry]:
        last = None
        for last in spin.guarded(spin_entries(spin._found)):
            yield last
        if isinstance(last, SpinEnd) and not spin.failed:
            yield from from_seq(self._found, last.next_seq)
        else:
            self.failed = True

    def _noting_gaps(self, entries: Iterator[Entry]) -> Iterator[Entry]:
        """A gap is reported only when it is reached, since a command may start after it or stop before it."""
        next_seq, named = 1, False
        for entry in entries:
            self.gave_messages |= isinstance(entry, Run | SpinEnd)
            match entry:
                case Run(seq, count):
                    next_seq = seq + count
                case Session(name):
                    if named:
                        self.warn(f"session {name} begins after message {next_seq - 1}, with new books")
                    next_seq, named = 1 if named else next_seq, True
                case Rewind():
                    next_seq = 1
                case Gap(seq) | SpinEnd(seq) | Marker(seq):
                    lost = f"gap: messages {next_seq} to {seq - 1} are missing"
                    if seq > next_seq > 1 and isinstance(entry, SpinEnd):
                        self.warn(f"{lost}, and a snapshot stands in for them")
                    elif seq > next_seq > 1 and isinstance(entry, Gap):
                        # A journal may go on to a snapshot that mends the books.
                        (self.fail if self._found.channel is None else self.warn)(lost)
                    next_seq = seq
            yield entry
