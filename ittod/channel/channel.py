"""One channel's state machine, whatever its live source.

The `handle_` methods and `poll` are its inputs, and each takes the time. Call `poll` at `deadline`, and whenever a Soup
connection has news. Each turn reads the sources, finds the phase, does that phase's work, and then publishes.
"""

from collections.abc import Callable, Iterable
from math import inf
from typing import Any

from ittod.channel.bookkeeper import Bookkeeper
from ittod.channel.conditions import Conditions
from ittod.channel.day.day import Day
from ittod.channel.mold.line import Line
from ittod.channel.parts import Parts
from ittod.channel.phases import Phase, Work
from ittod.channel.ports import Network, Service
from ittod.channel.proof.probation import Probation
from ittod.channel.proof.saved import Saved
from ittod.channel.recovery.attempt import Refutation, Result
from ittod.channel.sources.addresses import Setup
from ittod.channel.timers import seconds_to_next_turn
from ittod.entries import Rewind, Run, Session, SpinEnd, Tainted
from ittod.transport.framing import read_mold
from ittod.transport.runs import run_of
from ittod.transport.sessions import same_session

_SLICE = 1 << 17  # bytes of held messages applied before the event loop gets a turn
_SEED_AFTER = 1.0  # seconds of silent lines at the start, after which the books are fetched anyway


