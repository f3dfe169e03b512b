"""Asks the channel's servers which is right, when a line carries something other than the day."""

from collections.abc import Callable, Sequence

from ittod.channel.day.day import Day
from ittod.channel.day.offer import Offer, Vote
from ittod.channel.limits import Limits
from ittod.channel.proof.checks import Check, Checker, MarkerCheck
from ittod.channel.proof.evidence import Finding
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Pace

_OTHER_VOTES_SECONDS = 0.3  # for the other servers to answer, once one has
_MESSAGES_IN_FLIGHT = 32
_DAY, _OFFER = 0, 1  # the places of the two samples in each check


class Ballot:
    """Each server is asked for a sample of the day and a sample of the offer, and votes for the one that it has."""

    def __init__(self, offer: Offer, day: Day, checks: Sequence[Check]) -> None:
        self.offer = offer
        self._day = day
        self._checks = checks
        self._had_differed = offer.differs  # when the samples were taken
        self._first_vote_at: float | None = None

    def result(self, day_is_carried: bool, now: float) -> Vote | None:
        """None until enough is known."""
        votes = {check: vote for check in self._checks if (vote := self._vote(check, day_is_carried))}
        if votes and self._first_vote_at is None:
            self._first_vote_at = now
        has_waited = self._first_vote_at is not None and now - self._first_vote_at >= _OTHER_VOTES_SECONDS
        # The channel is held up only by an offer's first ballot, so a later one can wait for slow servers.
        is_urgent = self.offer.vote is Vote.PENDING
        all_have_answered = all(check.done or check in votes for check in self._checks)
        if not (all_have_answered or (is_urgent and has_waited)):
            return None
        self._day.agreeing.update(check.source for check, vote in votes.items() if vote is not Vote.FOR_OFFER)
        cast = set(votes.values())
        if Vote.FOR_BOTH in cast:
            return Vote.FOR_BOTH
        # A line and a server outweigh a server alone, but not a server and another line.
        if Vote.FOR_OFFER in cast and not day_is_carried:
            return Vote.FOR_OFFER
        # Two lines that agree are outweighed only by a line and two servers.
        lines = [each for each in self._day.agreeing if each.kind == "line" and each is not self.offer.source]
        if cast == {Vote.FOR_OFFER} and len(lines) > len(votes):
            return Vote.UNDECIDED
        return cast.pop() if len(cast) == 1 else Vote.UNDECIDED

    def _vote(self, check: Check, day_is_carried: bool) -> Vote | None:
        if isinstance(check, MarkerCheck):
            return self._vote_by_marker(check, day_is_carried)
        if self.offer.differs:
            return self._vote_between_streams(check)
        return self._vote_on_position(check) if check.done else None

    def _vote_between_streams(self, check: Check) -> Vote | None:
        """For an offer that is known to differ from the day."""
        # The two cannot be on the same server, so one answer will do for a ballot that holds the channel up.
        if not check.done and self.offer.vote is not Vote.PENDING:
            return None
        if check.has(_DAY) and check.has(_OFFER):  # A position cannot show that the line has been mended.
            return Vote.FOR_BOTH if check.findings[_OFFER] is Finding.SAME else None
        if check.has(_DAY):  # A sample from before the two streams parted may be in both.
            return Vote.FOR_DAY if self._had_differed or check.findings[_OFFER] is Finding.DIFFERENT else None
        return Vote.FOR_OFFER if check.has(_OFFER) else None

    def _vote_on_position(self, check: Check) -> Vote | None:
        """For an offer that is ahead of the day or behind it, and has no message in common with it."""
        offer = self.offer
        is_ahead = offer.position > self._day.merger.highest
        if check.has(_DAY) and check.has(_OFFER):  # A position vouches for none of the line's messages.
            return Vote.FOR_BOTH if offer.latest is None or check.findings[_OFFER] is Finding.SAME else None
        if check.has(_DAY):
            was_of_a_stray = check.samples[_OFFER].run.seq > offer.position
            has_passed_both = check.findings[_OFFER] is Finding.AHEAD and is_ahead
            # A server that has other messages further on does not show that a day which stands still is up to date.
            has_passed_day = check.findings[_OFFER] is Finding.DIFFERENT and offer.outruns(self._day)
            is_unclear = check.was_cut or was_of_a_stray or has_passed_both or has_passed_day
            return None if is_unclear else Vote.FOR_DAY
        if not check.has(_OFFER):
            return None
        if check.findings[_DAY] is Finding.AHEAD:  # The server is past the day's position, so it may have the day too.
            return Vote.FOR_BOTH if is_ahead else None
        return Vote.FOR_OFFER

    def _vote_by_marker(self, check: MarkerCheck, day_is_carried: bool) -> Vote | None:
        if check.marker is None or check.marker == 1:  # Every stream begins with the same empty snapshot.
            return None
        of_day, of_offer = check.samples
        day_end = max(self._day.sure_position, of_day.end)
        fits_day = of_day.end <= check.marker <= day_end
        offer = self.offer
        fits_offer = of_offer.end <= check.marker <= offer.position
        if fits_day == fits_offer:
            return None
        if fits_day:
            # A snapshot can be old, so it says nothing against a line that is only ahead of a day that stands still.
            return None if offer.outruns(self._day) else Vote.FOR_DAY
        # A snapshot does not name its session, and one number can fit by chance. Where there is reason to think so,
        # the markers must be seen to keep pace with the offer while no line carries the day.
        may_fit_day = of_day.end <= check.marker <= day_end + _MESSAGES_IN_FLIGHT
        is_denied = any(other.findings[_OFFER] is Finding.DIFFERENT for other in self._checks)
        offer.fitting_marker = offer.fitting_marker or check.marker
        keeps_pace = check.marker > offer.fitting_marker and not day_is_carried
        return Vote.FOR_OFFER if keeps_pace or not (may_fit_day or is_denied) else None


