"""Asks a channel's request servers for what every line lost."""

import struct
from collections.abc import Iterable
from math import inf

WINDOW = 16  # requests in flight; more holes wait their turn
_MOST_MESSAGES = 0xFFFE


def request_packet(session: bytes, seq: int, count: int, little: bool) -> bytes:
    return struct.pack("<10sIH" if little else ">10sQH", session, seq & 0xFFFFFFFF if little else seq, count)


class Requester:
    """Sends at most `rate` requests a second, repeats each after `retry` seconds, and leaves a server that is mute."""

    def __init__(self, servers: int, little: bool, rate: float, retry: float) -> None:
        self.server = 0
        self.sent = 0
        self.answers = 0
        self.answered_at = -inf
        self.servers = servers
        self._little = little
        self._rate = rate
        self._retry = retry
        self._flying: dict[int, tuple[int, float]] = {}  # first number to end and time sent
        self._span = _MOST_MESSAGES  # how many messages an answer seems to hold
        self._tokens = float(WINDOW)
        self._filled_at = self._chosen_at = -inf

    def due(self, session: bytes, holes: Iterable[tuple[int, int]], now: float) -> list[bytes]:
        """The requests to send to `server` now."""
        self._expire(now)
        self._tokens = min(max(WINDOW, self._rate / 100), self._tokens + (now - self._filled_at) * self._rate)
        self._filled_at = now
        requests: list[bytes] = []
        for first, end in holes:
            while first < end:
                if len(self._flying) >= WINDOW or self._tokens < 1:
                    return requests
                covered = max((last for start, (last, _) in self._flying.items() if start <= first), default=0)
                if covered <= first:
                    covered = min(end, first + self._span, *(start for start in self._flying if start > first))
                    self._flying[first] = covered, now
                    self._tokens -= 1
                    self.sent += 1
                    requests.append(request_packet(session, first, covered - first, self._little))
                first = covered
        return requests

    def _expire(self, now: float) -> None:
        for first, (_, sent_at) in list(self._flying.items()):
            if now - sent_at >= self._retry:
                del self._flying[first]
                if self.answered_at < sent_at >= self._chosen_at:
                    self.server = (self.server + 1) % self.servers
                    self._chosen_at = now

    def answered(self, first: int, end: int, now: float) -> None:
        if end == first or first not in self._flying:
            return
        self.answers += 1
        self.answered_at = now
        asked_end, _ = self._flying.pop(first)
        if end < asked_end:
            self._span = end - first
        elif end - first >= self._span:
            self._span = min(self._span + 1, _MOST_MESSAGES)

    def forget(self) -> None:
        self._flying.clear()
