"""Decides when a channel is audited, and keeps the results."""

from collections import Counter
from math import inf
from typing import Any

from ittod.channel.checks.audit import Audit, Outcome
from ittod.channel.context import Context
from ittod.channel.phases import Phase
from ittod.channel.ports import Level, Note
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.servers import Server
from ittod.channel.trust import SET_ASIDE
from ittod.ledger.reporter import AuditRefusedError

_WHOLE = (Phase.LIVE, Phase.ENDED)  # An audit begins only in these.
_PASSING = (Phase.RECOVERING, Phase.LATE)  # It outlasts up to `request_timeout` seconds of these.
_LEVELS: dict[str, Level] = {"passed": "info", "unfinished": "warning", "failed": "error"}


class Auditor:
    """Audits that are asked for keep to the rebuild pace, and all who ask meanwhile share the next one."""

    def __init__(self, context: Context, note: Note) -> None:
        self.audit: Audit | None = None
        self._context = context
        self._servers = context.sources.glimpse
        self._every = context.setup.audit_every
        self._note = note
        self._results = Counter({"passed": 0, "failed": 0, "unfinished": 0})
        self._last: dict[str, Any] | None = None
        self._is_requested = False
        self._requests = Pace(context.limits.rebuild_min, context.limits.rebuild_max)
        self._due_at: float | None = None
        self._began_at = self._whole_at = -inf
        self._untried: list[Server] = []

    def request(self) -> int:
        """Returns the number that the audit will have."""
        feed = self._context.ledger.feed
        if feed.snapshot_end is None or not feed.has_books:
            raise AuditRefusedError(f"{feed.label} has no snapshot to compare the books with")
        if not self._servers:
            raise AuditRefusedError("it has no snapshot to compare the books with, since it has no [channel.glimpse]")
        if self._every is None:
            raise AuditRefusedError("it is not set up for audits; add [channel.audit]")
        self._is_requested = True
        return self._results.total() + (2 if self.audit else 1)

    def poll(self, phase: Phase, reason: str, now: float) -> Outcome | None:
        """Returns an audit's outcome as it ends. If that is "failed", the caller takes its books and calls `close`."""
        if self._every is None:
            return None
        if phase in _WHOLE:
            self._whole_at = now
        is_stale = phase not in _WHOLE and (
            phase not in _PASSING or now - self._whole_at > self._context.limits.request_timeout
        )
        if self.audit is None and not self._is_due(self._every, phase, is_stale, now):
            return None
        if is_stale:
            return Outcome("unfinished", f"the channel is stale: {reason}")
        outcome = self.audit.task.result if self.audit and self.audit.task.step() else None
        if self.audit is None or (outcome and outcome.result == "unfinished" and self._untried):
            return self._try_next_server()
        return outcome

    def _is_due(self, every: float, phase: Phase, is_stale: bool, now: float) -> bool:
        interval = max(every, self._context.limits.rebuild_min)
        if self._due_at is None and phase is Phase.LIVE:
            self._due_at = now + interval
        if self._is_requested and (is_stale or self._requests.ready(now)):
            if not is_stale:
                self._requests.use(now)
        elif phase is not Phase.LIVE or self._due_at is None or now < self._due_at:
            return False
        self._is_requested = False
        self._due_at = now + interval
        self._began_at = now
        rested = [server for server in self._servers if server.ready_at <= now]
        self._untried = sorted(rested, key=lambda server: server.verdict in SET_ASIDE)
        return True

    def _try_next_server(self) -> Outcome | None:
        if self.audit:
            self.audit.stop()
        if not self._untried:
            return Outcome("unfinished", "; ".join(f"{server}: {server.reason}" for server in self._servers))
        self.audit = Audit(self._context, self._untried.pop(0))
        return None

    def close(self, outcome: Outcome, now: float) -> None:
        audit = self.audit
        comparison = audit.comparison if audit and outcome.result != "unfinished" else None
        self._results[outcome.result] += 1
        self._last = {
            "number": self._results.total(),
            "result": outcome.result,
            "reason": outcome.reason,
            "server": audit.server.address if audit else None,
            "seq": audit.marker - 1 if audit and comparison else None,
            "seconds": round(now - self._began_at, 3),
            "books": comparison.books if comparison else 0,
            "sides": comparison.sides if comparison else 0,
            "differing": comparison.differing if comparison else 0,
            "differences": comparison.examples if comparison else [],
        }
        self._note(_LEVELS[outcome.result], f"audit_{outcome.result}", **self._last)
        if audit:
            audit.stop()
        self.audit = None

    def interrupt(self, reason: str, now: float) -> None:
        if self.audit:
            self.close(Outcome("unfinished", reason), now)

    def status(self) -> dict[str, Any]:
        return dict(self._results) | {"running": self.audit is not None, "last": self._last}
