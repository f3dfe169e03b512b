"""Books that begin as an earlier day's, from a snapshot or a journal, and go on with another day's messages."""

from dataclasses import dataclass, field
from math import inf

from tests.simulation.days import Session, Truth

COMPARED = 4  # the last messages of a journal, by which it is checked


@dataclass(eq=False)
class EarlierStart:
    session: Session
    seq: int  # the last message that it stands for
    checkable_at: float = inf  # when a server of the day first answered, after a restart on this journal
    _truths: dict = field(default_factory=dict)

    def looks_like(self, day):
        first = max(self.seq - COMPARED, 0)
        return self.session.truth.messages[first : self.seq] == day.truth.messages[first : self.seq]

    def books(self, day, seq):
        """What the books are after message `seq`, if those of `day` follow this start."""
        if day not in self._truths:
            messages = self.session.truth.messages[: self.seq] + day.truth.messages[self.seq :]
            self._truths[day] = Truth(day.feed, day.name, messages)
        return self._truths[day].books(seq) if seq >= self.seq else None
