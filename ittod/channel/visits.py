"""The connections to Soup servers that are a channel's live source, and what follows from each thing that they send.

A visit asks the server where it is, and compares its last messages with the channel's. It then becomes the one in use,
or ends if there already is one.
"""

from collections.abc import Iterator
from math import inf

from ittod.channel.day import Day, DayJudge
from ittod.channel.evidence import PROOF, SAMPLE_MESSAGES, Finding
from ittod.channel.ledger import Ledger
from ittod.channel.limits import Limits
from ittod.channel.servers import Server
from ittod.channel.sources import Pace, Verdict
from ittod.channel.standbys import Standbys
from ittod.channel.visit import Stage, Visit
from ittod.entries import Entry, Marker, Rewind, Run, Tainted
from ittod.transport.sessions import same_session, session_name
from ittod.transport.soup import Accepted, Ended, Event, Failed, Heartbeat

NEEDS_MOLD = 'it ends its replay with "M" and sends no live messages, so the channel needs Mold: add [channel.mold]'
_OPENING_MESSAGES = 64  # Among these, a few in a row can be the same on different days, so all are compared.
_HEARTBEAT_SECONDS = 1.5  # in which a server with nothing more to send would have said so


class Visits:
    def __init__(
        self, judge: DayJudge, ledger: Ledger, standbys: Standbys, limits: Limits, joins_by_snapshot: bool
    ) -> None:
        self.running: list[Visit] = []
        self.in_use: Visit | None = None
        self.saved: Ledger | None = None  # books from disk, until a server has been compared with them
        self.joins_by_snapshot = joins_by_snapshot
        self.misconfigured: str | None = None
        self.waited = 0.0  # how long messages waited for the daemon in the last poll, if that was too long
        self._judge = judge
        self._ledger = ledger
        self._standbys = standbys
        self._limits = limits
        self._furthest: Server | None = None  # the last to say that it was further on than was known
        self._furthest_at = -inf
        self._asking = Pace(limits.rebuild_min, min(limits.rebuild_max, limits.reconnect_max))

    @property
    def _books(self) -> Ledger:
        return self.saved or self._ledger

    def start(self, server: Server, now: float) -> Visit:
        visit = Visit(server, now)
        self.running.append(visit)
        return visit

    def end_all(self, now: float) -> None:
        for visit in self.running:
            visit.end(now)
        self._forget_ended(now)

    def begin_day(self) -> None:
        self._asking.reset()

    def poll(self, now: float) -> Iterator[Entry]:
        self.waited = 0.0
        for visit in self.running:
            yield from self._read(visit, now)
        day = self._judge.day
        if day and self.in_use:
            self._watch(self.in_use, day, now)
        self._forget_ended(now)

    def _read(self, visit: Visit, now: float) -> Iterator[Entry]:
        server = visit.server
        events = server.poll(now)
        client = server.client
        logins = visit.logins
        for event in events:
            if client and visit is self.in_use and client.waited > self._limits.max_delay:
                self.waited = client.waited
            yield from self._handle(visit, event, now)
            if visit.stage is Stage.OVER or visit.logins != logins:  # The rest are of a connection that is over.
                return
        if visit.stage is Stage.ASKING and visit.has_waited_for_marker(now):
            assert self._judge.day is not None
            visit.log_in(Stage.COMPARING, self._judge.day.name, visit.asked_from, now)
        elif not server.in_use and visit.answered_at == inf:
            visit.end(now)

    def _handle(self, visit: Visit, event: Event, now: float) -> Iterator[Entry]:
        if visit is self.in_use and now - visit.heard_at >= self._limits.line_timeout:
            visit.lose_position()
        visit.heard_at = now
        if isinstance(event, Run) and visit is not self.in_use and self._judge.day:
            self._standbys.claims.extend(visit.server, event.seq + event.count, self._judge.day, now)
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
        day = self._judge.day or self._judge.begin(visit.session, now)
        self._standbys.claims.note(visit.server, session_name(visit.session), visit.position, day, now)
        if not same_session(session_name(visit.session), day.name):
            self._turn_down(visit, day, Finding.DIFFERENT, now)
            return
        next_seq = self._books.next_seq
        if visit.position < day.merger.highest:
            self._withdraw_position_of(visit.server, day)
        # The server in use is always a little ahead of another that was asked a moment ago.
        expected = day.merger.highest_at(now - self._limits.line_lag) if self.in_use else next_seq
        visit.is_behind = visit.position < expected - 1  # Some servers give the number of their last message.
        known = self._books.tail() or day.latest
        if known or visit.is_behind:
            known_end = known.seq + known.count if known and not visit.is_behind else visit.position
            visit.compare_to = min(known_end, visit.position)
            first = visit.compare_to - SAMPLE_MESSAGES if visit.compare_to > _OPENING_MESSAGES else 1
        elif self.joins_by_snapshot and self._books.blank and not visit.takes_over:
            first = visit.position
        else:
            first = next_seq
        visit.asked_from = first
        if first == visit.position and not visit.compare_to:  # This connection already brings what is wanted.
            visit.received_to = first
            self._conclude(visit, day, now)

    def _accept(self, visit: Visit, session: bytes, seq: int, now: float) -> Iterator[Entry]:
        day = self._judge.day
        assert day is not None
        visit.received_to = seq
        if not same_session(session_name(session), day.name):
            visit.answer(session, seq, now)
            self._turn_down(visit, day, Finding.DIFFERENT, now)
            return
        if seq > visit.asked_from and (visit.stage is Stage.OPENING or seq >= visit.compare_to):
            reason = f"it has nothing before message {seq}, and {visit.asked_from} is wanted"
            visit.server.set_aside(Verdict.UNPROVEN, reason)
            visit.server.back_off(now)
        if visit.stage is Stage.COMPARING:
            if seq >= visit.compare_to:
                self._conclude(visit, day, now)
            return
        visit.stage = Stage.STREAMING
        if visit.rewinds and seq == 1:
            yield from self._rewind(day)
        visit.rewinds = False

    def _rewind(self, day: Day) -> Iterator[Entry]:
        doubt = self._ledger.doubt
        if doubt and doubt.kind == "gap":
            # The server that left the gap could not be compared, so what came before it may be of another day.
            yield Tainted(doubt.text)
        day.forget_before(self._ledger.next_seq)
        yield Rewind()

    def _take(self, visit: Visit, run: Run, now: float) -> Iterator[Entry]:
        day = self._judge.day
        assert day is not None
        agreed, differing = day.fingerprints.compare(run.seq, run.body)
        visit.agreed += agreed
        visit.received_to = run.seq + run.count
        if differing:
            self._turn_down(visit, day, Finding.DIFFERENT, now)
            return
        if visit.stage is Stage.COMPARING and visit.received_to >= visit.compare_to:
            self._conclude(visit, day, now)
        if visit.stage is not Stage.STREAMING:
            return
        if visit.received_to > max(day.merger.highest, visit.position):
            day.advanced_at = now
        if visit.received_to > self._books.next_seq and now - self._furthest_at >= self._limits.rebuild_max:
            self._withdraw_unreached(visit, day)
        day.fingerprints.record(run.seq, run.body)
        day.merger.announce(run.seq, visit.received_to, self._books.next_seq)
        day.latest = run
        self._note_heard(visit, day, now)
        if self.saved or self._ledger.session is None:  # The books have yet to be set up for this day.
            day.merger.backlog.add(run)
        elif ready := day.merger.add(run, self._ledger.next_seq):
            yield ready

    def _conclude(self, visit: Visit, day: Day, now: float) -> None:
        """The server has shown all that there is to compare, and none of it differs."""
        server = visit.server
        is_spare = self.in_use is not None and not visit.takes_over
        # The server in use may have failed since this one was asked, and then this one must reach the books.
        falls_short = not is_spare and max(visit.position, visit.received_to) < self._books.next_seq - 1
        if visit.is_behind or falls_short:
            self._turn_down(visit, day, Finding.SAME if visit.agreed else Finding.UNKNOWN, now)
            return
        if not visit.agreed and self._standbys.is_day_before(day.name, visit.position):
            self._fail(visit, Verdict.CONTRADICTED, "it is where the day before ended", now)
            return
        may_go_uncompared = not visit.takes_over and self._standbys.may_go_uncompared(server)
        if not visit.agreed and visit.compare_to and not may_go_uncompared:
            self._fail(visit, Verdict.UNPROVEN, "it has none of the messages that it could be compared on", now)
            return
        if visit.agreed:
            server.mark(Verdict.PROVEN, "it has the same messages")
            self._judge.acquit(server)
        if visit.agreed >= PROOF or not is_spare or self._overrules_empty_day(server, day, now):
            if visit.position > day.merger.highest > 0:
                day.advanced_at = now
            if visit.position > day.merger.highest:
                self._furthest = server
                self._furthest_at = now
            day.merger.announce(visit.position, visit.position, self._books.next_seq)
            day.carried_at[server] = now
        self._standbys.note_fit(visit)
        if is_spare:
            visit.end(now)
            return
        if self.in_use:
            self.in_use.end(now)
        self.in_use = visit
        self.misconfigured = None
        visit.stage = Stage.STREAMING
        self._note_heard(visit, day, now)
        if visit.takes_over and (visit.rewinds or visit.asked_from > self._books.next_seq):
            visit.log_in(Stage.OPENING, day.name, 1 if visit.rewinds else self._books.next_seq, now)

    def _overrules_empty_day(self, server: Server, day: Day, now: float) -> bool:
        """A server with no message at all gives way to one that is listed before it and keeps bringing some."""
        claim = self._standbys.claim_ahead(day, now)
        is_ahead = claim is not None and claim.server is server
        return is_ahead and day.merger.highest <= 1 and self._standbys.outranks_first(server)

    def _note_heard(self, visit: Visit, day: Day, now: float) -> None:
        day.packets += 1
        day.heard_at = now
        day.carried_at[visit.server] = now
        self._standbys.note_reached(visit)

    def _hear_idle(self, visit: Visit, has_ended: bool, now: float) -> None:
        """The server has sent all that it has."""
        day = self._judge.day
        assert day is not None
        client = visit.server.client
        if has_ended and visit is self.in_use and self._books.next_seq == visit.received_to < day.merger.highest:
            day.withdraw(visit.received_to)  # A position past the end of the session was not of this session.
        if visit.stage is Stage.COMPARING:
            visit.is_behind = True
            visit.position = visit.received_to
            self._conclude(visit, day, now)
        elif visit.received_to < max(self._books.next_seq, day.merger.highest_at(now - self._limits.max_delay)):
            self._fail(visit, Verdict.CONTRADICTED, f"it stops at message {visit.received_to - 1}", now)
        elif has_ended or day.ended:
            day.end(visit.received_to, now)
            visit.end(now)
            visit.server.back_off(now)
        else:
            self._note_heard(visit, day, now)
            if client and client.between_packets and client.waited <= self._limits.max_delay / 2:
                visit.is_caught_up = visit.received_to == client.next_seq

    def _watch(self, visit: Visit, day: Day, now: float) -> None:
        if visit.stage is not Stage.STREAMING:
            return
        limits = self._limits
        visit.note_progress(max(limits.max_delay, 0.5), now)
        if visit.is_caught_up:
            if visit.received_to < day.merger.highest_at(now - limits.request_timeout):
                self._fail(visit, Verdict.CONTRADICTED, "it is behind another server", now)
        elif now - visit.position_reached_at >= _HEARTBEAT_SECONDS and self._asking.ready(now):
            # A busy feed has no heartbeats, so only asking again shows how far the exchange has gone meanwhile.
            self._asking.use(now)
            visit.end(now)
            self.start(visit.server, now)

    def _withdraw_position_of(self, server: Server, day: Day) -> None:
        """A position that only this server gave must not hold the others back, once it has shown something else."""
        is_only_source = day.carried_at.keys() == {server}
        delivered = self._books.next_seq if is_only_source else max(self._books.next_seq, day.merger.backlog.end)
        if (is_only_source or server is self._furthest) and day.merger.highest > delivered:
            self._furthest = None
            day.withdraw(delivered)

    def _withdraw_unreached(self, visit: Visit, day: Day) -> None:
        """A server that still brings new messages would have come to that position by now, if it were of this day."""
        shown = max(visit.position, visit.received_to, day.merger.backlog.end)
        if shown < day.merger.highest:
            self._furthest = None
            day.withdraw(shown)

    def _turn_down(self, visit: Visit, day: Day, content: Finding, now: float) -> None:
        if content is Finding.DIFFERENT:
            self._withdraw_position_of(visit.server, day)
        offer = self._standbys.note_offer(visit, day, content, self.saved is not None, now)
        if day.ended and self._judge.is_plainly_later(offer):  # That is how every day begins, and no fault.
            visit.end(now)
            visit.server.mark(Verdict.UNPROVEN, offer.describe(day))
            visit.server.back_off(now)
        else:
            self._fail(visit, Verdict.CONTRADICTED, offer.describe(day), now)

    def _fail(self, visit: Visit, verdict: Verdict, reason: str, now: float) -> None:
        visit.server.fail(verdict, reason, now)
        visit.end(now)

    def _forget_ended(self, now: float) -> None:
        self._standbys.left_at |= {visit.server: now for visit in self.running if visit.stage is Stage.OVER}
        self.running = [visit for visit in self.running if visit.stage is not Stage.OVER]
        if self.in_use and self.in_use.stage is Stage.OVER:
            self._withdraw_untied(self.in_use, now)
            self.in_use = None

    def _withdraw_untied(self, visit: Visit, now: float) -> None:
        """What a connection brought that nothing ties to the books must not count against the next one."""
        day = self._judge.day
        books = self._books
        if day is None or day.ended:
            return
        self._standbys.claims.extend(visit.server, visit.received_to, day, visit.heard_at)
        if books.blank:
            day.withdraw(0)
        elif books.tail() and visit.received_to > books.next_seq and day.merger.gap(books.next_seq):
            day.withdraw(books.next_seq)