class Ballots:
    """Holds one ballot at a time. Ballots after an offer's first, and all logins, keep to the rebuild pace."""

    def __init__(
        self, checker: Checker, soup: Sequence[Server], glimpse: Sequence[Server], limits: Limits, has_servers: bool
    ) -> None:
        self._checker = checker
        self._soup = soup
        self._glimpse = glimpse
        self.has_servers = has_servers
        self._ballot: Ballot | None = None
        self._asked: list[Offer] = []  # the present offers that have had a ballot
        self._waiting: list[Offer] = []  # the others
        self._repeats = Pace(limits.rebuild_min, limits.rebuild_max)
        self._logins = Pace(limits.rebuild_min, limits.rebuild_max)

    def poll(
        self, offers: Sequence[Offer], matters: Callable[[Offer], bool], day: Day, day_is_carried: bool, now: float
    ) -> None:
        """Gives each offer its `vote`. One that still `matters` afterwards is voted on again."""
        if not self.has_servers:
            return
        self._asked = [offer for offer in self._asked if offer in offers]
        for offer in self._waiting:
            if offer not in offers and offer.vote is Vote.PENDING:
                offer.vote = Vote.UNDECIDED
        waiting = [offer for offer in offers if offer not in self._asked]
        self._waiting = waiting
        for offer in waiting:
            offer.vote = Vote.PENDING
        if self._ballot and self._ballot.offer not in offers:
            self._ballot = None
        if self._ballot is None and waiting:
            self._open(waiting[0], day, day_is_carried, now)
        elif self._ballot is None and self._repeats.ready(now):
            self._reopen([offer for offer in self._asked if matters(offer)], day, day_is_carried, now)
        if self._ballot and (vote := self._ballot.result(day_is_carried, now)):
            self._close(self._ballot.offer, vote)

    def _reopen(self, offers: Sequence[Offer], day: Day, day_is_carried: bool, now: float) -> None:
        if offers:
            self._asked.remove(offers[0])
            self._asked.append(offers[0])  # The others come first next time.
            self._repeats.use(now)
            self._open(offers[0], day, day_is_carried, now)

    def _open(self, offer: Offer, day: Day, day_is_carried: bool, now: float) -> None:
        samples = day.sure_sample(), offer.sample()
        may_log_in = self._logins.ready(now)
        checks = self._checker.ask_all(self._soup if may_log_in else (), samples, now)
        # A server that has a day which no line carries may only have been left behind.
        is_undecided = offer.vote is Vote.UNDECIDED or (offer.vote is Vote.FOR_DAY and not day_is_carried)
        # A snapshot is a large download for one number, so it is taken only when the others cannot tell.
        if may_log_in and (not checks or is_undecided):
            ready = [server for server in self._glimpse if server.ready(now)]
            checks += [self._checker.ask_for_marker(server, samples, now) for server in ready]
        if any(isinstance(check.source, Server) for check in checks):
            self._logins.use(now)
        self._ballot = Ballot(offer, day, checks)

    def _close(self, offer: Offer, vote: Vote) -> None:
        self._ballot = None
        if offer not in self._asked:
            self._asked.append(offer)
        if vote is not Vote.UNDECIDED or offer.vote is Vote.PENDING:
            offer.vote = vote

    def begin_day(self) -> None:
        self._ballot = None
        self._asked = []
        self._repeats.reset()
