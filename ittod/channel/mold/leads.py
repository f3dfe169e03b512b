"""A line that has leapt past messages which the other lines have yet to reach.

Most likely it has lost packets while they lag, and the gap is filled within moments. But it may have turned to another
stream under the same name, so a lead that lasts is not taken on that line's word alone.
"""

from ittod.channel.day.day import Day
from ittod.channel.mold.line import Line
from ittod.channel.mold.lines import GRACE, Lines
from ittod.channel.proof.evidence import SAMPLE_MESSAGES
from ittod.entries import Run
from ittod.transport.runs import cut


class Leads:
    def __init__(self, lines: Lines, can_vote: bool) -> None:
        self.leader: Line | None = None  # the one line that is past the present gap, while the books follow another
        self._lines = lines
        self._can_vote = can_vote  # Without a server, making an offer of the lead would settle nothing.
        self._withheld: Run | None = None  # its first messages after the gap

    def review(self, day: Day, next_seq: int, now: float) -> None:
        if self._withheld:
            self._release(self._withheld, day, next_seq, now)
        gap = day.merger.gap(next_seq)
        if gap is None and next_seq < day.merger.highest:
            return  # The next messages are about to be applied, and only then does it show whether a gap is left.
        self.leader = None
        if gap is None or day.merger.highest_at(now - GRACE) < gap.stop:
            return
        carriers = self._lines.carriers(day, now)
        ahead = [line for line in carriers if line.position >= gap.stop]
        level = [line for line in carriers if next_seq <= line.position < gap.stop]
        if len(ahead) != 1 or not level:
            return
        self.leader = ahead[0]
        if self._can_vote and any(self._has_run_beside(line, day, next_seq) for line in level):
            self._lines.doubt_lead(self.leader, day, next_seq, now)
        elif self._withheld is None:
            self._withhold(gap.stop, day)

    def _withhold(self, first: int, day: Day) -> None:
        """Whatever fills the gap must bring these messages too, and is then compared with them."""
        if run := day.merger.take(first):
            self._withheld = cut(run, first, first + SAMPLE_MESSAGES)
            day.merger.backlog.remove(first, first + self._withheld.count)

    def _release(self, run: Run, day: Day, next_seq: int, now: float) -> None:
        """The messages are held again like any others, once no other line can still bring them."""
        if next_seq <= run.seq and any(line.position <= run.seq for line in self._lines.carriers(day, now)):
            return
        self._withheld = None
        agreed, differing = day.fingerprints.compare(run.seq, run.body)
        if agreed and not differing:  # Otherwise they have been withdrawn since.
            day.merger.backlog.add(run)

    def _has_run_beside(self, line: Line, day: Day, next_seq: int) -> bool:
        """Whether the books follow this line, and it has gone on advancing for longer than a line may lag."""
        patience = self._lines.judge.overlap + self._lines.timeout
        return line.position == next_seq < day.merger.highest_at(line.advanced_at - patience)
