"""What is known of one Mold line."""

from enum import Enum, auto
from math import inf
from typing import Any

from ittod.channel.mold.aside import Aside
from ittod.channel.ports import Note
from ittod.channel.sources.source import Source
from ittod.transport.framing import Packet


class Standing(Enum):
    """How far a line is believed today."""

    NEW = auto()  # Its messages are set aside until they prove it. Its heartbeats count if they fit the day.
    MERGED = auto()  # It has shown that it carries the day, so its messages are applied as they come.
    SUSPENDED = auto()  # It was merged, and has since differed. It must prove itself again, as a new line does.


_MERGED = Standing.MERGED  # Looking a member up in its class is slow enough to show in the latency.


class Line(Source):
    def __init__(self, name: str, address: str, note: Note) -> None:
        super().__init__("line", address, note)
        self.name = name
        self.reason = "nothing heard yet"
        self.problem: str | None = None  # why the host cannot listen on it
        self.packets = 0
        self.first_arrivals = 0  # messages that this line brought before any other
        self.lost = 0  # messages that it passed over
        self.malformed = 0
        self.strays = 0  # datagrams that were set aside and never believed
        self.waited = 0.0  # seconds for which its latest datagrams lay in the socket
        self.heard_at = -inf  # when it last brought a packet that was believed
        self.differed_at = -inf  # when it last carried other messages than the day's, unless it has agreed since
        self.asides: dict[str, Aside] = {}  # by session
        self.begin_day()

    def __str__(self) -> str:
        return f"line {self.name} ({self.address})"

    def begin_day(self) -> None:
        self.session = b""  # the day's name, in the bytes that this line writes it in
        self.standing = Standing.NEW
        self.had_day_before = False  # It was still carrying that when this day began.
        self.agreed = 0  # of its messages that were compared with the day's before it was merged
        self.position = 0  # the end of its furthest packet
        self.position_at = -inf  # when a packet last showed it to be there
        self.advanced_at = -inf  # when its position last rose
        self.packets_behind = 0  # datagrams in a row that came short of `position`
        self.last_end = 0
        self.previous_end = 0
        self.corroborated = 0  # how far its messages go, leaving out a lone packet beyond a gap, which may be a stray
        self.alone_from = 0  # It was the first to bring messages from here to `alone_to`, and no other line has since.
        self.alone_to = 0
        self._furthest_seq = 0  # where its furthest packet of messages starts
        self._furthest_end = 0

    @property
    def is_merged(self) -> bool:
        return self.standing is _MERGED

    @property
    def is_new(self) -> bool:
        return self.standing is Standing.NEW

    def goes_on_with(self, packet: Packet, next_seq: int) -> bool:
        """Whether it is in good standing, and the packet has the day's messages from `next_seq` on and nothing else."""
        if self.standing is not _MERGED or self.asides or packet.session != self.session:
            return False
        return packet.seq == next_seq < packet.end and not packet.ends_session

    def suspend(self) -> None:
        if self.is_merged:
            self.standing = Standing.SUSPENDED

    @property
    def passed(self) -> int:
        """The number that it has gone past for good. It takes two packets, so that one stray cannot move it."""
        return min(self.last_end, self.previous_end)

    @property
    def sure_position(self) -> int:
        """Its position, leaving out what only one packet has claimed."""
        return min(self.position, max(self.passed, self.corroborated))

    def follow(self, packet: Packet, now: float) -> None:
        """Notes a packet that is believed."""
        self.heard_at = now
        self.previous_end = packet.previous_end or self.last_end
        self.last_end = packet.end
        if packet.body and packet.seq == self.corroborated == self._furthest_end:
            self.corroborated = self._furthest_end = packet.end
        elif packet.body and packet.end != self._furthest_end:
            self._corroborate(packet)
        if packet.end < self.position:
            self.packets_behind += packet.datagrams
            return
        if self.position and packet.seq > self.position:
            self.lost += packet.seq - self.position
        if packet.end > self.position:
            self.advanced_at = now
        self.position = packet.end
        self.position_at = now
        self.packets_behind = 0

    def _corroborate(self, packet: Packet) -> None:
        second_end = min(packet.end, self._furthest_end)
        if packet.end > self._furthest_end:
            self._furthest_seq = packet.seq
            self._furthest_end = packet.end
        self.corroborated = max(self.corroborated, packet.previous_end, second_end)
        if self._furthest_seq <= self.corroborated:
            self.corroborated = self._furthest_end

    def confirm_position(self, end: int) -> None:
        """Another source has the messages before `end`, so this line's packets up to there were no strays."""
        self.corroborated = max(self.corroborated, min(end, self.position))

    def go_back_to(self, position: int) -> None:
        """Forgets what it brought from that number on."""
        if position < self.position:
            self.position = position
            self.position_at = -inf
        if self._furthest_end > position:
            self._furthest_seq = self._furthest_end = position
        self.corroborated = min(self.corroborated, position)

    def forget_strays(self, wait: float, longest_delay: float) -> None:
        """Goes back to where its latest packets show it to be, if they have done so for long enough.

        Where more than one packet showed it to be further on, the latest ones may only have been delayed.
        """
        seconds = self.heard_at - self.position_at
        if self.packets_behind < 2 or seconds < wait:
            return
        latest = max(self.last_end, self.previous_end)
        position = max(latest, self.corroborated if seconds < longest_delay else 0)
        if position < self.position:
            shown_at = self.heard_at if position == latest else self.position_at
            self.go_back_to(position)
            self.position_at = shown_at

    def note_first(self, packet: Packet) -> None:
        """It has brought messages that no other source had."""
        if not self.alone_to:
            self.alone_from = packet.seq
        self.alone_to = max(self.alone_to, packet.end)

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
