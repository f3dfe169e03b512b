"""Soup servers as the live source.

One server is in use. The first to answer is believed, and any other must show the same messages before it is. While one
is in use the others are visited now and then, to learn whether they could take over, or are further on.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from math import inf
from typing import Any

from ittod.channel.attempt import Attempt, Option
from ittod.channel.checks import Checker
from ittod.channel.day import Day, DayJudge, Offer
from ittod.channel.evidence import SAMPLE_MESSAGES, Finding
from ittod.channel.ledger import Ledger
from ittod.channel.limits import Limits
from ittod.channel.live import LiveSource
from ittod.channel.servers import Server
from ittod.channel.sources import Pace, Verdict
from ittod.channel.standbys import Standbys
from ittod.channel.visit import Stage, Visit
from ittod.entries import Entry, Marker, Rewind, Run, Session
from ittod.transport.sessions import same_session, session_name
from ittod.transport.soup import Accepted, Ended, Event, Failed, Heartbeat

NEEDS_MOLD = 'it ends its replay with "M" and sends no live messages, so the channel needs Mold: add [channel.mold]'
_HEARTBEAT_SECONDS = 1.5  # in which a server with nothing more to send would have said so


class SoupSource(LiveSource):
    def __init__(self, servers: Sequence[Server], ledger: Ledger, limits: Limits, joins_by_snapshot: bool) -> None:
        super().__init__(
            DayJudge(
                limits.backlog_bytes, limits.soup_timeout, limits.line_lag, limits.soup_timeout, limits.rebuild_max
            )
        )
        self._servers = servers
        self._ledger = ledger
        self._limits = limits
        self._joins_by_snapshot = joins_by_snapshot
        self._standbys = Standbys(servers, limits)
        self._visits: list[Visit] = []
        self._in_use: Visit | None = None
        self._furthest: Server | None = None  # the last to say that it was further on than was known
        self._saved: Ledger | None = None  # books from disk, until a server has been compared with them
        self._asking = Pace(limits.rebuild_min, min(limits.rebuild_max, limits.reconnect_max))

    @property
    def _books(self) -> Ledger:
        return self._saved or self._ledger

    def expect(self, books: Ledger, checker: Checker, soup: Sequence[Server], now: float) -> None:
        self._saved = books
        day = self.judge.begin((books.session or "").encode("latin-1", "replace"), now)
        if tail := books.tail():
            day.fingerprints.record(tail.seq, tail.body)

    def confirm(self, now: float) -> bool | str | None:
        if self._in_use is None:
            return None
        self._saved = None
        return self._in_use.agreed > 0

    def poll(self, now: float) -> Iterator[Entry]:
        for visit in self._visits:
            yield from self._read(visit, now)
        day = self.judge.day
        if day and self._in_use:
            self._watch(self._in_use, day, now)
        self._forget_ended_visits()
        if day and self._standbys.offers:
            yield from self._weigh_offers(day, now)
        else:
            self.dispute = self.later_day = None
        self._start_visits(now)
        is_caught_up = self._in_use is not None and self._in_use.is_caught_up
        self.behind = None if is_caught_up else "catching up with the Soup server"

    def _read(self, visit: Visit, now: float) -> Iterator[Entry]:
        server = visit.server
        events = server.poll(now)
        client = server.client
        logins = visit.logins
        for event in events:
            if client and visit is self._in_use and client.waited > self._limits.max_delay:
                self.waited = client.waited
            yield from self._handle(visit, event, now)
            if visit.stage is Stage.OVER or visit.logins != logins:  # The rest are of a connection that is over.
                return
        if visit.stage is Stage.ASKING and visit.has_waited_for_marker(now):
            assert self.judge.day is not None
            visit.log_in(Stage.COMPARING, self.judge.day.name, visit.first, now)
        elif not server.in_use and visit.answered_at == inf:
            visit.end(now)

    def _handle(self, visit: Visit, event: Event, now: float) -> Iterator[Entry]:
        if visit is self._in_use and now - visit.heard_at >= self._limits.line_timeout:
            visit.lose_position()
        visit.heard_at = now
        match event:
            case Marker():
                self.misconfigured = f"{visit.server}: {NEEDS_MOLD}"
                self._fail(visit, Verdict.CONTRADICTED, NEEDS_MOLD, now)
            case Failed():
                visit.end(now)
            case Accepted(session, seq) if visit.stage is Stage.ASKING:
                visit.answer(session, seq, now)
                self._place(visit, now)
            case _ if visit.stage is Stage.ASKING:
                pass
            case Accepted(session, seq):
                yield from self._accept(visit, session, seq, now)
            case Run():
                yield from self._take(visit, event, now)
            case Heartbeat() | Ended():
                self._hear_idle(visit, isinstance(event, Ended), now)

    def _place(self, visit: Visit, now: float) -> None:
        """The server has said where it is. This chooses what to ask it for."""
        day = self.judge.day or self.judge.begin(visit.session, now)
        if not same_session(session_name(visit.session), day.name):
            self._turn_down(visit, day, Finding.DIFFERENT, now)
            return
        next_seq = self._books.next_seq
        if visit.position < day.merger.highest:
            self._withdraw_word_of(visit.server, day)
        # The server in use is always a little ahead of another that was asked a moment ago.
        expected = day.merger.highest_at(now - self._limits.line_lag) if self._in_use else next_seq
        visit.is_behind = visit.position < expected - 1  # Some servers give the number of their last message.
        known = self._books.tail() or day.latest
        if known or visit.is_behind:
            known_end = known.seq + known.count if known and not visit.is_behind else visit.position
            visit.compare_to = min(known_end, visit.position)
            first = max(visit.compare_to - SAMPLE_MESSAGES, 1)
        elif self._joins_by_snapshot and self._books.blank and not visit.takes_over:
            first = visit.position
        else:
            first = next_seq
        visit.first = first
        if first == visit.position and not visit.compare_to:  # This connection already brings what is wanted.
            visit.reached = first
            self._conclude(visit, day, now)

    def _accept(self, visit: Visit, session: bytes, seq: int, now: float) -> Iterator[Entry]:
        day = self.judge.day
        assert day is not None
        visit.reached = seq
        if not same_session(session_name(session), day.name):
            visit.answer(session, seq, now)
            self._turn_down(visit, day, Finding.DIFFERENT, now)
            return
        if seq > visit.first:
            reason = f"it has nothing before message {seq}, and {visit.first} is wanted"
            visit.server.set_aside(Verdict.UNPROVEN, reason)
            visit.server.back_off(now)
        if visit.stage is Stage.COMPARING:
            if seq >= visit.compare_to:
                self._conclude(visit, day, now)
            return
        visit.stage = Stage.STREAMING
        if visit.rewinds and seq == 1:
            yield Rewind()
        visit.rewinds = False

    def _take(self, visit: Visit, run: Run, now: float) -> Iterator[Entry]:
        day = self.judge.day
        assert day is not None
        agreed, differing = day.fingerprints.compare(run.seq, run.body)
        visit.agreed += agreed
        visit.reached = run.seq + run.count
        if differing:
            self._turn_down(visit, day, Finding.DIFFERENT, now)
            return
        if visit.stage is Stage.COMPARING and visit.reached >= visit.compare_to:
            self._conclude(visit, day, now)
        if visit.stage is not Stage.STREAMING:
            return
        if visit.reached > max(day.merger.highest, visit.position):
            day.advanced_at = now
        day.fingerprints.record(run.seq, run.body)
        day.merger.announce(run.seq, visit.reached, self._books.next_seq)
        day.latest = run
        self._note_heard(visit, day, now)
        if self._saved or self._ledger.session is None:  # The books have yet to be set up for this day.
            day.merger.backlog.add(run)
        elif ready := day.merger.add(run, self._ledger.next_seq):
            yield ready

    def _conclude(self, visit: Visit, day: Day, now: float) -> None:
        """The server has shown all that there is to compare, and none of it differs."""
        server = visit.server
        is_spare = self._in_use is not None and not visit.takes_over
        # The server in use may have failed since this one was asked, and then this one must reach the books.
        falls_short = not is_spare and max(visit.position, visit.reached) < self._books.next_seq - 1
        if visit.is_behind or falls_short:
            self._turn_down(visit, day, Finding.SAME if visit.agreed else Finding.UNKNOWN, now)
            return
        if not visit.agreed and visit.compare_to and not self._standbys.may_go_uncompared(server):
            self._fail(visit, Verdict.UNPROVEN, "it has none of the messages that it could be compared on", now)
            return
        if visit.agreed:
            server.mark(Verdict.PROVEN, "it has the same messages")
            self.judge.acquit(server)
        if visit.agreed or not is_spare:
            if visit.position > day.merger.highest > 0:
                day.advanced_at = now
            if visit.position > day.merger.highest:
                self._furthest = server
            day.merger.announce(visit.position, visit.position, self._books.next_seq)
            day.carried_at[server] = now
        self._standbys.note_fit(visit)
        if is_spare:
            visit.end(now)
            return
        if self._in_use:
            self._in_use.end(now)
        self._in_use = visit
        self.misconfigured = None
        visit.stage = Stage.STREAMING
        self._note_heard(visit, day, now)
        if visit.takes_over and (visit.rewinds or visit.first > self._books.next_seq):
            visit.log_in(Stage.OPENING, day.name, 1 if visit.rewinds else self._books.next_seq, now)

    def _note_heard(self, visit: Visit, day: Day, now: float) -> None:
        day.packets += 1
        day.heard_at = now
        day.carried_at[visit.server] = now
        self._standbys.note_reached(visit)

    def _hear_idle(self, visit: Visit, has_ended: bool, now: float) -> None:
        """The server has sent all that it has."""
        day = self.judge.day
        assert day is not None
        client = visit.server.client
        if visit.stage is Stage.COMPARING:
            visit.is_behind = True
            visit.position = visit.reached
            self._conclude(visit, day, now)
        elif visit.reached < max(self._books.next_seq, day.merger.highest_at(now - self._limits.max_delay)):
            self._fail(visit, Verdict.CONTRADICTED, f"it stops at message {visit.reached - 1}", now)
        elif has_ended or day.ended:
            day.end(visit.reached, now)
            visit.end(now)
            visit.server.back_off(now)
        else:
            self._note_heard(visit, day, now)
            if client and client.between_packets and client.waited <= self._limits.max_delay / 2:
                visit.is_caught_up = visit.reached == client.next_seq

    def _watch(self, visit: Visit, day: Day, now: float) -> None:
        if visit.stage is not Stage.STREAMING:
            return
        limits = self._limits
        visit.note_progress(max(limits.max_delay, 0.5), now)
        if visit.is_caught_up:
            if visit.reached < day.merger.highest_at(now - limits.request_timeout):
                self._fail(visit, Verdict.CONTRADICTED, "it is behind another server", now)
        elif now - visit.position_reached_at >= _HEARTBEAT_SECONDS and self._asking.ready(now):
            # A busy feed has no heartbeats, so only asking again shows how far the exchange has gone meanwhile.
            self._asking.use(now)
            visit.end(now)
            self._visits.append(Visit(visit.server, now))

    def _withdraw_word_of(self, server: Server, day: Day) -> None:
        """A position that only this server gave must not hold the others back, once it has shown something else."""
        delivered = max(self._books.next_seq, day.merger.backlog.end)
        if server is self._furthest and day.merger.highest > delivered:
            self._furthest = None
            day.withdraw(delivered)

    def _turn_down(self, visit: Visit, day: Day, content: Finding, now: float) -> None:
        if content is Finding.DIFFERENT:
            self._withdraw_word_of(visit.server, day)
        offer = self._standbys.note_offer(visit, content, self._saved is not None, now)
        self._fail(visit, Verdict.CONTRADICTED, offer.describe(day), now)

    def _fail(self, visit: Visit, verdict: Verdict, reason: str, now: float) -> None:
        visit.server.fail(verdict, reason, now)
        visit.end(now)

    def _forget_ended_visits(self) -> None:
        self._visits = [visit for visit in self._visits if visit.stage is not Stage.OVER]
        if self._in_use and self._in_use.stage is Stage.OVER:
            self._in_use = None
            day = self.judge.day
            if day and day.latest is None and self._books.blank and not day.ended:
                day.withdraw(0)  # There is nothing that the next server could be compared on, so it starts afresh.

    def _weigh_offers(self, day: Day, now: float) -> Iterator[Entry]:
        offers = list(self._standbys.offers.values())
        is_carried = self._in_use is not None
        rival = self._standbys.rule_on_offers(day, self.judge, is_carried)
        reachable = [
            server for server in self._servers if server.verdict not in (Verdict.UNREACHABLE, Verdict.REJECTED)
        ]
        if successor := self.judge.successor(offers, reachable, now):
            yield from self._change_day(successor, now)
            return
        later = next(filter(self.judge.may_be_later_day, offers), None)
        self.later_day = f"{later.source} shows a later day" if later else None
        self.dispute = None
        if rival and self._in_use:
            advice = "nothing shows which is right, so check both addresses"
            self.dispute = f"{rival.source} disagrees with {self._in_use.server}: {rival.describe(day)}; {advice}"

    def _change_day(self, offer: Offer, now: float) -> Iterator[Entry]:
        for visit in self._visits:
            visit.end(now)
        self._forget_ended_visits()
        self.judge.begin(offer.session, now)
        self._standbys.begin_day()
        self._saved = None
        self._joins_by_snapshot = self._joins_by_snapshot and self._ledger.session is None
        self.dispute = self.later_day = None
        self._visits = [Visit(server, now) for server in self._servers if server is offer.source]
        yield Session(offer.name)

    def _start_visits(self, now: float) -> None:
        day = self.judge.day
        if self._in_use is None and not self._visits:
            ready = [server for server in self._servers if server.ready(now)]
            if server := min(ready, key=self._standbys.preference, default=None):
                self._visits.append(Visit(server, now))
        elif day and self._in_use and self._in_use.is_caught_up:
            self._visits += [Visit(server, now) for server in self._standbys.due(day, now)]

    def options(self, from_start: bool, now: float) -> list[Option]:
        """As a Way: the connection that replays is the one that then goes on live."""
        in_use = self._in_use
        if in_use is None or in_use.stage is not Stage.STREAMING:
            return []
        options = []
        for server in sorted(self._servers, key=lambda server: server is not in_use.server):
            is_ready = server.has_rested(now) and (server is in_use.server or not server.in_use)
            is_contradicted = server.verdict is Verdict.CONTRADICTED
            start = partial(self._replay, server, from_start)
            options.append(Option("replay", server, is_ready, -inf, is_contradicted, start))
        return options

    def _replay(self, server: Server, from_start: bool, now: float) -> Attempt:
        visit = self._in_use
        assert visit is not None and self.judge.day is not None
        if visit.server is server:
            visit.log_in(Stage.OPENING, self.judge.day.name, 1 if from_start else self._ledger.next_seq, now)
        else:
            visit = Visit(server, now)
            visit.takes_over = True
            self._visits.append(visit)
        visit.rewinds = from_start
        return _Reopening(visit)

    def begin_day(self) -> None:
        self._asking.reset()

    @property
    def is_opening(self) -> bool:
        return any(not visit.is_caught_up for visit in self._visits)

    def is_supplying(self, seq: int) -> bool:
        return self._in_use is None or self._in_use.reached <= seq

    def lose_position(self) -> None:
        if self._in_use:
            self._in_use.lose_position()

    def silence(self, now: float) -> str | None:
        if self._in_use is None:
            return "not logged in"
        is_silent = now - self._in_use.heard_at >= self._limits.line_timeout
        return f"{self._in_use.server} is silent" if is_silent else None

    def passed(self, seq: int, now: float) -> list[bool]:
        return [self._in_use.reached >= seq] if self._in_use else []

    def status(self, now: float) -> dict[str, Any]:
        return {"lines": []}


class _Reopening(Attempt):
    """The source does the work. This only shows when it is over."""

    rung = "replay"

    def __init__(self, visit: Visit) -> None:
        self._visit = visit

    def poll(self, now: float) -> Iterator[Entry]:
        self.done = self._visit.stage in (Stage.STREAMING, Stage.OVER)
        return iter(())

    def stop(self, now: float) -> None:
        self._visit.rewinds = False
        self.done = True
