"""Whether a Soup connection keeps up with the feed. A busy feed has no heartbeats to show that."""

from math import inf

from ittod.dates import SECOND

TOO_SLOW = "its messages come more slowly than the feed runs"


class Speed:
    def __init__(self) -> None:
        self.slippage = 0.0  # seconds by which its messages have come later than they did
        self._least_difference = inf
        self._backlog = inf  # how many messages the books were short of the exchange, if that is known
        self._measured_at = inf

    def note_message(self, ts: int, now: float) -> None:
        """The exchange's clock is not ours, so only a rise in the difference between the two shows anything."""
        difference = now - ts / SECOND
        self._least_difference = min(self._least_difference, difference)
        self.slippage = difference - self._least_difference

    def forget_slippage(self) -> None:
        self.slippage = 0.0
        self._least_difference = inf

    def begin(self, backlog: float, now: float) -> None:
        """Starts to measure how the connection catches up."""
        self._backlog = backlog
        self._measured_at = now

    def is_due(self, seconds: float, now: float) -> bool:
        """Whether it has been catching up for that long since it was last measured."""
        return now - self._measured_at >= seconds

    def has_gained(self, backlog: int, now: float) -> bool:
        """Whether the books are nearer to the exchange than they were. The next measurement starts here."""
        has_gained = backlog < self._backlog or backlog <= 0
        self.begin(backlog, now)
        return has_gained
