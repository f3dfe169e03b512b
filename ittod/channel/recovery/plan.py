"""Rule 10: chooses where missing messages, or right books, come from next. One attempt runs at a time."""

from collections import Counter
from math import inf
from typing import Literal, NamedTuple

from ittod.channel.checks.window import WINDOW
from ittod.channel.context import Context
from ittod.channel.evidence import AGREES, Finding
from ittod.channel.live.source import LiveSources
from ittod.channel.recovery.reload import reload
from ittod.channel.recovery.replay import Replay
from ittod.channel.recovery.retransmission import retransmit
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps, Task
from ittod.channel.trust import SET_ASIDE, Standing, Verdict
from ittod.entries import Gap, Rewind, Run

Rung = Literal["line", "requests", "replay", "snapshot", "none"]
RUNGS: tuple[Rung, ...] = ("line", "requests", "replay", "snapshot", "none")
_MESSAGES_AN_ANSWER = 10  # a cautious guess, for judging how long requests would take
_BRIEF_RETRANSMISSION = 1  # seconds; if requests would take longer, a replay is tried first
_LONGEST_RETRANSMISSION = 600  # If they would take longer than this, they are not used.
_UNCOMPARED = (Standing.UNHEARD, Standing.UNPROVEN)
_SEED_AFTER = 1.0  # seconds of silent lines at the start, after which a snapshot is fetched to be ready with


class Way(NamedTuple):
    rung: Rung
    server: Server | None = None  # All the request servers together are one way, and so is a live Soup source.


class Attempt(NamedTuple):
    way: Way
    task: Task[Finding]
    began_at: float
    rebuilds: bool  # It replaces doubted books. Otherwise it fills the gap after them.


