"""Opens one channel of some files as a recording. `channels.py` opens several."""

import contextlib
import datetime
import os
import re
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from ittod.disk.input import Progress, display_name, find_sources
from ittod.disk.stream import ChoiceError, DamageError, FileError
from ittod.entries import Entry, Gap, Marker, Rewind, Run, Session, SpinEnd, Tainted
from ittod.feeds import FEEDS, find_feed
from ittod.feeds.detect import Shapes
from ittod.feeds.table import Feed, Role
from ittod.files.checking_ledger import TimeCheckingLedger
from ittod.files.content import ChannelDay, Choices, MendedGap
from ittod.files.join import from_seq, of_day, spin_entries, until_seq
from ittod.files.plain.file_names import as_channel_name, date_in_name
from ittod.files.reader import read
from ittod.files.remarks import Findings, NamedRemarks, Remarks, Silence
from ittod.ledger.ledger import Doubt, Ledger

Name = str | os.PathLike[str]
Item = TypeVar("Item")

# Past both of these, messages of unknown types are too many to be only notices, and the books are stale.
_MANY_UNKNOWN = 10
_MANY_UNKNOWN_SHARE = 0.05
_YEARS = range(1970, 2201)  # Nanoseconds since 1970 must fit in a signed 64-bit number.
_MOST_TYPES_NAMED = 12
_STOCK_VENUES = {"Q": "NASDAQ", "B": "BX", "X": "PSX"}
_OPTION_VENUES = {"itto": "NOM", "glimpse": "NOM", "bx": "BX"}  # by the first word of a feed's name
_VENUES_OF_SHARED_FEEDS = ("NOM", "BX", "PHLX", "ISE", "GEMX", "MRX")
_LARGEST_SEQ = 2**62
_LOOK_FOR_DAY_BYTES = 64 << 20


@dataclass(frozen=True)
class Options:
    """How to read the files. Each is the file commands' option of the same name."""

    feed: str | None = None
    market: str | None = None
    date: datetime.date | None = None
    channel: str | None = None
    snapshot: str | None = None
    first_seq: int | None = None
    day: datetime.date | None = None


def open_recording(
    paths: Name | Sequence[Name],
    remarks: Remarks,
    options: Options,
    progress: Progress | None = None,
    *,
    likely: Feed | None = None,
    is_all: bool = False,
    listed: ChannelDay | None = None,
) -> "Recording":
    """Opens one channel of files, directories or standard input ("-") as a recording, which can be read once.

    `likely` and `is_all` are as in Choices. `listed` is the channel's first day, if the files have been listed.
    Raises FileError if nothing can be read, and ChoiceError if an argument is wrong or another is needed.
    The text of each error and remark starts with the name of the file.
    """
    names = path_names(paths)
    if options.snapshot == "-" and "-" in names:
        raise ChoiceError("FILE and --snapshot cannot both be standard input")
    if options.date and options.date.year not in _YEARS:
        raise ChoiceError(f"the date {options.date} is not between {_YEARS[0]} and {_YEARS[-1]}")
    if options.first_seq is not None and not 1 <= options.first_seq <= _LARGEST_SEQ:
        raise ChoiceError(f"messages are numbered from 1 to {_LARGEST_SEQ}, so the first cannot be {options.first_seq}")
    lines = listed.listed_lines if listed else frozenset()
    choices = Choices(named_feed(options.feed), options.channel, options.first_seq, likely, is_all, lines)
    recording = Recording(names, remarks, choices, progress, listed.channel if listed else None)
    try:
        recording.use_dates(options.date, options.day)
        recording.use_market(options.market)
        if options.snapshot is not None:
            recording.start_from(options.snapshot)
    except BaseException:
        recording.close()
        raise
    return recording


def path_names(paths: Name | Sequence[Name]) -> list[str]:
    return [os.fspath(paths)] if isinstance(paths, str | os.PathLike) else [os.fspath(path) for path in paths]


def named_feed(name: str | None) -> Feed | None:
    try:
        return find_feed(name) if name else None
    except ValueError as error:
        raise ChoiceError(str(error)) from None


