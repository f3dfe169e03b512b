"""One channel's state machine, whatever its live source.

The `handle_` methods and `poll` are its inputs, and each takes the time. Call `poll` at `deadline`, and whenever a Soup
connection has news. Each turn reads the sources, applies and fetches messages, finds the phase, and then publishes.
"""

from math import inf
from typing import Any

from ittod.channel.bookkeeper import Bookkeeper
from ittod.channel.checks.auditor import Auditor
from ittod.channel.checks.journal import Saved, match_journal
from ittod.channel.conditions import Conditions
from ittod.channel.context import Context
from ittod.channel.day import Day
from ittod.channel.footing import Footing
from ittod.channel.lateness import Lateness
from ittod.channel.phases import Phase
from ittod.channel.ports import Network, Service
from ittod.channel.recovery.plan import Recovery
from ittod.channel.roll_call import RollCall
from ittod.channel.sources.addresses import Setup
from ittod.channel.sources.source import Source
from ittod.channel.tasks import Task
from ittod.channel.trust import SET_ASIDE, Standing
from ittod.entries import Entry, Gap, Rewind, Run, Session, SpinEnd, Tainted
from ittod.ledger.ledger import Ledger
from ittod.transport.framing import read_mold
from ittod.transport.runs import run_of

_SLICE = 1 << 17  # bytes of held messages applied before the event loop gets a turn
_MIXED = "the live sources have carried different messages under the same numbers"

# Seconds between turns.
_AT_ONCE = 0.0  # while there are messages to apply, or Soup bytes to read
_AUDITING = 0.001  # while books are being compared
_GAP_IS_NEW = 0.002  # while a gap waits for another line
_ACTIVE = 0.025  # while a login, a check or a recovery is under way
_IDLE = 0.1
_AT_REST = 0.25  # while it only waits for packets


