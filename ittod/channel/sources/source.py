"""What is known of each address that a channel takes messages from, and how often it may be tried."""

from enum import StrEnum
from math import inf
from typing import Literal

from ittod.channel.ports import Level, Note

Kind = Literal["line", "request", "soup", "glimpse", "journal"]

# What the log calls it when a source of each kind is set aside.
_EVENTS: dict[Kind, str] = {
    "line": "line_set_aside",
    "request": "request_server_failed",
    "soup": "soup_failed",
    "glimpse": "glimpse_failed",
    "journal": "saved_state_ignored",
}


class Verdict(StrEnum):
    UNPROVEN = "unproven"  # Nothing has been compared yet.
    PROVEN = "proven"  # It has agreed with another source.
    CONTRADICTED = "contradicted"  # It has another stream or another day, or is stuck behind.
    UNREACHABLE = "unreachable"
    REJECTED = "rejected"  # It refuses the username or password.


SET_ASIDE = (Verdict.CONTRADICTED, Verdict.UNREACHABLE, Verdict.REJECTED)


class Source:
    def __init__(self, kind: Kind, address: str, note: Note) -> None:
        self.kind = kind
        self.address = address
        self.verdict = Verdict.UNPROVEN
        self.reason = "not needed yet"
        self._note = note

    def __str__(self) -> str:
        return f"{'request server' if self.kind == 'request' else self.kind} {self.address}"

    def mark(self, verdict: Verdict, reason: str) -> None:
        """Changes the verdict without a word in the log."""
        self.verdict = verdict
        self.reason = reason

    def set_aside(self, verdict: Verdict, reason: str) -> None:
        """Changes the verdict and names the address in the log. More of the same trouble is logged only at debug."""
        level: Level = "warning"
        if verdict is Verdict.REJECTED:
            level = "error"
        elif verdict is self.verdict:
            level = "debug"
        self.mark(verdict, reason)
        key = {"line": "address", "journal": "journal"}.get(self.kind, "server")
        self._note(level, _EVENTS[self.kind], **{key: self.address}, verdict=verdict.value, reason=reason)

    def contradict(self, reason: str, now: float) -> None:
        """Sets it aside. A server also backs off."""
        self.set_aside(Verdict.CONTRADICTED, reason)

    def status(self) -> dict[str, str]:
        return {"source": self.kind, "address": self.address, "verdict": self.verdict.value, "reason": self.reason}


class Pace:
    """A wait that doubles with each use, up to `longest`. It starts afresh once it has been unused for that long."""

    def __init__(self, shortest: float, longest: float) -> None:
        self._shortest = min(shortest, longest)
        self._longest = longest
        self.reset()

    def reset(self) -> None:
        self.ready_at = -inf
        self._wait = self._shortest

    def ready(self, now: float) -> bool:
        return now >= self.ready_at

    def has_rested(self, now: float) -> bool:
        return now - self.ready_at > self._longest

    def use(self, now: float) -> None:
        if self.has_rested(now):
            self._wait = self._shortest
        self.ready_at = now + self._wait
        self._wait = min(2 * self._wait, self._longest)
