"""A channel's request servers, which send again the Mold messages that they are asked for."""

import struct
from collections.abc import Iterable
from math import inf

from ittod.channel.limits import Limits
from ittod.channel.ports import Network
from ittod.channel.sources import Pace, Source

WINDOW = 16  # requests in flight; more holes wait their turn
_MOST_MESSAGES = 0xFFFE


def request_packet(session: bytes, seq: int, count: int, little: bool) -> bytes:
    return struct.pack("<10sIH" if little else ">10sQH", session, seq & 0xFFFFFFFF if little else seq, count)


class RequestServer(Source):
    def __init__(self, index: int, address: str, limits: Limits, network: Network) -> None:
        super().__init__("request", address, network.note)
        self.index = index
        self.answered_at = -inf
        self.after_contradiction = Pace(limits.reconnect_min, limits.reconnect_max)

    def contradict(self, reason: str, now: float) -> None:
        super().contradict(reason, now)
        self.after_contradiction.use(now)


class Requester:
    """Sends at most `request_rate` requests a second to all the servers together, and repeats those unanswered."""

    def __init__(self, addresses: Iterable[str], little: bool, limits: Limits, network: Network) -> None:
        self.servers = [RequestServer(index, address, limits, network) for index, address in enumerate(addresses)]
        self.sent = 0
        self.answers = 0
        self._little = little
        self._limits = limits
        self._network = network
        self._in_flight: dict[int, tuple[int, float]] = {}  # by first number: the end, and when it was sent
        self._span = _MOST_MESSAGES  # how many messages an answer seems to hold
        self._allowance = float(WINDOW)
        self._allowance_at = -inf

    def send(self, server: RequestServer, session: bytes, first: int, count: int, now: float) -> bool:
        """False if the rate does not allow it yet."""
        rate = self._limits.request_rate
        earned = (now - self._allowance_at) * rate
        self._allowance = min(max(WINDOW, rate / 100), self._allowance + earned)
        self._allowance_at = now
        if self._allowance < 1:
            return False
        self._allowance -= 1
        self.sent += 1
        self._network.request(server.index, request_packet(session, first, count, self._little))
        return True

    def ask_for(self, server: RequestServer, session: bytes, holes: Iterable[tuple[int, int]], now: float) -> None:
        """Asks for as much of the holes as is not in flight and the window has room for."""
        in_flight = self._in_flight
        for first, (_, sent_at) in list(in_flight.items()):
            if now - sent_at >= self._limits.request_retry:
                del in_flight[first]
        for first, end in holes:
            while first < end:
                if len(in_flight) >= WINDOW:
                    return
                covered = max((last for start, (last, _) in in_flight.items() if start <= first), default=0)
                if covered <= first:
                    covered = min(end, first + self._span, *(start for start in in_flight if start > first))
                    if not self.send(server, session, first, covered - first, now):
                        return
                    in_flight[first] = covered, now
                first = covered

    def answered(self, first: int, end: int) -> None:
        if first not in self._in_flight:
            return
        asked_end, _ = self._in_flight.pop(first)
        if end < asked_end:
            self._span = end - first
        elif end - first >= self._span:
            self._span = min(self._span + 1, _MOST_MESSAGES)

    def forget(self) -> None:
        self._in_flight.clear()
