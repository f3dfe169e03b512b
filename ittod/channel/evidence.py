"""Comparing two sources' messages."""

from enum import Enum, auto

from ittod.entries import Run
from ittod.feeds.table import REFERENCES, Action, Feed, Role
from ittod.transport.runs import cut, messages

SAMPLE_MESSAGES = 4
_DISTINCTIVE_ROLES = (Role.TIMESTAMP, Role.MATCH, *REFERENCES)
_SHARED_ACTIONS = (Action.NOTICE, Action.CLOCK, Action.BASE)


class Finding(Enum):
    SAME = auto()  # The source has a distinctive message under the same number.
    PLACED = auto()  # There was nothing to compare, but the source is at exactly the same position.
    DIFFERENT = auto()  # It has another message under the same number, or another session.
    NOT_YET = auto()  # Nothing could be compared, because one of the two is behind. Ask again.
    FAILED = auto()  # It does not answer, lacks those messages for good, or has stayed behind for too long.


AGREES = (Finding.SAME, Finding.PLACED)


def end_of(run: Run) -> int:
    return run.seq + run.count


def sample_of(feed: Feed, run: Run | None) -> Run | None:
    """A few messages of the run, from the first one that another channel or day would not have under its number.

    Every channel of a venue can have the same clock messages and system events. On a feed whose messages have no time
    of their own, the directory and the trading actions can be the same from day to day.
    """
    if run is None:
        return None
    for seq, message in enumerate(messages(run.body), run.seq):
        kind = feed.by_type.get(message[:1].decode("latin-1"))
        if kind is None or (kind.action not in _SHARED_ACTIONS and not kind.roles.isdisjoint(_DISTINCTIVE_ROLES)):
            return cut(run, seq, seq + SAMPLE_MESSAGES)
    return None


def compare_runs(feed: Feed, one: Run, other: Run) -> Finding:
    first = max(one.seq, other.seq)
    end = min(end_of(one), end_of(other))
    if first >= end:
        return Finding.NOT_YET
    shared = cut(one, first, end)
    if shared.body != cut(other, first, end).body:
        return Finding.DIFFERENT
    return Finding.SAME if sample_of(feed, shared) else Finding.NOT_YET
