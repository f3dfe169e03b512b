"""Reads journals as one recording. Each holds one session, so each begins with new books."""

import contextlib
import datetime
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from ittod.dates import SECOND, trading_date
from ittod.disk.input import InputFile
from ittod.disk.stream import ByteStream, ChoiceError, FileError
from ittod.entries import Entry, Run, Session, SpinData
from ittod.feeds.table import Feed
from ittod.files.content import Choices, Content, SeveralChannelsError
from ittod.files.remarks import Remarks
from ittod.files.sample import date_received, first_run
from ittod.journal import codec

_HEAD_BYTES = 1 << 16


@dataclass
class _Opening:
    channel: str
    feed: Feed
    created: float
    session: str | None  # A long snapshot can put it out of sight.
    date: datetime.date | None
    venue: str | None


def _opening(head: bytes) -> _Opening:
    stream = ByteStream(iter([head]))
    header = codec.read_opening(stream, codec.JOURNAL)
    feed = codec.feed_of(header)
    entries: list[Entry] = []
    with contextlib.suppress(FileError):  # The head ends in mid-record. A real fault is reported later.
        entries.extend(codec.entries(stream))
    session = next((entry.name for entry in entries if isinstance(entry, Session)), None)
    created = header.get("created")
    if not isinstance(created, int | float) or not 0 < created < 1e10:
        created = 0
    run = first_run(entries)
    date = (date_received(run, feed) if run else None) or trading_date(int(created * SECOND), 0)
    venue = str(header["venue"]) if header.get("venue") else None
    return _Opening(str(header.get("channel")), feed, created, session, date, venue)


def openings(sources: list[InputFile]) -> list[tuple[InputFile, _Opening]]:
    """The oldest first."""
    found = []
    for source in sources:
        try:
            found.append((source, _opening(source.head())))
        except FileError as error:
            raise FileError(source.describe(error)) from None
    return sorted(found, key=lambda pair: pair[1].created)


def read_journals(sources: list[InputFile], choices: Choices, remarks: Remarks) -> Content:
    if choices.first_seq:
        raise ChoiceError("it numbers its own messages; leave --first-seq out")
    journals = openings(sources)
    names = sorted({opening.channel for _, opening in journals})
    wanted = choices.channel.strip() if choices.channel else None
    if len(names) == 1 and wanted not in (None, names[0]):
        raise ChoiceError(f"it is no capture, and holds only the channel {names[0]}; leave --channel out")
    if len(names) > 1 and wanted not in names:
        raise SeveralChannelsError(f"it holds journals of several channels; choose with --channel: {', '.join(names)}")
    journals = [(source, opening) for source, opening in journals if wanted in (None, opening.channel)]
    first = journals[0][1]
    if choices.feed and choices.feed.name != first.feed.name:
        raise ChoiceError(f"it is a journal of {first.feed.name}, not {choices.feed.name}; leave --feed out")
    entries = _Journals(first).entries([source for source, _ in journals], remarks)
    venues = [opening.venue for _, opening in journals if opening.venue]
    if len(set(venues)) > 1:
        remarks.warn(f"its journals name different venues, and all are read as {venues[-1]}'s; choose with --day")
    content = Content(first.feed, entries, first.channel, first.date, is_journal=True)
    content.venue = venues[-1] if venues else None
    content.last_date = journals[-1][1].date
    return content


class _Journals:
    def __init__(self, first: _Opening) -> None:
        self._first = first
        self._count = 0
        self._named = False
        self._empty = True

    def entries(self, sources: list[InputFile], remarks: Remarks) -> Iterator[Entry]:
        for source in sources:
            try:
                stream = source.open()
                while (yield from self._journal(stream)):
                    pass
                if self._empty and source is sources[-1]:
                    raise FileError(f"it ends at byte {stream.offset} and holds no messages")
            except FileError as error:
                if source is sources[-1]:
                    raise FileError(source.describe(error)) from None
                remarks.fail(source.describe(error))
            finally:
                source.close()

    def _journal(self, stream: ByteStream) -> Generator[Entry, None, bool]:
        """Says whether another journal follows in the same file, as `cat` leaves them."""
        self._count += 1
        if self._count > 1:
            yield from self._new_day(_opening(stream.peek(_HEAD_BYTES)))
        codec.read_opening(stream, codec.JOURNAL)
        try:
            for entry in codec.entries(stream):
                self._empty = self._empty and not isinstance(entry, Run | SpinData)
                if isinstance(entry, Session) and self._count > 1:
                    continue
                self._named |= isinstance(entry, Session)
                yield entry
        except FileError:
            if stream.peek(len(codec.JOURNAL)) == codec.JOURNAL:
                return True
            raise
        return False

    def _new_day(self, opening: _Opening) -> Iterator[Session]:
        """A journal's own record of its session can follow its snapshot, which it would then throw away."""
        if (opening.channel, opening.feed.label) != (self._first.channel, self._first.feed.label):
            raise FileError(f"a journal of {opening.channel} ({opening.feed.label}) follows, and is left out")
        if not self._named:
            self._named = True
            yield Session("day 1")
        yield Session(opening.session or f"day {self._count}", opening.date)
