"""The day that a channel follows: a session's name, and the messages under its numbers."""

from collections import deque
from math import inf

from ittod.channel.evidence import Finding, compare_runs, end_of, sample_of
from ittod.entries import Run
from ittod.feeds.table import Feed
from ittod.transport.fingerprints import Fingerprints
from ittod.transport.framing import Packet
from ittod.transport.merger import Merger
from ittod.transport.runs import cut, run_of, tail_of
from ittod.transport.sessions import same_session, session_name

_RECENT_RUNS = 4  # Each can be many packets, and keeping more of them would cost the live rate its warm memory.
_RECENT_HEARTBEATS = 32


class Day:
    """It is given only what comes from sources that have matched it."""

    def __init__(self, feed: Feed, session: bytes, backlog_bytes: int, now: float) -> None:
        self.session = session
        self.name = session_name(session)
        self.merger = Merger(backlog_bytes)
        self.fingerprints = Fingerprints()
        self.position = 0  # the exchange's next number. `merger.highest` also counts what one packet alone claims.
        self.stood_at: deque[int] = deque([0], maxlen=_RECENT_HEARTBEATS)  # the positions in the latest heartbeats
        self.final: int | None = None  # the position, once the end of the session has been announced
        self.filled_to = 0  # the end of the furthest messages that a server gave for a gap
        self.began_at = now
        self.heard_at = -inf  # when a live source was last at the position
        self.advanced_at = -inf
        self.ended_at = inf
        self.has_sample = False
        self.sampled_at = inf  # when the first distinctive message came
        self._feed = feed
        self._recent: deque[Run] = deque(maxlen=_RECENT_RUNS)  # the newest that the live sources brought
        self._sample: Run | None = None

    @property
    def ended(self) -> bool:
        return self.final is not None

    def is_named(self, name: str) -> bool:
        return same_session(name, self.name)

    def has_place(self, position: int) -> bool:
        """Whether the live source has stood at that position, or was first heard there."""
        is_known = position in self.stood_at or position == self.merger.first_announced
        return is_known and (position > 1 or not self.has_sample)  # Every stream has stood at 1.

    def start_at(self, seq: int) -> None:
        self.position = seq
        self.merger.announce(seq, seq, seq)

    def take(self, packet: Packet, next_seq: int, now: float) -> Run | None:
        """Takes a live source's packet. Returns what is new in it if that can be applied at once, and else holds it."""
        end = packet.end
        is_newest = end >= self.position
        if is_newest:
            self._move_to(packet, next_seq, now)
        if end <= next_seq or not packet.body:
            return None
        run = run_of(packet)
        self.fingerprints.record(run.seq, run.body)
        if is_newest and not (self._recent and end_of(self._recent[-1]) == end):
            self._recent.append(run)
        if self._sample is None and (sample := sample_of(self._feed, run)):
            self._sample = sample
            self.has_sample = True
            self.sampled_at = now
            self.merger.holding = True  # The other sources get a moment to show whether they have the same.
        return self.merger.add(run, next_seq)

    def note_applied(self, run: Run, now: float) -> None:
        """The same for the very next messages of a day that has a sample, when the books have had them already."""
        self.heard_at = self.advanced_at = now
        self.position = self.merger.highest = end_of(run)
        self.fingerprints.record(run.seq, run.body)
        self._recent.append(run)
        if self.merger.keep_history:
            self.merger.backlog.add(run)

    def _move_to(self, packet: Packet, next_seq: int, now: float) -> None:
        self.heard_at = now
        if packet.end > self.position:
            self.advanced_at = now
            self.position = packet.end
            self.final = None
            self.merger.announce(packet.seq, packet.end, next_seq)
        if not packet.body and packet.end != self.stood_at[-1]:
            self.stood_at.append(packet.end)
        if packet.ends_session and self.final is None:
            self.final = packet.end
            self.ended_at = now

    def fill(self, run: Run, next_seq: int) -> None:
        """Holds a server's messages, as far as a live source has announced them."""
        end = min(end_of(run), self.merger.highest)
        if max(run.seq, next_seq) < end:
            run = cut(run, next_seq, end)
            self.fingerprints.record(run.seq, run.body)
            self.merger.backlog.add(run)
            self.position = max(self.position, end)
            self.filled_to = max(self.filled_to, end)

    def sample(self) -> Run | None:
        """The live sources' newest distinctive messages, by which another source can be matched."""
        for run in reversed(self._recent):
            if sample := sample_of(self._feed, run):
                self._sample = sample
                break
        return self._sample

    def sample_from(self, seq: int) -> Run | None:
        """The first distinctive messages that are held from there on or, failing that, the newest."""
        first = self.merger.backlog.first_from(seq)
        return sample_of(self._feed, self.merger.take(first) if first else None) or self.sample()

    def compare(self, run: Run) -> Finding:
        """Rule 1: every later copy of a message is compared with the first."""
        agreed, differing = self.fingerprints.compare(run.seq, run.body)
        if differing:
            return Finding.DIFFERENT
        while agreed and (sample := sample_of(self._feed, run)):
            if self.fingerprints.compare(sample.seq, cut(sample, sample.seq, sample.seq + 1).body)[0]:
                return Finding.SAME
            run = cut(run, sample.seq + 1, end_of(run))
        # On a busy feed, messages can be held for longer than their fingerprints are kept.
        first_held = self.merger.backlog.first_from(run.seq)
        held = self.merger.take(first_held) if first_held else None
        return compare_runs(self._feed, held, run) if held else Finding.NOT_YET

    def messages_before(self, end: int, most: int) -> Run | None:
        """The last of the messages before that number, if they are at hand."""
        found = []
        for runs in (self.merger.backlog.runs, self._recent):
            earlier = [run for run in runs if run.seq < end and end_of(run) > end - most]
            tail = tail_of([cut(run, run.seq, end) for run in earlier], most)
            if tail and end_of(tail) == end:
                found.append(tail)
        return max(found, key=lambda run: run.count, default=None)

    def forget(self, first: int, end: int) -> None:
        """These messages may have been another stream's, so no source is held to them, but for the newest sample."""
        self.fingerprints.forget(first, end)
        if sample := self.sample():
            self.fingerprints.record(sample.seq, sample.body)

    def discard(self, first: int, end: int) -> None:
        """The same, for messages that must not be applied either."""
        self.forget(first, end)
        self.merger.backlog.remove(first, end)

    def withdraw(self, tail: Run) -> None:
        """Takes back all that the live sources have said after those messages."""
        end = end_of(tail)
        self.fingerprints.forget(end, self.merger.highest)
        self.merger.withdraw(end)
        self.position = end
        self.final = None
        self._recent.clear()
        self._sample = sample_of(self._feed, tail)
