"""What is known of one Mold line."""

from dataclasses import dataclass
from math import inf
from typing import Any

from ittod.channel.sources.heard import Heard
from ittod.channel.sources.source import Roll, Source
from ittod.channel.trust import Role
from ittod.transport.framing import Packet


@dataclass
class Leap:
    """A line's packet from beyond a gap, which may be a stray until the line goes on from it."""

    packet: Packet
    came_at: float
    packets_short: int = 0  # that have come since, with lower numbers


class Line(Source):
    def __init__(self, name: str, address: str, roll: Roll) -> None:
        super().__init__("line", address, roll, Role.LINE)
        self.name = name
        self.problem: str | None = None  # why the host cannot listen on it
        self.packets = 0
        self.first_arrivals = 0  # messages that this line brought before any other
        self.lost = 0  # messages that it passed over
        self.malformed = 0
        self.strays = 0  # datagrams that did not fit the day
        self.heard_at = -inf
        self.session = b""  # the day's name, in the bytes that this line writes it in
        self.leap: Leap | None = None
        self.has_conflict = False  # It has brought other messages than the day's under numbers that were new to it.
        self.first_seq = 0
        self.settled = 0  # its position a while ago. A packet from before there is too late to be a reordered one.
        self._marked = 0
        self._marked_at = -inf
        self._stray: Heard | None = None
        self._finding = "nothing heard yet"

    def __str__(self) -> str:
        return f"line {self.name} ({self.address})"

    def begin_day(self) -> None:
        super().begin_day()
        self.leap = None
        self.has_conflict = False

    def goes_on_with(self, packet: Packet, next_seq: int) -> bool:
        """Whether nothing is pending on it, and the packet has the day's messages from `next_seq` on and no more."""
        if not self.is_used or self.heard or self.leap or packet.session != self.session:
            return False
        return packet.seq == next_seq == self.position < packet.end and not packet.ends_session

    def start_at(self, session: bytes, seq: int) -> None:
        self.session = session
        if self.position:
            self.lost += max(seq - self.position, 0)
        self.first_seq = self.position = self.settled = self._marked = seq

    def move_to(self, packet: Packet) -> None:
        if packet.end > self.position:
            if packet.seq > self.position:
                self.lost += packet.seq - self.position
            self.position = packet.end

    def mark_position(self, every: float, now: float) -> None:
        if now - self._marked_at >= every:
            self.settled = self._marked
            self._marked = self.position
            self._marked_at = now

    def set_aside(self, packet: Packet, now: float) -> None:
        """A stray does not displace the stream that is being heard, but a second packet that goes with it does."""
        if self.heard is None:
            self.heard = Heard(packet, now)
            self._stray = None
        elif self.heard.goes_on_with(packet):
            self.heard.add(packet, now)
            self._stray = None
        elif self._stray and self._stray.goes_on_with(packet):
            self._stray.add(packet, now)
        else:
            self._stray = Heard(packet, now)
        if self._stray and self._stray.is_real:
            self.heard = self._stray
            self._stray = None

    def counters(self, now: float, timeout: float) -> dict[str, Any]:
        return {
            "name": self.name,
            "address": self.address,
            "packets": self.packets,
            "first_arrivals": self.first_arrivals,
            "lost": self.lost,
            "malformed": self.malformed,
            "strays": self.strays,
            "silent": now - self.heard_at >= timeout,
            "silent_seconds": round(now - self.heard_at, 3) if self.heard_at > -inf else None,
        }
