"""The day that a channel follows."""

from collections import deque
from math import inf

from ittod.channel.proof.evidence import SAMPLE_MESSAGES, Sample
from ittod.channel.sources.source import Source
from ittod.entries import Run
from ittod.transport.fingerprints import Fingerprints
from ittod.transport.merger import Merger
from ittod.transport.runs import tail_of
from ittod.transport.sessions import session_key, session_name


class Day:
    """One session of one channel, as far as its live sources have shown it."""

    def __init__(self, session: bytes, backlog_bytes: int, now: float) -> None:
        self.session = session
        self.name = session_name(session)
        self.key = session_key(self.name)  # the name without its padding
        self.merger = Merger(backlog_bytes)
        self.fingerprints = Fingerprints()
        self.began_at = now
        self.heard_at = -inf  # when a live source last showed that the day was running, and was not behind the books
        self.advanced_at = -inf  # when a live source last brought a new message
        self.ended_at = inf
        self._announced_end = 0  # the final position that was last announced
        self._end_announced_at = inf
        self.packets = 0
        self.cut_another_short = False  # The channel left a day that had not ended for this one.
        self.lone_from = inf  # From this number on, only a lone packet has announced messages, and it may be a stray.
        self.latest: Run | None = None  # the newest messages that a live source brought
        self.recent: deque[Run] = deque(maxlen=SAMPLE_MESSAGES)  # the runs that were `latest` on the lines, in order
        self.earliest_seq = inf  # the lowest number that a line has brought for the books
        self.carried_at: dict[Source, float] = {}  # when each live source last carried this day
        self.agreeing: set[Source] = set()  # the sources that have been seen to agree with one another

    @property
    def ended(self) -> bool:
        return self.merger.final is not None

    @property
    def is_only_saved(self) -> bool:
        """Whether no live source has carried it, as when it is known only from the journal."""
        return self.packets == 0

    @property
    def sure_position(self) -> int:
        """The exchange's next number, leaving out what a stray may have announced."""
        return int(min(self.merger.highest, self.lone_from))

    def end(self, final: int, now: float) -> None:
        """A stray from further on can delay belief in the end, so its time is that of its first announcement."""
        if final != self._announced_end:
            self._announced_end = final
            self._end_announced_at = now
        if self.merger.final is None and final == self.merger.highest:
            self.merger.final = final
            self.ended_at = self._end_announced_at

    def withdraw(self, end: int) -> None:
        """Takes back the messages from `end` on, which must not have been applied."""
        self.fingerprints.forget(end, self.merger.highest)
        self.merger.withdraw(end)
        self.latest = None
        self.recent.clear()

    def discard(self, first: int, end: int) -> None:
        """Forgets those messages, so that they are fetched again if they are needed."""
        self.fingerprints.forget(first, end)
        self.merger.backlog.remove(first, end)

    def forget_before(self, end: int) -> None:
        """Forgets the messages that doubted books were built from, since some may have been another stream's."""
        self.discard(1, end)
        self.count_lines_from(end)

    def count_lines_from(self, end: int) -> None:
        """The books have not had the lines' messages before `end`, so those do not tie them to the lines."""
        self.earliest_seq = self.merger.backlog.first_from(end) or inf

    def sample(self) -> Sample:
        """Of the live stream where it is now."""
        return self._sample_at(self.merger.highest)

    def sure_sample(self) -> Sample:
        """The same, but never of a position that only one heartbeat has announced."""
        return self._sample_at(self.sure_position or self.merger.highest)

    def _sample_at(self, position: int) -> Sample:
        latest = tail_of(self.recent, SAMPLE_MESSAGES) or self.latest
        if latest and latest.seq + latest.count >= position:
            return Sample.from_end_of(self.session, latest)
        return Sample.at(self.session, max(position, 1))
