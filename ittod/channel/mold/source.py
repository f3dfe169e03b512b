"""Mold lines as the live source: whether they agree with one another, and what each one's verdict is."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Any

from ittod.channel.day.day import Day
from ittod.channel.day.offer import Offer, Vote
from ittod.channel.limits import Limits
from ittod.channel.live import Confirmation, LiveSource
from ittod.channel.mold.ballots import Ballots
from ittod.channel.mold.disputes import Disputes
from ittod.channel.mold.leads import Leads
from ittod.channel.mold.line import Line
from ittod.channel.mold.lines import Lines
from ittod.channel.mold.review import Review
from ittod.channel.mold.tail_check import TailCheck
from ittod.channel.proof.checks import Checker
from ittod.channel.proof.evidence import Finding
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Verdict
from ittod.entries import Entry, Rewind, Session, Tainted
from ittod.feeds import CHANNEL_FEEDS
from ittod.ledger.ledger import Ledger
from ittod.transport.framing import read_mold

DISAGREEMENT = "the lines carry different messages under the same numbers"


class MoldSource(LiveSource):
    rung = "line"

    def __init__(self, lines: list[Line], ledger: Ledger, ballots: Ballots, limits: Limits) -> None:
        super().__init__(limits, silence=limits.line_timeout)
        self.lines = Lines(lines, self.judge, ledger.feed, limits.line_timeout)
        self._review = Review(self.lines)
        self.lines_disagree = False  # at any time in this session
        self._lines = lines
        self._ledger = ledger
        self._ballots = ballots
        self._limits = limits
        self._tail_check: TailCheck | None = None
        self._is_carried = False
        self._disputes = Disputes(self.lines, limits)
        self._leads = Leads(self.lines, can_vote=ballots.has_servers)
        self._later: Offer | None = None  # one that may be a later day

    def expect(self, books: Ledger, checker: Checker, soup: Sequence[Server], now: float) -> None:
        self._tail_check = TailCheck(books, checker, soup, self._limits)

    def confirm(self, now: float) -> Confirmation | None:
        day = self.judge.day
        if self._tail_check is None or day is None or self.question or self.dispute:
            return None
        outcome = self._tail_check.poll(day, now)
        if outcome is not None:
            self._tail_check = None
        return outcome

    def check_dialect(self, datagram: bytes) -> None:
        """A malformed datagram that comes before any good one may be of the other Mold."""
        text = self._ledger.feed.text
        if self.judge.day is None and read_mold([datagram], not text)[0]:
            fitting = " or ".join(sorted({feed.name for feed in CHANNEL_FEEDS if feed.text != text}))
            carried = "MoldUDP64" if text else "MoldUDP"
            self.misconfigured = f"wrong feed: the lines carry {carried}, which fits {fitting}"

    def poll(self, now: float) -> Iterator[Entry]:
        day = self.judge.day
        if day is None:
            for line in self._lines:
                verdict = Verdict.UNREACHABLE if line.problem else Verdict.UNPROVEN
                line.mark(verdict, line.problem or "nothing heard yet")
            return
        self.misconfigured = None
        # Books that are still to be confirmed say nothing of where the lines should be.
        self._review.run(1 if self._tail_check else self._ledger.next_seq, now)
        self._leads.review(day, self._ledger.next_seq, now)
        if self._disputes.has_ended_undecided() and not self._ledger.blank:
            self.lines.have_diverged = True
        if self.lines.have_diverged:
            yield from self._taint(day)
        offers = self._find_offers(day, now)
        if offers:
            self._ask_servers(offers, day, now)
            if successor := self._successor(day, now):
                yield from self._change_day(successor, offers, day, now)
                day = self.judge.today
                offers = self._find_offers(day, now)
        self._disputes.weigh(offers, day, now)
        self.dispute = self._disputes.dispute
        self.question = self._disputes.question
        self._note_later_day(offers, day)
        for line in self._lines:
            self._give_verdict(line, offers, day, now)

    def _taint(self, day: Day) -> Iterator[Entry]:
        """Two lines that had agreed now differ, so the books may hold messages of both."""
        self.lines.have_diverged = False
        self.lines_disagree = True
        if self._limits.on_fault == "count":
            return
        day.agreeing.clear()
        if self._tail_check:  # Books that are still being checked have had none of those messages, which are held.
            day.forget_before(day.merger.highest)
        else:
            yield Tainted(DISAGREEMENT)

    def _find_offers(self, day: Day, now: float) -> list[Offer]:
        self._is_carried = bool(self.lines.carriers(day, now))
        return self._disputes.offers(day, now)

    def _successor(self, day: Day, now: float) -> Offer | None:
        # A dispute outlasts the line that began it, but only a stream that is being heard can be followed.
        offer = self.judge.successor(self.lines.offers(day, now), self._lines)
        if offer and offer.vote is not Vote.FOR_OFFER and self.lines.contests(offer, now):
            return None
        return offer

    def _ask_servers(self, offers: list[Offer], day: Day, now: float) -> None:
        def matters(offer: Offer) -> bool:
            # The day's lines and the server that voted for it may all be stuck.
            may_be_ahead = offer.outruns(day) and offer.heard_at > day.advanced_at
            return not self._is_carried or day.ended or may_be_ahead or self._disputes.may_be_right(offer, day, now)

        is_contested = any(self.judge.is_other_candidate(other, offer) for offer in offers for other in offers)
        # A day that has ended gives way without a ballot, unless the judge has reason to doubt the offer.
        open_questions = [
            offer
            for offer in offers
            if offer.content is not Finding.SAME
            and not self.judge.is_past(offer)
            and not (day.ended and self.judge.is_plainly_later(offer) and not is_contested)
        ]
        self._ballots.poll(open_questions, matters, day, self._is_carried, now)

    def _change_day(self, offer: Offer, offers: list[Offer], day: Day, now: float) -> Iterator[Entry]:
        is_new_day = self.judge.is_new_day(offer, offers, self._ledger.sound_to)
        self._ballots.begin_day()
        self._disputes.begin_day()
        self._later = None
        self._review.change_day(offer, now)
        if self._tail_check and self._tail_check.is_for(offer.name) and not self._tail_check.is_for(day.name):
            self._tail_check.start_again()  # Only the first line to be heard was wrong, and nothing has been applied.
            return
        self._tail_check = None
        if is_new_day:
            self.lines_disagree = False
            yield Session(offer.name)
        else:
            yield Tainted(DISAGREEMENT)
            yield Rewind()

    def _note_later_day(self, offers: list[Offer], day: Day) -> None:
        """Closing books do not become fresh again because the later day has fallen silent, or has ended too."""
        shown = self._later
        if shown and day.ended and not shown.may_be_stray:
            if shown.ended:
                return
            offers = [*offers, shown]
        self._later = next(filter(self.judge.may_be_later_day, offers), None)
        self.later_day = f"{self._later.source} shows a later day" if self._later else None

    def _give_verdict(self, line: Line, offers: list[Offer], day: Day, now: float) -> None:
        offer = next((offer for offer in offers if offer.source is line and offer.content is not Finding.SAME), None)
        is_heard = self.lines.is_heard(line, now)
        is_unopposed = offer and (not self._is_carried or (day.ended and self.judge.is_plainly_later(offer)))
        if offer and (self.question or (is_unopposed and offer.vote is not Vote.FOR_DAY)):
            line.mark(Verdict.UNPROVEN, offer.describe(day))
        elif offer:
            self.lines_disagree = self.lines_disagree or not self.judge.is_past(offer)
            self._contradict(line, offer.describe(day))
        elif line.problem:
            line.mark(Verdict.UNREACHABLE, line.problem)
        elif not is_heard:
            if not day.ended and now - day.began_at >= self._limits.line_timeout:
                line.mark(Verdict.UNREACHABLE, "it is silent")
        elif self.dispute:
            self._contradict(line, "another line disagrees with it, and nothing shows which is right")
        elif line is self._leads.leader and self._ledger.next_seq < day.merger.highest_at(now - self._limits.line_lag):
            self._contradict(line, f"it is at message {line.position - 1}, and no other source has come that far")
        elif line.position < day.merger.highest_at(now - self._limits.line_lag):
            self._contradict(line, f"it is more than {self._limits.line_lag:g} s behind the other lines")
        elif line in day.agreeing or (line.is_merged and day.agreeing):
            line.mark(Verdict.PROVEN, "it agrees with another source")
        elif any(other is not line and other.position == line.position for other in self._lines):
            line.mark(Verdict.PROVEN, "it is at the same message as another line")
        elif line.verdict is not Verdict.PROVEN:
            line.mark(Verdict.UNPROVEN, "it is heard, and has not been compared with another source")

    def _contradict(self, line: Line, reason: str) -> None:
        if line.verdict is Verdict.CONTRADICTED:
            line.mark(Verdict.CONTRADICTED, reason)
        else:
            line.set_aside(Verdict.CONTRADICTED, reason)

    def silence(self, now: float) -> str | None:
        day = self.judge.day
        if day is None or not day.packets:
            return "nothing heard yet"
        # A line that is behind the books says nothing of whether they are up to date, or even of its stream.
        level = [line.position_at for line in self._lines if line.position >= self._ledger.next_seq]
        last_heard_at = max(day.carried_at.values() if day.ended else level, default=-inf)
        if self._is_carried and now - last_heard_at < self._limits.line_timeout:
            return None
        return "no line has brought anything new"

    @property
    def is_opening(self) -> bool:
        waiting = [line for line in self._lines if line.asides and not line.is_merged]
        return any(line.verdict is not Verdict.CONTRADICTED for line in waiting)

    def passed(self, seq: int, now: float) -> list[bool]:
        return [line.passed >= seq for line in self._lines if self.lines.is_heard(line, now)]

    def is_closing_in(self, seq: int, now: float) -> bool:
        short = [line for line in self._lines if line.position < seq and self.lines.is_heard(line, now)]
        return any(now - line.advanced_at < self._limits.line_lag for line in short)

    def status(self, now: float) -> dict[str, Any]:
        lines = [line.counters(now, self._limits.line_timeout) for line in self._lines]
        return {"lines": lines, "lines_disagree": self.lines_disagree}
