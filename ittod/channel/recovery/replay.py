"""Fills a gap, or builds the books again, from a Soup server of a channel that has lines."""

from math import inf

from ittod.channel.checks.questions import failure_of, has_day_from, note_lacking, prove, report
from ittod.channel.context import Context
from ittod.channel.day import Day
from ittod.channel.evidence import AGREES, Finding, compare_runs, end_of, sample_of
from ittod.channel.footing import Footing
from ittod.channel.recovery.sides import explain_difference
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps
from ittod.channel.trust import Verdict
from ittod.entries import Rewind, Run
from ittod.transport.backlog import Backlog
from ittod.transport.runs import cut
from ittod.transport.soup import Accepted, Failed, Heartbeat

_MOST_UNMATCHED = 250_000  # messages that are kept until their server has matched. For more, it is matched first.


class Replay:
    """One login, which begins a few messages before the gap and goes on past its end, so that both can be compared."""

    def __init__(self, context: Context, server: Server, from_start: bool) -> None:
        before = None if from_start else context.ledger.tail()
        self._context = context
        self._server = server
        self._must_rewind = from_start
        self._first = before.seq if before else 1 if from_start else context.ledger.next_seq
        self._is_matched = False
        self._has_near_side = sample_of(context.feed, before) is not None
        self._unused = Backlog(1 << 62)
        self._end = self._first  # of what has come
        self._placed_at: int | None = None  # the position by which alone the server has matched
        self._checked_at = inf
        self._distance = inf

    def steps(self) -> Steps[Finding]:
        context = self._context
        server = self._server
        if not self._has_near_side and context.today.position - self._first > _MOST_UNMATCHED:
            finding = yield from prove(context, server, context.today.sample())
            if finding not in AGREES:
                return finding
            self._note_match(finding, context.today.position)
        while not server.is_free(context.now):
            yield
        asked_at = context.now
        outcome = yield from self._read(context.today)
        if isinstance(outcome, Run):
            return (yield from explain_difference(context, server, outcome))
        if outcome is not Finding.NOT_YET or server.is_busy:
            return outcome
        if not self._is_matched and self._end > context.today.position:
            return (yield from self._wait_for_lines(context.today))
        if self._end >= context.today.merger.highest or self._end > (self._next_held or inf):
            return Finding.SAME
        return note_lacking(context, server, self._end, asked_at)

    def _read(self, day: Day) -> Steps[Finding | Run]:
        """Returns a run that differs from the day's, or NOT_YET once the server has no more."""
        context = self._context
        server = self._server
        with server.connection(day.name, self._first, context.now):
            gained_at = inf
            while True:
                for event in server.poll(context.now):
                    if isinstance(event, Failed):
                        return failure_of(server)
                    if isinstance(event, Accepted):
                        if not has_day_from(context, server, event, self._first):
                            return Finding.FAILED
                        gained_at = self._checked_at = context.now
                    elif isinstance(event, Run):
                        if not self._take(event, day):
                            return event
                        gained_at = context.now
                    else:
                        self._note_stop(day)
                        has_stalled = context.now - gained_at >= context.limits.request_timeout
                        if has_stalled or not isinstance(event, Heartbeat):
                            return Finding.NOT_YET
                if not self._is_matched and self._end > max(day.position, self._first + 2 * _MOST_UNMATCHED):
                    return Finding.NOT_YET
                if not self._is_matched and not self._compare_newest(day):
                    return self._unused.runs[-1]
                if self._is_outrun(day):
                    server.give_up(Verdict.CONTRADICTED, "its replay is slower than the feed", context.now)
                    return Finding.FAILED
                yield

    def _take(self, run: Run, day: Day) -> bool:
        """False if it differs from the day's messages."""
        finding = day.compare(run)
        if finding is Finding.DIFFERENT:
            return False
        if end_of(run) > self._first:
            self._unused.add(cut(run, self._first, end_of(run)))
            self._end = end_of(run)
        if finding is Finding.SAME and not self._is_matched:
            self._note_match(report(self._context, self._server, finding), self._end)
        # The messages after the gap must not be applied until this server has shown the first of them too.
        if self._is_matched and self._end != self._next_held:
            self._use(day)
        return True

    @property
    def _next_held(self) -> int | None:
        first_unused = self._unused.runs[0].seq if self._unused.runs else self._end
        return self._context.today.merger.backlog.first_from(max(first_unused, self._next_seq))

    @property
    def _next_seq(self) -> int:
        return 1 if self._must_rewind else self._context.ledger.next_seq

    def _note_stop(self, day: Day) -> None:
        """The server has no more for now. If that is exactly where the lines begin or stand, its position will do."""
        if not self._is_matched and self._end in (self._next_held, day.merger.highest):
            self._note_match(report(self._context, self._server, Finding.PLACED), self._end)
        if self._is_matched:
            self._use(day)

    def _note_match(self, finding: Finding, position: int) -> None:
        self._is_matched = finding in AGREES
        self._placed_at = position if finding is Finding.PLACED else None

    def _compare_newest(self, day: Day) -> bool:
        """For a server that is ahead of the lines, whose messages come later. False if they differ."""
        sample = day.sample_from(self._next_seq)
        ours = self._unused.run_from(sample.seq) if sample else None
        finding = compare_runs(self._context.feed, sample, ours) if sample and ours else Finding.NOT_YET
        if finding is Finding.SAME:
            self._note_match(report(self._context, self._server, finding), self._end)
            self._use(day)
        return finding is not Finding.DIFFERENT

    def _wait_for_lines(self, day: Day) -> Steps[Finding]:
        context = self._context
        deadline = context.now + context.patience
        while not self._is_matched:
            if not self._compare_newest(day):
                return report(context, self._server, Finding.DIFFERENT)
            self._note_stop(day)
            if not self._is_matched and day.position > self._end:
                return Finding.NOT_YET
            if context.now >= deadline:
                reason = f"it has message {self._end - 1}, which the lines have not reached"
                self._server.give_up(Verdict.CONTRADICTED, reason, context.now)
                return Finding.FAILED
            yield
        return Finding.SAME

    def _use(self, day: Day) -> None:
        context = self._context
        if self._must_rewind:
            self._must_rewind = False
            context.apply(Rewind())
        if self._placed_at:
            context.footing = Footing(self._server, context.ledger, self._placed_at)
            self._placed_at = None
        for run in self._unused.runs:
            day.fill(run, context.ledger.next_seq)
        self._unused.truncate(0)

    def _is_outrun(self, day: Day) -> bool:
        """Rule 10: held messages are a fixed target, however slow the replay. It moves only if they must be dropped."""
        if self._context.now - self._checked_at < self._context.limits.soup_timeout:
            return False
        distance = (self._next_held or day.position) - self._end
        is_outrun = distance >= self._distance > 0
        self._distance = distance
        self._checked_at = self._context.now
        return is_outrun
