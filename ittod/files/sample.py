"""Reads ahead until the messages show their feed."""

import datetime
import json
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Generic, TypeVar

from ittod.dates import trading_date
from ittod.disk.stream import ChoiceError, FileError
from ittod.entries import Marker, Run, SpinData, SpinStart
from ittod.feeds import FEEDS, find_feed
from ittod.feeds.detect import Shapes, best_fits, misfit
from ittod.feeds.table import Action, Feed, Kind
from ittod.files.content import Choices
from ittod.files.memory import OBJECT_OVERHEAD, drained
from ittod.files.receive_times import first_time
from ittod.files.scan import add_shapes
from ittod.output.decoder import Decoder
from ittod.transport.runs import cut, messages

Item = TypeVar("Item")

LIVE_FEEDS = [feed for feed in FEEDS.values() if feed.live]

_ENOUGH_MESSAGES = 200
# Some feeds differ only in their directory, and others only after it. Past these the user must say.
_LOOKAHEAD_BYTES = 256 << 20
_LOOKAHEAD_MESSAGES = 50_000  # besides the directory and the trading states
_CONVINCING_TEXT = 6  # bytes; that many are unlikely to be printable by chance
_PREAMBLE = (Action.DIRECTORY, Action.TRADING_ACTION)
_EMPTY = "", 0


class FeedSample(Generic[Item]):
    def __init__(self, items: Iterator[Item], choices: Choices, known: Shapes | None = None) -> None:
        """`known` are the shapes of live messages that come further on."""
        self.seen: list[Item] = []
        self.shapes: Counter[tuple[str, int]] = Counter(known or {})
        self.fault: FileError | None = None
        self._rest = items
        self._choices = choices
        self._candidates = LIVE_FEEDS
        self._layout: Feed | None = None  # of a snapshot that comes before any live message
        try:
            self._read_ahead()
        except FileError as fault:
            self.fault = fault
        self._empty_messages = self.shapes.pop(_EMPTY, 0)  # They say nothing of a feed.

    def _read_ahead(self) -> None:
        size = 0
        looked_at = 0
        for item in self._rest:
            self.seen.append(item)
            size += OBJECT_OVERHEAD
            if isinstance(item, Marker):
                self._candidates = list(FEEDS.values())
            if isinstance(item, SpinStart):
                self._layout = FEEDS[item.feed]
            if isinstance(item, Run | Marker):
                add_shapes(self.shapes, item.body)
            if isinstance(item, Run | Marker | SpinData):
                size += len(item.body)
            if size > _LOOKAHEAD_BYTES:
                return
            if isinstance(item, Run | SpinData) and size > looked_at * 1.1:  # Comparing feeds is slow.
                looked_at = size
                if self._settled():
                    return

    def _settled(self) -> bool:
        shapes = +self.shapes
        total = shapes.total()
        if self._layout and not total:
            return bool(self._choices.feed) or not any(feed.glimpse == self._layout.name for feed in LIVE_FEEDS)
        if total - shapes.pop(_EMPTY, 0) < _ENOUGH_MESSAGES:
            return total > _LOOKAHEAD_MESSAGES
        fits = [self._choices.feed] if self._choices.feed else best_fits(shapes, self._candidates)
        if not fits or (len(fits) == 1 and (not fits[0].groups or _groups(fits[0], shapes))):
            return True
        preamble = [item.type for item in fits[0].messages if item.action in _PREAMBLE]
        return sum(count for (letter, _), count in shapes.items() if letter not in preamble) > _LOOKAHEAD_MESSAGES

    def feed(self, no_messages: FileError) -> tuple[Feed, str | None]:
        """The feed, and why it is the wrong one if the user named it and it is."""
        named = self._choices.feed
        if self._layout and not self.shapes:
            return named or self._layout, None
        if not self.shapes and not (named and self._empty_messages):
            raise self.fault or (FileError("its messages are all empty") if self._empty_messages else no_messages)
        feed = named or self._choose()
        reason = misfit(feed, self.shapes) if named and self.shapes else None
        # The whole table reads any group, but only a group's own shows that it has no books.
        groups = [find_feed(feed.name, name) for name in _groups(feed, self.shapes)]
        if len(groups) == 1 and not groups[0].has_books:
            feed = groups[0]
        return feed, reason

    def _choose(self) -> Feed:
        fits = best_fits(self.shapes, self._candidates)
        likely = self._choices.likely or self._layout
        # A spin that fits a snapshot layout also fits the live feed that the layout is part of.
        fits = [feed for feed in fits if not feed.live] or fits
        fits = [feed for feed in fits if likely and feed.name == likely.name] or fits
        fits = by_text_fields(fits, (item.body for item in self.seen if isinstance(item, Run)))
        if len(fits) == 1:
            return fits[0]
        if not fits:
            unknown = "its messages fit no known feed; name one with --feed to read it anyway"
            raise FileError(f"{unknown} ({self.fault})" if self.fault else unknown)
        choice = f"it could be {' or '.join(feed.name for feed in fits)}; choose with --feed"
        raise FileError(f"{self.fault}; until then {choice}") if self.fault else ChoiceError(choice)

    def resume(self) -> Iterator[Item]:
        """All the items, from the first."""
        yield from drained(self.seen)
        if self.fault:
            raise self.fault
        yield from self._rest


def by_text_fields(feeds: list[Feed], bodies: Iterable[bytes]) -> list[Feed]:
    """Settles a tie if one feed finds much more text where it expects text, as in a ticker, than the others do."""
    some = list(islice(chain.from_iterable(map(messages, bodies)), _ENOUGH_MESSAGES)) if len(feeds) > 1 else []
    scores = {feed: _text_bytes(feed, some) for feed in feeds}
    best = max(scores.values(), default=0)
    leaders = [feed for feed, score in scores.items() if best - score < _CONVINCING_TEXT]
    return leaders if best > 0 else feeds


def _text_bytes(feed: Feed, some: list[bytes]) -> int:
    """How many bytes of the messages lie in text fields, or -1 if any of those is not text."""
    text = b""
    for data in some:
        message = feed.by_type.get(data[:1].decode("latin-1"))
        for offset, field in message.placed() if message else ():
            text += data[offset : offset + field.length] if field.kind is Kind.ALPHA else b""
    return len(text) if all(32 <= byte < 127 for byte in text) else -1


def _groups(feed: Feed, shapes: Shapes) -> set[str]:
    """The groups that are shown by a type which only they carry."""
    carriers = ([name for name, types in feed.groups.items() if letter and letter in types] for letter, _ in shapes)
    return {names[0] for names in carriers if len(names) == 1}


def date_received(run: Run, feed: Feed) -> datetime.date | None:
    """The day of a run's first message, if the run says when it was received."""
    if not run.times or not run.count:
        return None
    return trading_date(first_time(run.times), first_ts(run, feed))


def first_ts(run: Run, feed: Feed) -> int:
    first = Decoder(feed).decode(cut(run, run.seq, run.seq + 1).body, None)
    return int(json.loads(first).get("ts", 0)) if first else 0


def first_run(items: Iterable[object]) -> Run | None:
    return next((item for item in items if isinstance(item, Run)), None)
