"""Chooses where missing messages, or right books, should come from next."""

from dataclasses import dataclass
from math import inf

from ittod.channel.dialer import Dialer
from ittod.channel.ledger import Doubt
from ittod.channel.limits import Limits


class Aged:
    """The horizon as it stood between one and two `wait`s ago."""

    def __init__(self, wait: float) -> None:
        self.seq = 0
        self.wait = wait
        self._young = 0
        self._young_at = inf

    def update(self, horizon: int, now: float) -> None:
        if now - self._young_at >= self.wait:
            self.seq, self._young_at = self._young, inf
        if self._young_at == inf and horizon > self.seq:
            self._young, self._young_at = horizon, now
        self.seq, self._young = min(self.seq, horizon), min(self._young, horizon)


@dataclass
class Hole:
    """The missing messages at the head of the stream."""

    first: int
    end: int
    overdue: bool  # It has been missing for `request_timeout` already.
    awaited: bool  # A line that runs behind may still bring it.
    confirmed: bool  # Some line has passed it twice, so it is no stray's doing.


class Ladder:
    """The rungs are climbed one way only, until the hole is closed or given up."""

    def __init__(self, limits: Limits, requests: bool, soup: Dialer | None, glimpse: Dialer | None) -> None:
        self.rung = "line"
        self._limits = limits
        self._requests = requests
        self._dialers = {"replay": soup, "snapshot": glimpse}
        self._rest: list[str] = []
        self._end = 0
        self._first = 0
        self._began_at = self._moved_at = -inf
        self._dials = 0

    def step_off(self) -> None:
        self.rung, self._end = "line", 0

    def dialed(self) -> None:
        self._dials += 1

    def climb(self, hole: Hole, joining: bool, doubted: bool, answered_at: float, now: float) -> str:
        """The rung to use now. "wait" is for a line that may yet deliver, and "none" means give up."""
        if hole.first >= self._end and not (self.rung == "replay" and self._is_busy("replay")):
            order = ["snapshot", "replay", "requests"] if joining else ["requests", "replay", "snapshot"]
            self._rest = ["requests"] if doubted else order  # Doubted books need a rebuild, not this hole.
            self._began_at, self._end = now, hole.end
            self._next_rung(now)
        if hole.first > self._first:
            self._moved_at, self._dials = now, 0
        self._first = hole.first
        while self.rung != "none" and self._is_spent(hole, doubted, answered_at, now):
            self._next_rung(now)
        drastic = self.rung == "none" or (self.rung == "snapshot" and not joining and not self._is_busy("snapshot"))
        if drastic and (not hole.confirmed or (hole.awaited and now - self._began_at < self._limits.line_lag)):
            return "wait"
        return "wait" if self.rung == "none" and not hole.overdue else self.rung

    def retry(self, now: float) -> None:
        """Starts again from the lowest rung, if it has been stuck at the top for long."""
        if self.rung == "none" and now - self._moved_at >= self._limits.reconnect_max:
            self.step_off()

    def _next_rung(self, now: float) -> None:
        self.rung = self._rest.pop(0) if self._rest else "none"
        self._moved_at, self._dials = now, 0

    def _is_busy(self, rung: str) -> bool:
        dialer = self._dialers[rung]
        return dialer is not None and dialer.client is not None

    def _is_spent(self, hole: Hole, doubted: bool, answered_at: float, now: float) -> bool:
        limits = self._limits
        if self.rung == "requests":
            if not self._requests or hole.end - hole.first > limits.request_gap:
                return True
            # Past one loss, a stream of others must not each hold the books back for the whole timeout.
            mute = doubted and hole.overdue and now - answered_at >= limits.request_timeout
            return mute or now - self._moved_at >= limits.request_timeout
        dialer = self._dialers[self.rung]
        if dialer is None:
            return True
        if dialer.client is not None:
            return False
        if dialer.ready_at - now > limits.request_timeout:
            return True
        # Giving the gap up is so much worse than waiting that the last source gets the whole timeout.
        last = not any(self._dialers.get(rung) or (rung == "requests" and self._requests) for rung in self._rest)
        return self._dials > len(dialer.servers) and not (last and now - self._moved_at < limits.request_timeout)


class RebuildPace:
    """The wait between rebuilds doubles up to `rebuild_max`, and starts afresh after that long without doubt."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._wait = limits.rebuild_min
        self._due_at = inf
        self._doubted_at = -inf
        self._turn = 0

    def cancel(self) -> None:
        self._due_at = inf

    def choose(self, doubt: Doubt | None, glimpse: Dialer | None, from_start: list[str], now: float) -> str | None:
        """The way to try now, if it is time. The ways `from_start` mend a gap, but would meet a fault again."""
        if doubt is None or doubt.kind == "wrong_feed":
            return None
        if self._due_at == inf:
            if now - self._doubted_at > self._limits.rebuild_max:
                self._wait = self._limits.rebuild_min
            self._postpone(now)
        self._doubted_at = now
        ways = (["snapshot"] if glimpse and glimpse.ready(now) else []) + (from_start if doubt.kind == "gap" else [])
        if now < self._due_at or not ways:
            return None
        self._postpone(now)
        self._turn = self._turn + 1 if glimpse is None or glimpse.failures else 0
        return ways[self._turn % len(ways)]

    def _postpone(self, now: float) -> None:
        self._due_at = now + self._wait
        self._wait = min(2 * self._wait, self._limits.rebuild_max)
