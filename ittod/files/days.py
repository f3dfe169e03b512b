"""Numbers the messages of plain files, and sees where one day ends and the next begins."""

import datetime
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from ittod.entries import Entry, Gap, Marker, Run, Session, Tainted
from ittod.feeds.table import Action, Feed, Message, Role
from ittod.transport.framing import walk
from ittod.transport.runs import messages

_CLOCK_ACTIONS = (Action.CLOCK, Action.BASE)  # Both are called clocks here. They can precede a day's first event.
MOST_CLOCKS = 4
_START_OF_MESSAGES = b"O"
_END_OF_MESSAGES = b"C"


@dataclass(frozen=True)
class NextFile:
    date: datetime.date | None  # from its name


Item = Run | Marker | Tainted | NextFile


def _first_content(runs: Iterable[Run], feed: Feed) -> tuple[Message | None, bytes] | None:
    """The first message that is no clock or base, and its event code if it is a system event."""
    for data in chain.from_iterable(messages(run.body) for run in runs):
        message = feed.by_type.get(chr(data[0])) if data else None
        if message is None:
            return None, b""
        if message.action not in _CLOCK_ACTIONS:
            return message, data[message.length - 1 : message.length] if Role.EVENT in message.roles else b""
    return None


def opens_day(runs: Iterable[Run], feed: Feed) -> bool:
    """Whether they start, after any clock and base, with the start-of-messages event or the directory."""
    content = _first_content(runs, feed)
    if content is None:
        return True
    message, event = content
    return event == _START_OF_MESSAGES or (message is not None and message.action is Action.DIRECTORY)


def starts_messages(runs: Iterable[Run], feed: Feed) -> bool:
    content = _first_content(runs, feed)
    return content is not None and content[1] == _START_OF_MESSAGES


class Days:
    """A day begins at a start-of-messages event, in a file of another date, or in a file after the day's last event."""

    def __init__(self, feed: Feed, first_seq: int, from_start: bool) -> None:
        self._feed = feed
        self._next_seq = first_seq
        self._number = 1
        self._date: datetime.date | None = None
        self._next_file: NextFile | None = None  # until its first message that is no clock or base
        self._under_way = not from_start  # A start-of-messages event would now be another day's.
        self._last_event = b""  # if the latest message was one
        self._held: list[Run] = []  # clocks and bases, until what follows shows which day they belong to
        self._clock_heads = [
            (message.length.to_bytes(2) + message.type.encode(), 2 + message.length)
            for message in feed.messages
            if message.action in _CLOCK_ACTIONS
        ]

    def entries(self, items: Iterator[Item], date: datetime.date | None) -> Iterator[Entry]:
        self._date = date
        try:
            for item in items:
                if isinstance(item, Run):
                    yield from self._take(item)
                    continue
                yield from self._release()
                if isinstance(item, NextFile):
                    self._next_file = item
                    continue
                if isinstance(item, Marker):
                    self._next_seq = item.next_seq
                yield item
        except Exception:
            yield from self._release()
            raise
        yield from self._release()

    def _take(self, run: Run) -> Iterator[Entry]:
        content = _first_content([run], self._feed)
        if content is None:
            if len(self._held) == MOST_CLOCKS:
                yield self._numbered(self._held.pop(0))
            self._held.append(run)
            return
        _, event = content
        yield from self._open_day_if_due(run, event)
        yield from self._release()
        while last := self._cut_last_clock(run):
            self._held.insert(0, last)
        yield self._numbered(run)

    def _open_day_if_due(self, run: Run, event: bytes) -> Iterator[Entry]:
        file = self._next_file
        self._next_file = None
        date = file.date if file else None
        another_date = None not in (date, self._date) and date != self._date
        starts_again = event == _START_OF_MESSAGES and event != self._last_event and self._under_way
        follows_last_event = file is not None and self._last_event == _END_OF_MESSAGES
        if starts_again or another_date or follows_last_event:
            if self._number == 1:
                yield Session("day 1")  # The first session only names the stream so far.
            self._number += 1
            self._next_seq = 1
            self._date = date
            self._under_way = not opens_day([run], self._feed)
            yield Session(f"day {self._number}", date)
            if self._under_way:
                yield Gap(1)
        self._under_way |= bool(event)
        self._last_event = event if run.count == 1 else b""

    def _cut_last_clock(self, run: Run) -> Run | None:
        """Takes a clock or a base off the end of a run."""
        for head, size in self._clock_heads if len(self._held) < MOST_CLOCKS else ():
            start = len(run.body) - size
            if start > 0 and run.body.startswith(head, start) and walk(run.body, 0, run.count - 1)[1] == start:
                last = Run(0, 1, run.body[start:])
                run.body = run.body[:start]
                run.count -= 1
                return last
        return None

    def _release(self) -> Iterator[Run]:
        while self._held:
            yield self._numbered(self._held.pop(0))

    def _numbered(self, run: Run) -> Run:
        run.seq = self._next_seq
        self._next_seq += run.count
        return run