class Channel(Bookkeeper):
    def __init__(self, name: str, setup: Setup, network: Network) -> None:
        limits = self.limits = setup.limits
        ledger = Ledger(setup.feed, limits.remembered_trades, trusting=limits.on_fault == "count")
        super().__init__(name, ledger, limits.max_delay, network.note)
        context = self._context = Context(setup, network, ledger, self._apply)
        self.sources = context.sources
        self.deadline = -inf
        self._roll_call = RollCall(context, self._begin_day)
        self._recovery = Recovery(context, self._roll_call.live)
        self._lateness = Lateness(limits.max_delay, network.note)
        self._auditor = Auditor(context, network.note)
        self._conditions = Conditions(context, self._roll_call, self._recovery, self._lateness)
        self._day: Day | None = None  # the day that the books and the recovery are set up for
        self._saved: tuple[Saved, Source] | None = None
        self._matching_journal: Task[None] | None = None
        self._is_in_step = False  # It is live with nothing pending, so that a packet needs no turn.

    def offer_saved(self, saved: Saved) -> None:
        """Call it before the first `poll`. The books are used once they have matched the day."""
        self._saved = saved, self.sources.add_journal(saved.journal)
        self._conditions.has_journal = True

    def refuse_journal(self, path: str, reason: str) -> None:
        self.sources.add_journal(path).stand_still(reason)

    # Inputs

    def handle_datagrams(
        self, index: int, datagrams: list[bytes], now: float, times: bytes = b"", waited: float = 0.0
    ) -> None:
        """`times` is as for `read_mold`, and `waited` is how many seconds the first datagram lay in the socket."""
        lines = self._roll_call.lines
        assert lines is not None
        ledger = self.ledger
        line = lines.lines[index]
        self.check_delay(now)
        packets, malformed = read_mold(datagrams, ledger.feed.text, times)
        first = ledger.next_seq
        arrivals = line.first_arrivals
        is_routine = self._is_in_step and waited <= self.max_delay and len(packets) == 1
        if is_routine and line.goes_on_with(packets[0], first):
            # This is nearly every new packet, so subscribers get it before the line's bookkeeping is done.
            run = run_of(packets[0])
            ledger.apply_run(run)
            if ledger.doubt is None:
                self.publish()
            published_to = ledger.next_seq
            lines.note_applied(line, run, now)
        else:
            published_to = first
            for packet in packets:
                if due := lines.receive(line, packet, ledger.next_seq, now):
                    ledger.apply_run(due)
        line.packets += len(datagrams)
        line.malformed += malformed
        self.messages += ledger.next_seq - first
        if waited > self.max_delay and line.first_arrivals > arrivals:
            self._lateness.begin(waited, f"datagrams waited {waited:.1f} s for the daemon to read them")
        elif self._lateness.delay and self._has_caught_up(waited, now):
            self._lateness.end()
        if malformed:
            lines.check_dialect(datagrams[-1])
        if self.phase is Phase.LOADING and not lines.needs_turn:
            return  # The books are stale, and each piece of the snapshot brings a turn.
        if lines.needs_turn or not self._is_in_step or not self._is_plainly_live():
            self._take_turn(now)
        elif ledger.next_seq > published_to:
            self.publish()

    def _has_caught_up(self, waited: float, now: float) -> bool:
        """Whether the datagrams that have just been read show that the daemon is no longer late."""
        day = self._day
        # Just after a pause, another line's socket may still hold news that is older than this.
        if day is None or waited > self.max_delay / 2 or self._lateness.is_settling(now):
            return False
        # A line that is stuck or slow does not show how far the exchange has gone meanwhile.
        return day.heard_at == now

    def _is_plainly_live(self) -> bool:
        day = self._day
        if day is None or self.phase is not Phase.LIVE or self._lateness.delay or day.merger.holding:
            return False
        ledger = self.ledger
        return ledger.next_seq == day.merger.highest and day.final is None and ledger.doubt is None

    def handle_answers(self, index: int, datagrams: list[bytes], now: float, times: bytes = b"") -> None:
        self.check_delay(now)
        self._roll_call.hear_answers(index, datagrams, times)
        self._take_turn(now)

    def poll(self, now: float) -> None:
        self.check_delay(now)
        self._take_turn(now)

    def check_delay(self, now: float) -> None:
        """Call it before anything is written to a subscriber, since the daemon may have been paused meanwhile."""
        self._context.turn.now = now
        if self._lateness.note_run(now):
            self._update_phase(now)

    def request_audit(self) -> int:
        return self._auditor.request()

    def is_settling(self, now: float) -> bool:
        """Whether the daemon has only just woken from a pause."""
        return self._lateness.is_settling(now)

    def change_password(self, service: Service, index: int, password: str) -> None:
        servers = self.sources.glimpse if service == "glimpse" else self.sources.soup
        servers[index].change_password(password)

    def close(self, now: float) -> None:
        self._lateness.ran_at = inf
        self._roll_call.stop()
        self._recovery.stop()
        for task in (self._matching_journal, self._auditor.audit and self._auditor.audit.task):
            if task:
                task.stop()

    # One turn

    def _take_turn(self, now: float) -> None:
        if not self._lateness.is_settling(now):
            self._read_sources()
            self._follow()
            self.sources.requester.end_turn()
        self._update_phase(now)
        self.publish()
        self._audit(now)
        self.deadline = now + self._seconds_to_next_turn(now)

    def _read_sources(self) -> None:
        self._roll_call.poll()
        self._note_soup_delay()
        if self._roll_call.arbiter.may_be_mixed:
            self._roll_call.arbiter.may_be_mixed = False
            self._apply(Tainted(_MIXED))

    def _note_soup_delay(self) -> None:
        soup = self._roll_call.soup
        client = soup and soup.progress and soup.progress.target.server.client
        if not client or client.heard_at != self._context.now:
            return
        if client.waited > self.max_delay:
            self._lateness.begin(client.waited, f"Soup messages waited {client.waited:.1f} s for the daemon")
        elif client.waited <= self.max_delay / 2 and not client.behind and self._lateness.has_settled(client.heard_at):
            self._lateness.end()

    def _begin_day(self, day: Day, is_same_day: bool) -> None:
        if self._day is not None:
            self._auditor.interrupt("a new day began", self._context.now)
            self._recovery.begin_day()
        self._day = day
        if self._matching_journal:
            self._matching_journal.stop()
        if self._saved:
            saved, journal = self._saved
            self._matching_journal = Task(match_journal(self._context, journal, saved.ledger))
        elif is_same_day:
            self._apply(Tainted(_MIXED))
            self._apply(Rewind())
        elif self.ledger.session is not None:
            self._apply(Session(day.name))

    def _follow(self) -> None:
        """Applies the messages that are next in order, and fetches what is missing."""
        day = self._day
        if day is None:
            if self._saved is None:
                self._recovery.seed()
            self._recovery.poll()
            return
        if self._saved and self._matching_journal and self._matching_journal.step():
            self._settle_journal(*self._saved, day)
        may_apply = self._context.trust.may_apply and self._saved is None
        day.merger.holding = not may_apply or self._roll_call.holds_first_messages
        day.merger.tidy(self.ledger.next_seq, self._context.now)
        if may_apply and self.ledger.session is None:
            self._apply(Session(day.name))
        if self._saved is None:
            self._recovery.poll()
            self._apply_held(day)
            self._recovery.mend()
        if soup := self._roll_call.soup:
            soup.may_follow = may_apply
            soup.awaits_snapshot = self._recovery.awaits_snapshot

    def _settle_journal(self, saved: Saved, journal: Source, day: Day) -> None:
        self._saved = self._matching_journal = None
        self._conditions.has_journal = False
        if journal.verdict in SET_ASIDE:
            if self.ledger.retire:
                self.ledger.retire(saved.ledger.books)
            return
        self.adopt(saved, self._context.now)
        if tail := self.ledger.tail():
            day.fingerprints.record(tail.seq, tail.body)
        if journal.standing is not Standing.PROVEN:
            self._context.footing = Footing(journal, self.ledger, self.ledger.next_seq)
        for server in self.sources.glimpse:  # These logins were tried when the day began, and each costs a snapshot.
            server.is_tried = True
        is_from_snapshot = bool(self.ledger.missing) and self.ledger.doubt is None
        if len(self.sources.glimpse) == 1 and journal.standing is Standing.PROVEN and is_from_snapshot:
            self.sources.glimpse[0].match("the journal's books began with its snapshot")

    def _apply_held(self, day: Day) -> None:
        budget = 0 if day.merger.holding else _SLICE
        while budget > 0 and (run := day.merger.take(self.ledger.next_seq)):
            budget -= len(run.body)
            self._apply(run)

    def _apply(self, entry: Entry) -> None:
        """How the parts change the books."""
        context = self._context
        if isinstance(entry, Gap) and context.footing and context.footing.source.kind == "journal":
            self._apply(Tainted("no server has shown that the journal is of this stream"))
        if not isinstance(entry, Run | Gap):
            context.footing = None
        if isinstance(entry, Rewind):
            self._recovery.note_rewind()
        if isinstance(entry, Tainted):
            context.today.discard(1, self.ledger.next_seq)
        if isinstance(entry, Session | Rewind | Gap):
            self._auditor.interrupt("the books were replaced meanwhile", context.now)
        if isinstance(entry, Session | Rewind | SpinEnd):
            self.note_mending(None if isinstance(entry, Session) else self._recovery.last_rung)
        self.apply(entry, context.now)

    def _update_phase(self, now: float) -> None:
        context = self._context
        if footing := context.footing:
            if footing.is_firm:
                context.footing = None
            elif failure := footing.failure():
                self._apply(Tainted(failure))
        phase, reason = self._conditions.find(self.phase, self.has_been_live)
        if phase is Phase.LATE and not self.stale:
            self.count_delay(self._lateness.delay)
        self.enter(phase, reason, now)
        if day := self._day:
            day.merger.holding = day.merger.holding or not context.trust.may_apply
            day.merger.keep_history = self._needs_history()
            is_checked = context.footing is not None and context.footing.is_reading
            self._is_in_step = self._is_plainly_live() and day.has_sample and not is_checked

    def _needs_history(self) -> bool:
        """A snapshot is matched by the messages before its marker, and may turn out older than the books."""
        glimpse = self.sources.glimpse
        if not glimpse:
            return False
        is_loading = self._recovery.rung == "snapshot" or self._auditor.audit is not None
        witnesses = self._roll_call.witnesses
        may_be_asked = any(each in witnesses.tasks or witnesses.may_need_snapshot(each) for each in glimpse)
        return is_loading or may_be_asked or self.ledger.doubt is not None

    def _audit(self, now: float) -> None:
        auditor = self._auditor
        if self._recovery.rung == "snapshot":  # Only one snapshot can load at a time, and recovery comes first.
            auditor.interrupt("the channel needed a snapshot of its own", now)
        outcome = None if self.is_settling(now) else auditor.poll(self.phase, self.reason, now)
        if outcome is None:
            return
        if outcome.result == "failed" and (audit := auditor.audit):
            self.take_audited_books(audit, outcome.reason, now)
            self._context.footing = None
        auditor.close(outcome, now)
        self._update_phase(now)
        self.publish()

    def _seconds_to_next_turn(self, now: float) -> float:
        """The channel has this one timer, and each part looks at its own deadlines in every turn."""
        day = self._day
        next_seq = self.ledger.next_seq
        audit = self._auditor.audit
        if self._lateness.is_settling(now):
            return _ACTIVE
        if any(server.client and server.client.behind for server in self.sources.logins):
            return _AT_ONCE
        if (audit and audit.comparison and self.phase.is_fresh) or self._conditions.expectation.is_searching:
            return _AUDITING
        if day and not day.merger.holding and day.merger.highest > next_seq:
            if day.merger.gap(next_seq) is None:
                return _AT_ONCE
            if self.phase is Phase.LIVE or next_seq >= day.merger.highest_at(now - self.limits.line_wait):
                return _GAP_IS_NEW
        is_waiting = self.phase in (Phase.CONFIRMING, Phase.JOINING, Phase.RECOVERING)
        is_active = is_waiting or (day is not None and day.merger.holding and self.phase.is_fresh)
        when_inactive = _AT_REST if self._is_at_rest(now) else _IDLE
        return min(_ACTIVE if is_active else when_inactive, self.limits.max_delay / 4)

    def _is_at_rest(self, now: float) -> bool:
        """Whether it only waits for packets. A channel without lines has logins to make unless it is live."""
        if self.phase is Phase.LIVE:
            return now + _AT_REST < self._roll_call.live.silent_at
        return self.phase in (Phase.WAITING, Phase.ENDED, Phase.EXPIRED) and bool(self.sources.lines)

    # What the channel says of itself

    @property
    def held_bytes(self) -> int:
        return self._day.merger.backlog.size if self._day else 0

    def status(self, now: float) -> dict[str, Any]:
        requester = self.sources.requester
        highest = self._day.merger.highest if self._day else 0
        status = super().status(now) | {
            "lines": [line.counters(now, self.limits.line_timeout) for line in self.sources.lines],
            "lag": max(highest - self.ledger.next_seq, 0),
            "gaps": dict(self._recovery.gaps),
            "rung": self._recovery.rung,
            "held_bytes": self.held_bytes,
            "requests": requester.sent,
            "answers": requester.answers,
            "stalls": self._lateness.stalls,
            "audit": self._auditor.status(),
            "services": self.sources.services(),
            "sources": [source.status() for source in self.sources.roll.sources],
        }
        if self.sources.lines:
            status["lines_disagree"] = self._roll_call.arbiter.lines_disagree
        return status
