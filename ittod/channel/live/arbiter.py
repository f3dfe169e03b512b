"""Compares what each live source brings with the day, reports it to the trust, and begins each day."""

from collections.abc import Callable
from math import inf

from ittod.channel.checks.questions import fetch, look_up
from ittod.channel.context import Context
from ittod.channel.day import Day
from ittod.channel.evidence import SAMPLE_MESSAGES, Finding, compare_runs, end_of
from ittod.channel.live.source import LiveSources
from ittod.channel.sources.heard import Heard
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Source
from ittod.channel.tasks import Steps, Task
from ittod.channel.trust import Stage, Standing
from ittod.entries import Run

_OVERLAP_SECONDS = 0.25  # in which two lines that are level will have brought the same message
_HEARTBEAT_SECONDS = 1.0
_UNCOMPARED = (Standing.UNHEARD, Standing.UNPROVEN)
_GONE = (Standing.LEFT, Standing.OVERTAKEN)


class Arbiter:
    def __init__(self, context: Context, live: LiveSources, begin_day: Callable[[Day, bool], None]) -> None:
        """`begin_day` is also told whether the day only replaces one that was followed wrongly."""
        limits = context.limits
        self.lines_disagree = False  # at any time in this session
        self.may_be_mixed = False  # The books may have messages of two streams. The channel resets it.
        self._context = context
        self._live = live
        self._begin_day = begin_day
        self._roll = context.sources.roll
        self._sources = context.sources.live
        self._comparisons: dict[Source, Task[None]] = {}
        self._paces = {source: Pace(limits.rebuild_min, limits.rebuild_max) for source in self._sources}
        self._advanced_at = -inf  # as the trust was last told

    def poll(self) -> None:
        context = self._context
        for source in [source for source, task in self._comparisons.items() if task.step()]:
            del self._comparisons[source]
            self._paces[source].use(context.now)
        self._weigh_all()
        if context.day is None:
            return
        self._note_time(context.day)
        if successor := self._successor(context.day):
            self._begin(*successor)
            self._weigh_all()
        self._roll.update(self._roll.trust.settle())

    def stop(self) -> None:
        for task in self._comparisons.values():
            task.stop()
        self._comparisons.clear()

    @property
    def is_comparing(self) -> bool:
        return bool(self._comparisons)

    # What each source brings

    def _weigh_all(self) -> None:
        for source in self._sources:
            heard = source.heard
            day = self._context.day
            if heard and day is None and (heard.is_real or self._is_all_silent()):
                self._begin(source, heard)
            elif heard and day and (heard.is_real or self._is_lone_copy(source, heard, day)):
                self._note_advance(day)
                self._weigh(source, heard, day)

    def _is_lone_copy(self, source: Source, heard: Heard, day: Day) -> bool:
        """One packet is enough where it has the day's own messages."""
        return not source.is_used and heard.compare(day, self._context.ledger.next_seq) is Finding.SAME

    def _is_all_silent(self) -> bool:
        """A lone packet may be a stray, so it begins the first day only if no line has anything else to say."""
        heard_at = max(source.heard.heard_at for source in self._sources if source.heard)
        return self._context.now - heard_at >= 1.5 * _HEARTBEAT_SECONDS

    def _weigh(self, source: Source, heard: Heard, day: Day) -> None:
        finding = heard.compare(day, self._context.ledger.next_seq)
        has_gone_back = day.is_named(heard.name) and heard.position < source.position
        is_past_end = day.final is not None and heard.position > day.final and heard.first_seq != day.final
        if self._is_yesterday(heard, finding):
            source.stand_still(f"it is still on the day before, at {heard.place}")
            if heard.is_from_login:
                source.heard = None  # It is not heard again while another is followed, and may have caught up by then.
        elif finding is Finding.DIFFERENT or is_past_end:
            self._note_difference(source, heard, day)
        elif has_gone_back:
            self._note_going_back(source, heard, day)
        elif finding is Finding.SAME or source.is_used or self._is_in_place(heard, day):
            self._take_up(source, heard, finding)
        else:
            self._note_uncompared(source, heard, day)

    def _is_yesterday(self, heard: Heard, finding: Finding) -> bool:
        previous = self._context.previous_day
        if finding is Finding.SAME or previous is None or not previous.is_named(heard.name):
            return False
        if finding is Finding.DIFFERENT and self._context.may_be_yesterday(heard.name):
            return True
        if heard.has_ended and heard.position == previous.position:
            return True
        sample = heard.sample(self._context.feed)
        return sample is not None and previous.compare(sample) is Finding.SAME

    def _is_moving(self, heard: Heard) -> bool:
        return heard.heard_at - heard.advanced_at < self._context.limits.line_timeout

    def _is_in_place(self, heard: Heard, day: Day) -> bool:
        """With nothing to compare, a position will do: the same heartbeat, or exactly the messages that are missing."""
        context = self._context
        if not heard.last[-1].body or heard.is_from_login:
            return heard.position == day.position
        packets = heard.packets[0], *heard.last
        if context.now - day.heard_at >= context.limits.line_timeout:
            return any(packet.seq == day.position for packet in packets)
        holes = day.merger.backlog.holes
        is_due = context.now - heard.began_at >= _OVERLAP_SECONDS
        return is_due and any(list(holes(each.seq - 1, each.end + 1)) == [(each.seq, each.end)] for each in packets)

    def _take_up(self, source: Source, heard: Heard, finding: Finding) -> None:
        was_split = self._roll.trust.is_split
        if finding is Finding.SAME:
            source.match()
        elif not source.is_used:
            source.place()
        if source.is_used:
            self.may_be_mixed |= was_split and not self._roll.trust.is_split
            source.left_at = inf
            self._live.take_up(source, heard)

    def _note_difference(self, source: Source, heard: Heard, day: Day) -> None:
        is_same_name = day.is_named(heard.name)
        may_be_next_day = not is_same_name or day.ended or heard.first_seq < source.position - SAMPLE_MESSAGES
        what = "other messages under the day's numbers" if is_same_name else "another session"
        reason = f"it has {what}, at {heard.place}"
        is_only_counted = self._context.limits.on_fault == "count" and source.kind == "line" and not may_be_next_day
        may_be_early = day.ended and self._context.now - heard.began_at < self._context.patience
        if is_only_counted and self._has_other_carrier(source):
            source.stand_still(reason)
        elif may_be_early and source.standing in _UNCOMPARED and self._roll.trust.stage is Stage.FOLLOWING:
            source.hear(reason)  # It cannot begin the next day, but one that can may only lag behind it.
        else:
            self._differ(source, heard, reason, may_be_next_day)
        self._note_disagreement(source)

    def _note_disagreement(self, source: Source) -> None:
        has_parted = source.standing in (Standing.STILL, Standing.OPPOSED) or self._roll.trust.is_split
        self.lines_disagree |= source.kind == "line" and has_parted

    def _differ(self, source: Source, heard: Heard, reason: str, may_be_next_day: bool) -> None:
        if self._is_moving(heard) and self._may_take_over(source, heard):
            self._begin(source, heard)
        else:
            source.differ(reason, is_moving=self._is_moving(heard), may_be_next_day=may_be_next_day)

    def _may_take_over(self, source: Source, heard: Heard) -> bool:
        """A Soup server is heard for only a moment, so that the first was quiet does not show that it stands still."""
        day = self._context.today
        is_shown = source.kind == "line" or not day.is_named(heard.name) or day.position == 1
        return is_shown and self._roll.trust.stage is Stage.ROLL_CALL and self._roll.trust.may_begin(source.number)

    def _note_going_back(self, source: Source, heard: Heard, day: Day) -> None:
        """Late copies look the same as numbers that have begun again, but they do not go on coming."""
        may_be_copies = heard.finding is Finding.SAME and not (day.ended and heard.first_seq == 1)
        wait = self._context.limits.line_lag if may_be_copies else _HEARTBEAT_SECONDS
        if day.ended and heard.is_from_login:
            wait = 0
        has_begun_again = heard.advanced_at > -inf or heard.position == 1 or day.ended
        if has_begun_again and heard.heard_at - heard.began_at >= wait:
            source.differ(f"its numbers have begun again, at {heard.place}", is_moving=True, may_be_next_day=True)

    def _note_uncompared(self, source: Source, heard: Heard, day: Day) -> None:
        context = self._context
        is_moving = self._is_moving(heard)
        is_ahead = heard.position > day.position
        waited = (heard.heard_at if heard.is_from_login else context.now) - max(heard.began_at, day.began_at)
        if is_moving and is_ahead and self._may_take_over(source, heard):
            self._begin(source, heard)
            return
        is_calling = self._roll.trust.stage is Stage.ROLL_CALL
        is_old_login = heard.is_from_login and context.now - heard.heard_at >= context.patience
        if is_old_login and not is_calling and source not in self._comparisons:
            source.heard = None  # The server may have been on the day before then, and be on this one now.
            return
        is_due = (waited >= _OVERLAP_SECONDS or heard.is_from_login) and self._paces[source].ready(context.now)
        if is_due and not (is_calling and waited >= context.patience):
            self._compare_through_server(source, heard, day)
        # One that lags behind a running day will come to the day's messages in time. Any other has had its time.
        may_only_lag = not is_ahead and context.now - day.advanced_at < context.patience
        is_late = waited >= context.patience and source not in self._comparisons
        if is_late and (is_calling or not may_only_lag):
            reason = f"it is at {heard.place}, and has not come to the day's messages in {waited:.0f} s"
            self._differ(source, heard, reason, may_be_next_day=day.ended or not is_ahead)
            self._note_disagreement(source)
        else:
            source.hear(f"it is at {heard.place}, and has not been compared yet", is_moving)

    def _compare_through_server(self, source: Source, heard: Heard, day: Day) -> None:
        context = self._context
        if source in self._comparisons:
            return
        if not isinstance(source, Server):
            if context.sources.message_servers and (sample := heard.sample(context.feed)):
                self._comparisons[source] = Task(self._compare_line(heard, sample))
            return
        # A working connection is not disturbed, and a new day does not wait for its backup to be compared.
        is_spare = context.trust.is_young and self._has_other_carrier(source)
        if not (is_spare or any(server.client for server in context.sources.soup)):
            self._comparisons[source] = Task(self._compare_servers(source, heard, day))
            self._comparisons[source].step()  # At once, so that no other login comes first.

    def _compare_line(self, heard: Heard, sample: Run) -> Steps[None]:
        """Rule 2: a line that is too far from the others to compare is compared through a server that has matched."""
        context = self._context
        ours = yield from look_up(context, context.sources.message_servers, sample.seq, end_of(sample))
        if ours and heard.finding is Finding.NOT_YET:
            heard.finding = compare_runs(context.feed, ours, sample)

    def _compare_servers(self, server: Server, heard: Heard, day: Day) -> Steps[None]:
        """Two live Soup servers are compared on the last messages that both have."""
        context = self._context
        is_ahead = heard.position > day.position
        end = min(heard.position, day.position)
        first = max(end - SAMPLE_MESSAGES, 1)
        ours = day.sample() if is_ahead else None
        theirs = None if is_ahead else heard.sample(context.feed)
        if known := ours or theirs:
            first, end = known.seq, end_of(known)
        others = [each for each in context.sources.soup if each.is_used]
        ours = ours or (yield from look_up(context, others, first, end))
        if ours and not theirs:
            with context.looking_up():
                theirs = yield from fetch(context, server, first, end, end - first)
        if ours and theirs:
            heard.finding = compare_runs(context.feed, ours, theirs)

    # The day

    def _note_advance(self, day: Day) -> None:
        trust = self._roll.trust
        if day.advanced_at > self._advanced_at:
            self._advanced_at = day.advanced_at
            if trust.leavers or trust.is_over or not trust.has_advanced:
                self._roll.update(trust.advance())

    def _note_time(self, day: Day) -> None:
        context = self._context
        roll = self._roll
        age = context.now - day.began_at
        self._note_advance(day)
        if not roll.trust.has_waited and age >= context.limits.line_timeout:
            roll.update(roll.trust.stop_waiting())
        if not roll.trust.has_asked and age >= context.limits.request_timeout:
            roll.update(roll.trust.stop_asking())
        if roll.trust.is_young and age >= context.patience:
            roll.update(roll.trust.grow_old())
        is_over = day.ended
        for source in roll.sources:
            if source.standing not in _GONE:
                source.left_at = inf
                continue
            source.left_at = min(source.left_at, context.now)
            if day.advanced_at - source.left_at >= context.patience:
                roll.update(roll.trust.lapse(source.number))
            # Another source may lag, and have the old day's last messages still to bring.
            wait = context.limits.line_lag if self._has_other_carrier(source) else context.limits.line_timeout
            is_over |= context.now - max(source.left_at, day.advanced_at) >= wait
        if is_over and not roll.trust.is_over:
            roll.update(roll.trust.end())

    def _has_other_carrier(self, source: Source) -> bool:
        return any(other.is_used and not other.trouble for other in self._sources if other is not source)

    def _successor(self, day: Day) -> tuple[Source, Heard] | None:
        trust = self._roll.trust
        # Where lines stand still on two streams and no server has matched this one, the other has its turn.
        is_undecided = trust.has_waited and bool(trust.absent) and not self._context.look_ups
        for source in self._sources:
            heard = source.heard
            if heard is None or not heard.is_real or not trust.may_begin(source.number):
                continue
            if trust.stage is not Stage.ROLL_CALL:
                return source, heard
            is_still = source.kind == "line" and source.standing is not Standing.MOVING
            if is_undecided and is_still and self._context.now - day.began_at >= 2 * self._context.limits.line_timeout:
                return source, heard
        return None

    def _begin(self, source: Source, heard: Heard) -> None:
        context = self._context
        old = context.day
        self.stop()
        self._roll.update(self._roll.trust.begin(source.number))
        is_first_day = self._roll.trust.is_first_day
        is_same_day = old is not None and not (is_first_day or old.ended or source.may_be_on_next_day)
        if old:
            old.merger.backlog.truncate(0)
        context.previous_day = None if is_first_day or is_same_day else old
        day = context.day = Day(context.feed, heard.session, context.limits.backlog_bytes, context.now)
        day.merger.holding = True
        self.lines_disagree = self.lines_disagree and is_same_day
        for each in self._roll.sources:
            each.begin_day()
            if each.heard:
                each.heard.begin_day()
        for server in context.sources.logins:
            server.is_tried = server.is_tried and is_first_day
            server.session_due_at = context.now + (context.limits.line_lag if heard.first_seq == 1 or old else 0)
        for pace in self._paces.values():
            pace.reset()
        self._begin_day(day, is_same_day)
        self._live.take_up(source, heard)
        if heard.advanced_at == -inf and heard.is_from_login:
            day.advanced_at = -inf  # A login's first message is the server's last, which may be hours old.
        self._advanced_at = -inf
        self._note_advance(day)
