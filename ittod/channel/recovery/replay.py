"""Fills a Mold channel's gaps from a Soup server."""

from collections.abc import Iterator, Sequence
from functools import partial

from ittod.channel.day.day import Day
from ittod.channel.proof.checks import DIFFERENT_MESSAGES, Check
from ittod.channel.proof.evidence import AGREES, PROOF, SAMPLE_MESSAGES, Finding, Sample
from ittod.channel.proof.probation import Probation
from ittod.channel.recovery.attempt import Attempt, Context, Option, Refutation, Result
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import SET_ASIDE, Pace, Verdict
from ittod.channel.sources.speed import TOO_SLOW, Speed
from ittod.entries import Marker, Rewind, Run, Session, Tainted
from ittod.transport.runs import cut
from ittod.transport.sessions import same_session, session_name
from ittod.transport.soup import Accepted, Ended, Heartbeat


class Replay(Attempt):
    """The server proves itself first, in one of two ways.

    If the books have had messages, it logs in a few of them early and compares those. Otherwise it checks the server
    against the lines, in a login of its own. Before any line is heard there is nothing to compare, and the books are
    confirmed later.
    """

    rung = "replay"

    def __init__(self, context: Context, server: Server, pace: Pace, from_start: bool, now: float) -> None:
        self._context = context
        self._server = server
        self._pace = pace
        self._from_start = from_start
        self._started_at = now
        self._has_applied = False
        self._is_tied_to_books = False
        self._has_spoken_against_books = False
        self._speed = Speed()
        self._accepted_for = 0  # the message that was wanted when the login was accepted
        self._check: Check | None = None
        self._overlap: Sample | None = None
        self._probation: Probation | None = None  # if no message has tied the server to the lines
        if context.judge.day is None:
            server.log_in(None, 1, now)
        elif from_start:
            self._check = context.checker.ask_soup_server(server, [context.sample_of_lines()], now)
        elif overlap := context.sample_before_gap():
            self._overlap = overlap
            server.log_in(context.day.name, overlap.run.seq, now)
        else:
            self._check = context.checker.ask_soup_server(server, [context.sample_after_gap()], now)

    @property
    def _wanted(self) -> int:
        return 1 if self._from_start else self._context.ledger.next_seq

    def poll(self, now: float) -> Iterator[Result]:
        if self._check:
            if self._check.done:
                yield from self._conclude(self._check, now)
            return
        for event in self._server.poll(now):
            match event:
                case Accepted(session, seq):
                    yield from self._accept(session_name(session), seq, now)
                case Run():
                    yield from self._take(event, now)
                case Marker() | Heartbeat() | Ended():
                    self._finish(now)
            if self.done or self._check:
                return
        if not self._server.in_use:
            self.done = True
        else:
            self._watch_speed(now)

    @property
    def _backlog(self) -> int:
        return self._context.day.merger.highest - self._context.ledger.next_seq

    def _watch_speed(self, now: float) -> None:
        """A server that is on a busy feed sends no heartbeat, however far it is from the gap."""
        limits = self._context.limits
        client = self._server.client
        is_short_of_gap = client is not None and client.next_seq < self._accepted_for - SAMPLE_MESSAGES
        seconds = limits.request_timeout if is_short_of_gap else limits.soup_timeout
        if not self._speed.is_due(seconds, now):
            return
        if is_short_of_gap:
            self._fail(Verdict.CONTRADICTED, f"it does not have message {self._wanted}", now)
        elif not self._speed.has_gained(self._backlog, now):
            self._fail(Verdict.UNPROVEN, TOO_SLOW, now)

    def _conclude(self, check: Check, now: float) -> Iterator[Result]:
        """The server has been compared with the lines."""
        self._check = None
        server = self._server
        finding = check.findings[0]
        if self._overlap and finding is Finding.SAME:
            yield from self._doubt_books(self._overlap, now)
        elif finding in AGREES and not self._overlap:
            self._take_up(check, now)
        elif server.ready(now) or server.verdict not in SET_ASIDE:
            misplaced = f"it is not at message {check.samples[0].end - 1}, where the lines are"
            self._fail(Verdict.CONTRADICTED, DIFFERENT_MESSAGES if self._overlap else misplaced, now)
        else:
            self.done = True

    def _doubt_books(self, overlap: Sample, now: float) -> Iterator[Result]:
        """The server has the lines' messages, and not the books' last ones."""
        if self._has_spoken_against_books:
            self.stop(now)
            yield Refutation()
        else:
            # The two logins may have come before and after a change at the server, so it is asked again.
            self._has_spoken_against_books = True
            self._server.log_in(self._context.day.name, overlap.run.seq, now)

    def _take_up(self, check: Check, now: float) -> None:
        context = self._context
        has_agreed = check.findings[0] is Finding.SAME
        if has_agreed:
            context.day.agreeing.add(self._server)
        else:
            self._probation = Probation(self._server, context.ledger, check.samples[0].run.seq)
        if self._from_start:
            context.forget_doubted_messages(has_agreed)
        # The books' last messages prove nothing if they are the same, but they may still differ.
        tail = None if self._from_start else context.ledger.tail()
        self._server.log_in(context.day.name, tail.seq if tail else self._wanted, now)

    def _accept(self, name: str, seq: int, now: float) -> Iterator[Result]:
        day = self._context.judge.day
        if day and not same_session(name, day.name):
            self._fail(Verdict.CONTRADICTED, f"it serves session {name}, and the lines carry {day.name}", now)
            return
        if seq > self._wanted or (self._overlap and seq == self._overlap.end):
            wanted = self._overlap.run.seq if self._overlap else self._wanted
            self._fail(Verdict.UNPROVEN, f"it has nothing before message {seq}, and {wanted} is wanted", now)
            return
        if day is None:
            yield Session(name)
            return
        if self._from_start:
            self._from_start = False
            yield Rewind()
        self._speed.begin(self._backlog, now)
        self._accepted_for = self._wanted
        if self._probation:
            yield self._probation

    def _take(self, run: Run, now: float) -> Iterator[Result]:
        day = self._context.judge.day
        ledger = self._context.ledger
        if self._overlap:
            yield from self._compare_with_books(self._overlap, run, now)
            if self._overlap:
                return
        end = run.seq + run.count
        if day:
            yield from self._compare_with_lines(day, run, now)
            if self.done:
                return
            end = min(end, day.merger.highest)
        if run.seq > ledger.next_seq:  # It had overtaken the lines, so what came between was left out.
            self.stop(now)
        elif end > ledger.next_seq:
            self._has_applied = True
            run = cut(run, ledger.next_seq, end)
            if day:
                day.fingerprints.record(run.seq, run.body)
            if self._probation:
                self._probation.note_supplied(run)
            yield run

    def _compare_with_books(self, overlap: Sample, run: Run, now: float) -> Iterator[Result]:
        """It clears `_overlap` once the server has brought all those messages."""
        context = self._context
        if overlap.compare(run) is Finding.DIFFERENT:
            after = context.sample_after_gap()
            if after.run.count:  # If the server agrees with the lines, it is the books that are wrong.
                self._check = context.checker.ask_soup_server(self._server, [after], now)
            else:
                self._fail(Verdict.CONTRADICTED, DIFFERENT_MESSAGES, now)
        elif run.seq + run.count >= overlap.end:
            self._overlap = None
            self._is_tied_to_books = overlap.run.count >= PROOF
            self._server.mark(Verdict.PROVEN, "it has the same messages")
            if context.books_follow_lines:
                context.day.agreeing.add(self._server)
            else:
                self._probation = Probation(self._server, context.ledger, context.sample_after_gap().run.seq)
                yield self._probation

    def _compare_with_lines(self, day: Day, run: Run, now: float) -> Iterator[Result]:
        context = self._context
        agreed, differing = day.fingerprints.compare(run.seq, run.body)
        if not differing:
            if agreed >= PROOF and run.seq + run.count >= day.earliest_seq + PROOF:
                day.agreeing.add(self._server)
            return
        if self._is_tied_to_books and context.books_follow_lines and differing >= context.ledger.next_seq:
            day.withdraw(differing)  # The server goes on from the books, so it is the held messages that are wrong.
            return
        self._fail(Verdict.CONTRADICTED, DIFFERENT_MESSAGES, now)
        if self._is_tied_to_books and not context.books_follow_lines:
            yield Refutation()
        elif self._has_applied:
            yield Tainted(f"the books came from {self._server}, and {DIFFERENT_MESSAGES}")

    def _finish(self, now: float) -> None:
        """The server has sent all that it has."""
        day = self._context.judge.day
        next_seq = self._context.ledger.next_seq
        if day and not self._has_applied and day.merger.gap(next_seq):
            self._fail(Verdict.CONTRADICTED, f"it does not have message {next_seq}", now)
        else:
            self.stop(now)

    def _fail(self, verdict: Verdict, reason: str, now: float) -> None:
        self._server.fail(verdict, reason, now)
        self.done = True

    def stop(self, now: float) -> None:
        if self.done:
            return
        self.done = True
        self._pace.use(self._started_at)
        if self._check:
            self._check.abandon(now)
        else:
            self._server.hang_up(now)


class SoupServers:
    """A server that fails backs off by itself. Replays that go well share one pace, whichever server they use."""

    def __init__(self, context: Context, servers: Sequence[Server]) -> None:
        self._context = context
        self._servers = servers
        self._pace = Pace(context.limits.rebuild_min, context.limits.rebuild_max)

    def options(self, from_start: bool, now: float) -> list[Option]:
        start = partial(Replay, self._context)
        return [
            Option.of("replay", server, self._pace, partial(start, server, self._pace, from_start), now)
            for server in self._servers
        ]

    def begin_day(self) -> None:
        self._pace.reset()
