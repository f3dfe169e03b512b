"""Samples of a stream, and what comes of comparing a source with one."""

from dataclasses import dataclass
from enum import Enum, auto

from ittod.entries import Run
from ittod.feeds.table import REFERENCES, Feed, Role
from ittod.transport.runs import cut, messages
from ittod.transport.sessions import session_name

SAMPLE_MESSAGES = 4
LONG_SAMPLE_MESSAGES = 32  # More are at hand after a gap, and a directory can be the same on two days.
PROOF = 3  # messages that must be the same. Fewer could be chance, such as a clock message or a system event.
_DISTINCTIVE_ROLES = (Role.TIMESTAMP, Role.MATCH, *REFERENCES)


class Finding(Enum):
    SAME = auto()  # The source has the same messages under those numbers.
    FITS = auto()  # There were no messages to compare, but the source ends exactly where the sample does.
    AHEAD = auto()  # There were no messages to compare, and the source goes further.
    DIFFERENT = auto()  # It has other messages under those numbers, or another session.
    UNKNOWN = auto()  # It did not answer, or does not have those numbers.


AGREES = (Finding.SAME, Finding.FITS)


@dataclass(frozen=True)
class Sample:
    """A few of a stream's messages. With none, as from a heartbeat, it is only a position: `run.seq` comes next."""

    session: bytes
    run: Run

    @classmethod
    def at(cls, session: bytes, position: int) -> "Sample":
        return cls(session, Run(position, 0, b""))

    @classmethod
    def from_end_of(cls, session: bytes, run: Run) -> "Sample":
        end = run.seq + run.count
        return cls(session, cut(run, end - SAMPLE_MESSAGES, end))

    @property
    def name(self) -> str:
        return session_name(self.session)

    @property
    def end(self) -> int:
        return self.run.seq + self.run.count

    def compare(self, other: Run) -> Finding | None:
        """None if that run has none of the sample's numbers, and does not pass them."""
        if self.run.count:
            return compare_runs(self.run, other)
        return Finding.AHEAD if other.seq + other.count > self.end else None


def is_distinctive(feed: Feed, run: Run) -> bool:
    """Whether another channel or day is unlikely to have the same messages under those numbers.

    A clock message is the same on every channel. On a feed whose messages have no time of their own, so are system
    events, and the directory and the trading actions can be the same from day to day.
    """
    return from_first_distinctive(feed, run) is not None


def from_first_distinctive(feed: Feed, run: Run) -> Run | None:
    """The rest of the run from there. An answer may hold only the first of the messages that were asked for."""
    for seq, message in enumerate(messages(run.body), run.seq):
        kind = feed.by_type.get(message[:1].decode("latin-1"))
        if kind is None or not kind.roles.isdisjoint(_DISTINCTIVE_ROLES):
            return cut(run, seq, run.seq + run.count)
    return None


def compare_runs(one: Run, other: Run) -> Finding | None:
    """None if they have no number in common."""
    first = max(one.seq, other.seq)
    end = min(one.seq + one.count, other.seq + other.count)
    if first >= end:
        return None
    return Finding.SAME if cut(one, first, end).body == cut(other, first, end).body else Finding.DIFFERENT
