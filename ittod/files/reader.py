"""Recognises a file by its content, and gives its feed and its entries."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from ittod.entries import Entry, Gap, Marker, Run
from ittod.feeds import FEEDS
from ittod.feeds.detect import best_fits, misfit
from ittod.feeds.table import Action, Feed, Role
from ittod.files import journal, plain
from ittod.files.capture import Remarks, captured
from ittod.files.pcap import is_capture
from ittod.files.stream import ChoiceError, Chunks, FileError, Stream, unwrap
from ittod.transport.runs import messages

_ENOUGH_MESSAGES = 200
_LOOKAHEAD_BYTES = 256 << 20  # Some feeds differ only after the directory. Past this the user must say.
_LIVE_FEEDS = [feed for feed in FEEDS.values() if feed.live]
_TEXT_FEED = next(feed for feed in FEEDS.values() if feed.text)


@dataclass
class Recording:
    feed: Feed
    entries: Iterator[Entry]
    channel: str | None = None  # Only a journal knows its channel's name.
    numbered: bool = True  # False if the first message's number is a guess.


def read(
    chunks: Chunks, remarks: Remarks, feed: Feed | None = None, channel: str | None = None, first_seq: int | None = None
) -> Recording:
    """Raises FileError or ChoiceError, now or among the entries."""
    stream = unwrap(chunks)
    head = stream.peek(8)
    if not head:
        stream.finish()
        return Recording(feed or _LIVE_FEEDS[0], iter(()))
    if len(head) > 1 and journal.JOURNAL.startswith(head):
        header = journal.read_opening(stream, journal.JOURNAL)
        own = journal.feed_of(header)
        if feed and feed.name != own.name:
            raise ChoiceError(f"it is a journal of {own.name}, not {feed.name}; leave --feed out")
        return Recording(own, journal.entries(stream), str(header.get("channel")))
    if head == journal.CHECKPOINT:
        raise FileError("it is a checkpoint; give the journal beside it")
    if head.startswith(b"PK\3\4"):
        raise FileError("it is a zip archive; unpack it, or pipe it in with `unzip -p`")
    if is_capture(head):
        return Recording(*_identify(captured(stream, channel, remarks), feed, remarks))
    feed, entries = _identify(_plain(stream, feed, first_seq or 1), feed, remarks)
    if first_seq and first_seq > 1:
        return Recording(feed, chain([Gap(first_seq)], entries))
    first = list(islice(entries, 1))
    whole_day = first_seq == 1 or _opens_day(feed, first)
    return Recording(feed, chain([] if whole_day else [Gap(1)], first, entries), numbered=whole_day)


def _plain(stream: Stream, feed: Feed | None, seq: int) -> Iterator[Entry]:
    head = stream.peek(3)
    if plain.is_text(head):
        return plain.lines(stream, _TEXT_FEED, seq)
    if head[:2] != b"\0\0" or not head[2:].isalpha():
        return plain.prefixed(stream, seq)
    fits = [feed] if feed else plain.unprefixed_fits(stream.peek(1 << 16), _LIVE_FEEDS)
    if len(fits) > 1:
        fits = plain.unprefixed_fits(stream.peek(_LOOKAHEAD_BYTES), fits)
    if not fits:
        stream.finish("the message" if len(stream.peek(100)) < 100 else None)
        raise FileError("its lengths are zeroed, and it fits no known feed")
    # Feeds that tie cut the file alike, and `_identify` then names them.
    return plain.prefixed(Stream(plain.restore_lengths(stream, fits[0])), seq)


def _identify(entries: Iterator[Entry], feed: Feed | None, remarks: Remarks) -> tuple[Feed, Iterator[Entry]]:
    shapes: Counter[tuple[str, int]] = Counter()
    seen: list[Entry] = []
    size, fault, candidates = 0, None, _LIVE_FEEDS
    try:
        for entry in entries:
            seen.append(entry)
            if isinstance(entry, Marker):
                candidates = list(FEEDS.values())
            if not isinstance(entry, Run):
                continue
            size += len(entry.body) + 200
            shapes.update((chr(message[0]), len(message)) for message in messages(entry.body) if message)
            settled = shapes.total() >= _ENOUGH_MESSAGES and (feed or len(best_fits(shapes, candidates)) < 2)
            if settled or size > _LOOKAHEAD_BYTES:
                break
    except FileError as error:
        fault = error
    if not shapes and not (feed and any(isinstance(entry, Run | Marker) for entry in seen)):
        raise fault or FileError("it holds no messages")
    if feed is None:
        feed = _only(best_fits(shapes, candidates), fault)
    elif reason := misfit(FEEDS[feed.name], shapes):
        remarks.fail(reason)
    return feed, _resume(seen, entries, fault)


def _only(fits: list[Feed], fault: FileError | None) -> Feed:
    # A spin that fits a snapshot layout also fits the live feed that the layout is part of.
    fits = [feed for feed in fits if not feed.live] or fits
    if len(fits) == 1:
        return fits[0]
    if not fits:
        raise FileError("its messages fit no known feed; name one with --feed to read it anyway")
    choice = f"it could be {' or '.join(feed.name for feed in fits)}; choose with --feed"
    raise FileError(f"{fault}; until then {choice}") if fault else ChoiceError(choice)


def _resume(seen: list[Entry], rest: Iterator[Entry], fault: FileError | None) -> Iterator[Entry]:
    seen.reverse()
    while seen:
        yield seen.pop()
    if fault:
        raise fault
    yield from rest


def _opens_day(feed: Feed, first: list[Entry]) -> bool:
    """Whether it starts, after any clock and base, with the start-of-messages event or the directory."""
    for data in messages(first[0].body) if first and isinstance(first[0], Run) else ():
        message = feed.by_type.get(chr(data[0])) if data else None
        if message and message.action not in (Action.CLOCK, Action.BASE):
            starts = Role.EVENT in message.roles and data[message.length - 1 : message.length] == b"O"
            return starts or message.action is Action.DIRECTORY
    return True
