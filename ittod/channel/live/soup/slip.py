"""How much later a Soup connection's messages come than they did. A busy feed has no heartbeats to show a backlog."""

from math import inf

from ittod.dates import SECOND

_STEADY_WITHIN = 0.1  # seconds
_STEADY_FOR = 1.0
_BURST_MESSAGES = 100
_BURST_SPACING = 0.001  # seconds between the timestamps of messages that could outrun a link


class Slip:
    """The exchange's clock is not ours, so only a change in the difference between the two shows anything."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.is_steady = False  # The messages have lately come at the pace of their timestamps.
        self.is_disproved = False  # A server's position has shown a slip that was not there.
        self.is_dense = False  # The messages that have slipped were stamped as close together as a burst's are.
        self._keeps_time = False
        self._is_burst = False
        self._least = inf
        self._least_at = 0.0, 0  # the time and the number of the message that had that difference
        self._steady = inf
        self._steady_since = inf

    @property
    def is_believed(self) -> bool:
        """A test exchange may play a recording at any speed, and then its timestamps say nothing of delay."""
        return self._keeps_time or (self._is_burst and not self.is_disproved)

    def restart(self) -> None:
        """The next message counts as on time."""
        self.seconds = 0.0
        self._least = inf

    def disprove(self) -> None:
        self.is_disproved = True
        self._keeps_time = False

    def note(self, ts: int, seq: int, now: float) -> None:
        stamped = ts / SECOND
        difference = now - stamped
        if difference < self._least:
            self._least = difference
            self._least_at = stamped, seq
        self.seconds = difference - self._least
        first_stamped, first_seq = self._least_at
        messages = seq - first_seq
        self.is_dense = stamped - first_stamped < messages * _BURST_SPACING
        self._is_burst = self.is_dense and messages >= _BURST_MESSAGES
        if abs(difference - self._steady) > _STEADY_WITHIN:
            self._steady = difference
            self._steady_since = now
        self.is_steady = now - self._steady_since >= _STEADY_FOR
        self._keeps_time |= self.is_steady
