"""What is known of one Mold line, and of packets too surprising to believe at once."""

from collections import deque
from dataclasses import dataclass
from math import inf

from ittod.transport.framing import Packet

_KEPT_PACKETS = 256
_LINKS = 2
_REPEAT_SECONDS = 0.4  # between heartbeats, as against copies of one


def session_name(session: bytes) -> str:
    return session.decode("latin-1").strip(" \0")


@dataclass(slots=True)
class Line:
    packets: int = 0
    first_arrivals: int = 0  # messages that this line brought before any other
    lost: int = 0  # messages that it passed over
    malformed: int = 0
    strays: int = 0
    heard_at: float = -inf
    claim: int = 0  # the highest `end` it has sent in this session
    claimed_at: float = -inf
    last_end: int = 0
    previous_end: int = 0
    behind_itself: int = 0  # datagrams in a row that came short of `claim`
    behind_since: float = inf
    reopened: bool = False  # The first of those held a message 1 that is not known to be this session's.
    tail_from: int = 0  # After a restart that it has yet to show, its packets from this number on are of the old day.

    def forget_session(self, restarted: bool) -> None:
        self.tail_from = self.claim if restarted and not self.behind_itself else 0
        self.claim = self.last_end = self.previous_end = self.behind_itself = 0


class Suspects:
    """Packets that agree with one another and not with the channel. Only the newest are kept.

    Strays, even copied to every line, must not count as proof. A real stream shows itself by packets that follow
    on from each other, or by a heartbeat that one line repeats second after second.
    """

    def __init__(self, now: float) -> None:
        self.packets: deque[tuple[int, Packet, float]] = deque(maxlen=_KEPT_PACKETS)
        self.first_at = self.last_at = now
        self._links = 0

    def add(self, line: int, packet: Packet, now: float) -> None:
        if not self.convincing:
            self._links += packet.datagrams - 1 + self._follows_on(line, packet, now)
        self.packets.append((line, packet, now))
        self.last_at = now

    def _follows_on(self, line: int, packet: Packet, now: float) -> bool:
        copies = [(on, at) for on, seen, at in self.packets if (seen.seq, seen.end) == (packet.seq, packet.end)]
        if not copies:
            return any(packet.seq == seen.end or packet.end == seen.seq for _, seen, _ in self.packets)
        before = [at for on, at in copies if on == line]
        return not packet.body and bool(before) and now - before[0] >= _REPEAT_SECONDS * (self._links + 1)

    @property
    def convincing(self) -> bool:
        return self._links >= _LINKS