class Recovery:
    def __init__(self, context: Context, live: LiveSources) -> None:
        limits = context.limits
        sources = context.sources
        self.gaps: Counter[Rung] = Counter(dict.fromkeys(RUNGS, 0))  # by what filled them
        self.attempt: Attempt | None = None
        self.last_rung: Rung = "line" if sources.lines else "replay"  # that of the latest attempt
        self._context = context
        self._live = live
        self._live_rung = self.last_rung
        self._requests = [Way("requests")] if sources.requester.servers else []
        self._replays = [Way("replay", server) for server in sources.soup] if sources.lines else []
        self._snapshots = [Way("snapshot", server) for server in sources.glimpse]
        self._logins = {rung: Pace(limits.rebuild_min, limits.rebuild_max) for rung in ("replay", "snapshot")}
        self._rebuilds = Pace(limits.rebuild_min, limits.rebuild_max)
        self._request_retries = Pace(limits.reconnect_min, limits.reconnect_max)
        self._findings: dict[Way, Finding | None] = {}  # of the ways that have been tried for this gap
        self._rebuilt_at: dict[Way, float] = {}
        self._sample: Run | None = None  # by which the request servers are matched
        self._gap_start = 0
        self._is_rebuild_planned = False
        self._replayed_fault = 0  # the number of a fault that the books have already been built again for
        self._is_first_join = True
        self._follows_snapshot = False
        self._seed_at: float | None = None

    @property
    def rung(self) -> Rung:
        return self.attempt.way.rung if self.attempt else "line"

    @property
    def awaits_snapshot(self) -> bool:
        """Whether the first books are still expected from GLIMPSE. A day that has only begun is quicker to replay."""
        is_untried = any(way not in self._findings and self._ready_at(way) < inf for way in self._snapshots)
        is_long = self._context.today.position > 2 * WINDOW
        return self._is_first_join and self._context.ledger.blank and is_long and is_untried

    def begin_day(self) -> None:
        """Later days are replayed from their start where that can be done, so that no trade is missed."""
        self.stop()
        for pace in (*self._logins.values(), self._rebuilds, self._request_retries):
            pace.reset()
        self._findings.clear()
        self._sample = None
        self._is_rebuild_planned = False
        self._replayed_fault = 0
        self._is_first_join = self._context.trust.is_first_day
        self._follows_snapshot = False

    def stop(self) -> None:
        if self.attempt:
            self.attempt.task.stop()
            self.attempt = None

    def poll(self) -> None:
        """Lets the attempt that is under way go on."""
        attempt = self.attempt
        if attempt and attempt.way.rung != "snapshot" and not self._context.trust.may_apply:
            self.stop()
        elif attempt and attempt.task.step():
            self._finish(attempt, attempt.task.result)

    def _finish(self, attempt: Attempt, finding: Finding | None) -> None:
        now = self._context.now
        way = attempt.way
        self.stop()
        self._note_gap(self._context.ledger.next_seq)
        if finding not in AGREES:
            self._findings[way] = finding
        if finding is not Finding.NOT_YET:
            self._sample = None
        if way.server is None:
            if finding is not Finding.FAILED:
                self._request_retries.reset()
            if finding not in AGREES:
                self._request_retries.use(now)
        elif finding in AGREES:
            way.server.has_caught_up()
            self._logins[way.rung].use(attempt.began_at)
        elif finding is Finding.NOT_YET and way.rung == "replay":
            way.server.wait_for_lag(now)
        elif way.server.ready_at <= now:
            way.server.back_off(now)

    def _note_gap(self, start: int) -> None:
        if start != self._gap_start:
            self._gap_start = start
            self._findings.clear()

    def seed(self) -> None:
        """Call it while no line has been heard."""
        now = self._context.now
        if self._seed_at is None:
            self._seed_at = now + _SEED_AFTER
        if now >= self._seed_at and self._snapshots and self._context.sources.lines:
            self._seed_at = inf
            self._start(self._snapshots[0], rebuilds=False)

    def mend(self) -> None:
        """Starts what is needed now. Call it once all the messages that are next in order have been applied."""
        context = self._context
        ledger = context.ledger
        merger = context.today.merger
        self._count_gaps(ledger.next_seq)
        if ledger.next_seq >= merger.highest:
            self._stand_down()
        if ledger.doubt is None:
            self._is_rebuild_planned = False
        elif self.attempt is None and context.trust.may_apply:
            self._rebuild()
        gap = merger.gap(ledger.next_seq)
        may_start = self.attempt is None and not context.trust.objectors
        if gap and may_start and self._is_older(gap, context.limits.line_wait):
            self._fill(gap)

    def _is_older(self, gap: range, seconds: float) -> bool:
        return gap.start < self._context.today.merger.highest_at(self._context.now - seconds)

    def _count_gaps(self, next_seq: int, rung: Rung | None = None) -> None:
        """Counts the gaps before `next_seq` as filled by that rung, or else by whatever brought their messages."""
        day = self._context.today
        while day.merger.gap_ends and day.merger.gap_ends[0] <= next_seq:
            was_fetched = day.merger.gap_ends.popleft() <= day.filled_to
            self.gaps[rung or (self.last_rung if was_fetched else self._live_rung)] += 1

    def _stand_down(self) -> None:
        self._is_first_join = False
        self._follows_snapshot = False
        self._findings.clear()
        attempt = self.attempt
        if attempt and not (attempt.rebuilds and self._context.ledger.doubt):
            self._finish(attempt, Finding.SAME)

    def _start(self, way: Way, rebuilds: bool) -> None:
        context = self._context
        steps: Steps[Finding]
        if way.server is None:
            # A server that lags is asked for the same messages again, since it would never have the newest.
            self._sample = self._sample or context.today.sample_from(context.ledger.next_seq)
            steps = retransmit(context, rebuilds, self._sample)
        elif way.rung == "replay":
            steps = Replay(context, way.server, rebuilds).steps()
        else:
            steps = reload(context, way.server, self._note_snapshot)
        self.attempt = Attempt(way, Task(steps), context.now, rebuilds)
        self.last_rung = way.rung
        self.poll()

    def _note_snapshot(self, marker: int) -> None:
        self._count_gaps(marker, "snapshot")
        self._is_first_join = False
        self._follows_snapshot = True

    def note_rewind(self) -> None:
        """Call it before the books are dropped to be built again from message 1."""
        doubt = self._context.ledger.doubt
        if doubt and doubt.kind == "fault":
            self._replayed_fault = doubt.seq
        self._context.today.filled_to = 0

    def _ready_at(self, way: Way) -> float:
        """Infinite while it waits after a failure, and is not worth waiting for."""
        now = self._context.now
        server = way.server
        ready_at = server.ready_at if server else self._request_retries.ready_at
        is_pending = self._findings.get(way) is Finding.NOT_YET
        if ready_at > now and not is_pending and (server is None or server.verdict in SET_ASIDE):
            return inf
        if server is None:
            return ready_at
        return max(ready_at, self._logins[way.rung].ready_at, -inf if server.is_free(now) else now + 0.001)

    def _is_set_aside(self, way: Way) -> bool:
        servers = [way.server] if way.server else self._context.sources.requester.servers
        return all(server.verdict in SET_ASIDE for server in servers)

    def _fill(self, gap: range) -> None:
        """Starts the next way, waits for one, or gives the gap up."""
        context = self._context
        self._note_gap(gap.start)
        may_come = self._live.may_bring(gap)
        # Trades are missed with a snapshot, so a line or a server that is only behind is waited for first.
        is_awaited = may_come or Finding.NOT_YET in map(self._findings.get, self._requests + self._replays)
        joins = self._is_first_join and context.ledger.blank and (bool(context.sources.lines) or self.awaits_snapshot)
        is_pending = False
        for way in self._ways_for(gap, joins):
            finding = self._findings.get(way)
            if finding not in (None, Finding.NOT_YET) or (way.rung == "snapshot" and is_awaited and not joins):
                continue
            if not (self._live.is_streaming if way.rung == "snapshot" else context.trust.may_apply):
                return
            wait = self._ready_at(way) - context.now
            if wait <= 0:
                self._start(way, rebuilds=False)
                return
            if finding is None and wait <= context.limits.request_timeout:
                return
            # Giving up would cost a replay of the whole day later, so a replay is waited for however long its pace is.
            is_pending |= finding is Finding.NOT_YET or (way.rung == "replay" and wait < inf)
        if context.trust.may_apply and not (may_come or is_pending or self._may_be_lagging()):
            self._give_up(gap)
        if context.sources.lines:
            self._findings = {way: finding for way, finding in self._findings.items() if finding is Finding.NOT_YET}

    def _may_be_lagging(self) -> bool:
        """As a day begins, a server that lags has none of it yet, and so cannot be told from a dead one."""
        context = self._context
        day = context.today
        is_young = day.merger.first_announced == 1 and context.now - day.began_at < context.patience
        servers = [*context.sources.message_servers, *(each for each in context.sources.glimpse if not each.is_tried)]
        uncompared = [server for server in servers if server.standing in _UNCOMPARED]
        return is_young and any(server.verdict is not Verdict.REJECTED for server in uncompared)

    def _give_up(self, gap: range) -> None:
        if self._is_older(gap, self._context.limits.request_timeout):
            self._count_gaps(gap.stop, "none")
            self._is_first_join = False
            self._context.apply(Gap(gap.stop))

    def _ways_for(self, gap: range, joins: bool) -> list[Way]:
        """In the order to try them."""
        size = gap.stop - gap.start
        requests = self._requests_for(size)
        few, many = (requests, []) if size <= self._context.limits.request_gap else ([], requests)
        if self._context.ledger.doubt:  # Such books need a rebuild more than this gap.
            return [way for way in few if not self._is_set_aside(way)]
        if joins:
            ways = self._snapshots + self._replays + requests
        elif self._follows_snapshot:  # The next snapshot would most likely leave a gap just as this one has.
            ways = few + self._replays + many + self._snapshots
        elif self._seconds_to_request(size) > _BRIEF_RETRANSMISSION:
            ways = self._replays + few + self._snapshots + many
        else:
            ways = few + self._replays + self._snapshots + many
        return sorted(ways, key=self._is_set_aside)

    def _requests_for(self, messages: int) -> list[Way]:
        is_few = messages <= self._context.limits.request_gap
        return self._requests if is_few or self._seconds_to_request(messages) <= _LONGEST_RETRANSMISSION else []

    def _seconds_to_request(self, messages: int) -> float:
        return messages / _MESSAGES_AN_ANSWER / self._context.limits.request_rate

    def _rebuild(self) -> None:
        """The doubted books stay in use until a source has shown that it can do better."""
        context = self._context
        day = context.today
        doubt = context.ledger.doubt
        if doubt is None or doubt.kind == "wrong_feed" or (self._live.silence() and not day.ended):
            return
        if not self._is_rebuild_planned:
            self._is_rebuild_planned = True
            self._rebuilds.use(context.now)
            day.forget(1, context.ledger.next_seq)
        if not self._rebuilds.ready(context.now):
            return
        ways = [way for way in self._snapshots + self._rebuilds_from_start() if self._ready_at(way) <= context.now]
        # The way that was tried longest ago comes first, so that none shuts out another.
        if way := min(ways, key=lambda way: self._rebuilt_at.get(way, -inf), default=None):
            self._rebuilt_at[way] = context.now
            if way.rung == "replay" and way.server is None:
                self.last_rung = "replay"
                context.apply(Rewind())
            else:
                self._start(way, rebuilds=True)

    def _rebuilds_from_start(self) -> list[Way]:
        context = self._context
        doubt = context.ledger.doubt
        if doubt and doubt.kind == "fault" and doubt.seq == self._replayed_fault:
            return []  # A fault that has come back is the exchange's own.
        if not context.sources.lines:  # The live source then replays the day by itself.
            has_start = any(server.is_used and server.lacks_before == 1 for server in context.sources.soup)
            return [Way("replay")] if has_start else []
        # A silent request server would hold up the others, and is asked by itself until it answers again.
        has_answered = any(server.unanswered_since == inf for server in context.sources.requester.servers)
        return self._replays + (self._requests_for(context.today.position) if has_answered else [])
