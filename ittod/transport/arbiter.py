"""Merges a channel's Mold lines, message by message, and judges what to believe of them."""

from collections import deque
from math import inf
from typing import TypeVar

from ittod.entries import Run
from ittod.transport.backlog import Backlog
from ittod.transport.framing import Packet, read_mold
from ittod.transport.lines import Line, Suspects
from ittod.transport.runs import cut, messages, run_of
from ittod.transport.samples import STRIDE, Samples

FAR = 4096  # A leap of more messages than this needs witnesses.
_REORDERING_SECONDS = 0.25
_HANDOVER_SECONDS = 1.5  # of silence from a session that never said it had ended
_COMEBACK_SECONDS = 15.0  # for a session that has been left once
_MOST_SUSPECT_GROUPS = 8  # Past this, the group heard least lately is forgotten.

Key = TypeVar("Key")


def _opening(packet: Packet) -> bytes | None:
    """Message 1. Its timestamp tells a late copy of a session's start from a new start under the same name."""
    return next(messages(packet.body), None) if packet.seq == 1 else None


class Arbiter:
    """Holds messages until they are taken in order. The owner moves `next_seq` when it has them from elsewhere."""

    def __init__(self, lines: int, little: bool, line_timeout: float, backlog_bytes: int) -> None:
        self.lines = [Line() for _ in range(lines)]
        self.backlog = Backlog(backlog_bytes)
        self.samples = Samples(lines)
        self.session: bytes | None = None
        self.next_seq = 1
        self.horizon = 0  # the exchange's next number, as far as the lines have told
        self.final_seq: int | None = None  # the same, once they have announced the end
        self.current_at = -inf  # when a packet last came that was not behind `next_seq`
        self.keep_history = False
        self.gap_ends: deque[int] = deque(maxlen=4096)  # for counting only
        self._little = little
        self._line_timeout = line_timeout
        self._session_at = self._begun_at = -inf
        self._session_packets = 0
        self._opening: bytes | None = None
        self._admitted = 0
        self._retired: deque[bytes] = deque(maxlen=8)
        self._rivals: dict[bytes, Suspects] = {}
        self._leaps: dict[int, Suspects] = {}

    def receive(self, index: int, datagrams: list[bytes], now: float) -> list[Run]:
        """Returns the runs that are next in order and did not need holding. `take` gives the rest."""
        line = self.lines[index]
        line.packets += len(datagrams)
        packets, malformed = read_mold(datagrams, self._little)
        line.malformed += malformed
        ready: list[Run] = []
        for packet in packets:
            if packet.session != self.session:
                self._set_aside(self._rivals, packet.session, index, packet, now)
            elif packet.seq > self.horizon + FAR > FAR and packet.seq > self.next_seq + FAR:
                if self._set_aside(self._leaps, packet.seq // FAR, index, packet, now).convincing:
                    self._admit(self._leaps.pop(packet.seq // FAR), now)
            elif self._is_of_another_day(index, line, packet, now):
                continue
            elif run := self._believe(line, packet, now):
                if run.seq <= self.next_seq and not self.backlog.runs and not self.keep_history:
                    if run.seq < self.next_seq:
                        run = cut(run, self.next_seq, packet.end)
                    ready.append(run)
                    line.first_arrivals += run.count
                    self.next_seq = packet.end
                else:
                    line.first_arrivals += self.backlog.add(cut(run, self.next_seq, packet.end))
        return ready

    def _is_of_another_day(self, index: int, line: Line, packet: Packet, now: float) -> bool:
        """Under the same name: a restart that `review` has yet to take up, or a slow line's tail of the day before."""
        samples = self.samples
        if line.tail_from:
            if packet.seq >= line.tail_from and now - self._begun_at < _COMEBACK_SECONDS:
                return True
            line.tail_from = 0
        if -packet.seq % STRIDE < packet.end - packet.seq and not samples.lines_disagree:
            samples.check(packet, index, line, self.is_heard(line, now), self.horizon)
        if samples.restarted:  # `_believe` will not see this packet, and `forget_session` asks who has gone back.
            line.behind_itself += packet.seq < line.claim
        return samples.restarted

    def _believe(self, line: Line, packet: Packet, now: float) -> Run | None:
        seq, end = packet.seq, packet.end
        line.heard_at = self._session_at = now
        self._session_packets += packet.datagrams
        line.previous_end = packet.previous_end or line.last_end
        line.last_end = end
        if end >= line.claim:
            if seq > line.claim > 0:
                line.lost += seq - line.claim
            line.claim, line.claimed_at, line.behind_itself = end, now, 0
        else:
            if not line.behind_itself:
                line.behind_since, line.reopened = now, _opening(packet) not in (None, self._opening)
            line.behind_itself += packet.datagrams
        if end > self.horizon:
            if seq > self.horizon > 0 and seq > self.next_seq:
                self.gap_ends.append(seq)
            self.horizon, self.final_seq = end, None
        if end < self.next_seq:
            return None
        self.current_at = now
        if seq == 1:
            self._opening = self._opening or _opening(packet)
        if packet.ends_session and end == self.horizon:
            self.final_seq = end
        return run_of(packet) if end > self.next_seq and end > seq else None

    def _set_aside(self, groups: dict[Key, Suspects], key: Key, index: int, packet: Packet, now: float) -> Suspects:
        self.lines[index].strays += packet.datagrams if self.session else 0
        group = groups.pop(key, None)
        if group is None or now - group.last_at > self._line_timeout:
            group = Suspects(now)
        if len(groups) == _MOST_SUSPECT_GROUPS:
            del groups[next(iter(groups))]
        groups[key] = group
        group.add(index, packet, now)
        return group

    def _admit(self, group: Suspects, now: float) -> None:
        for index, packet, _ in group.packets:
            self._admitted += packet.datagrams
            if run := self._believe(self.lines[index], packet, now):
                self.lines[index].first_arrivals += self.backlog.add(run)

    def fill(self, packet: Packet) -> None:
        """Takes a request server's answer, as far as the lines have announced its messages."""
        end = min(packet.end, self.horizon)
        if packet.session != self.session or max(packet.seq, self.next_seq) >= end:
            return
        self._opening = self._opening or _opening(packet)
        self.backlog.add(cut(run_of(packet), self.next_seq, end))

    def take(self, budget: int) -> list[Run]:
        """The held runs that are next in order, up to about `budget` bytes."""
        runs = []
        while budget > 0 and (run := self.backlog.run_from(self.next_seq)):
            runs.append(run)
            self.next_seq += run.count
            budget -= len(run.body)
        self.backlog.trim(0 if self.keep_history else self.next_seq)
        return runs

    @property
    def contested(self) -> bool:
        """Whether another session may be about to take over. One that has long failed to is no such threat."""
        return any(
            session not in self._retired and group.last_at - group.first_at < _COMEBACK_SECONDS
            for session, group in self._rivals.items()
        )

    @property
    def unbelieved(self) -> int:
        """How many packets were set aside and never admitted."""
        return sum(line.strays for line in self.lines) - self._admitted

    def is_heard(self, line: Line, now: float) -> bool:
        return now - line.heard_at < self._line_timeout

    def lines_past(self, seq: int, now: float) -> list[bool]:
        """For each line still heard, whether it has gone past `seq` for good. One stray cannot make it so."""
        return [min(line.last_end, line.previous_end) >= seq for line in self.lines if self.is_heard(line, now)]

    def review(self, now: float) -> bool:
        """Withdraws claims that have not held. True if a session has just begun, and `next_seq` is 1 again."""
        for session, group in list(self._rivals.items()):
            if now - group.last_at > self._line_timeout:
                del self._rivals[session]
            elif self._yields_to(session, group, now):
                self._admitted -= 0 if self.session else sum(packet.datagrams for _, packet, _ in group.packets)
                self._begin(session, now)
                self._admit(group, now)
                return True
        heard = [line for line in self.lines if self.is_heard(line, now)]
        stuck = now - self.current_at > self._line_timeout
        if self.session and (self.samples.restarted or (stuck and any(map(self._has_restarted, heard)))):
            self._begin(self.session, now)
            return True
        if heard and self.horizon > self.next_seq:
            self._retract(heard)
        return False

    def _has_restarted(self, line: Line) -> bool:
        """Whether its numbers have started again under the same session name, as a test exchange's may."""
        proof = self._line_timeout if line.reopened else _COMEBACK_SECONDS
        return line.behind_itself > 2 and line.heard_at - line.behind_since >= proof

    def _yields_to(self, session: bytes, group: Suspects, now: float) -> bool:
        if self.session is None:
            return True
        if not group.convincing or (session in self._retired and group.last_at - group.first_at < _COMEBACK_SECONDS):
            return False
        return self.final_seq is not None or self._provisional or now - self._session_at >= _HANDOVER_SECONDS

    @property
    def _provisional(self) -> bool:
        return self._session_packets < 3 and self.final_seq is None

    def _begin(self, session: bytes, now: float) -> None:
        for line in self.lines:
            line.forget_session(restarted=session == self.session)
        if self.session and self.session != session and not self._provisional:
            self._retired.append(self.session)
        self.session, self.next_seq, self.horizon, self.final_seq = session, 1, 0, None
        self.current_at, self._begun_at, self._session_packets, self._opening = -inf, now, 0, None
        self.samples = Samples(len(self.lines))
        self.backlog.truncate(0)
        self.gap_ends.clear()
        self._rivals.pop(session, None)
        self._leaps.clear()

    def _retract(self, heard: list[Line]) -> None:
        for line in heard:
            if line.behind_itself > 1 and line.heard_at - line.claimed_at >= _REORDERING_SECONDS:
                line.claim = min(line.claim, max(line.last_end, line.previous_end, self.next_seq))
        believed = max(self.next_seq, *(line.claim for line in heard))
        if believed < self.horizon:
            self.horizon, self.final_seq = believed, None
            self.backlog.truncate(believed)
            while self.gap_ends and self.gap_ends[-1] > believed:
                self.gap_ends.pop()
            for line in self.lines:
                line.claim = min(line.claim, believed)
