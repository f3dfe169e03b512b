"""One session of one channel: the numbered messages published so far, and the books that they make."""

from ittod.feeds.table import Feed
from ittod.sim.day import Day
from ittod.sim.reference import Reference
from ittod.sim.spin import take_spin

HISTORY = 2_000_000


class Session:
    """Keeps at least the newest `history` messages, and at most twice as many, from number `first` to `seq`."""

    def __init__(self, day: Day, history: int = HISTORY) -> None:
        self.feed = day.feed
        self.name = day.session
        self.reference = Reference(day.feed)
        self.first = 1
        self.seq = 0
        self.ended = False
        self._day = day
        self._history = history
        self._messages: list[bytes] = []
        self._upcoming = next(day.messages, None)
        self._spin: list[bytes] = []
        self._spin_of: tuple[int, Feed | None] | None = None  # the `seq` and the layout of `_spin`

    @property
    def exhausted(self) -> bool:
        """Whether there is nothing more to publish."""
        return self.ended or self._upcoming is None

    def publish(self, count: int = 1) -> int:
        """Numbers the day's next messages, and returns how many there were."""
        before = self.seq
        while self.seq - before < count and self._upcoming is not None and not self.ended:
            if len(self._messages) >= 2 * self._history:
                del self._messages[: self._history]
                self.first += self._history
            self._messages.append(self._upcoming)
            self.reference.apply(self._upcoming)
            self.seq += 1
            self._upcoming = next(self._day.messages, None)
        return self.seq - before

    def end(self) -> None:
        self.ended = True

    def read(self, seq: int, count: int) -> list[bytes]:
        """Up to `count` messages from number `seq`; none if that one is not kept."""
        start = seq - self.first
        return self._messages[start : start + count] if start >= 0 else []

    def spin(self, layout: Feed | None = None) -> list[bytes]:
        """What GLIMPSE serves now. Clients that log in between the same two messages share it."""
        if self._day.spin is not None:
            return self._day.spin
        if self._spin_of != (self.seq, layout):
            self._spin = take_spin(self.reference, layout)
            self._spin_of = self.seq, layout
        return self._spin
