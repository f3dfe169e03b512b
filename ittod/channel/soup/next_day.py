"""Whether the Soup servers, taken together, let the channel move to a new day.

One address that turns to another stream looks just like a new day, and only the other servers can show that it is not.
"""

from collections.abc import Sequence
from itertools import takewhile
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.day.judge import DayJudge
from ittod.channel.day.offer import Offer, Vote
from ittod.channel.limits import Limits
from ittod.channel.proof.evidence import Finding
from ittod.channel.soup.backups import AWAY, Backups
from ittod.channel.sources.servers import Server
from ittod.transport.sessions import same_session


class NextDay:
    def __init__(self, servers: Sequence[Server], judge: DayJudge, backups: Backups, limits: Limits) -> None:
        self.delay: str | None = None  # why the judge's choice is not being followed yet
        self._servers = servers
        self._judge = judge
        self._backups = backups
        self._limits = limits

    def choose(self, day: Day, now: float) -> Offer | None:
        """The offer to move to now, if there is one."""
        backups = self._backups
        reachable = [server for server in self._servers if server.verdict not in AWAY]
        ranked = sorted(self._servers, key=lambda server: server.verdict in AWAY)
        offers = [backups.offers[server] for server in ranked if server in backups.offers]
        offer = self._judge.successor(offers, reachable)
        self.delay = None
        if offer is None or offer.vote is Vote.FOR_OFFER:
            return offer
        if day.is_only_saved:  # At the start the first server is believed.
            offer = next((each for each in offers if each.source in reachable), offer)
        if objection := self._objection(offer, offers, reachable, day, now):
            self.delay = f"{offer.source} may have a later day, but {objection}"
            return None
        return offer

    def _objection(
        self, offer: Offer, ranked: list[Offer], reachable: Sequence[Server], day: Day, now: float
    ) -> str | None:
        if not self._is_current(offer):
            return "that is not its latest answer"
        if self._backups.is_day_before(offer.name, offer.position):
            return "it is where the day before ended"
        if self._may_be_stuck(offer, day):
            return "it stands still"
        if offer.advanced and offer.heard_at - offer.since >= self._limits.rebuild_max:
            return None
        if self._has_yet_to_ask(reachable, offer, day) or self._awaits_word(offer, day, now):
            return "another server has not answered since"
        if self._is_day_still_served(offer, day, now):
            return "another server has lately given a position in this one"
        if self._has_better_offer(offer, ranked, day, now):
            return "another server shows a different one"
        return None

    def _is_current(self, offer: Offer) -> bool:
        """A server that has answered again since, and has yet to be compared, may have gone back to the day."""
        server = offer.source
        assert isinstance(server, Server)
        return server.verdict not in AWAY and self._backups.positions.heard_at(server) <= offer.heard_at

    def _may_be_stuck(self, offer: Offer, day: Day) -> bool:
        """A stream that stands still may be an old copy, even if it once seemed to advance."""
        if offer.is_advancing or day.is_only_saved:
            return False
        if day.ended:
            return offer.content is Finding.SAME
        has_moved_on = offer.differs and offer.source in day.carried_at
        return not has_moved_on or self._judge.is_other_channel(offer)

    def _has_yet_to_ask(self, reachable: Sequence[Server], offer: Offer, day: Day) -> bool:
        left_at = self._backups.left_at
        others = [server for server in reachable if server is not offer.source]
        return any(max(left_at.get(each, -inf), day.carried_at.get(each, -inf)) < offer.since for each in others)

    def _awaits_word(self, offer: Offer, day: Day, now: float) -> bool:
        """In mid-session, a server that has not answered since may only have lost a connection."""
        if day.ended or now - offer.since >= self._limits.soup_timeout:
            return False
        awaited = [server for server in self._servers if server is not offer.source]
        if day.is_only_saved:  # Most starts are on yesterday's journal, so only a preferred server is waited for.
            awaited = list(takewhile(lambda server: server is not offer.source, self._servers))
        return any(self._backups.positions.heard_at(server) < offer.since for server in awaited)

    def _is_day_still_served(self, offer: Offer, day: Day, now: float) -> bool:
        """Even a server that is stuck shows that the exchange has not begun a new day everywhere."""
        moved = {server for server, each in self._backups.offers.items() if each.went_back or each is offer}
        unproven = [each.server for each in self._backups.positions_on(day, now) if not each.is_proven]
        return not day.ended and not moved.issuperset(unproven)

    def _has_better_offer(self, offer: Offer, ranked: list[Offer], day: Day, now: float) -> bool:
        """Whether another server shows a later day too, under another name or, if it is listed first, elsewhere."""
        if day.is_only_saved:
            return False
        for other in ranked:
            if other is offer or self._backups.has_lapsed(other, now) or not self._judge.is_plainly_later(other):
                continue
            if self._backups.is_day_before(other.name, other.position):
                continue
            if not same_session(other.name, offer.name):
                return True
            if other.position != offer.position and ranked.index(other) < ranked.index(offer):
                return True
        return False
