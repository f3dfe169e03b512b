"""A channel as its subscribers see it, whether it is live or replayed from a file."""

from enum import StrEnum
from typing import Any, Protocol

from ittod.ledger.ledger import Ledger


class State(StrEnum):
    WAITING = "waiting"
    SYNCING = "syncing"
    LIVE = "live"
    RECOVERING = "recovering"
    DEGRADED = "degraded"
    ENDED = "ended"


class AuditRefusedError(Exception):
    """The channel cannot be audited."""


class Publisher(Protocol):
    def changed(self) -> None:
        """The state, staleness or session has changed."""

    def advanced(self) -> None:
        """The books have marks and events to collect and settle."""

    def reset(self, reason: str) -> None:
        """The ledger has other books."""

    def missed(self, first: int, last: int) -> None:
        """These messages will not be applied."""


class Reporter:
    """A named ledger and the state that subscribers are told."""

    def __init__(self, name: str, ledger: Ledger, max_delay: float = 1.0) -> None:
        self.name = name
        self.venue = name  # the exchange, which several channels can share
        self.ledger = ledger
        self.max_delay = max_delay  # how many seconds behind the exchange a fresh book may be through our own fault
        self.state = State.WAITING
        self.stale = True
        self.reason = "nothing heard yet"
        self.publisher: Publisher | None = None
        self._told = self._summary()
        self._told_date = ledger.date

    def report(self, state: State, reason: str, stale: bool | None = None) -> bool:
        """Tells the publisher, and says whether anything changed. `stale` is for when the state does not show it."""
        if stale is None:
            has_closing_books = state is State.ENDED and self.ledger.doubt is None
            stale = not (state is State.LIVE or has_closing_books)
        self.state = state
        self.stale = stale
        self.reason = reason
        self._told_date = self.ledger.date
        if self._summary() == self._told:
            return False
        self._told = self._summary()
        if self.publisher:
            self.publisher.changed()
        return True

    @property
    def is_caught_up(self) -> bool:
        """Whether it applies the exchange's messages as they come, even if its books are doubted."""
        return self.state in (State.LIVE, State.DEGRADED, State.ENDED)

    def _summary(self) -> tuple[object, ...]:
        return self.state, self.stale, self.ledger.session, self.ledger.date

    def publish(self) -> None:
        if self.ledger.date is not self._told_date:  # The first message with a receive time gives the date.
            self.report(self.state, self.reason, self.stale)
        if self.publisher:
            self.publisher.advanced()

    def request_audit(self) -> int:
        """Returns the number that the audit will have."""
        raise AuditRefusedError("a replay has no snapshot to compare the books with")

    def record(self) -> dict[str, Any]:
        ledger = self.ledger
        return {
            "type": "channel",
            "channel": self.name,
            "venue": self.venue,
            "state": self.state.value,
            "stale": self.stale,
            "session": ledger.session,
            "seq": ledger.next_seq - 1,
            "feed": ledger.feed.name,
            "group": ledger.feed.group,
            "reason": self.reason,
            "date": ledger.date.isoformat() if ledger.date else None,
        }

    def status(self, now: float) -> dict[str, Any]:
        books = self.ledger.books
        sizes = {"ts": books.ts, "instruments": books.instruments, "sides": books.sides}
        return self.record() | sizes | {"counters": self.ledger.counters()}
