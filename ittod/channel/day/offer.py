"""A stream that a live source carries in place of the day: a later day, another channel, or the day itself delayed."""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.proof.evidence import Finding, Sample
from ittod.channel.sources.source import Source
from ittod.entries import Run
from ittod.transport.sessions import same_session, session_name


class Vote(Enum):
    """What the channel's servers have said of an offer."""

    PENDING = auto()
    UNDECIDED = auto()  # There is no server to ask, or none could tell.
    FOR_OFFER = auto()  # They carry the offered stream, and not the day.
    FOR_DAY = auto()  # They carry the day, and not the offered stream.
    FOR_BOTH = auto()  # They carry both, so the source is only ahead of the others.


@dataclass(eq=False)
class Offer:
    source: Source
    session: bytes
    position: int  # the number that would come next
    since: float
    heard_at: float
    first: int = 0  # the lowest number that a line has brought or announced of it
    furthest: int = 0  # the end of a line's furthest messages, which reordering can put past `position`
    content: Finding = Finding.UNKNOWN  # how its messages compare with the day's
    went_back: bool = False  # The source had carried the day past this position.
    continues: bool = False  # The source had carried the day, and has gone on under its name without going back.
    advanced_at: float = -inf  # when it last brought new messages
    may_be_stray: bool = False  # Too few packets have come to show that it is a stream.
    ended: bool = False
    latest: Run | None = None
    vote: Vote = Vote.UNDECIDED
    fitting_marker: int = 0  # of the first snapshot that fitted it, and not the day

    @property
    def name(self) -> str:
        return session_name(self.session)

    @property
    def reach(self) -> int:
        """How far its stream is known to go."""
        return max(self.position, self.furthest)

    @property
    def advanced(self) -> bool:
        return self.advanced_at > -inf

    @property
    def is_advancing(self) -> bool:
        """Whether it was further on when it was last heard."""
        return self.advanced_at == self.heard_at

    @property
    def differs(self) -> bool:
        """Whether it has another name than the day, or another message under one of its numbers."""
        return self.content is Finding.DIFFERENT

    @property
    def is_other_stream(self) -> bool:
        """Whether it has shown that it is not simply the day, early or late."""
        return self.differs or self.went_back

    def outruns(self, day: Day) -> bool:
        """Whether it may be that very stream further on, while the day has stood still."""
        is_ahead = not self.differs and self.reach > day.merger.highest
        return is_ahead and day.advanced_at < self.since

    def sample(self) -> Sample:
        """Its newest messages, even if it has lost some since. A position can fit another stream by chance."""
        latest = self.latest
        if latest and latest.seq + latest.count <= self.position:
            return Sample.from_end_of(self.session, latest)
        return Sample.at(self.session, self.position)

    def describe(self, day: Day) -> str:
        if not same_session(self.name, day.name):
            return f"it carries session {self.name}, not {day.name}"
        if self.differs and day.merger.highest > 1:
            return "it carries different messages under the same numbers"
        if day.is_only_saved and not day.merger.highest:
            return f"it is at message {self.position - 1}, which does not fit the saved books"
        return f"it is at message {self.position - 1}, and the channel is at {max(day.merger.highest - 1, 0)}"
