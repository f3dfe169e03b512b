"""Weighs a line's offer against the day, while another line still carries the day."""

from ittod.channel.day.day import Day
from ittod.channel.day.offer import Offer, Vote
from ittod.channel.limits import Limits
from ittod.channel.mold.aside import FAR
from ittod.channel.mold.line import Line
from ittod.channel.mold.lines import Lines
from ittod.channel.proof.evidence import Finding
from ittod.transport.sessions import same_session


class Disputes:
    def __init__(self, lines: Lines, limits: Limits) -> None:
        self.dispute: str | None = None  # as in `LiveSource`
        self.question: str | None = None
        self._lines = lines
        self._limits = limits
        self._lasting: Offer | None = None  # A dispute is not settled by one of its sides falling silent.
        self._disagreeing: set[Line] = set()  # those that differ from the day, and were not shown to be wrong

    def begin_day(self) -> None:
        self._lasting = None
        self._disagreeing.clear()

    def offers(self, day: Day, now: float) -> list[Offer]:
        """Those that are being heard, and one that still stands although its line has fallen silent."""
        offers = self._lines.offers(day, now)
        lasting = self._lasting
        if lasting and lasting not in offers:
            is_replaced = any(offer.source is lasting.source for offer in offers)
            if is_replaced or self._has_lapsed(lasting, day, now):
                self._lasting = None
            else:
                offers.append(lasting)
        return offers

    def _has_lapsed(self, offer: Offer, day: Day, now: float) -> bool:
        has_come_back = day.carried_at.get(offer.source, offer.since) > offer.heard_at
        is_overtaken = not offer.differs and offer.reach <= day.merger.highest
        return has_come_back or is_overtaken or now - offer.heard_at >= self._limits.rebuild_max

    def may_be_right(self, offer: Offer, day: Day, now: float) -> bool:
        """Whether the offer could be the channel's true stream, for all that is known."""
        if _is_just_ahead(offer, day) and offer.source in day.agreeing:
            return True  # It has had the day's messages, so the other lines and the servers may only be behind it.
        if offer.vote is Vote.FOR_DAY or offer.content is Finding.SAME or self._lines.judge.is_past(offer):
            return False
        # A line that has turned away from a stream which another line goes on with is the one at fault.
        has_turned_away = offer.source in day.agreeing and not offer.continues
        # A line that has not brought the day's later messages has agreed only on earlier ones, such as its opening.
        reached = day.merger.highest_at(now - self._limits.line_timeout)
        lapsed = {line for line in self._lines.lines if line.corroborated < reached}
        is_outvoted = offer.differs and len(day.agreeing - lapsed - {offer.source}) >= 2
        return not (has_turned_away or is_outvoted or self._limits.on_fault == "count")

    def weigh(self, offers: list[Offer], day: Day, now: float) -> None:
        """Sets `dispute` and `question`."""
        self.dispute = self.question = None
        if not offers or day.ended:
            return
        carriers = " and ".join(map(str, self._lines.carriers(day, now)))
        for offer in offers:
            if carriers and self.may_be_right(offer, day, now):
                self._hold_for(offer, carriers, day)

    def _hold_for(self, offer: Offer, carriers: str, day: Day) -> None:
        self._note_disagreement(offer, day)
        has_lasted = offer.heard_at - offer.since >= self._limits.line_timeout
        # A line that is a little ahead shows the books to be old, however briefly it was heard.
        shows_old_books = _is_just_ahead(offer, day) or (has_lasted and offer.outruns(day))
        # Either of two streams under one name may be the right one, and a line's silence does not show which.
        has_other_messages = offer.differs and not offer.may_be_stray and same_session(offer.name, day.name)
        if shows_old_books or has_other_messages or (has_lasted and offer.differs):
            self._lasting = offer
        if offer.vote is Vote.PENDING or not (has_lasted or offer.differs):
            self.question = f"checking {offer.source} against {carriers}: {offer.describe(day)}"
        else:
            advice = "nothing shows which is right, so check both addresses"
            self.dispute = f"{offer.source} disagrees with {carriers}: {offer.describe(day)}; {advice}"

    def _note_disagreement(self, offer: Offer, day: Day) -> None:
        line = offer.source
        assert isinstance(line, Line)
        may_only_lag = line.had_day_before and line.is_new
        if offer.differs and same_session(offer.name, day.name) and not may_only_lag:
            self._disagreeing.add(line)

    def has_ended_undecided(self) -> bool:
        """Whether two lines have just stopped differing with no vote. Either may be the one that was mended."""
        has_ended = False
        for line in list(self._disagreeing):
            if any(aside.offer.vote is Vote.FOR_DAY for aside in line.asides.values()):
                self._disagreeing.remove(line)
            elif line.is_merged:
                self._disagreeing.remove(line)
                has_ended = True
        return has_ended


def _is_just_ahead(offer: Offer, day: Day) -> bool:
    return not offer.differs and 0 < offer.reach - day.merger.highest <= FAR
