"""The condition of each phase in `phases.py`. Each method gives the reason if its phase holds, and otherwise None."""

from ittod.channel.checks.expect import Expectation
from ittod.channel.context import Context
from ittod.channel.lateness import Lateness
from ittod.channel.phases import Phase
from ittod.channel.recovery.plan import Recovery
from ittod.channel.roll_call import RollCall
from ittod.channel.trust import Stage


class Conditions:
    """It only reads the parts."""

    def __init__(self, context: Context, roll_call: RollCall, recovery: Recovery, lateness: Lateness) -> None:
        self.expectation = Expectation(context.setup.expect)
        self.has_journal = False  # Saved books are waiting to be matched.
        self._context = context
        self._ledger = context.ledger
        self._roll_call = roll_call
        self._live = roll_call.live
        self._recovery = recovery
        self._lateness = lateness
        self._phase = Phase.WAITING
        self._has_been_live = False
        self._tests = [(phase, getattr(self, f"_{phase.name.lower()}")) for phase in Phase if phase is not Phase.LIVE]

    def find(self, phase: Phase, has_been_live: bool) -> tuple[Phase, str]:
        """The phase that a channel which is in `phase` should be in, and why."""
        self._phase = phase
        self._has_been_live = has_been_live
        for candidate, test in self._tests:
            if reason := test():
                return candidate, reason
        return Phase.LIVE, "in step with the exchange"

    def _with_problems(self, reason: str) -> str:
        return "; ".join([reason, *self._context.sources.problems()])

    @property
    def _is_behind(self) -> bool:
        return self._context.today.merger.highest > self._ledger.next_seq

    @property
    def _has_ended(self) -> bool:
        return self._context.day is not None and self._context.day.ended and not self._is_behind

    def _misconfigured(self) -> str | None:
        doubt = self._ledger.doubt
        return doubt.text if doubt and doubt.kind == "wrong_feed" else self._live.misconfigured

    def _disputed(self) -> str | None:
        return self._roll_call.dispute() if self._context.trust.is_disputed else None

    def _confirming(self) -> str | None:
        if self._context.day is None:
            return None
        if reason := self._roll_call.dispute() or self._roll_call.question():
            return reason
        if self.has_journal:
            return "checking the saved books against the exchange"
        return None if self._has_ended else self._roll_call.leaver()

    def _expired(self) -> str | None:
        if not self._has_ended:
            return None
        doubt = self._ledger.doubt
        if problem := (doubt.text if doubt else self._roll_call.leaver() or self._unmet()):
            return f"the session has ended, and {problem}"
        timeout = self._context.limits.ended_timeout
        if self._context.now - self._context.today.ended_at >= timeout:
            return f"the session ended over {timeout:g} s ago, and no later one has been heard"
        return None

    def _ended(self) -> str | None:
        return "the session has ended" if self._has_ended else None

    def _waiting(self) -> str | None:
        if self._context.day is None:
            return self._with_problems("nothing heard yet")
        if self._lateness.is_settling(self._context.now) and self._phase is not Phase.WAITING:
            return None  # The sockets have yet to be read, so the silence may be the daemon's own.
        silence = self._live.silence()
        return silence and self._with_problems(silence)

    def _loading(self) -> str | None:
        return "loading a snapshot" if self._recovery.rung == "snapshot" and self._ledger.loading else None

    def _degraded(self) -> str | None:
        doubt = self._ledger.doubt
        return self._with_problems(doubt.text) if doubt else None

    def _late(self) -> str | None:
        delay = self._lateness.delay
        if delay and self._has_been_live:
            return f"the daemon stalled: messages waited up to {delay:.1f} s, and it is catching up"
        return None

    def _joining(self) -> str | None:
        if not self._has_been_live and (self._is_behind or self._lateness.delay):
            doing = "joining the day" if self._ledger.blank else f"catching up from message {self._ledger.next_seq}"
            return self._with_problems(doing)
        return self._live.behind or self._unmet()

    def _unmet(self) -> str | None:
        if self._context.trust.stage is Stage.ASKING:
            return "the servers are being asked whether they have the same messages"
        return self.expectation.problem(self._ledger.books)

    def _recovering(self) -> str | None:
        """A channel that is live stays so while another line may still be about to bring the message."""
        if not self._is_behind:
            return None
        context = self._context
        merger = context.today.merger
        next_seq = self._ledger.next_seq
        is_missing = merger.gap(next_seq) is not None and bool(context.sources.lines)
        patience = context.limits.line_wait if is_missing else context.limits.max_delay
        if self._phase is Phase.LIVE and next_seq >= merger.highest_at(context.now - patience):
            return None
        return self._with_problems(f"no line brought message {next_seq}")
