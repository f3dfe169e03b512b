"""One channel's state machine, whatever its live source.

The `handle_` methods and `poll` are its inputs, and each takes the time. Call `poll` at `deadline`, and whenever a Soup
connection has news. Each turn reads the sources, finds the phase, does that phase's work, and then publishes.
"""

from collections.abc import Callable, Iterable
from math import inf
from typing import Any

from ittod.channel.addresses import Setup, Sources
from ittod.channel.attempt import Context, Way
from ittod.channel.auditor import Auditor
from ittod.channel.ballots import Ballots
from ittod.channel.bookkeeper import Bookkeeper
from ittod.channel.checks import Checker
from ittod.channel.conditions import Conditions
from ittod.channel.day import Day
from ittod.channel.lateness import Lateness
from ittod.channel.ledger import Ledger
from ittod.channel.live import INDISTINCT, OTHER_DATE, SAME_POSITION, LiveSource
from ittod.channel.mold import MoldSource
from ittod.channel.phases import Phase, Work
from ittod.channel.ports import Network, Service
from ittod.channel.probation import Probation
from ittod.channel.probations import Probations
from ittod.channel.rechecks import Rechecks
from ittod.channel.recovery import Recovery
from ittod.channel.replay import SoupServers
from ittod.channel.retransmission import RequestServers
from ittod.channel.saved import EarlyBooks, Saved
from ittod.channel.snapshot import GlimpseServers
from ittod.channel.soup import SoupSource
from ittod.channel.trials import Trials
from ittod.entries import Entry, Rewind, Run, Session, SpinEnd, Tainted
from ittod.transport.framing import read_mold
from ittod.transport.runs import run_of
from ittod.transport.sessions import same_session

_IDLE_TICK = 0.1  # seconds between turns while nothing is under way
_ACTIVE_TICK = 0.025  # the same, while a login or a check is
_BUSY_TICK = 0.002  # the same, while a gap waits for a line or for requests
_AUDIT_TICK = 0.001  # the same, while books are being compared
_SLICE = 1 << 17  # bytes of held messages applied before the event loop gets a turn
_SEED_AFTER = 1.0  # seconds of silent lines at the start, after which the books are fetched anyway


