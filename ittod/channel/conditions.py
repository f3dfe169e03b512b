"""The condition of each phase in `phases.py`. Each method gives the reason if its phase holds, and otherwise None."""

from math import inf

from ittod.channel.parts import Parts
from ittod.channel.phases import Phase


class Conditions:
    """It only reads the parts."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._limits = parts.limits
        self._ledger = parts.ledger
        self._live = parts.live
        self._judge = parts.judge
        self._phase = Phase.WAITING
        self._has_been_live = False
        self._tests = [(phase, getattr(self, f"_{phase.name.lower()}")) for phase in Phase if phase is not Phase.LIVE]

    def find(self, phase: Phase, has_been_live: bool, now: float) -> tuple[Phase, str]:
        """The phase that a channel which is in `phase` should be in, and why."""
        self._phase = phase
        self._has_been_live = has_been_live
        for candidate, test in self._tests:
            if reason := test(now):
                return candidate, reason
        return Phase.LIVE, "in step with the exchange"

    def _with_problems(self, reason: str) -> str:
        return "; ".join([reason, *self._parts.sources.problems()])

    @property
    def _is_behind(self) -> bool:
        return self._judge.today.merger.highest > self._ledger.next_seq

    def _misconfigured(self, now: float) -> str | None:
        doubt = self._ledger.doubt
        return doubt.text if doubt and doubt.kind == "wrong_feed" else self._live.misconfigured

    def _disputed(self, now: float) -> str | None:
        return self._live.dispute

    def _confirming(self, now: float) -> str | None:
        day = self._judge.day
        if self._parts.early_books.is_confirming and day and day.packets:
            return "checking the books against the exchange"
        return self._live.question

    def _expired(self, now: float) -> str | None:
        if not self._ended(now):
            return None
        if doubt := self._ledger.doubt:
            return f"the session has ended, and {doubt.text}"
        if unproven := self._parts.probations.pending():
            return f"the session has ended, and {unproven}"
        if later_day := self._live.later_day or self._parts.trials.later_day:
            return f"the session has ended, and {later_day}"
        day = self._judge.today
        if day.cut_another_short and day.advanced_at == -inf:
            return "the session had ended before it was first heard, so it may be an earlier day's"
        timeout = self._limits.ended_timeout
        if now - day.ended_at >= timeout:
            return f"the session ended over {timeout:g} s ago, and no later one has been heard"
        return None

    def _ended(self, now: float) -> str | None:
        day = self._judge.day
        if day and day.ended and not self._is_behind and not self._parts.early_books.is_confirming:
            return "the session has ended"
        return None

    def _waiting(self, now: float) -> str | None:
        if self._judge.day is None or self._parts.early_books.is_confirming:
            return self._with_problems("nothing heard yet")
        if self._parts.lateness.is_settling(now) and self._phase is not Phase.WAITING:
            return None  # The sockets have yet to be read, so the silence may be the daemon's own.
        silence = self._live.silence(now)
        return silence and self._with_problems(silence)

    def _loading(self, now: float) -> str | None:
        snapshot = self._parts.recovery.snapshot
        return "loading a snapshot" if snapshot and snapshot.download.is_loading and not snapshot.done else None

    def _degraded(self, now: float) -> str | None:
        doubt = self._ledger.doubt
        return self._with_problems(doubt.text) if doubt else None

    def _late(self, now: float) -> str | None:
        delay = self._parts.lateness.delay
        if delay and self._has_been_live:
            return f"the daemon stalled: messages waited up to {delay:.1f} s, and it is catching up"
        return None

    def _joining(self, now: float) -> str | None:
        if self._has_been_live:
            return self._live.behind
        if self._is_behind or self._parts.lateness.delay:
            doing = "joining the day" if self._ledger.blank else f"catching up from message {self._ledger.next_seq}"
            return self._with_problems(doing)
        return self._live.behind or self._parts.probations.pending()

    def _recovering(self, now: float) -> str | None:
        """A channel that is live stays so while another line may still be about to bring the message."""
        next_seq = self._ledger.next_seq
        if not self._is_behind:
            return None
        patience = self._limits.line_wait if self._parts.mold else self._limits.max_delay
        if self._phase is Phase.LIVE and next_seq >= self._judge.today.merger.highest_at(now - patience):
            return None
        return self._with_problems(f"no line brought message {next_seq}")
