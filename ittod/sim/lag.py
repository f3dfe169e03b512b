"""Servers and lines that are behind the feed, without I/O."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import tee
from typing import Generic, TypeVar

from ittod.sim.day import Day
from ittod.sim.session import Session

Item = TypeVar("Item")


@dataclass(frozen=True)
class Lags:
    """Seconds behind the feed."""

    servers: float = 0.0  # the request server, GLIMPSE and Soup
    line: float = 0.0  # the last line, which is B unless the lines are given


class Delay(Generic[Item]):
    """Gives items back in order, `seconds` after they were put in. It holds only what came in that time."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._held: deque[tuple[float, Item]] = deque()

    def put(self, item: Item, now: float) -> None:
        self._held.append((now + self._seconds, item))

    def due(self, now: float) -> Iterator[Item]:
        while self._held and self._held[0][0] <= now:
            yield self._held.popleft()[1]


class Sessions:
    """The present session as the feed has it, and as the servers have it. Without a lag they are one object."""

    def __init__(self, day: Day, start: int, lag: float) -> None:
        self._lag = lag
        self._positions: Delay[tuple[Session, int, bool]] = Delay(lag)
        self.begin(day, start)
        self.of_servers = self._copy

    def begin(self, day: Day, start: int) -> None:
        if self._lag:
            messages, copies = tee(day.messages)
            self.of_feed = Session(replace(day, messages=messages))
            self._copy = Session(replace(day, messages=copies))
        else:
            self.of_feed = self._copy = Session(day)
        for session in {self.of_feed, self._copy}:
            session.publish(start)

    def follow(self, now: float) -> None:
        """Notes where the feed is, and brings the servers to where it was. Call it after each change, and often."""
        self._positions.put((self._copy, self.of_feed.seq, self.of_feed.ended), now)
        for session, seq, ended in self._positions.due(now):
            self.of_servers = session
            session.publish(seq - session.seq)
            if ended:
                session.end()
