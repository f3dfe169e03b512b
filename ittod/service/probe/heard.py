"""What one live source brought while the probe listened."""

from collections import Counter, deque

from ittod.channel.day.day import Day
from ittod.channel.proof.evidence import Finding
from ittod.channel.sources.source import Source
from ittod.entries import Run
from ittod.feeds.detect import best_fits, misfit
from ittod.feeds.table import Feed
from ittod.transport.runs import messages
from ittod.transport.sessions import same_session

_RUNS_TO_COMPARE = 256  # the newest
_MESSAGES_TO_TELL_FEED = 2000  # the first


class Heard:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.day: Day | None = None
        self.runs: deque[Run] = deque(maxlen=_RUNS_TO_COMPARE)
        self.messages = 0
        self.is_current = True  # It has brought all that the source has, as a line always does.
        self._shapes: Counter[tuple[str, int]] = Counter()

    def add(self, run: Run) -> None:
        self.runs.append(run)
        self.messages += run.count
        if self._shapes.total() < _MESSAGES_TO_TELL_FEED:
            self._shapes.update((chr(data[0]), len(data)) for data in messages(run.body) if data)

    def wrong_feed(self, feed: Feed) -> str | None:
        return misfit(feed, self._shapes) if self._shapes else None

    def describe(self, feed: Feed) -> str:
        assert self.day is not None
        session = f"session {self.day.name}, ended" if self.day.ended else f"session {self.day.name}"
        position = f"at message {self.day.merger.highest - 1:,}" if self.is_current else "still replaying"
        return f"{session}, {position}, {self._describe_feed(feed)}"

    def _describe_feed(self, configured: Feed) -> str:
        if not self._shapes:
            return "no messages to tell the feed by"
        if not self.wrong_feed(configured):
            return configured.label
        return " or ".join(feed.label for feed in best_fits(self._shapes)) or "an unknown feed"

    def compare(self, other: "Heard") -> Finding:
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
