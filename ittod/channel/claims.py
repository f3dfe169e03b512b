"""The positions that Soup servers have given, for as long as no comparison has tied them to the day.

A comparison takes a second login, which may fail, and a day's first messages may be too few to compare. Meanwhile the
server may be the only one that is not stuck, so its position must not be forgotten.
"""

from dataclasses import dataclass
from math import inf

from ittod.channel.day import Day
from ittod.channel.servers import Server
from ittod.transport.sessions import same_session


@dataclass
class Claim:
    server: Server
    name: str  # of the session
    position: int
    since: float  # It has been ahead of the channel from then on, if it is ahead at all.
    heard_at: float
    is_credible: bool = False  # It has advanced, or had the few messages compared. Otherwise it may be yesterday's.


class Claims:
    """They outlast a change of day, since the position that did not fit the old day may be of the new one."""

    def __init__(self, lifetime: float) -> None:
        self._lifetime = lifetime
        self._claims: dict[Server, Claim] = {}

    def note(self, server: Server, name: str, position: int, day: Day, now: float) -> None:
        earlier = self._claims.get(server)
        claim = self._claims[server] = Claim(server, name, position, since=now, heard_at=now)
        if earlier and same_session(earlier.name, name) and earlier.position <= position:
            claim.is_credible = earlier.is_credible or earlier.position < position
            if earlier.position > day.merger.highest:
                claim.since = earlier.since

    def extend(self, server: Server, position: int, day: Day, now: float) -> None:
        """The server has sent the messages before `position`."""
        claim = self._claims.get(server)
        if claim and position > claim.position:
            self.note(server, claim.name, position, day, now)

    def heard_at(self, server: Server) -> float:
        claim = self._claims.get(server)
        return claim.heard_at if claim else -inf

    def credit(self, server: Server) -> None:
        if claim := self._claims.get(server):
            claim.is_credible = True

    def settle(self, server: Server) -> None:
        self._claims.pop(server, None)

    def on(self, day: Day, now: float) -> list[Claim]:
        """Those under the day's name that have not lapsed."""
        current = [claim for claim in self._claims.values() if now - claim.heard_at < self._lifetime]
        return [claim for claim in current if same_session(claim.name, day.name)]
