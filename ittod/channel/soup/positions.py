"""The position that each Soup server last gave.

The day's own position comes only from the connection in use, and goes when that connection does. Every other position
is kept here, under the server that gave it. It can keep the channel stale, but never vouches for a snapshot, and the
server's next answer replaces it. So a wrong position does no lasting harm.
"""

from dataclasses import dataclass
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.sources.servers import Server
from ittod.transport.sessions import same_session


@dataclass
class Position:
    server: Server
    name: str  # of the session
    next_seq: int
    since: float  # It has been ahead of the channel from then on, if it is ahead at all.
    heard_at: float
    has_advanced: bool = False  # A server that stands still may have been left on yesterday.
    is_proven: bool = False  # A comparison has since shown that the server has the day.


class Positions:
    def __init__(self, lifetime: float) -> None:
        """A position lapses once its server has not been heard for `lifetime` seconds."""
        self._lifetime = lifetime
        self._latest: dict[Server, Position] = {}

    def note(self, server: Server, name: str, next_seq: int, day: Day, now: float) -> None:
        """The server has answered a login at 0. It may have another stream by now, so it must be compared again."""
        earlier = self._latest.get(server)
        if earlier and same_session(earlier.name, name) and earlier.next_seq <= next_seq:
            self.extend(server, next_seq, day, now)
            earlier.heard_at = now
            earlier.is_proven = False
        else:
            self._latest[server] = Position(server, name, next_seq, since=now, heard_at=now)

    def extend(self, server: Server, next_seq: int, day: Day, now: float) -> None:
        """The server has the messages before `next_seq`."""
        position = self._latest.get(server)
        if position is None or next_seq <= position.next_seq:
            return
        if position.next_seq <= day.merger.highest:
            position.since = now
        position.next_seq = next_seq
        position.heard_at = now
        position.has_advanced = True

    def prove(self, server: Server) -> None:
        self._latest[server].is_proven = True

    def begin_day(self, old: Day) -> None:
        """A position that was not shown to be of the old day is kept, since it may be of the new one."""
        for server, position in list(self._latest.items()):
            if position.is_proven or position.heard_at <= old.carried_at.get(server, -inf):
                del self._latest[server]

    def heard_at(self, server: Server) -> float:
        position = self._latest.get(server)
        return position.heard_at if position else -inf

    def has_advanced(self, server: Server) -> bool:
        return self._latest[server].has_advanced

    def on(self, day: Day, now: float) -> list[Position]:
        """Those under the day's name that have not lapsed."""
        current = [each for each in self._latest.values() if now - each.heard_at < self._lifetime]
        return [each for each in current if same_session(each.name, day.name)]