class Channel(Bookkeeper):
    def __init__(self, name: str, setup: Setup, network: Network) -> None:
        limits = self.limits = setup.limits
        ledger = Ledger(setup.feed, limits.remembered_trades, trusting=limits.on_fault == "count")
        super().__init__(name, ledger, limits.max_delay, network.note)
        sources = self.sources = Sources(setup, network)
        self.deadline = -inf
        self._checker = Checker(sources.requester, limits)
        self._mold: MoldSource | None = None
        self._live: LiveSource
        replay: Way
        if sources.lines:
            has_servers = bool(sources.requester.servers or sources.logins)
            ballots = Ballots(self._checker, sources.soup, sources.glimpse, limits, has_servers)
            self._live = self._mold = MoldSource(sources.lines, ledger, ballots, limits)
            context = Context(ledger, self._live.judge, self._checker, limits)
            replay = SoupServers(context, sources.soup)
        else:
            self._live = replay = SoupSource(sources.soup, ledger, limits, bool(sources.glimpse))
            context = Context(ledger, self._live.judge, self._checker, limits)
        requests = RequestServers(context, sources.requester)
        snapshot = GlimpseServers(context, sources.glimpse, setup.snapshot_layout)
        self._recovery = Recovery(context, self._live, sources.requester, requests, replay, snapshot)
        replay_servers = sources.soup if sources.lines else ()
        self._trials = Trials(self._checker, replay_servers, sources.glimpse, limits)
        self._auditor = Auditor(context, sources.glimpse, setup.snapshot_layout, setup.audit_every, network.note)
        self._lateness = Lateness(limits.max_delay, network.note)
        self._probations = Probations(Rechecks(self._checker, replay_servers, limits))
        self._early_books = EarlyBooks(ledger, self._live, self._checker, sources, network.note)
        self._conditions = Conditions(
            context,
            self._live,
            self._recovery,
            self._lateness,
            self._probations,
            self._trials,
            self._early_books,
            sources,
        )
        self._work: dict[Work, Callable[[float], None]] = {
            Work.FOLLOW: self._follow,
            Work.HOLD: self._hold,
            Work.REST: self._rest,
            Work.WAIT: self._wait,
        }
        self._day: Day | None = None  # the day that the books and the recovery are set up for
        self._seed_at: float | None = None

    def offer_saved(self, saved: Saved) -> None:
        """Call it before the first `poll`. The books are used once the exchange has confirmed them."""
        self._early_books.offer(saved)

    def refuse_journal(self, path: str, reason: str) -> None:
        self._early_books.refuse_journal(path, reason)

    # Inputs

    def handle_datagrams(
        self, index: int, datagrams: list[bytes], now: float, times: bytes = b"", waited: float = 0.0
    ) -> None:
        """`times` is as for `read_mold`, and `waited` is how many seconds the first datagram lay in the socket."""
        mold = self._mold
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
        is_healthy = self.phase is Phase.LIVE and waited <= self.max_delay and not self._probations.running
        if is_healthy and len(packets) == 1 and lines.is_plainly_next(line, packets[0], first):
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
        day = mold.judge.day
        if waited > self.max_delay and line.first_arrivals > arrivals:
            self._lateness.begin(waited, f"datagrams waited {waited:.1f} s for the daemon to read them")
        elif self._lateness.delay and waited <= self.max_delay / 2:
            # A line that is stuck or slow does not show how far the exchange has gone meanwhile.
            has_kept_up_with_day = day is not None and line.heard_at == now and line.last_end >= day.sure_position
            # Just after a pause, another line's socket may still hold news that is older than this.
            if has_kept_up_with_day and not self._lateness.is_settling(now):
                self._lateness.end()
        if malformed and day is None:
            mold.check_dialect(datagrams[-1])
        is_routine = self.phase is Phase.LIVE and not (lines.unsettled or self._lateness.delay)
        if is_routine and day and self._is_in_step(day):
            if ledger.next_seq > published_to:
                self.publish()
        else:
            self._take_turn(now)

    def _is_in_step(self, day: Day) -> bool:
        """Whether a channel that was live still plainly is, so that the packet path can skip the rest of a turn."""
        ledger = self.ledger
        is_whole = ledger.next_seq >= day.merger.highest and day.merger.final is None
        return is_whole and ledger.doubt is None and not self._probations.running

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
                    self._checker.hear(server, packet, now)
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
        return self._auditor.request()

    def is_settling(self, now: float) -> bool:
        """Whether the daemon has only just woken from a pause."""
        return self._lateness.is_settling(now)

    def change_password(self, service: Service, password: str) -> None:
        for server in self.sources.logins:
            if server.kind == service:
                server.change_password(password)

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
        self.deadline = now + self._seconds_to_next_turn(now)

    def _audit(self, now: float) -> None:
        if self._recovery.snapshot:  # Only one snapshot can load at a time, and recovery comes first.
            self._auditor.interrupt("the channel needed a snapshot of its own", now)
        outcome = None if self.is_settling(now) else self._auditor.poll(self.phase, self.reason, now)
        if outcome is None:
            return
        if outcome.result == "failed" and (audit := self._auditor.audit):
            self._probations.cancel()
            self.take_audited_books(audit, outcome.reason, now)
            self._probations.begin(Probation(audit.server, self.ledger, self.ledger.next_seq))
        self._auditor.close(outcome, now)
        self._update_phase(now)
        self.publish()

    def _read_sources(self, now: float) -> None:
        early = self._early_books
        if early.saved and not early.is_confirming:
            early.begin_confirming(now)
        self._checker.poll(now)
        if self._day is None and self._live.judge.day and not early.saved:
            self._hear_first_day(now)
        for entry in self._live.poll(now):
            if early.is_confirming:
                early.refuse(f"it is of session {early.ledger.session}, and the live source has another stream")
            self._follow_day(now)
            self._apply([entry], now)
        self._note_soup_delay()
        if early.is_confirming:
            self._confirm_books(now)
        if day := self._follow_day(now):
            day.merger.tidy(self.ledger.next_seq, now)
            if failure := self._probations.ask_servers(day, now):
                self.ledger.apply(Tainted(failure))
        self._trials.poll(day, self.phase is Phase.LIVE, now)

    def _note_soup_delay(self) -> None:
        if waited := self._live.waited:
            self._lateness.begin(waited, f"Soup messages waited {waited:.1f} s for the daemon")
            self._live.lose_position()
        elif self._mold is None and self._live.behind is None:
            self._lateness.end()

    def _hear_first_day(self, now: float) -> None:
        self._recovery.hear_first_day(now)
        if self.ledger.session is not None:
            self._early_books.begin_confirming(now)

    def _follow_day(self, now: float) -> Day | None:
        """Sets everything up for the judge's day, if that has changed."""
        day = self._live.judge.day
        if day is not self._day:
            if self._day is not None:
                self._begin_day(now)
            self._day = day
        return day

    def _begin_day(self, now: float) -> None:
        self._auditor.interrupt("a new day began", now)
        self._checker.abandon_all(now)
        self._recovery.begin_day(now)
        self._trials.begin_day()
        self._probations.begin_day()
        for server in self.sources.logins:
            server.begin_day()

    def _confirm_books(self, now: float) -> None:
        confirmation = self._live.confirm(now)
        if confirmation is None:
            return
        saved = self._early_books.saved
        day = self._live.judge.day
        assert day is not None
        if saved and confirmation is SAME_POSITION and saved.is_outdated(day, self.ledger.wall_clock):
            confirmation = OTHER_DATE
        if not confirmation.is_confirmed:
            self._early_books.refuse(confirmation.reason)
            if confirmation is INDISTINCT and not saved:  # Subscribers may have had this very day's first trades.
                self._apply([Tainted(confirmation.reason), Rewind()], now)
            else:
                self._apply([Session(day.name)], now)
            return
        source = self._early_books.accept(confirmation.reason)
        if saved:
            self.adopt(saved, now)
        probation = Probation(source, self.ledger, self.ledger.next_seq)
        if confirmation is SAME_POSITION:
            probation.supplied = self.ledger.tail()
        self._probations.begin(probation)

    def _apply(self, entries: Iterable[Entry], now: float) -> None:
        for entry in entries:
            if isinstance(entry, Rewind):
                self._recovery.note_rewind()
            if isinstance(entry, Session | SpinEnd | Rewind):
                self._probations.cancel()
            self._take_probation()
            self.apply(entry, now)

    def _take_probation(self) -> None:
        if probation := self._recovery.probation:
            self._recovery.probation = None
            self._probations.begin(probation)

    def _update_phase(self, now: float) -> None:
        self._take_probation()
        if failure := self._probations.review(not self.stale, now):
            self.ledger.apply(Tainted(failure))
        phase, reason = self._conditions.find(self.phase, self.has_been_live, now)
        if phase is Phase.LATE and not self.stale:
            self.count_delay(self._lateness.delay)
        self.enter(phase, reason, now)
        if day := self._live.judge.day:
            day.merger.holding = phase.work is Work.HOLD
            could_reload = bool(self.sources.glimpse) and self.ledger.doubt is not None
            # A snapshot may turn out older than the books, and then what was applied meanwhile is needed again.
            day.merger.keep_history = could_reload or bool(self._recovery.snapshot or self._auditor.audit)

    def _seconds_to_next_turn(self, now: float) -> float:
        day = self._day
        next_seq = self.ledger.next_seq
        if self._lateness.is_settling(now):
            return _ACTIVE_TICK
        if any(server.client and server.client.behind for server in self.sources.logins):
            return 0
        if self._auditor.audit and self._auditor.audit.is_comparing and self.phase.is_fresh:
            return _AUDIT_TICK
        if day and not day.merger.holding and day.merger.highest > next_seq:
            if day.merger.gap(next_seq) is None:
                return 0
            if self.phase is Phase.LIVE or next_seq >= day.merger.highest_at(now - self.limits.line_wait):
                return _BUSY_TICK
        is_active = self._checker.running or self.phase in (Phase.JOINING, Phase.RECOVERING) or self._live.is_opening
        return min(_ACTIVE_TICK if is_active else _IDLE_TICK, self.max_delay / 4)

    # The work of the phases

    def _follow(self, now: float) -> None:
        """Applies the messages that are next in order, and fetches what is missing."""
        day = self._day
        if day is None:
            return
        if self.ledger.session is None or not same_session(self.ledger.session, day.name):
            self._apply([Session(day.name)], now)
        self._apply(self._recovery.poll(now), now)
        if self._recovery.books_refuted:
            # To subscribers this is a new day, since all that they were given was of another stream.
            self._recovery.books_refuted = False
            day.forget_before(self.ledger.next_seq)
            self._begin_day(now)
            self._apply([Session(day.name)], now)
            return
        self._apply(self._held_runs(day), now)
        self._apply(self._recovery.mend(now), now)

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
        assert self._day is not None
        self._follow(now)
        self._trials.look_for_later_day(self._day, now)

    def _wait(self, now: float) -> None:
        """Goes on with what is known to be missing. Before any line is heard, fetches books to be ready with."""
        if self._early_books.is_confirming:
            return
        if self._day is not None:
            self._follow(now)
            return
        if self._seed_at is None:
            self._seed_at = now + _SEED_AFTER if self._mold else inf
        if now >= self._seed_at:
            self._seed_at = inf
            self._recovery.seed(now)
        self._apply(self._recovery.poll(now), now)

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
            "audit": self._auditor.status(),
            "services": self.sources.services(),
            "sources": [source.status() for source in self.sources.all],
        }  # fmt: skip