class Channel(Bookkeeper):
    def __init__(self, name: str, setup: Setup, network: Network) -> None:
        parts = self._parts = Parts(setup, network)
        super().__init__(name, parts.ledger, setup.limits.max_delay, network.note)
        self.limits = setup.limits
        self.sources = parts.sources
        self.deadline = -inf
        self._live = parts.live
        self._recovery = parts.recovery
        self._lateness = parts.lateness
        self._probations = parts.probations
        self._conditions = Conditions(parts)
        self._work: dict[Work, Callable[[float], None]] = {
            Work.FOLLOW: self._follow,
            Work.HOLD: self._hold,
            Work.REST: self._rest,
            Work.WAIT: self._wait,
        }
        self._day: Day | None = None  # the day that the books and the recovery are set up for
        self._seed_at: float | None = None
        self._is_in_step = False  # `_is_plainly_live`, worked out beforehand so that no packet waits for it

    def offer_saved(self, saved: Saved) -> None:
        """Call it before the first `poll`. The books are used once the exchange has confirmed them."""
        self._parts.early_books.offer(saved)

    def refuse_journal(self, path: str, reason: str) -> None:
        self._parts.early_books.refuse_journal(path, reason)

    # Inputs

    def handle_datagrams(
        self, index: int, datagrams: list[bytes], now: float, times: bytes = b"", waited: float = 0.0
    ) -> None:
        """`times` is as for `read_mold`, and `waited` is how many seconds the first datagram lay in the socket."""
        mold = self._parts.mold
        assert mold is not None
        ledger = self.ledger
        lines = mold.lines
        line = lines.lines[index]
        line.waited = waited
        if self._lateness.note_run(now):
            self._handle_pause(now)
        packets, malformed = read_mold(datagrams, ledger.feed.text, times)
        first = ledger.next_seq
        arrivals = line.first_arrivals
        is_routine = self._is_in_step and waited <= self.max_delay and len(packets) == 1
        if is_routine and line.goes_on_with(packets[0], first):
            # This is nearly every new packet, so subscribers get it before the line's bookkeeping is done.
            ledger.apply_run(run_of(packets[0]))
            if ledger.doubt is None:
                self.publish()
            published_to = ledger.next_seq
            lines.receive(line, packets[0], first, now)
        else:
            published_to = first
            for packet in packets:
                if run := lines.receive(line, packet, ledger.next_seq, now):
                    ledger.apply_run(run)
        line.packets += len(datagrams)
        line.malformed += malformed
        self.messages += ledger.next_seq - first
        if waited > self.max_delay and line.first_arrivals > arrivals:
            self._lateness.begin(waited, f"datagrams waited {waited:.1f} s for the daemon to read them")
        elif self._lateness.delay and self._has_caught_up_with(line, now):
            self._lateness.end()
        if malformed:
            mold.check_dialect(datagrams[-1])
        if lines.unsettled or not self._is_plainly_live():
            self._take_turn(now)
        elif ledger.next_seq > published_to:
            self.publish()

    def _has_caught_up_with(self, line: Line, now: float) -> bool:
        """Whether the datagrams that have just been read show that the daemon is no longer late."""
        day = self._parts.judge.day
        # Just after a pause, another line's socket may still hold news that is older than this.
        if day is None or line.waited > self.max_delay / 2 or self._lateness.is_settling(now):
            return False
        # A line that is stuck or slow does not show how far the exchange has gone meanwhile.
        return line.heard_at == now and line.last_end >= day.sure_position

    def _is_plainly_live(self) -> bool:
        """Whether a channel that was live still is, so that the packet path can skip the rest of a turn."""
        day = self._day
        if day is None or self.phase is not Phase.LIVE or self._lateness.delay or self._probations.running:
            return False
        ledger = self.ledger
        return ledger.next_seq == day.merger.highest and day.merger.final is None and ledger.doubt is None

    def handle_answers(self, index: int, datagrams: list[bytes], now: float, times: bytes = b"") -> None:
        self.check_delay(now)
        requester = self.sources.requester
        server = requester.servers[index]
        for number, datagram in enumerate(datagrams):  # One by one, so that each is matched with its request.
            received = times[8 * number : 8 * number + 8]
            for packet in read_mold([datagram], self.ledger.feed.text, received)[0]:
                if packet.body:
                    requester.answers += 1
                    server.answered_at = now
                    self._parts.checker.hear(server, packet, now)
                    self._recovery.hear(server, packet, now)
        self._take_turn(now)

    def poll(self, now: float) -> None:
        self.check_delay(now)
        self._take_turn(now)

    def check_delay(self, now: float) -> None:
        """Call it before anything is written to a subscriber, since the daemon may have been paused meanwhile."""
        if self._lateness.note_run(now):
            self._handle_pause(now)

    def _handle_pause(self, now: float) -> None:
        self._live.lose_position()
        self._update_phase(now)

    def request_audit(self) -> int:
        return self._parts.auditor.request()

    def is_settling(self, now: float) -> bool:
        """Whether the daemon has only just woken from a pause."""
        return self._lateness.is_settling(now)

    def change_password(self, service: Service, index: int, password: str) -> None:
        servers = self.sources.glimpse if service == "glimpse" else self.sources.soup
        servers[index].change_password(password)

    def close(self, now: float) -> None:
        self._lateness.ran_at = inf
        for server in self.sources.logins:
            server.hang_up(now)

    # One turn

    def _take_turn(self, now: float) -> None:
        if not self._lateness.is_settling(now):
            self._read_sources(now)
            phase, _ = self._conditions.find(self.phase, self.has_been_live, now)
            self._work[phase.work](now)
        self._update_phase(now)
        self.publish()
        self._audit(now)
        self.deadline = now + seconds_to_next_turn(self._parts, self.phase, now)

    def _read_sources(self, now: float) -> None:
        early = self._parts.early_books
        if early.saved and not early.is_confirming:
            early.begin_confirming(now)
        self._parts.checker.poll(now)
        if self._day is None and self._live.judge.day and not early.saved:
            self._hear_first_day(now)
        for entry in self._live.poll(now):
            if early.is_confirming:
                early.refuse(f"it is of session {early.ledger.session}, and the live source has another stream")
            self._follow_day(now)
            self._act_on([entry], now)
        self._note_soup_delay()
        if early.is_confirming:
            self._act_on(early.confirm(now), now)
        if day := self._follow_day(now):
            day.merger.tidy(self.ledger.next_seq, now)
            if failure := self._probations.ask_servers(day, now):
                self.ledger.apply(Tainted(failure))
        self._parts.trials.poll(day, self.phase is Phase.LIVE, now)

    def _note_soup_delay(self) -> None:
        if waited := self._live.waited:
            self._lateness.begin(waited, f"Soup messages waited {waited:.1f} s for the daemon")
            self._live.lose_position()
        elif self._parts.mold is None and self._live.behind is None:
            self._lateness.end()

    def _hear_first_day(self, now: float) -> None:
        self._recovery.hear_first_day(now)
        if self.ledger.session is not None:  # Books were fetched while the lines were silent.
            self._parts.early_books.begin_confirming(now)

    def _follow_day(self, now: float) -> Day | None:
        """Sets everything up for the judge's day, if that has changed."""
        day = self._live.judge.day
        if day is not self._day:
            if self._day is not None:
                self._begin_day(now)
            self._day = day
        return day

    def _begin_day(self, now: float) -> None:
        self._parts.auditor.interrupt("a new day began", now)
        self._parts.checker.abandon_all(now)
        self._parts.trials.begin_day()
        self._recovery.begin_day(now)
        self._probations.begin_day()
        for server in self.sources.logins:
            server.begin_day()

    def _act_on(self, results: Iterable[Result | Saved], now: float) -> None:
        """The parts never change the books themselves. They hand up what is to be done."""
        for result in results:
            match result:
                case Probation():
                    self._probations.begin(result)
                case Saved():
                    self.adopt(result, now)
                case Refutation():
                    self._drop_refuted_books(now)
                case Rewind():
                    self._recovery.note_rewind()
                    self._probations.cancel()
                    self.apply(result, now)
                case Session() | SpinEnd():
                    self._probations.cancel()
                    self.apply(result, now)
                case _:
                    self.apply(result, now)

    def _drop_refuted_books(self, now: float) -> None:
        """To subscribers this is a new day, since all that they were given was of another stream."""
        day = self._parts.judge.today
        day.forget_before(self.ledger.next_seq)
        self._begin_day(now)
        self.apply(Session(day.name), now)

    def _update_phase(self, now: float) -> None:
        if failure := self._probations.review(not self.stale, now):
            self.ledger.apply(Tainted(failure))
        phase, reason = self._conditions.find(self.phase, self.has_been_live, now)
        if phase is Phase.LATE and not self.stale:
            self.count_delay(self._lateness.delay)
        self.enter(phase, reason, now)
        self._is_in_step = self._is_plainly_live()
        if day := self._live.judge.day:
            day.merger.holding = phase.work is Work.HOLD
            could_reload = bool(self.sources.glimpse) and self.ledger.doubt is not None
            # A snapshot may turn out older than the books, and then what was applied meanwhile is needed again.
            day.merger.keep_history = could_reload or bool(self._recovery.snapshot or self._parts.auditor.audit)

    def _audit(self, now: float) -> None:
        auditor = self._parts.auditor
        if self._recovery.snapshot:  # Only one snapshot can load at a time, and recovery comes first.
            auditor.interrupt("the channel needed a snapshot of its own", now)
        outcome = None if self.is_settling(now) else auditor.poll(self.phase, self.reason, now)
        if outcome is None:
            return
        if outcome.result == "failed" and (audit := auditor.audit):
            self._probations.cancel()
            self.take_audited_books(audit, outcome.reason, now)
            self._probations.begin(Probation(audit.server, self.ledger, self.ledger.next_seq))
        auditor.close(outcome, now)
        self._update_phase(now)
        self.publish()

    # The work of the phases

    def _follow(self, now: float) -> None:
        """Applies the messages that are next in order, and fetches what is missing."""
        day = self._day
        if day is None:
            return
        if self.ledger.session is None or not same_session(self.ledger.session, day.name):
            self._act_on([Session(day.name)], now)
        self._act_on(self._recovery.poll(now), now)
        self._act_on(self._held_runs(day), now)
        self._act_on(self._recovery.mend(now), now)

    def _held_runs(self, day: Day) -> Iterable[Run]:
        budget = _SLICE
        while budget > 0 and (run := day.merger.take(self.ledger.next_seq)):
            budget -= len(run.body)
            yield run

    def _hold(self, now: float) -> None:
        """Applies nothing and fetches nothing, since it might be of the wrong stream."""
        self._recovery.stop(now)

    def _rest(self, now: float) -> None:
        """Serves the closing books, and watches for the next day."""
        self._follow(now)
        self._parts.trials.look_for_later_day(self._parts.judge.today, now)

    def _wait(self, now: float) -> None:
        """Goes on with what is known to be missing. Before any line is heard, fetches books to be ready with."""
        if self._parts.early_books.is_confirming:
            return
        if self._day is not None:
            self._follow(now)
            return
        if self._seed_at is None:
            self._seed_at = now + _SEED_AFTER if self._parts.mold else inf
        if now >= self._seed_at:
            self._seed_at = inf
            self._recovery.seed(now)
        self._act_on(self._recovery.poll(now), now)

    # What the channel says of itself

    @property
    def held_bytes(self) -> int:
        return self._day.merger.backlog.size if self._day else 0

    def status(self, now: float) -> dict[str, Any]:
        requester = self.sources.requester
        highest = self._day.merger.highest if self._day else 0
        return super().status(now) | self._live.status(now) | {
            "lag": max(highest - self.ledger.next_seq, 0),
            "gaps": dict(self._recovery.gaps),
            "rung": self._recovery.rung,
            "held_bytes": self.held_bytes,
            "requests": requester.sent,
            "answers": requester.answers,
            "stalls": self._lateness.stalls,
            "audit": self._parts.auditor.status(),
            "services": self.sources.services(),
            "sources": [source.status() for source in self.sources.all],
        }  # fmt: skip
