"""Whether a Soup server has the day: which messages it is asked for, and what its answer shows."""

from ittod.channel.day.day import Day
from ittod.channel.day.judge import DayJudge
from ittod.channel.limits import Limits
from ittod.channel.proof.evidence import SAMPLE_MESSAGES, Finding, is_distinctive
from ittod.channel.soup.backups import Backups
from ittod.channel.soup.visit import Visit
from ittod.channel.sources.source import Verdict
from ittod.ledger.ledger import Ledger
from ittod.transport.runs import cut

_OPENING_MESSAGES = 64  # Among these, a few in a row can be the same on different days, so all are compared.


class Comparer:
    """It ends the visit to any server that does not pass."""

    def __init__(self, judge: DayJudge, ledger: Ledger, backups: Backups, limits: Limits) -> None:
        self.saved: Ledger | None = None  # books from disk, until a server has been compared with them
        self._judge = judge
        self._ledger = ledger
        self._backups = backups
        self._limits = limits

    @property
    def books(self) -> Ledger:
        return self.saved or self._ledger

    def choose_messages(self, visit: Visit, day: Day, is_carried: bool, now: float) -> None:
        """Call it once the server has given its position. `compare_to` stays 0 if there is nothing to compare."""
        # A backup may run a little behind the server in use, unless it has already been found stuck.
        lag = 0 if visit.server.verdict is Verdict.CONTRADICTED else self._limits.line_lag
        expected = day.merger.highest_at(visit.started_at - lag) if is_carried else self._must_reach(day)
        visit.is_behind = visit.position < expected - 1  # Some servers give the number of their last message.
        known = self.books.tail() or day.latest
        if visit.is_behind:
            visit.compare_to = visit.position
        elif known:
            visit.compare_to = min(known.seq + known.count, visit.position)
        if visit.compare_to > _OPENING_MESSAGES:
            visit.asked_from = visit.compare_to - SAMPLE_MESSAGES
            visit.is_distinctive = True
        else:
            visit.asked_from = 1
            if known and known.seq < visit.compare_to:
                visit.is_distinctive = is_distinctive(self.books.feed, cut(known, 1, visit.compare_to))

    def _must_reach(self, day: Day) -> int:
        """The position that a server needs before it can be put to use."""
        return day.merger.highest if day.ended else self.books.next_seq

    def conclude(self, visit: Visit, day: Day, is_spare: bool, now: float) -> bool:
        """Whether the server passes, now that it has shown all there is to compare and none of it differs."""
        # The server in use may have failed since this one was asked, and then this one would take over.
        falls_short = not is_spare and visit.furthest < self._must_reach(day) - 1
        if visit.is_behind or falls_short:
            self.turn_down(visit, day, Finding.SAME if visit.agreed else Finding.UNKNOWN, now)
            return False
        if visit.is_proven:
            visit.server.mark(Verdict.PROVEN, "it has the same messages")
            self._judge.note_agreement(visit.server)
        elif self._backups.is_day_before(day.name, visit.position):
            visit.fail(Verdict.CONTRADICTED, "it is where the day before ended", now)
            return False
        elif visit.lacks_messages and self._backups.has_left_day(visit.server):
            self.turn_down(visit, day, Finding.UNKNOWN, now)
            return False
        elif reason := self._why_not_believed(visit, day, is_spare, now):
            visit.fail(Verdict.UNPROVEN, reason, now)
            return False
        self._backups.note_fit(visit, day, is_spare, now)
        return True

    def _why_not_believed(self, visit: Visit, day: Day, is_spare: bool, now: float) -> str | None:
        """For a server that has only its session name and its position to show."""
        if visit.lacks_messages and visit.takes_over:
            return "it has none of the messages that it could be compared on"
        if not is_spare and not self._backups.may_take_over_unproven(visit, day, now):
            return "it is not where the last server was, and no message shows that it has the same stream"
        return None

    def turn_down(self, visit: Visit, day: Day, content: Finding, now: float) -> None:
        """The server has something that does not fit the day."""
        offer = self._backups.note_offer(visit, day, content, self.saved is not None, now)
        if day.ended and self._judge.is_plainly_later(offer):  # That is how every day begins, and no fault.
            visit.end(now)
            visit.server.mark(Verdict.UNPROVEN, offer.describe(day))
            visit.server.back_off(now)
        else:
            visit.fail(Verdict.CONTRADICTED, offer.describe(day), now)
