"""Chooses where missing messages, or right books, come from next. One attempt at a time fills the gap at the head of
the stream, and one at a time rebuilds books that are doubted."""

from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from math import inf

from ittod.channel.live import LiveSource
from ittod.channel.recovery.attempt import RUNGS, Attempt, Context, Option, Result, Rung, Way
from ittod.channel.recovery.retransmission import Retransmission
from ittod.channel.recovery.snapshot import Snapshot
from ittod.channel.sources.requests import Requester, RequestServer
from ittod.channel.sources.source import Pace
from ittod.entries import Gap, Rewind, SpinEnd, Tainted
from ittod.transport.framing import Packet

# Requests are not used for more messages than this many seconds of them would bring, at ten messages an answer.
_LONGEST_RETRANSMISSION = 600


class Recovery:
    def __init__(
        self, context: Context, live: LiveSource, requester: Requester, requests: Way, replay: Way, snapshot: Way
    ) -> None:
        self.gaps: Counter[Rung] = Counter(dict.fromkeys(RUNGS, 0))  # by what filled them
        self._context = context
        self._live = live
        self._requester = requester
        self._requests = requests
        self._replay = replay
        self._snapshot = snapshot
        self._filling: Attempt | None = None
        self._rebuilding: Attempt | None = None
        self._tried_for_gap: set[object] = set()
        self._tried_for_rebuild: set[object] = set()
        self._rebuilt_at: dict[object, float] = {}  # when each option was last tried for a rebuild
        self._gap_start = 0
        self._rebuilds = Pace(context.limits.rebuild_min, context.limits.rebuild_max)
        self._is_rebuild_planned = False
        self._replayed_fault = 0  # the number of a fault that the books have already been built again for
        self._is_first_join = True
        self._follows_snapshot = False

    @property
    def rung(self) -> Rung:
        return self._filling.rung if self._filling else "line"

    @property
    def snapshot(self) -> Snapshot | None:
        for attempt in (self._filling, self._rebuilding):
            if attempt and isinstance(attempt, Snapshot):
                return attempt
        return None

    def seed(self, now: float) -> None:
        """Fetches books although no live source has been heard, so that they are ready when one is."""
        options = self._snapshot.options(False, now) or self._replay.options(False, now)
        if option := next((option for option in options if option.is_ready), None):
            self._filling = option.start(now)

    def hear_first_day(self, now: float) -> None:
        """A replay that was seeding the books ends here. A snapshot goes on, since its marker can be checked."""
        if self._filling and not self.snapshot:
            self.stop(now)

    def begin_day(self, now: float) -> None:
        """Later days are replayed from their start where that can be done, so that no trade is missed."""
        self.stop(now)
        for way in (self._requests, self._replay, self._snapshot):
            way.begin_day()
        self._rebuilds.reset()
        self._is_rebuild_planned = False
        self._replayed_fault = 0
        self._is_first_join = self._context.ledger.session is None  # The day before was only a refused journal's.
        self._follows_snapshot = False

    def stop(self, now: float) -> None:
        for attempt in (self._filling, self._rebuilding):
            if attempt:
                attempt.stop(now)
        self._filling = self._rebuilding = None
        self._tried_for_gap.clear()
        self._tried_for_rebuild.clear()

    def hear(self, server: RequestServer, packet: Packet, now: float) -> None:
        if isinstance(self._filling, Retransmission):
            self._filling.hear(server, packet, now)

    def poll(self, now: float) -> Iterator[Result]:
        """Lets the attempts that are under way go on."""
        for attempt in (self._rebuilding, self._filling):
            if attempt and not attempt.done:
                yield from self._run(attempt, now)
        if self._filling and self._filling.done:
            self._filling = None
        if self._rebuilding and self._rebuilding.done:
            self._rebuilding = None

    def _run(self, attempt: Attempt, now: float) -> Iterator[Result]:
        for result in attempt.poll(now):
            if isinstance(result, SpinEnd):
                if self._may_be_another_day(now):
                    yield Tainted("a server has other messages than the books' last")
                self._count_gaps(result.next_seq, "snapshot", now)
            if isinstance(result, SpinEnd | Rewind):
                self._make_way_for(attempt, now)
            yield result

    def _may_be_another_day(self, now: float) -> bool:
        """Whether the gap that a snapshot is about to skip may hide a new day under the same name.

        A server has denied the books' last messages, and the lines have brought none since to check that server by.
        Either may be wrong, so subscribers must be told that they may have missed any of the day's trades.
        """
        context = self._context
        if context.ledger.blank or context.ledger.doubt or context.sample_after_gap().run.count:
            return False
        options = self._requests.options(False, now) + self._replay.options(False, now)
        return any(option.is_contradicted for option in options)

    def _make_way_for(self, attempt: Attempt, now: float) -> None:
        """The attempt is about to replace the books. Whatever it then goes on to fetch is a gap like any other."""
        for other in (self._filling, self._rebuilding):
            if other and other is not attempt:
                other.stop(now)
        self._filling = attempt
        self._rebuilding = None
        self._tried_for_gap.clear()
        self._is_first_join = False
        self._is_rebuild_planned = False
        self._follows_snapshot = attempt.rung == "snapshot"

    def _count_gaps(self, next_seq: int, rung: Rung, now: float) -> None:
        """Counts the gaps before `next_seq` as filled by that rung, or by the live source if they closed early."""
        merger = self._context.day.merger
        while merger.gap_ends and merger.gap_ends[0] <= next_seq:
            was_due = merger.gap_ends.popleft() <= merger.highest_at(now - self._context.limits.line_wait)
            was_fetched = was_due and rung != "line"
            self.gaps[rung if was_fetched else self._live.rung] += 1

    def mend(self, now: float) -> Iterator[Result]:
        """Starts what is needed now. Call it once all the messages that are next in order have been applied."""
        ledger = self._context.ledger
        merger = self._context.day.merger
        self._count_gaps(ledger.next_seq, "line" if self.rung == "snapshot" else self.rung, now)
        if ledger.doubt:
            self._rebuild(now)
        elif self._is_rebuild_planned:
            self._cancel_rebuild(now)
        if ledger.next_seq >= merger.highest:
            self._stand_down(now)
        elif self._filling is None and not self._live.is_supplying(ledger.next_seq):
            gap = merger.gap(ledger.next_seq)
            if gap and self._age_is(gap, self._context.limits.line_wait, now):
                yield from self._fill(gap, now)

    def _age_is(self, gap: range, seconds: float, now: float) -> bool:
        return gap.start < self._context.day.merger.highest_at(now - seconds)

    def _stand_down(self, now: float) -> None:
        if self._context.day.merger.highest:
            self._is_first_join = False
            self._follows_snapshot = False
            self._gap_start = 0
            if self._filling:
                self._filling.stop(now)
                self._filling = None

    def _fill(self, gap: range, now: float) -> Iterator[Result]:
        """Starts the next option, waits for one, or gives the gap up."""
        limits = self._context.limits
        if gap.start != self._gap_start:
            self._gap_start = gap.start
            self._tried_for_gap.clear()
        passed = self._live.passed(gap.stop, now)
        no_line_will_bring_it = any(passed) and (all(passed) or self._age_is(gap, limits.line_lag, now))
        options = [
            each for each in self._gap_options(gap, now) if each.is_ready and each.key not in self._tried_for_gap
        ]
        if not (self._is_first_join or no_line_will_bring_it):
            # Trades are missed with a snapshot, so a line that runs behind is waited for first.
            options = list(takewhile(lambda option: option.rung != "snapshot", options))

        soon = now + limits.request_timeout
        if option := next((option for option in options if option.paced_until <= soon), None):
            if option.paced_until <= now:
                self._tried_for_gap.add(option.key)
                self._filling = option.start(now)
                yield from self._run(self._filling, now)
            return

        # Giving up would cost a replay of the whole day later, so a replay is waited for however long its pace is.
        awaits_replay = any(option.rung == "replay" for option in options)
        # So is a line that runs behind, while it advances or no messages are held up. It may be the only right one.
        holds_messages_up = gap.stop < self._context.day.merger.highest
        awaits_line = not all(passed) and (self._live.is_closing_in(gap.stop, now) or not holds_messages_up)
        is_hopeless = no_line_will_bring_it and not (awaits_replay or awaits_line)
        if is_hopeless and self._age_is(gap, limits.request_timeout, now):
            self._count_gaps(gap.stop, "none", now)
            self._is_first_join = False
            if not self._context.books_follow_lines:  # Nothing has tied these books to the lines, and now nothing will.
                self._context.day.forget_before(gap.start)
            yield Gap(gap.stop)
        self._tried_for_gap.clear()

    def _gap_options(self, gap: range, now: float) -> list[Option]:
        """In the order to try them."""
        limits = self._context.limits
        size = gap.stop - gap.start
        requests = self._request_options(size, False, now)
        few_requests, many_requests = (requests, []) if size <= limits.request_gap else ([], requests)
        if self._context.ledger.doubt:
            # Such books need a rebuild more than this gap, so mute servers must not hold them back gap after gap.
            answered_at = max((server.answered_at for server in self._requester.servers), default=now)
            are_mute = now - answered_at >= limits.request_timeout
            return [] if are_mute and self._age_is(gap, limits.request_timeout, now) else few_requests
        replay = self._replay.options(False, now)
        snapshot = self._snapshot.options(False, now)
        if self._is_first_join and self._context.ledger.blank:
            options = snapshot + replay + requests
        elif self._follows_snapshot:  # The next snapshot would most likely leave a gap just as this one has.
            options = few_requests + replay + many_requests + snapshot
        else:
            options = few_requests + replay + snapshot + many_requests
        return sorted(options, key=lambda option: option.is_contradicted)

    def _request_options(self, messages: int, from_start: bool, now: float) -> list[Option]:
        limits = self._context.limits
        most = max(limits.request_gap, limits.request_rate * _LONGEST_RETRANSMISSION * 10)
        return self._requests.options(from_start, now) if messages <= most else []

    def _rebuild(self, now: float) -> None:
        """The doubted books stay in use until a source has shown that it can do better."""
        day = self._context.day
        doubt = self._context.ledger.doubt
        is_busy = self._rebuilding is not None or self.rung in ("replay", "snapshot")
        if doubt is None or doubt.kind == "wrong_feed" or is_busy or (self._live.silence(now) and not day.ended):
            return
        if not self._is_rebuild_planned:
            self._is_rebuild_planned = True
            self._tried_for_rebuild.clear()
            if self._rebuilds.has_rested(now):
                self._rebuilt_at.clear()
            self._rebuilds.use(now)
        if not self._rebuilds.ready(now):
            return
        options = self._snapshot.options(True, now)
        if doubt.kind == "gap" or doubt.seq != self._replayed_fault:  # A fault that came back is the exchange's own.
            options += self._replay.options(True, now) + self._request_options(day.merger.highest, True, now)
        # A source whose books were soon doubted again has had its turn, so the others come first.
        options.sort(key=lambda option: (self._rebuilt_at.get(option.key, -inf), option.is_contradicted))
        untried = [option for option in options if option.is_ready and option.key not in self._tried_for_rebuild]
        option = next((option for option in untried if option.paced_until <= now), None)
        if option:
            self._tried_for_rebuild.add(option.key)
            self._rebuilt_at[option.key] = now
            self._rebuilding = option.start(now)
        elif self._tried_for_rebuild:
            self._is_rebuild_planned = False

    def note_rewind(self) -> None:
        """Call it before the books are dropped to be built again from message 1."""
        doubt = self._context.ledger.doubt
        if doubt and doubt.kind == "fault":
            self._replayed_fault = doubt.seq

    def _cancel_rebuild(self, now: float) -> None:
        self._is_rebuild_planned = False
        if self._rebuilding:
            self._rebuilding.stop(now)
            self._rebuilding = None
