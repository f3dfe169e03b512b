"""Turns one channel's packets and snapshots into entries, on the capture's own clock."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from ittod.dates import SECOND
from ittod.entries import Entry, Gap, Rewind, Run, Session, SpinData, SpinEnd, SpinStart, Tainted
from ittod.feeds.table import Feed
from ittod.files.capture.day import GAP_TIMEOUT, HELD_BYTES
from ittod.files.capture.flows import CapturedChannel
from ittod.files.capture.lines import CapturedLines
from ittod.files.capture.snapshots import TRIAL_MESSAGES, layout_of, passes_trial
from ittod.files.capture.soup.connections import CapturedSnapshot, Flow
from ittod.files.content import MendedGap
from ittod.files.memory import OBJECT_OVERHEAD
from ittod.files.receive_times import last_time
from ittod.files.remarks import Remarks
from ittod.transport.framing import Packet
from ittod.transport.runs import cut

DISAGREEMENT = "the lines carry different messages under the same numbers"

_RECENT_BYTES = 16 << 20  # of messages already given while the books were stale, in case a snapshot is older
_SNAPSHOT_LAG = 5.0  # seconds by which a snapshot may be behind the lines at its login
_MOST_SNAPSHOTS = 16  # waiting at once; past this the oldest is decided


@dataclass
class _WaitingSnapshot:
    snapshot: CapturedSnapshot
    began: float  # in seconds, on the same clock as `now`
    ended: float


def _size_of(run: Run) -> int:
    return len(run.body) + len(run.times) + OBJECT_OVERHEAD


class ChannelReader:
    """Give it packets and snapshots, and then take what is `due`."""

    def __init__(self, channel: CapturedChannel, feed: Feed | None, remarks: Remarks) -> None:
        self.lines = CapturedLines(channel.first_session)
        self.next_seq = 1
        self.given_up: deque[range] = deque(maxlen=1024)  # the latest gaps of the day
        for flow in channel.flows:
            self.lines.add_line(flow)
        self._channel = channel
        self._feed = feed
        self._remarks = remarks
        self._snapshots: deque[_WaitingSnapshot] = deque()
        self._latest_receipt = 0  # by the capture's clock
        self._begin_day()

    def _begin_day(self) -> None:
        self.next_seq = 1
        self.given_up.clear()
        self._has_named_day = False
        self._tainted = False
        self._stale_from = 0  # the end of the latest gap that no snapshot has mended
        self._rewind_due = False
        self._recent: deque[Run] = deque()
        self._recent_size = 0

    def receive(self, flow: Flow, packet: Packet, times: bytes, now: float) -> None:
        replays_day = flow.kind == "soup" and packet.seq == 1 and self.lines.day.is_named(packet.session)
        if replays_day and self._stale_from:
            _, differing = self.lines.day.fingerprints.compare(1, packet.body)
            if not differing:
                self._rewind_due = True
                self._go_back(1)
        if flow.kind == "mold":
            self._latest_receipt = last_time(packet.times)
        self.lines.receive(flow, packet, times, self.next_seq, now)

    def add_snapshot(self, snapshot: CapturedSnapshot, seconds: float, now: float) -> None:
        """`seconds` is the time from its login until now."""
        self._snapshots.append(_WaitingSnapshot(snapshot, now - seconds, now))

    def due(self, now: float, waiting: bool) -> Iterator[Entry]:
        """With `waiting`, something is on its way that may fill a gap. `now` is infinite at the end."""
        while True:
            self.lines.review(self.next_seq, now)
            successor = self.lines.successor(now)
            if successor is None:
                break
            self.lines.review(self.next_seq, inf)
            yield from self._release(inf, waiting=False, snapshots_before=successor.since - GAP_TIMEOUT)
            self._begin_day()
            self.lines.change_day(successor)
        yield from self._release(now, waiting, snapshots_before=inf)

    def _release(self, now: float, waiting: bool, snapshots_before: float) -> Iterator[Entry]:
        merger = self.lines.day.merger
        if self.lines.day.disagreement and not self._tainted:
            self._tainted = True
            self._remarks.fail(f"at message {self.lines.day.disagreement}, {DISAGREEMENT}")
            yield from self._name_day()
            yield Tainted(DISAGREEMENT)
        if self._rewind_due:
            self._rewind_due = False
            yield Rewind()
        while self._snapshots and self._snapshots[0].ended < snapshots_before and self._can_judge_snapshot(now):
            if not self._stale_from:
                yield from self._runs(inf)
            yield from self._use_snapshot(self._snapshots.popleft())
        can_wait = now < inf and merger.backlog.size < HELD_BYTES
        may_be_mended = can_wait and (waiting or bool(self._snapshots))
        if not (may_be_mended and self._stale_from):  # A snapshot goes on from messages that are still held.
            yield from self._runs(inf)
            while not may_be_mended and (gap := merger.gap(self.next_seq)) and self._is_lost(gap, now):
                yield from self._give_up(Gap(gap.stop))
                yield from self._runs(inf)
        if now < inf:
            merger.tidy(self.next_seq, now)

    def _is_lost(self, gap: range, now: float) -> bool:
        merger = self.lines.day.merger
        if now == inf or merger.backlog.size >= HELD_BYTES:
            return True
        return merger.highest_at(now - GAP_TIMEOUT) >= gap.stop and self.lines.have_passed(gap.stop, now)

    def _name_day(self) -> Iterator[Session]:
        if not self._has_named_day:
            self._has_named_day = True
            yield Session(self.lines.day.name)

    def _runs(self, end: float) -> Iterator[Entry]:
        """The held messages that are next in order, up to `end`."""
        merger = self.lines.day.merger
        while self.next_seq < end and (run := merger.take(self.next_seq)):
            yield from self._name_day()
            if run.seq + run.count > end:
                run = cut(run, run.seq, int(end))
            self.next_seq += run.count
            if self._stale_from:
                self._remember(run)
            yield run
        merger.backlog.trim(self.next_seq)

    def _remember(self, run: Run) -> None:
        self._recent.append(run)
        self._recent_size += _size_of(run)
        while self._recent_size > _RECENT_BYTES and len(self._recent) > 1:
            self._recent_size -= _size_of(self._recent.popleft())

    def _give_up(self, gap: Gap) -> Iterator[Entry]:
        yield from self._name_day()
        self.given_up.append(range(self.next_seq, gap.next_seq))
        self.next_seq = self._stale_from = gap.next_seq
        yield gap

    def _hold_recent_again(self) -> None:
        for run in self._recent:
            self.lines.day.merger.backlog.add(run)

    def _go_back(self, seq: int) -> None:
        """For books that start afresh from message `seq`."""
        self._hold_recent_again()
        self._recent.clear()
        self._recent_size = 0
        self.next_seq = seq
        self._stale_from = 0
        self.given_up.clear()

    def _can_judge_snapshot(self, now: float) -> bool:
        """The messages that follow its marker have to be seen first."""
        waiting = self._snapshots[0]
        merger = self.lines.day.merger
        if now == inf or len(self._snapshots) > _MOST_SNAPSHOTS or merger.backlog.size >= HELD_BYTES:
            return True
        if self.lines.undecided or not merger.highest:
            return False
        return now - waiting.ended >= GAP_TIMEOUT or merger.highest >= waiting.snapshot.next_seq + TRIAL_MESSAGES

    def _use_snapshot(self, waiting: _WaitingSnapshot) -> Iterator[Entry]:
        snapshot = waiting.snapshot
        marker = snapshot.next_seq
        layouts = layout_of(snapshot, self._feed, self._channel.shapes)
        if reason := self._reason_to_refuse(waiting, layouts):
            source = snapshot.server.describe()
            self._remarks.warn(f"a snapshot of {snapshot.runs.count} messages in the {source} was left out: {reason}")
            return
        assert layouts
        merger = self.lines.day.merger
        yield from self._runs(marker)
        while (first := merger.backlog.first_from(self.next_seq)) and first < marker:
            yield from self._give_up(MendedGap(first))
            yield from self._runs(marker)
        yield from self._name_day()
        yield SpinStart(layouts[0].name)
        for run in snapshot.runs:
            yield SpinData(run.body)
        yield SpinEnd(marker)
        self._go_back(marker)
        merger.announce(marker, marker, marker)

    def _reason_to_refuse(self, waiting: _WaitingSnapshot, layouts: tuple[Feed, Feed] | None) -> str | None:
        snapshot = waiting.snapshot
        marker = snapshot.next_seq
        day = self.lines.day
        if layouts is None or snapshot.server in self._channel.others:
            return "it is of another feed or channel"
        is_ahead = marker > day.merger.highest and self._latest_receipt - snapshot.ended > SECOND
        if is_ahead or marker < day.merger.highest_at(waiting.began - _SNAPSHOT_LAG):
            return f"its end marker names message {marker}, which is not where this channel was at the time"
        if not self._stale_from and marker <= self.next_seq:
            return "the books were whole without it"
        oldest_held = self._recent[0].seq if self._recent else self.next_seq
        if self._stale_from and marker < max(self._stale_from, oldest_held):
            return f"the messages from {marker} on, which follow it, are not all there"
        if self._channel.others and self._channel.shapes:
            self._hold_recent_again()
            if not passes_trial(snapshot, *layouts, day.merger):
                return "this channel's messages do not follow on from it"
        return None
