"""Puts one session's messages in order, wherever they come from, and says which are missing."""

from bisect import bisect_right
from collections import deque

from ittod.entries import Run
from ittod.transport.backlog import Backlog
from ittod.transport.runs import cut

_MOST_MOMENTS = 65536  # Past this, the older half of the record of `highest` is dropped.
_MOMENT = 0.001  # seconds; rises of `highest` that are closer together are recorded as one


class Merger:
    """It believes whatever it is given. The ledger owns `next_seq`, so the methods that need it are told."""

    def __init__(self, backlog_bytes: int) -> None:
        self.backlog = Backlog(backlog_bytes)
        self.highest = 0  # the exchange's next number, as far as it has been announced
        self.first_announced = 0  # where the first packet started
        self.final: int | None = None  # the same, once the end of the session has been announced
        self.new_messages = 0  # how many of those given were not known yet
        self.holding = False  # While it is set, even the messages that are next in order are held.
        self.keep_history = False  # While it is set, messages stay in the backlog after their turn.
        self.gap_ends: deque[int] = deque(maxlen=4096)  # for counting only, so the oldest may be dropped
        self._times: list[float] = []
        self._highests: list[int] = []

    def announce(self, first: int, end: int, next_seq: int) -> None:
        """Notes that the messages before `end` exist, from a packet that starts at `first`."""
        if end > self.highest:
            if self.highest and first > max(self.highest, next_seq):
                self.gap_ends.append(first)
            if not self.highest:
                self.first_announced = first
            self.highest = end
            self.final = None

    def add(self, run: Run, next_seq: int) -> Run | None:
        """Returns what is new in the run, if that can be applied at once. Otherwise it is held for `take`."""
        end = run.seq + run.count
        if end <= next_seq:
            return None
        if run.seq < next_seq:
            run = cut(run, next_seq, end)
        if run.seq > next_seq or self.holding or self.backlog.end > next_seq:
            self.new_messages += self.backlog.add(run)
            return None
        if self.keep_history:
            self.backlog.add(run)
        self.new_messages += run.count
        return run

    def take(self, next_seq: int) -> Run | None:
        """The held run that starts at `next_seq`."""
        return self.backlog.run_from(next_seq)

    def gap(self, next_seq: int) -> range | None:
        """The missing numbers that stand between `next_seq` and the next held or announced message."""
        end = self.backlog.first_from(next_seq) or self.highest
        return range(next_seq, end) if end > next_seq else None

    def withdraw(self, end: int) -> None:
        """Takes back all that was said of the messages from `end` on."""
        self.highest = min(self.highest, end)
        self.final = None
        self.backlog.truncate(end)
        while self.gap_ends and self.gap_ends[-1] > end:
            self.gap_ends.pop()
        kept = bisect_right(self._highests, end)
        self._highests[kept:] = [end] * (len(self._highests) - kept)

    def tidy(self, next_seq: int, now: float) -> None:
        """Drops what is no longer needed, and records `highest` for `highest_at`. Call it often."""
        due = self.take(next_seq)
        self.backlog.trim(0 if self.keep_history else next_seq)
        if due and not self.holding:  # A full backlog drops its oldest messages, but these are about to be applied.
            self.backlog.add(due)
        if not self._times:
            if self.highest:
                self._note_highest(now)
        elif self.highest > self._highests[-1] and now - self._times[-1] >= _MOMENT:
            self._note_highest(now)

    def _note_highest(self, now: float) -> None:
        if len(self._times) == _MOST_MOMENTS:
            del self._times[: _MOST_MOMENTS // 2]
            del self._highests[: _MOST_MOMENTS // 2]
        self._times.append(now)
        self._highests.append(self.highest)

    def highest_at(self, time: float) -> int:
        """What `highest` was then, or 0 if nothing had been announced."""
        index = bisect_right(self._times, time)
        return self._highests[index - 1] if index else 0
