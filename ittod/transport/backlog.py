"""Messages held until their turn."""

from bisect import bisect_right
from collections.abc import Iterator

from ittod.entries import Run
from ittod.transport.runs import cut

_JOINED_BYTES = 16384  # A run shorter than this is joined with the next, so that the list stays short.
_RUN_OVERHEAD = 200  # bytes that Python needs for a run, besides its messages


def _end_of(run: Run) -> int:
    return run.seq + run.count


class Backlog:
    """Runs in order, with no overlap. Past `limit` bytes, `trim` drops the oldest."""

    def __init__(self, limit: int) -> None:
        self.runs: list[Run] = []
        self.size = 0
        self._starts: list[int] = []
        self._limit = limit

    @property
    def end(self) -> int:
        """The number after the last message that is held, or 0."""
        return _end_of(self.runs[-1]) if self.runs else 0

    def add(self, run: Run) -> int:
        """Keeps the messages that are not held yet, and says how many they were."""
        missing = list(self.holes(run.seq, run.seq + run.count))
        for first, end in missing:
            self._insert(cut(run, first, end))
        return sum(end - first for first, end in missing)

    def _insert(self, run: Run) -> None:
        at = bisect_right(self._starts, run.seq)
        self.size += len(run.body)
        before = self.runs[at - 1] if at else None
        if before and before.seq + before.count == run.seq and len(before.body) < _JOINED_BYTES:
            self.runs[at - 1] = Run(
                before.seq, before.count + run.count, before.body + run.body, before.times + run.times
            )
        else:
            self.runs.insert(at, run)
            self._starts.insert(at, run.seq)
            self.size += _RUN_OVERHEAD

    def holes(self, first: int, end: int) -> Iterator[tuple[int, int]]:
        """The ranges between `first` and `end` that are not held."""
        start = max(bisect_right(self._starts, first) - 1, 0)
        for at in range(start, len(self.runs)):
            run = self.runs[at]
            if run.seq >= end:
                break
            if run.seq > first:
                yield first, run.seq
            first = max(first, run.seq + run.count)
        if first < end:
            yield first, end

    def run_from(self, seq: int) -> Run | None:
        """The rest of the run that holds message `seq`, if one does."""
        at = bisect_right(self._starts, seq) - 1
        if at < 0:
            return None
        run = self.runs[at]
        end = _end_of(run)
        return cut(run, seq, end) if seq < end else None

    def first_from(self, seq: int) -> int | None:
        """The lowest number held from `seq` on."""
        at = bisect_right(self._starts, seq)
        if at and _end_of(self.runs[at - 1]) > seq:
            return seq
        return self._starts[at] if at < len(self._starts) else None

    def trim(self, floor: int) -> None:
        """Drops the runs wholly before `floor`, and then the oldest until the rest fit."""
        count = 0
        for run in self.runs:
            if run.seq + run.count > floor and self.size <= self._limit:
                break
            self.size -= len(run.body) + _RUN_OVERHEAD
            count += 1
        del self.runs[:count], self._starts[:count]

    def remove(self, first: int, end: int) -> None:
        """Drops the messages from number `first` to just before `end`."""
        low = max(bisect_right(self._starts, first) - 1, 0)
        high = bisect_right(self._starts, end - 1)
        removed = self.runs[low:high]
        del self.runs[low:high], self._starts[low:high]
        for run in removed:
            self.size -= len(run.body) + _RUN_OVERHEAD
            if run.seq < first:
                self._insert(cut(run, run.seq, first))
            if _end_of(run) > end:
                self._insert(cut(run, end, _end_of(run)))

    def truncate(self, end: int) -> None:
        """Drops the messages from number `end` on."""
        if end < self.end:
            self.remove(end, self.end)
