"""How often something may be tried."""

from math import inf

_SHORTEST_REST = 3.0  # seconds. A slow login or an unanswered request takes about that long, and is no rest.


class Pace:
    """A wait that doubles with each use, up to `longest`. It starts afresh after a rest as long as the next wait."""

    def __init__(self, shortest: float, longest: float) -> None:
        self._shortest = min(shortest, longest)
        self._longest = longest
        self.reset()

    def reset(self) -> None:
        self.ready_at = -inf
        self._wait = self._shortest

    def ready(self, now: float) -> bool:
        return now >= self.ready_at

    def use(self, now: float) -> float:
        """Returns when it is ready again."""
        if now - self.ready_at > max(self._wait, _SHORTEST_REST):
            self._wait = self._shortest
        self.ready_at = now + self._wait
        self._wait = min(2 * self._wait, self._longest)
        return self.ready_at
