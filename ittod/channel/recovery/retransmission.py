"""Fills gaps from the request servers."""

from collections.abc import Iterator
from functools import partial
from math import inf

from ittod.channel.proof.checks import DIFFERENT_MESSAGES, Check
from ittod.channel.proof.evidence import AGREES, Finding, Sample, is_distinctive
from ittod.channel.proof.probation import Probation
from ittod.channel.recovery.attempt import Attempt, Context, Option, Refutation, Result
from ittod.channel.sources.requests import Requester, RequestServer
from ittod.channel.sources.source import Verdict
from ittod.entries import Rewind, Tainted
from ittod.transport.framing import Packet
from ittod.transport.runs import cut, run_of
from ittod.transport.sessions import same_session, session_name

_MUTE_RETRIES = 2  # A server that leaves this many tries unanswered gives way to another that has proved itself.
_LONGEST_STEP = 0.5  # seconds; any more between two polls was a pause of the daemon's, and not the server's


class Retransmission(Attempt):
    """Every server is first asked for the messages on both sides of the gap, and only one that has them is used.

    It ends after `request_timeout` seconds without progress.
    """

    rung = "requests"

    def __init__(self, context: Context, requester: Requester, from_start: bool, now: float) -> None:
        self._context = context
        self._requester = requester
        self._from_start = from_start
        self._checks: dict[RequestServer, Check] = {}
        self._asked_at: dict[RequestServer, float] = {}
        self._proven: list[RequestServer] = []  # The first is the one in use.
        self._split: set[RequestServer] = set()  # those that have agreed on only one side of the gap
        self._chosen_at = now
        self._polled_at = now
        self._idle_seconds = 0.0
        self._reached = context.ledger.next_seq
        self._answered_to = 0  # the end of the furthest answer
        self._has_applied_uncompared = False  # An answer had no earlier message to be compared with.
        self._probation: Probation | None = None  # of the first server in use, if it needs one
        self._against_books: Tainted | Refutation | None = None  # It ends the attempt.
        requester.forget()

    def poll(self, now: float) -> Iterator[Result]:
        had_server = bool(self._proven)
        for server in self._requester.servers:
            if server not in self._proven and not self._against_books:
                self._check(server, now)
        if self._against_books:
            self.done = True
            yield self._against_books
            return
        if self._proven and not had_server:
            yield from self._begin()
        if self._proven and not self.done:
            self._request(now)
        self._watch_progress(now)

    def _begin(self) -> Iterator[Result]:
        if self._from_start:
            self._from_start = False
            yield Rewind()
        if self._probation:
            yield self._probation

    def _samples(self) -> list[Sample]:
        context = self._context
        day = context.day
        if self._from_start:
            # The books are dropped only for a server that has message 1 and the first message that they lack.
            doubt = context.ledger.doubt
            needed = {1, doubt.seq if doubt else 1}
            positions = [Sample.at(day.session, seq + 1) for seq in sorted(needed) if 0 < seq < day.merger.highest]
            return [context.sample_of_lines(), *positions]
        before = context.sample_before_gap()
        after = context.sample_after_gap()
        if before is None:
            # Last messages that could be any stream's prove nothing if they are the same, but they may still differ.
            tail = context.ledger.tail()
            return [Sample.from_end_of(day.session, tail), after] if tail else [after]
        return [before, after] if after.run.count else [before]

    def _check(self, server: RequestServer, now: float) -> None:
        check = self._checks.get(server)
        if check and check.done and self._weigh(server, check, now):
            self._proven.append(server)
            self._chosen_at = now
            return
        is_due = now - self._asked_at.get(server, -inf) >= self._context.limits.request_retry
        if server in self._checks or not is_due or not server.after_contradiction.ready(now):
            return
        if started := self._context.checker.ask_request_server(server, self._samples(), now):
            self._checks[server] = started
            self._asked_at[server] = now

    def _weigh(self, server: RequestServer, check: Check, now: float) -> bool:
        """Whether the server has proved itself. It may instead have shown the lines or the books to be wrong."""
        del self._checks[server]
        first, *rest = check.findings
        if self._from_start:
            passed = first in AGREES and all(finding in (Finding.FITS, Finding.AHEAD) for finding in rest)
        else:
            passed = first in AGREES and all(finding in AGREES for finding in rest)
        is_split = self._is_split(check)
        if is_split and server not in self._split:
            # The two answers may have come from before and after a change at the server, so it is asked again.
            self._split.add(server)
        elif is_split and first is Finding.DIFFERENT:
            self._against_books = Refutation()
        elif is_split:
            self._settle_for_books_or_lines(server, check.samples[1], now)
        elif Finding.DIFFERENT in check.findings and server.verdict is not Verdict.CONTRADICTED:
            server.contradict(DIFFERENT_MESSAGES, now)
        elif passed:
            self._take_up(server, check)
        return passed

    def _take_up(self, server: RequestServer, check: Check) -> None:
        context = self._context
        has_agreed = self._has_agreed_with_lines(check)
        if has_agreed:
            context.day.agreeing.add(server)
        if self._from_start:
            context.forget_doubted_messages(has_agreed)
        if self._proven:
            return
        self._probation = None
        # A rebuild takes the whole day on this server's word, so the server is compared again afterwards.
        if self._from_start or not has_agreed:
            self._probation = Probation(server, context.ledger, context.sample_after_gap().run.seq)

    def _is_split(self, check: Check) -> bool:
        """Whether the server has the stream on one side of the gap, and another on the other side."""
        return Finding.DIFFERENT in check.findings and self._has_agreed(check) and not self._from_start

    def _has_agreed(self, check: Check) -> bool:
        feed = self._context.ledger.feed
        compared = zip(check.samples, check.findings, strict=True)
        return any(finding is Finding.SAME and is_distinctive(feed, sample.run) for sample, finding in compared)

    def _settle_for_books_or_lines(self, server: RequestServer, held: Sample, now: float) -> None:
        """The server has the books' last messages, and not the ones that the lines brought after the gap."""
        context = self._context
        if context.books_follow_lines:
            context.day.withdraw(max(held.run.seq, context.ledger.next_seq))
        else:
            server.contradict(DIFFERENT_MESSAGES, now)
            self._against_books = Refutation()

    def _has_agreed_with_lines(self, check: Check) -> bool:
        was_compared_with_books_alone = (
            len(check.samples) == 1 and check.samples[0].end <= self._context.ledger.next_seq
        )
        if was_compared_with_books_alone and not self._context.books_follow_lines:
            return False
        return self._has_agreed(check)

    def _request(self, now: float) -> None:
        context = self._context
        merger = context.day.merger
        mute_seconds = now - max(self._proven[0].answered_at, self._chosen_at)
        if mute_seconds >= _MUTE_RETRIES * context.limits.request_retry:
            self._proven.append(self._proven.pop(0))
            self._chosen_at = now
        holes = merger.backlog.holes(context.ledger.next_seq, merger.highest_at(now - context.limits.line_wait))
        self._requester.ask_for(self._proven[0], context.day.session, holes, now)

    def _watch_progress(self, now: float) -> None:
        self._idle_seconds += min(now - self._polled_at, _LONGEST_STEP)
        self._polled_at = now
        if self._context.ledger.next_seq != self._reached:
            self._reached = self._context.ledger.next_seq
            self._idle_seconds = 0.0
        servers = self._requester.servers
        all_contradicted = not self._proven and not any(server.after_contradiction.ready(now) for server in servers)
        if all_contradicted or self._idle_seconds >= self._context.limits.request_timeout:
            self.done = True

    def hear(self, server: RequestServer, packet: Packet, now: float) -> None:
        """Takes an answer, as far as the lines have announced its messages."""
        day = self._context.day
        next_seq = self._context.ledger.next_seq
        if server not in self._proven or not same_session(session_name(packet.session), day.name):
            return
        agreed, differing = day.fingerprints.compare(packet.seq, packet.body)
        if differing:
            self._turn_down(server, now)
            return
        self._requester.answered(packet.seq, packet.end)
        end = min(packet.end, day.merger.highest)
        if max(packet.seq, next_seq) < end:
            run = cut(run_of(packet), next_seq, end)
            day.fingerprints.record(run.seq, run.body)
            if self._probation and self._probation.source is server:
                self._probation.note_supplied(run)
            self._answered_to = max(self._answered_to, end)
            if not agreed and run.seq == next_seq:
                self._has_applied_uncompared = True
            elif not agreed and run.count > 1:
                # Its first message is left missing, so that the answer before it must bring the same one.
                run = cut(run, run.seq + 1, end)
            day.merger.backlog.add(run)

    def _turn_down(self, server: RequestServer, now: float) -> None:
        """It has changed its stream since it was checked, and there is no telling which of its answers came first."""
        next_seq = self._context.ledger.next_seq
        self._proven.remove(server)
        server.contradict(DIFFERENT_MESSAGES, now)
        if self._has_applied_uncompared:
            self._against_books = Tainted(f"the books came from {server}, and {DIFFERENT_MESSAGES}")
        if self._answered_to > next_seq:
            self._context.day.discard(next_seq, self._answered_to)


class RequestServers:
    def __init__(self, context: Context, requester: Requester) -> None:
        self._context = context
        self._requester = requester

    def options(self, from_start: bool, now: float) -> list[Option]:
        servers = self._requester.servers
        if not servers:
            return []
        is_ready = any(server.after_contradiction.ready(now) for server in servers)
        is_contradicted = all(server.verdict is Verdict.CONTRADICTED for server in servers)
        start = partial(Retransmission, self._context, self._requester, from_start)
        return [Option("requests", self, is_ready, -inf, is_contradicted, start)]

    def begin_day(self) -> None:
        for server in self._requester.servers:
            server.after_contradiction.reset()
            server.mark(Verdict.UNPROVEN, "not needed today")
