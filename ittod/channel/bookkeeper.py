"""Applies entries to a live channel's books and changes its phase, telling subscribers and the log as it does."""

from collections import Counter
from typing import Any

from ittod.channel.checks.audit import Audit
from ittod.channel.checks.journal import Saved
from ittod.channel.phases import Phase
from ittod.channel.ports import Level, Note
from ittod.entries import Entry, Gap, Rewind, Run, Session, SpinEnd, Tainted
from ittod.ledger.ledger import Ledger
from ittod.ledger.reporter import Reporter, State


class Bookkeeper(Reporter):
    def __init__(self, name: str, ledger: Ledger, max_delay: float, note: Note) -> None:
        super().__init__(name, ledger, max_delay)
        self.phase = Phase.WAITING
        self.messages = 0
        self.has_been_live = False  # since the books were last replaced
        self._note = note
        self._loss: dict[str, Any] | None = None  # the last messages that were given up, and what mended the books
        self._counts_at_loss: Counter[str] | None = None  # while the books lack those messages
        self._counts_after_losses: Counter[str] = Counter()
        self._stale_seconds = 0.0
        self._late_seconds = 0.0
        self._counted_at: float | None = None

    @property
    def is_caught_up(self) -> bool:
        return super().is_caught_up and self.phase is not Phase.DISPUTED

    def enter(self, phase: Phase, reason: str, now: float) -> None:
        """The one place where the phase changes."""
        self._count_time(now)
        was = self.phase
        self.phase = phase
        self.has_been_live = self.has_been_live or phase is Phase.LIVE
        if self.report(phase.state, reason, not phase.is_fresh) or phase is not was:
            level: Level = "warning" if was.is_fresh and not phase.is_fresh else "info"
            if phase.state is State.DEGRADED or (phase is Phase.EXPIRED and self.ledger.doubt):
                level = "error"
            self._note(
                level, "channel_state", state=phase.state.value, was=was.state.value, phase=phase.name.lower(),
                cause=reason, session=self.ledger.session, seq=self.ledger.next_seq - 1,
            )  # fmt: skip

    def _count_time(self, now: float) -> None:
        seconds = max(now - self._counted_at, 0) if self._counted_at is not None else 0
        self._counted_at = now
        if self.stale:
            self._stale_seconds += seconds
        if self.phase is Phase.LATE:
            self._late_seconds += seconds

    def count_delay(self, seconds: float) -> None:
        """The books have been behind for that long already, with no chance to say so."""
        self._stale_seconds += seconds
        self._late_seconds += seconds

    def apply(self, entry: Entry, now: float) -> None:
        match entry:
            case Run():
                self.ledger.apply_run(entry)
                self.messages += entry.count
            case Session(name) if self.ledger.session is not None:
                self._replace(entry, "session", f"session {name} has begun", now)
            case SpinEnd(next_seq):
                self._replace(entry, "snapshot", f"snapshot loaded; going on from message {next_seq}", now)
            case Rewind():
                self._replace(entry, "replay", "building the books again from message 1", now)
            case Gap(next_seq):
                self._skip(next_seq, now)
            case _:
                self.ledger.apply(entry)

    def adopt(self, saved: Saved, now: float) -> None:
        saved.adopted()
        self.ledger.adopt(saved.ledger)
        self._announce_books("restored", f"restored from disk up to message {self.ledger.next_seq - 1}", now)

    def take_audited_books(self, audit: Audit, reason: str, now: float) -> None:
        self.ledger.apply(Tainted(f"the audit failed: {reason}"))
        self._publish_old_books(now)
        self.ledger.install_audited(audit.marker, audit.runs)
        self._announce_books("snapshot", "the books are now those of the audit's snapshot", now)

    def _replace(self, entry: Entry, why: str, reason: str, now: float) -> None:
        self._publish_old_books(now)
        self.ledger.apply(entry)
        self._announce_books(why, reason, now)

    def _publish_old_books(self, now: float) -> None:
        if self.ledger.doubt and not self.stale:
            self.enter(Phase.DEGRADED, self.ledger.doubt.text, now)
        self.publish()

    def _announce_books(self, why: str, reason: str, now: float) -> None:
        """Subscribers hear that the new books are stale before they see any."""
        self.has_been_live = False
        self.enter(Phase.JOINING, reason, now)
        if self.publisher:
            self.publisher.reset(why)

    def _skip(self, next_seq: int, now: float) -> None:
        first = self.ledger.next_seq
        self._publish_old_books(now)
        if self._counts_at_loss is None:
            self._counts_at_loss = Counter(self.ledger.counters())
        self._loss = {"first": first, "last": next_seq - 1, "mended_by": None}
        self.ledger.apply(Gap(next_seq))
        self._publish_old_books(now)
        self._note("error", "gap_abandoned", first=first, last=next_seq - 1)
        if self.publisher:
            self.publisher.missed(first, next_seq - 1)

    def note_mending(self, rung: str | None) -> None:
        """Call it before the books are replaced. `rung` is what the new ones come from, or None for a new day."""
        if self._loss and self._counts_at_loss is not None:
            self._loss["mended_by"] = rung
        self._counts_after_losses = self._caused_by_losses()
        self._counts_at_loss = None

    def _caused_by_losses(self) -> Counter[str]:
        """Right messages do not fit books that lack earlier ones, and that is no fault of the feed."""
        if self._counts_at_loss is None:
            return self._counts_after_losses
        return self._counts_after_losses + (Counter(self.ledger.counters()) - self._counts_at_loss)

    def status(self, now: float) -> dict[str, Any]:
        self._count_time(now)
        return super().status(now) | {
            "phase": self.phase.name.lower(),
            "messages": self.messages,
            "last_loss": self._loss,
            "counters_after_loss": dict(self._caused_by_losses()),
            "stale_seconds": round(self._stale_seconds, 3),
            "late": self.phase is Phase.LATE,
            "late_seconds": round(self._late_seconds, 3),
        }
