"""What each Soup server has shown today, where Soup is the live source, and when to visit those not in use."""

from collections.abc import Sequence
from math import inf

from ittod.channel.day import Day, DayJudge, Offer, Ruling
from ittod.channel.evidence import Finding
from ittod.channel.limits import Limits
from ittod.channel.servers import Server
from ittod.channel.sources import Pace, Verdict
from ittod.channel.visit import Visit
from ittod.transport.sessions import same_session, session_name


class Standbys:
    def __init__(self, servers: Sequence[Server], limits: Limits) -> None:
        self._servers = servers
        self._limits = limits
        self.begin_day()

    def begin_day(self) -> None:
        self.offers: dict[Server, Offer] = {}
        self._first: Server | None = None  # the one that the day was taken from
        self._reached: dict[Server, int] = {}  # the furthest that each has shown of the day
        self._compared: set[Server] = set()
        self._visited_at: dict[Server, float] = {}
        self._paces = {server: Pace(self._limits.rebuild_min, self._limits.rebuild_max) for server in self._servers}

    def note_fit(self, visit: Visit) -> None:
        self.offers.pop(visit.server, None)
        self._first = self._first or visit.server
        if visit.agreed:
            self._compared.add(visit.server)

    def note_reached(self, visit: Visit) -> None:
        self._reached[visit.server] = max(self._reached.get(visit.server, 0), visit.received_to, visit.position)

    def note_offer(self, visit: Visit, content: Finding, day_is_unconfirmed: bool, now: float) -> Offer:
        """The server has something that does not fit the day. If it had the same before, it may now have advanced."""
        server = visit.server
        offer = self.offers.get(server)
        is_new = offer is None or not same_session(offer.name, session_name(visit.session))
        if offer is None or is_new or visit.position < offer.position:
            offer = self.offers[server] = Offer(server, visit.session, visit.position, since=now, heard_at=now)
        offer.advanced = offer.advanced or visit.position > offer.position
        offer.position = visit.position
        offer.heard_at = now
        if content is not Finding.UNKNOWN:
            offer.content = content
        offer.went_back = day_is_unconfirmed or self._reached.get(server, 0) > visit.position + 1
        return offer

    def may_go_uncompared(self, server: Server) -> bool:
        """A server that lacks the last messages is believed by name, unless it has shown another stream."""
        offer = self.offers.get(server)
        return offer is None or offer.content is not Finding.DIFFERENT

    def preference(self, server: Server) -> tuple[bool, bool]:
        """Lowest first, and otherwise in the configuration's order."""
        return server.verdict is Verdict.CONTRADICTED, server.verdict is Verdict.UNREACHABLE

    def rule_on_offers(self, day: Day, judge: DayJudge, is_carried: bool) -> Offer | None:
        """Returns an offer that may be the true stream, for all that is known.

        There is no third party to ask, so a day that advances stands against the servers listed after its own. A day
        that has never advanced may be yesterday, and gives way to a server that is listed before its own.
        """
        rival = None
        for server, offer in self.offers.items():
            if not is_carried or offer.content is not Finding.DIFFERENT or judge.is_past(offer):
                continue
            if day.heard_at <= offer.since or offer.ruling is Ruling.REFUSED:
                continue
            outranks = self._first is not None and self._servers.index(server) < self._servers.index(self._first)
            was_of_day = server in self._compared or server is self._first
            has_advanced = day.advanced_at > -inf
            if was_of_day or (has_advanced and not outranks):
                offer.ruling = Ruling.REFUSED
            elif offer.advanced and outranks and not has_advanced:
                offer.ruling = Ruling.UPHELD
            elif offer.advanced:
                rival = offer
        return rival

    def due(self, day: Day, now: float) -> list[Server]:
        """The servers to visit now: seldom while all is well, and at the rebuild pace while there is reason to."""
        limits = self._limits
        due = []
        for server in self._servers:
            if not server.ready(now) or not self._paces[server].ready(now):
                continue
            offer = self.offers.get(server)
            is_day_idle = now - max(day.advanced_at, day.began_at) >= limits.soup_timeout
            is_uncompared = day.latest is not None and server not in self._compared and offer is None
            is_unsettled = offer is not None and offer.ruling is Ruling.NONE
            is_overdue = now - self._visited_at.get(server, -inf) >= limits.rejected_retry or server.trial_at <= now
            if is_day_idle or is_uncompared or is_unsettled or is_overdue:
                self._paces[server].use(now)
                self._visited_at[server] = now
                due.append(server)
        return due
