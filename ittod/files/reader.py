"""Recognises a file by its content, and gives its feed and its entries."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from ittod.entries import Entry, Gap, Marker, Run, SpinData
from ittod.feeds import FEEDS, find_feed
from ittod.feeds.detect import Shapes, best_fits, misfit
from ittod.feeds.table import Action, Feed, Role
from ittod.files import journal, plain
from ittod.files.capture import captured
from ittod.files.pcap import is_capture
from ittod.files.remarks import Remarks
from ittod.files.stream import ChoiceError, Chunks, FileError, Stream, unwrap
from ittod.transport.runs import messages

_ENOUGH_MESSAGES = 200
# Some feeds differ only in their directory, and others only after it. Past these the user must say.
_LOOKAHEAD_BYTES = 256 << 20
_LOOKAHEAD_MESSAGES = 50_000  # besides the directory and the trading states
_PREAMBLE = (Action.DIRECTORY, Action.TRADING_ACTION)
_LIVE_FEEDS = [feed for feed in FEEDS.values() if feed.live]
_TEXT_FEED = next(feed for feed in FEEDS.values() if feed.text)


@dataclass
class Content:
    feed: Feed
    entries: Iterator[Entry]
    channel: str | None = None  # Only a journal knows its channel's name.
    numbered: bool = True  # False if the first message's number is a guess.
    misfit: str | None = None  # why the feed that the user named is the wrong one


def read(
    chunks: Chunks,
    remarks: Remarks,
    feed: Feed | None = None,
    channel: str | None = None,
    first_seq: int | None = None,
    likely: Feed | None = None,
) -> Content:
    """`likely` settles a tie between feeds. Raises FileError or ChoiceError, now or among the entries."""
    source = Stream(chunks)
    if not source.peek(1):
        source.finish()
        remarks.warn("it is empty")
        return Content(feed or likely or _LIVE_FEEDS[0], iter(()))
    stream = unwrap(source.rest())
    head = stream.peek(8)
    is_journal = len(head) > 1 and journal.JOURNAL.startswith(head)
    if head == journal.CHECKPOINT:
        raise FileError("it is a checkpoint; give the journal beside it")
    if head.startswith(b"PK\3\4"):
        raise FileError("it is a zip archive; unpack it, or pipe it in with `unzip -p`")
    if first_seq and (is_journal or is_capture(head)):
        raise ChoiceError("it numbers its own messages; leave --first-seq out")
    if is_capture(head):
        return _Sample(captured(stream, channel, remarks), feed).recording(stream, likely)
    if channel:
        raise ChoiceError("it is no capture, so it holds one channel; leave --channel out")
    if is_journal:
        return _journal(stream, feed)
    sample = _Sample(_plain(stream, feed, first_seq or 1), feed)
    found = sample.recording(stream, likely)
    found.numbered = bool(first_seq) or sample.opens_day(found.feed)
    if not found.numbered or (first_seq or 1) > 1:
        found.entries = chain([Gap(first_seq or 1)], found.entries)
    return found


def _journal(stream: Stream, feed: Feed | None) -> Content:
    header = journal.read_opening(stream, journal.JOURNAL)
    own = journal.feed_of(header)
    if feed and feed.name != own.name:
        raise ChoiceError(f"it is a journal of {own.name}, not {feed.name}; leave --feed out")

    def entries() -> Iterator[Entry]:
        empty = True
        for entry in journal.entries(stream):
            empty = empty and not isinstance(entry, Run | SpinData)
            yield entry
        if empty:
            raise _no_messages(stream)

    return Content(own, entries(), str(header.get("channel")))


def _no_messages(stream: Stream) -> FileError:
    return FileError(f"it ends at byte {stream.offset} and holds no messages")


def _plain(stream: Stream, feed: Feed | None, seq: int) -> Iterator[Entry]:
    head = stream.peek(3)
    if plain.is_text(head):
        return plain.lines(stream, _TEXT_FEED, seq)
    if head[:2] != b"\0\0" or not head[2:].isalpha():
        return plain.prefixed(stream, seq)
    return plain.prefixed(Stream(plain.restore_lengths(stream, feed or _unprefixed_feed(stream))), seq)


def _unprefixed_feed(stream: Stream) -> Feed:
    """Feeds that tie cut the file alike, and are told apart later."""
    size, fits = 1 << 16, dict.fromkeys(_LIVE_FEEDS, 0)
    while True:
        sample = stream.peek(size)
        fits = plain.unprefixed_fits(sample, fits)
        if len(fits) < 2 or len(sample) < size or size >= _LOOKAHEAD_BYTES // 2:
            break
        size = min(size * 4, _LOOKAHEAD_BYTES // 2)
    if not fits:
        raise FileError("its lengths are zeroed from byte 0, and it fits no known feed")
    if len(set(fits.values())) > 1:
        names = " or ".join(feed.name for feed in fits)
        raise FileError(f"its lengths are zeroed, and up to byte {len(sample)} it could be {names}; choose with --feed")
    return next(iter(fits))


class _Sample:
    """Reads ahead until the messages show their feed."""

    def __init__(self, entries: Iterator[Entry], feed: Feed | None) -> None:
        self._rest = entries
        self._feed = feed
        self._candidates = _LIVE_FEEDS
        self._shapes: Counter[tuple[str, int]] = Counter()
        self._seen: list[Entry] = []
        self._fault: FileError | None = None
        size = 0
        try:
            for entry in entries:
                self._seen.append(entry)
                size += 200
                if isinstance(entry, Marker):
                    self._candidates = list(FEEDS.values())
                if isinstance(entry, Run | Marker):
                    size += len(entry.body)
                    self._shapes.update((data[:1].decode("latin-1"), len(data)) for data in messages(entry.body))
                if size > _LOOKAHEAD_BYTES or self._settled():
                    break
        except FileError as fault:
            self._fault = fault
        self._hollow = self._shapes.pop(("", 0), 0)  # Empty messages say nothing of a feed.

    def _settled(self) -> bool:
        shapes = +self._shapes
        total = shapes.total()
        if total - shapes.pop(("", 0), 0) < _ENOUGH_MESSAGES:
            return total > _LOOKAHEAD_MESSAGES
        fits = [self._feed] if self._feed else best_fits(shapes, self._candidates)
        if not fits or (len(fits) == 1 and (not fits[0].groups or _groups(fits[0], shapes))):
            return True
        preamble = [item.type for item in fits[0].messages if item.action in _PREAMBLE]
        return sum(count for (letter, _), count in shapes.items() if letter not in preamble) > _LOOKAHEAD_MESSAGES

    def recording(self, stream: Stream, likely: Feed | None) -> Content:
        if not self._shapes and not (self._feed and self._hollow):
            raise self._fault or (FileError("its messages are all empty") if self._hollow else _no_messages(stream))
        feed = self._feed or self._choose(likely)
        reason = misfit(feed, self._shapes) if self._feed and self._shapes else None
        # The whole table reads any group, but only a group's own shows that it has no books.
        groups = [find_feed(feed.name, name) for name in _groups(feed, self._shapes)]
        if len(groups) == 1 and not groups[0].has_books:
            feed = groups[0]
        return Content(feed, self._resume(), misfit=reason)

    def _choose(self, likely: Feed | None) -> Feed:
        fits = best_fits(self._shapes, self._candidates)
        # A spin that fits a snapshot layout also fits the live feed that the layout is part of.
        fits = [feed for feed in fits if not feed.live] or fits
        fits = [feed for feed in fits if likely and feed.name == likely.name] or fits
        if len(fits) == 1:
            return fits[0]
        if not fits:
            unknown = "its messages fit no known feed; name one with --feed to read it anyway"
            raise FileError(f"{unknown} ({self._fault})" if self._fault else unknown)
        choice = f"it could be {' or '.join(feed.name for feed in fits)}; choose with --feed"
        raise FileError(f"{self._fault}; until then {choice}") if self._fault else ChoiceError(choice)

    def _resume(self) -> Iterator[Entry]:
        self._seen.reverse()
        while self._seen:
            yield self._seen.pop()
        if self._fault:
            raise self._fault
        yield from self._rest

    def opens_day(self, feed: Feed) -> bool:
        """Whether it starts, after any clock and base, with the start-of-messages event or the directory."""
        for data in chain.from_iterable(messages(run.body) for run in self._seen if isinstance(run, Run)):
            message = feed.by_type.get(chr(data[0])) if data else None
            if message and message.action not in (Action.CLOCK, Action.BASE):
                starts = Role.EVENT in message.roles and data[message.length - 1 : message.length] == b"O"
                return starts or message.action is Action.DIRECTORY
        return True


def _groups(feed: Feed, shapes: Shapes) -> set[str]:
    """The groups that are shown by a type which only they carry."""
    carriers = ([name for name, types in feed.groups.items() if letter and letter in types] for letter, _ in shapes)
    return {names[0] for names in carriers if len(names) == 1}
