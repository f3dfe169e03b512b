"""Puts one direction of a TCP connection back in order."""

import heapq

FIN = 0x01
SYN = 0x02
RST = 0x04

_WRAP = 1 << 32
_SEGMENT_OVERHEAD = 150  # bytes of memory


class Reassembly:
    """Places are counted in bytes from `origin`, and go on past the point at which TCP's numbers wrap."""

    def __init__(self, origin: int) -> None:
        self.origin = origin
        self.position = 0  # of the next byte to be taken
        self.held_bytes = 0
        self._held: list[tuple[int, int, bytes]] = []  # a heap of place, time and payload
        self._end = 0  # the furthest place that the sender is known to have reached
        self._closes_at: int | None = None

    def place(self, seq: int) -> int:
        ahead = (seq - self.origin - self.position + _WRAP // 2) % _WRAP - _WRAP // 2
        return self.position + ahead

    def add(self, seq: int, flags: int, payload: bytes, uncaptured: int, time: int) -> None:
        place = self.place(seq + bool(flags & SYN))
        if payload:
            heapq.heappush(self._held, (place, time, payload))
            self.held_bytes += len(payload) + _SEGMENT_OVERHEAD
        if payload or uncaptured or flags & FIN:
            self._end = max(self._end, place + len(payload) + uncaptured)
        if flags & FIN:
            self._closes_at = place + len(payload) + uncaptured

    def earliest(self) -> bytes:
        """The earliest bytes that are held, as far as they run without a hole."""
        data = b""
        start = self._held[0][0] if self._held else 0
        for place, _, payload in sorted(self._held):
            if place > start + len(data):
                break
            data += payload[start + len(data) - place :]
        return data

    def start_within_earliest(self, offset: int) -> None:
        self.position = self._held[0][0] + offset

    @property
    def holds_start(self) -> bool:
        return bool(self._held) and self._held[0][0] == 0

    def take(self) -> list[tuple[bytes, int]]:
        """The bytes that are next in order, each part with its time. Bytes that were sent again come once."""
        parts = []
        while self._held and self._held[0][0] <= self.position:
            place, time, payload = heapq.heappop(self._held)
            self.held_bytes -= len(payload) + _SEGMENT_OVERHEAD
            if fresh := payload[self.position - place :]:
                parts.append((fresh, time))
                self.position += len(fresh)
        return parts

    def drop_held(self) -> None:
        self._held = []
        self.held_bytes = 0

    @property
    def closed(self) -> bool:
        return self._closes_at is not None and self.position >= self._closes_at

    @property
    def unread(self) -> int:
        """How many bytes were sent beyond those that could be taken."""
        return max(self._end - self.position, 0)