def recording_name(paths: list[str]) -> str:
    return display_name(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def default_channel(path: str) -> str:
    return "stdin" if path == "-" else as_channel_name(os.path.basename(os.path.abspath(path)))


def relabelling(own: datetime.date | None, given: datetime.date | None) -> str | None:
    if own is None or given in (None, own):
        return None
    return f"its first day is {own}, and --date relabels it as {given}; to choose a day, use --day"


def unknown_types(feed: Feed, count: int, shapes: Shapes) -> str:
    letters = sorted({letter for letter, _ in shapes if letter and letter not in feed.by_type})
    named = ", ".join(map(ascii, letters[:_MOST_TYPES_NAMED]))
    if len(letters) > _MOST_TYPES_NAMED:
        named += ", ..."
    return f"{count} messages are of types that {feed.name} does not have" + (f" ({named})" if named else "")


def _too_many_unknown(feed: Feed, shapes: Shapes) -> Doubt | None:
    unknown = sum(count for (letter, _), count in shapes.items() if letter and letter not in feed.by_type)
    if unknown < max(_MANY_UNKNOWN, _MANY_UNKNOWN_SHARE * sum(shapes.values())):
        return None
    return Doubt("fault", f"so many messages are skipped that it may be a feed that only resembles {feed.name}")


def _tainted_by_damage(entries: Iterator[Entry]) -> Iterator[Entry]:
    try:
        yield from entries
    except DamageError:
        yield Tainted("the damage may have begun before it showed")
        raise


class Recording(NamedRemarks):
    """`date` is the first day's, if it is known. `failed` says whether `fail` has been called."""

    def __init__(
        self,
        paths: list[str],
        remarks: Remarks,
        choices: Choices,
        progress: Progress | None,
        channel: str | None = None,
    ) -> None:
        self._sources = find_sources(paths, progress)
        is_among_others = channel not in (None, default_channel(paths[0])) and choices.channel is not None
        super().__init__(recording_name(paths) + (f", channel {channel}" if is_among_others else ""), remarks)
        self.findings = Findings()
        self.gave_messages = False  # whether `entries` has given a message or a whole snapshot
        self._spin: Recording | None = None
        try:
            self._content = read(self._sources, choices, self)
        except (FileError, ChoiceError) as error:
            self.close()
            raise type(error)(f"{self.name}: {error}") from None
        self.wrong_feed = self._content.misfit  # why, once that is known
        self.feed = self._content.feed
        self.date = self._content.date
        self._has_later_date = bool(self.date and self._content.last_date and self._content.last_date > self.date)
        # Whether it is known, without reading on, to hold no second day.
        self.is_one_day = len(self._sources) == 1 and date_in_name(self._sources[0].name) is not None
        self.channel = channel or self._content.channel or default_channel(paths[0])
        if self._content.misfit:
            self.fail(self._content.misfit)

    def close(self) -> None:
        for source in self._sources:
            source.close()
        if self._spin:
            self._spin.close()

    @property
    def venue(self) -> str:
        return self._content.venue or self.usual_venue

    @property
    def usual_venue(self) -> str:
        """The exchange that sends the feed. Where several do, the channel's name may start with one of them."""
        if self.has_stocks:
            return _STOCK_VENUES[self.feed.market or "Q"]
        first_word = re.split("[-_]", self.channel.upper())[0]
        named = first_word if first_word in _VENUES_OF_SHARED_FEEDS else self.channel
        return _OPTION_VENUES.get(self.feed.name.partition("-")[0], named)

    @property
    def has_stocks(self) -> bool:
        return any(Role.TICKER in message.roles for message in self.feed.messages)

    def use_dates(self, date: datetime.date | None, day: datetime.date | None) -> None:
        """`date` is the first day's, and `day` the only one to read."""
        if warning := relabelling(self.date, date):
            self.warn(warning)
        self.date = date or self.date
        if day:
            self._content.entries = of_day(self._content, self.date, day, self)
            self.date = day
            self._has_later_date = False

    def has_another_day(self) -> bool:
        """After the present one. Unless the files' dates show it, this reads on a little, and reports nothing."""
        if self._has_later_date:
            return True
        if self.is_one_day or not all(source.rereadable for source in self._sources):
            return False
        remarks, self._remarks = self._remarks, Silence()
        size = 0
        entry = None
        with contextlib.suppress(FileError, ChoiceError):
            while size < _LOOK_FOR_DAY_BYTES and (entry := next(self._content.entries, None)):
                if isinstance(entry, Session):
                    break
                size += len(entry.body) if isinstance(entry, Run) else 0
        self._remarks = remarks
        return isinstance(entry, Session)

    def use_market(self, market: str | None) -> None:
        try:
            self.feed = find_feed(self.feed.name, self.feed.group, market) if market else self.feed
        except ValueError as error:
            raise ChoiceError(f"{self.name}: {error}") from None

    def ledger(self, trades: int = 0) -> Ledger:
        """A ledger for these entries, which remembers that many trades for breaks to find."""
        ledger = TimeCheckingLedger(self.feed, trades, self.warn)
        ledger.date = self.date
        if self._content.misfit:
            ledger.suspect(Doubt("wrong_feed", self._content.misfit))
        elif doubt := _too_many_unknown(self.feed, self._content.shapes):
            ledger.suspect(doubt)
        return ledger

    def entries(self, last_seq: int | None = None) -> Generator[Entry, None, None]:
        """Ends at a fault in the file, having reported it. May raise ChoiceError."""
        entries = self._entries_after(self._spin) if self._spin else self._content.entries
        entries = _tainted_by_damage(entries)
        if last_seq is not None:
            entries = until_seq(entries, last_seq)
        return self.guarded(self._noting_gaps(entries))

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

    def report_staleness(self, ledger: Ledger) -> None:
        """Says why the books are stale. Only bad or missing messages are a failure."""
        counters = ledger.counters()
        if counters["unknown_type"] and not self._content.misfit:
            self._name_unknown_types(ledger, counters["unknown_type"])
        doubt = ledger.doubt
        malformed = counters["malformed"]
        if doubt and doubt.kind == "wrong_feed":
            self.wrong_feed = doubt.text
            if not self._content.misfit:
                self.fail(doubt.text)
        elif malformed:
            self.fail(f"{malformed} malformed messages were skipped; `ittod decode` shows each, with its number")
        elif doubt and doubt.kind == "gap" and doubt.seq > 1 and not self.failed:
            self.fail(f"{doubt.text}, so the books are stale")
        elif doubt:
            self.warn(f"{doubt.text}, so the books are stale")

    def _name_unknown_types(self, ledger: Ledger, count: int) -> None:
        shapes = ledger.books.shapes()
        self.warn(unknown_types(self.feed, count, {**self._content.shapes, **shapes}))
        if doubt := _too_many_unknown(self.feed, shapes):
            ledger.suspect(doubt)

    def start_from(self, path: str) -> None:
        if self._content.is_journal:
            raise ChoiceError(f"{self.name}: a journal holds its own snapshots; leave --snapshot out")
        spin = self._spin = Recording([path], self._remarks, Choices(likely=self.feed), None)
        # Until its end marker, a GLIMPSE 3.0 spin looks like the live feed that has the same layout.
        layout = spin.feed
        fits_glimpse = self.feed.glimpse is not None and set(FEEDS[self.feed.glimpse].messages) <= set(layout.messages)
        if layout.name != self.feed.name and not fits_glimpse:
            raise ChoiceError(f"{spin.name} is in the layout of {layout.name}, and {self.name} is {self.feed.name}")

    def _entries_after(self, spin: "Recording") -> Iterator[Entry]:
        last = None
        for last in spin.guarded(spin_entries(spin._content)):
            yield last
        if isinstance(last, SpinEnd) and not spin.failed:
            yield from from_seq(self._content, last.next_seq)
        else:
            self.failed = True

    def _noting_gaps(self, entries: Iterator[Entry]) -> Iterator[Entry]:
        """A gap is reported only when it is reached, since a command may start after it or stop before it."""
        next_seq = 1
        has_session = False
        for entry in entries:
            self.gave_messages |= isinstance(entry, Run | SpinEnd)
            match entry:
                case Run(seq, count):
                    next_seq = seq + count
                case Session(name):
                    if has_session:
                        day = name if name.startswith("day ") else f"session {name}"  # A plain file has no sessions.
                        self.warn(f"{day} begins after message {next_seq - 1}, with new books")
                        next_seq = 1
                    has_session = True
                case Rewind():
                    next_seq = 1
                case Gap(seq) | SpinEnd(seq) | Marker(seq):
                    lost = f"gap: messages {next_seq} to {seq - 1} are missing"
                    skips_messages = next_seq > 1 and seq > next_seq  # A late start is no gap.
                    if skips_messages and isinstance(entry, SpinEnd):
                        self.warn(f"{lost}, and a snapshot stands in for them")
                    elif skips_messages and isinstance(entry, Gap):
                        # A journal may go on to a snapshot that mends the books.
                        mended = isinstance(entry, MendedGap) or self._content.is_journal
                        report = self.warn if mended else self.fail
                        report(lost)
                    next_seq = seq
            yield entry
