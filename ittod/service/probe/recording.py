"""What one live source brought while the probe listened."""

from collections import Counter, deque

from ittod.channel.day import Day
from ittod.channel.evidence import Finding
from ittod.channel.sources import Source
from ittod.entries import Run
from ittod.feeds.detect import best_fits, misfit
from ittod.feeds.table import Feed
from ittod.transport.runs import messages
from ittod.transport.sessions import same_session

_KEPT_RUNS = 256  # Older ones are not compared.
_SHAPED_MESSAGES = 2000  # Later ones are not looked at to tell the feed.


class Recording:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.day: Day | None = None
        self.runs: deque[Run] = deque(maxlen=_KEPT_RUNS)
        self.messages = 0
        self.is_current = True  # It has brought all that the source has, as a line always does.
        self._shapes: Counter[tuple[str, int]] = Counter()

    def add(self, run: Run) -> None:
        self.runs.append(run)
        self.messages += run.count
        if self._shapes.total() < _SHAPED_MESSAGES:
            self._shapes.update((chr(data[0]), len(data)) for data in messages(run.body) if data)

    def wrong_feed(self, feed: Feed) -> str | None:
        return misfit(feed, self._shapes) if self._shapes else None

    def describe(self, feed: Feed) -> str:
        assert self.day is not None
        seen = "no messages to tell the feed by"
        if self._shapes:
            fits = best_fits(self._shapes)
            is_configured = not self.wrong_feed(feed)
            seen = feed.label if is_configured else " or ".join(each.label for each in fits) or "an unknown feed"
        position = f"at message {self.day.merger.highest - 1:,}" if self.is_current else "still replaying"
        return f"session {self.day.name}{', ended' if self.day.ended else ''}, {position}, {seen}"

    def compare(self, other: "Recording") -> Finding:
        """SAME by content, FITS by position, or DIFFERENT. UNKNOWN if they are in different places."""
        assert self.day is not None and other.day is not None
        if not same_session(self.day.name, other.day.name):
            return Finding.DIFFERENT
        results = [other.day.fingerprints.compare(run.seq, run.body) for run in self.runs]
        results += [self.day.fingerprints.compare(run.seq, run.body) for run in other.runs]
        if any(differing for _, differing in results):
            return Finding.DIFFERENT
        if any(agreed for agreed, _ in results):
            return Finding.SAME
        return Finding.FITS if self.day.merger.highest == other.day.merger.highest else Finding.UNKNOWN
