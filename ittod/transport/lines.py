"""What is known of one Mold line, and of packets too surprising to believe at once."""

from collections import deque
from dataclasses import dataclass
from math import inf

from ittod.transport.framing import Packet

_KEPT_PACKETS = 256
_WITNESSES = 3
_STEADY_SECONDS = 0.9  # just under the interval between heartbeats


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

    def forget_session(self) -> None:
        self.claim = self.last_end = self.previous_end = self.behind_itself = 0


class Suspects:
    """Packets that agree with one another and not with the channel. Only the newest are kept.

    One stray, even copied to every line, must not count as proof; three different packets do, and so does the
    same heartbeat second after second.
    """

    def __init__(self, now: float) -> None:
        self.packets: deque[tuple[int, Packet]] = deque(maxlen=_KEPT_PACKETS)
        self.first_at = self.last_at = now
        self._ends: set[int] = set()

    def add(self, line: int, packet: Packet, now: float) -> None:
        self.packets.append((line, packet))
        self.last_at = now
        if len(self._ends) < _WITNESSES:
            self._ends.add(packet.end)
            self._ends.update(range(-1, -min(packet.datagrams, _WITNESSES), -1))

    @property
    def convincing(self) -> bool:
        steady = len(self.packets) >= _WITNESSES and self.last_at - self.first_at >= _STEADY_SECONDS
        return steady or len(self._ends) >= _WITNESSES
