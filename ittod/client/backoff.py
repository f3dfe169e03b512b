"""When to try a daemon again."""

from math import inf

_FIRST_WAIT = 0.1  # seconds
_LONGEST_WAIT = 1.0


class Backoff:
    """The wait doubles with each attempt, until one succeeds."""

    def __init__(self) -> None:
        self.retry_at = -inf
        self._wait = _FIRST_WAIT

    def postpone(self, now: float) -> None:
        self.retry_at = now + self._wait
        self._wait = min(2 * self._wait, _LONGEST_WAIT)

    def reset(self) -> None:
        self._wait = _FIRST_WAIT
