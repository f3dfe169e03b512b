"""What each Soup server has shown today, where Soup is the live source, and when to visit those not in use."""

from collections.abc import Sequence
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.day.judge import DayJudge
from ittod.channel.day.offer import Offer, Vote
from ittod.channel.limits import Limits
from ittod.channel.proof.evidence import PROOF, Finding
from ittod.channel.soup.positions import Position, Positions
from ittod.channel.soup.visit import Visit
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import SET_ASIDE, Pace, Verdict
from ittod.transport.sessions import same_session, session_name

AWAY = (Verdict.UNREACHABLE, Verdict.REJECTED)


class Backups:
    def __init__(self, servers: Sequence[Server], limits: Limits) -> None:
        self._servers = servers
        self._limits = limits
        self._lifetime = limits.soup_timeout + limits.rebuild_max  # of what a server said before it went away
        self.positions = Positions(self._lifetime)
        self.left_at: dict[Server, float] = {}  # when the last visit to each was over
        self._closed_at: tuple[str, int] | None = None  # the name and final position of the day before
        self._forget_day()

    def begin_day(self, old: Day, offer: Offer) -> None:
        if old.ended and offer.position != old.merger.highest:
            self._closed_at = old.name, old.merger.highest
        self.positions.begin_day(old)
        self._forget_day()
        assert isinstance(offer.source, Server)
        self._reached[offer.source] = offer.position

    def _forget_day(self) -> None:
        self.offers: dict[Server, Offer] = {}
        self.served_at = -inf  # when a server in use last brought a message, or was known to have no more
        self._first: Server | None = None  # the one that the day was taken from
        self._reached: dict[Server, int] = {}  # the furthest that each has shown of the day
        self._compared: set[Server] = set()
        self._visited_at: dict[Server, float] = {}
        self._visited_with: dict[Server, int] = {}  # the channel's position at the time
        self._paces = {server: Pace(self._limits.rebuild_min, self._limits.rebuild_max) for server in self._servers}

    def note_fit(self, visit: Visit, day: Day, is_spare: bool, now: float) -> None:
        """The server has shown nothing that differs from the day."""
        server = visit.server
        self.offers.pop(server, None)
        self._first = self._first or server
        if visit.is_proven:
            self._compared.add(server)
            self.positions.prove(server)
        if visit.is_proven or not is_spare:
            if visit.position > self._furthest > 0:
                day.advanced_at = now
            day.carried_at[server] = now
            self.note_reached(visit)

    def note_reached(self, visit: Visit) -> None:
        self._reached[visit.server] = max(self._reached.get(visit.server, 0), visit.furthest)

    @property
    def _furthest(self) -> int:
        return max(self._reached.values(), default=0)

    def note_offer(self, visit: Visit, day: Day, content: Finding, day_is_unconfirmed: bool, now: float) -> Offer:
        """The server has something that does not fit the day. If it had the same before, it may now have advanced."""
        server = visit.server
        offer = self.offers.get(server)
        is_new = offer is None or not same_session(offer.name, session_name(visit.session))
        if offer is None and self._had_day(server):
            self._paces[
                server
            ].reset()  # Whether its stream advances must be known soon, even after a long quiet spell.
        if offer is None or is_new or visit.position < offer.position:
            offer = self.offers[server] = Offer(server, visit.session, visit.position, since=now, heard_at=now)
        if visit.position > offer.position:
            offer.advanced_at = now
        offer.position = visit.position
        offer.heard_at = now
        offer.latest = visit.latest
        if content is not Finding.UNKNOWN:
            offer.content = content
        went_back = day_is_unconfirmed or self._reached.get(server, 0) > visit.position + 1
        offer.went_back = offer.went_back or went_back
        return offer

    def is_day_before(self, name: str, position: int) -> bool:
        """Whether that is just where the last day ended. Nothing else gives such a server away if days share a name."""
        closed = self._closed_at
        return closed is not None and same_session(name, closed[0]) and position == closed[1] > 1

    def has_lapsed(self, offer: Offer, now: float) -> bool:
        return now - offer.heard_at >= self._lifetime and offer.source.verdict in AWAY

    def positions_on(self, day: Day, now: float) -> list[Position]:
        """Of the servers that may have the day, since they have shown nothing else."""
        return [each for each in self.positions.on(day, now) if not self._has_other_messages(each.server)]

    def ahead(self, day: Day, since: float) -> list[Position]:
        """The positions that have been ahead of the server in use from `since` on, or for longer."""
        # None lapses while the day stands still, since that is just how a stuck server would look.
        current = self.positions_on(day, max(day.advanced_at, day.began_at))
        ahead = [each for each in current if each.next_seq > day.merger.highest and each.since <= since]
        return [each for each in ahead if not self.is_day_before(each.name, each.next_seq)]

    def is_overtaken(self, day: Day, now: float) -> bool:
        """Whether the server in use should make way for one that has stayed further on."""
        for position in self.ahead(day, now - self._limits.request_timeout):
            # A server with no message at all gives way to one that is listed before it and keeps bringing some.
            is_preferred = day.merger.highest <= 1 and position.has_advanced and self.outranks_first(position.server)
            if (position.is_proven or is_preferred) and position.server.verdict not in SET_ASIDE:
                return True
        return False

    def outranks_first(self, server: Server) -> bool:
        """Whether it is listed before the one that the day was taken from."""
        return self._first is not None and self._servers.index(server) < self._servers.index(self._first)

    def has_left_day(self, server: Server) -> bool:
        offer = self.offers.get(server)
        return offer is not None and offer.is_other_stream

    def _has_other_messages(self, server: Server) -> bool:
        offer = self.offers.get(server)
        return offer is not None and offer.differs

    def may_take_over_unproven(self, visit: Visit, day: Day, now: float) -> bool:
        """Whether a server may be put to use although no message shows that it has the day."""
        server = visit.server
        if not self._reached or server in self._reached or visit.position == self._furthest:
            return True
        # It may be another channel's, so the day's own server first gets the time to come back.
        has_waited = now - max(self.served_at, day.began_at) >= self._limits.request_timeout
        return self.positions.has_advanced(server) and (has_waited or self.outranks_first(server))

    def preference(self, server: Server) -> tuple[bool, bool]:
        """Lowest first, and otherwise in the configuration's order."""
        return server.verdict is Verdict.CONTRADICTED, server.verdict is Verdict.UNREACHABLE

    def weigh_offers(self, day: Day, judge: DayJudge, is_carried: bool, now: float) -> Offer | None:
        """Gives each offer its vote. Returns one that may be the true stream, for all that is known."""
        undecided = None
        for server, offer in self.offers.items():
            if day.ended:  # The day may only have been slow to end, so it no longer stands against the next.
                offer.vote = Vote.UNDECIDED
            is_beside_day = is_carried and day.heard_at > offer.since
            if not is_beside_day or not offer.differs or judge.is_past(offer):
                continue
            offer.vote = self._vote_on(server, offer, day)
            if offer.vote is Vote.UNDECIDED and offer.advanced and not self.has_lapsed(offer, now):
                undecided = offer
        return undecided

    def _vote_on(self, server: Server, offer: Offer, day: Day) -> Vote:
        """There is no third party to ask, so it goes by which stream brings messages, and by the servers' order."""
        if self._had_day(server):
            # It has turned away from the day, unless the server in use has been left behind on a day that is over.
            may_be_next_day = offer.advanced and day.advanced_at < offer.since
            return Vote.UNDECIDED if may_be_next_day else Vote.FOR_DAY
        has_day_advanced = day.advanced_at > -inf
        if not self.outranks_first(server):
            return Vote.FOR_DAY if has_day_advanced else Vote.UNDECIDED
        # A day that has never advanced may be yesterday, and gives way to a server that is listed before its own.
        return Vote.FOR_OFFER if offer.advanced and not has_day_advanced else Vote.UNDECIDED

    def _had_day(self, server: Server) -> bool:
        return server in self._compared or server is self._first

    def due(self, day: Day, may_be_slow: bool, now: float) -> list[Server]:
        """The servers to visit now: seldom while all is well, and at the rebuild pace while there is reason to."""
        limits = self._limits
        ahead = {position.server for position in self.ahead(day, now)}
        due = []
        for server in self._servers:
            if server in ahead and self._visited_with.get(server, inf) < min(day.merger.highest, PROOF + 1):
                self._paces[server].reset()  # There is more to compare it on than there was.
            if not server.ready(now) or not self._paces[server].ready(now):
                continue
            offer = self.offers.get(server)
            is_day_idle = now - max(day.advanced_at, day.began_at) >= limits.soup_timeout
            is_uncompared = day.latest is not None and server not in self._compared and offer is None
            is_unsettled = server in ahead or (offer is not None and offer.vote is Vote.UNDECIDED)
            is_overdue = now - self._visited_at.get(server, -inf) >= limits.rejected_retry or server.trial_at <= now
            if is_day_idle or may_be_slow or is_uncompared or is_unsettled or is_overdue:
                self._paces[server].use(now)
                self._visited_at[server] = now
                self._visited_with[server] = day.merger.highest
                due.append(server)
        return due
