"""The connections to Soup servers that are a channel's live source, and what follows from each thing that they send.

A visit asks the server where it is, and compares its last messages with the channel's. It then becomes the one in use,
or ends if there already is one.
"""

from collections.abc import Iterator
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.day.judge import DayJudge
from ittod.channel.limits import Limits
from ittod.channel.proof.evidence import LONG_SAMPLE_MESSAGES, Finding
from ittod.channel.soup.backups import Backups
from ittod.channel.soup.comparison import Comparer
from ittod.channel.soup.visit import Stage, Visit
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Pace, Verdict
from ittod.channel.sources.speed import TOO_SLOW
from ittod.entries import Entry, Marker, Rewind, Run, Tainted
from ittod.ledger.ledger import Ledger
from ittod.transport.sessions import same_session, session_name
from ittod.transport.soup import Accepted, Ended, Event, Failed, Heartbeat

NEEDS_MOLD = 'it ends its replay with "M" and sends no live messages, so the channel needs Mold: add [channel.mold]'
_HEARTBEAT_SECONDS = 1.5  # in which a server with nothing more to send would have said so


class Visits:
    def __init__(
        self, judge: DayJudge, ledger: Ledger, backups: Backups, limits: Limits, joins_by_snapshot: bool
    ) -> None:
        self.running: list[Visit] = []
        self.in_use: Visit | None = None
        self.last_used: Visit | None = None  # the same, but it stays once that connection is over
        self.comparer = Comparer(judge, ledger, backups, limits)
        self.joins_by_snapshot = joins_by_snapshot
        self.misconfigured: str | None = None
        self.waited = 0.0  # how long messages waited for the daemon in the last poll, if that was too long
        self._judge = judge
        self._ledger = ledger
        self._backups = backups
        self._limits = limits
        self._asking = Pace(limits.rebuild_min, min(limits.rebuild_max, limits.reconnect_max))

    @property
    def _books(self) -> Ledger:
        return self.comparer.books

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
            visit.log_in(Stage.COMPARING, self._judge.today.name, visit.asked_from, now)
        elif not server.in_use and visit.answered_at == inf:
            visit.end(now)

    def _handle(self, visit: Visit, event: Event, now: float) -> Iterator[Entry]:
        if visit is self.in_use and now - visit.heard_at >= self._limits.line_timeout:
            visit.lose_position()
        visit.heard_at = now
        if isinstance(event, Run) and self._judge.day:
            visit.latest = event
            self._backups.positions.extend(visit.server, event.seq + event.count, self._judge.day, now)
        match event:
            case Marker():
                self.misconfigured = f"{visit.server}: {NEEDS_MOLD}"
                visit.fail(Verdict.CONTRADICTED, NEEDS_MOLD, now)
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
        self._backups.positions.note(visit.server, session_name(visit.session), visit.position, day, now)
        if not same_session(session_name(visit.session), day.name):
            self.comparer.turn_down(visit, day, Finding.DIFFERENT, now)
            return
        self.comparer.choose_messages(visit, day, self.in_use is not None, now)
        if visit.compare_to:
            return
        visit.asked_from = self._books.next_seq
        if self._awaits_snapshot(visit):  # The last few messages show whether a snapshot is of the same instruments.
            visit.asked_from = max(visit.position - LONG_SAMPLE_MESSAGES, 1)
        if visit.asked_from == visit.position:  # This connection already brings what is wanted.
            visit.received_to = visit.position
            self._conclude(visit, day, now)

    def _awaits_snapshot(self, visit: Visit) -> bool:
        return self.joins_by_snapshot and self._books.blank and not visit.takes_over

    def _accept(self, visit: Visit, session: bytes, seq: int, now: float) -> Iterator[Entry]:
        day = self._judge.today
        visit.received_to = seq
        if not same_session(session_name(session), day.name):
            visit.answer(session, seq, now)
            self.comparer.turn_down(visit, day, Finding.DIFFERENT, now)
            return
        if seq > visit.asked_from and (visit.stage is Stage.OPENING or seq >= visit.compare_to):
            reason = f"it has nothing before message {seq}, and {visit.asked_from} is wanted"
            visit.server.set_aside(Verdict.UNPROVEN, reason)
            visit.server.back_off(now)
        if visit.stage is Stage.COMPARING:
            if seq >= visit.compare_to:
                self._conclude(visit, day, now)
            if visit is self.in_use and self._ledger.tail() and seq == self._ledger.next_seq:
                # With no overlap and no gap, its messages would go into the books unchecked.
                yield Tainted(f"{visit.server} goes on from message {seq}, and could not be compared")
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
        day = self._judge.today
        agreed, differing = day.fingerprints.compare(run.seq, run.body)
        visit.agreed += agreed
        visit.received_to = run.seq + run.count
        if differing:
            self.comparer.turn_down(visit, day, Finding.DIFFERENT, now)
            return
        if visit.stage is Stage.COMPARING and visit.received_to >= visit.compare_to:
            self._conclude(visit, day, now)
        if visit.stage is not Stage.STREAMING:
            return
        if visit.received_to > max(day.merger.highest, visit.position):
            day.advanced_at = now
        day.fingerprints.record(run.seq, run.body)
        day.merger.announce(run.seq, visit.received_to, self._books.next_seq)
        day.latest = run
        self._backups.served_at = now
        self._note_heard(visit, day, now)
        if self.comparer.saved or self._ledger.session is None:  # The books have yet to be set up for this day.
            day.merger.backlog.add(run)
        elif ready := day.merger.add(run, self._ledger.next_seq):
            yield ready
            visit.speed.note_message(self._ledger.books.ts, now)

    def _conclude(self, visit: Visit, day: Day, now: float) -> None:
        """The server has shown all that there is to compare, and none of it differs."""
        is_spare = self.in_use is not None and not visit.takes_over
        if not self.comparer.conclude(visit, day, is_spare, now):
            return
        if is_spare:
            visit.end(now)
            self._measure_against(visit, now)
        else:
            self._put_to_use(visit, day, now)

    def _measure_against(self, spare: Visit, now: float) -> None:
        """A server in use that is not catching up gives way to one that has the same messages."""
        in_use = self.in_use
        if in_use is None or not spare.is_proven or not in_use.speed.is_due(self._limits.soup_timeout, now):
            return
        if not in_use.speed.has_gained(spare.position - self._ledger.next_seq, now):
            in_use.fail(Verdict.UNPROVEN, TOO_SLOW, now)

    def _put_to_use(self, visit: Visit, day: Day, now: float) -> None:
        next_seq = self._books.next_seq
        if self.in_use:
            self.in_use.end(now)
            self._withdraw_position(day)
        if not visit.is_proven and not day.ended and day.merger.highest > next_seq:
            day.withdraw(next_seq)  # Nothing shows that the messages past the books are of this server's stream.
        self.in_use = self.last_used = visit
        self.misconfigured = None
        visit.stage = Stage.STREAMING
        visit.speed.begin(visit.position - next_seq, now)
        day.merger.announce(visit.position, visit.position, next_seq)
        self._note_heard(visit, day, now)
        leaves_gap = visit.asked_from > next_seq and not self._awaits_snapshot(visit)
        if visit.rewinds or leaves_gap:
            visit.log_in(Stage.OPENING, day.name, 1 if visit.rewinds else next_seq, now)

    def _note_heard(self, visit: Visit, day: Day, now: float) -> None:
        day.packets += 1
        day.heard_at = now
        day.carried_at[visit.server] = now
        self._backups.note_reached(visit)

    def _hear_idle(self, visit: Visit, has_ended: bool, now: float) -> None:
        """The server has sent all that it has."""
        day = self._judge.today
        client = visit.server.client
        if has_ended and visit is self.in_use and self._books.next_seq == visit.received_to < day.merger.highest:
            day.withdraw(visit.received_to)  # A position past the end of the session was not of this session.
        if visit.stage is Stage.COMPARING:
            visit.is_behind = True
            visit.position = visit.received_to
            self._conclude(visit, day, now)
        elif visit.received_to < max(self._books.next_seq, day.merger.highest_at(now - self._limits.max_delay)):
            visit.fail(Verdict.CONTRADICTED, f"it stops at message {visit.received_to - 1}", now)
        elif has_ended or day.ended:
            day.end(visit.received_to, now)
            self.joins_by_snapshot = False  # With no connection left to wait on, the next visit must replay the day.
            visit.end(now)
            visit.server.back_off(now)
        else:
            self._note_heard(visit, day, now)
            if client and client.between_packets and client.waited <= self._limits.max_delay / 2:
                visit.is_caught_up = visit.received_to == client.next_seq

    def _watch(self, visit: Visit, day: Day, now: float) -> None:
        if visit.stage is not Stage.STREAMING:
            return
        visit.note_progress(max(self._limits.max_delay, 0.5), now)
        if visit.is_caught_up:
            visit.speed.begin(inf, now)
            self._backups.served_at = now
            if self._backups.is_overtaken(day, now):
                visit.fail(Verdict.CONTRADICTED, "it is behind another server", now)
        elif now - visit.position_reached_at >= _HEARTBEAT_SECONDS and self._asking.ready(now):
            # A busy feed has no heartbeats, so only asking again shows how far the exchange has gone meanwhile.
            self._asking.use(now)
            visit.end(now)
            self.start(visit.server, now)

    def _forget_ended(self, now: float) -> None:
        self._backups.left_at |= {visit.server: now for visit in self.running if visit.stage is Stage.OVER}
        self.running = [visit for visit in self.running if visit.stage is not Stage.OVER]
        if self.in_use and self.in_use.stage is Stage.OVER:
            self._withdraw_position(self._judge.today)
            self.in_use = None

    def _withdraw_position(self, day: Day) -> None:
        """The connection in use is over. What it announced and never sent must not count against the next one."""
        books = self._books
        if day.ended:
            return
        if books.tail() and day.merger.gap(books.next_seq):
            day.withdraw(books.next_seq)  # Messages past a gap have not been compared with the books, so they go too.
        else:
            day.merger.withdraw(max(day.merger.backlog.end, 0 if books.blank else books.next_seq))
