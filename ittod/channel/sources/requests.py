"""A channel's request servers, which send again the Mold messages that they are asked for."""

import struct
from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from ittod.channel.limits import Limits
from ittod.channel.ports import Network
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.source import Roll, Source
from ittod.channel.trust import Role
from ittod.transport.framing import Packet

WINDOW = 16  # requests in flight; more holes wait their turn
_MOST_MESSAGES = 0xFFFC


class _Request(NamedTuple):
    """The missing messages that it is for."""

    first: int
    end: int
    sent_at: float


def request_packet(session: bytes, seq: int, count: int, little: bool) -> bytes:
    return struct.pack("<10sIH" if little else ">10sQH", session, seq & 0xFFFFFFFF if little else seq, count)


class RequestServer(Source):
    def __init__(self, index: int, address: str, limits: Limits, roll: Roll) -> None:
        super().__init__("request", address, roll, Role.WITNESS)
        self.index = index
        self.answers: list[Packet] = []  # those that have come for this turn
        self.answered_at = -inf
        self.unanswered_since = inf
        self.retries = Pace(limits.reconnect_min, limits.reconnect_max)


class Requester:
    """Sends at most `request_rate` requests a second to all the servers together, and repeats those unanswered."""

    def __init__(self, addresses: Iterable[str], little: bool, limits: Limits, network: Network, roll: Roll) -> None:
        self.servers = [RequestServer(index, address, limits, roll) for index, address in enumerate(addresses)]
        self.sent = 0
        self.answers = 0
        self._little = little
        self._limits = limits
        self._network = network
        self._in_flight: dict[int, _Request] = {}  # by the number that its answer will start at
        self._span = _MOST_MESSAGES  # how many missing messages an answer seems to hold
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
        server.unanswered_since = min(server.unanswered_since, now)
        self._network.request(server.index, request_packet(session, first, count, self._little))
        return True

    def ask_for(self, server: RequestServer, session: bytes, holes: Iterable[tuple[int, int]], now: float) -> None:
        """Asks for as much of the holes as is not in flight and the window has room for.

        Each request takes in one more message on either side, so that its answer can be compared with its neighbours.
        """
        retry = self._limits.request_retry
        in_flight = self._in_flight = {seq: each for seq, each in self._in_flight.items() if now - each.sent_at < retry}
        for first, end in holes:
            while first < end:
                if len(in_flight) >= WINDOW:
                    return
                covered = max((each.end for each in in_flight.values() if each.first <= first), default=0)
                if covered <= first:
                    later = (each.first for each in in_flight.values() if each.first > first)
                    covered = min(end, first + max(self._span, 1), *later)
                    seq = max(first - 1, 1) if self._span else first
                    if not self.send(server, session, seq, covered + 1 - seq, now):
                        return
                    in_flight[seq] = _Request(first, covered, now)
                first = covered

    def hear(self, server: RequestServer, packet: Packet, now: float) -> None:
        self.answers += 1
        server.answers.append(packet)
        server.answered_at = now
        server.unanswered_since = inf

    def end_turn(self) -> None:
        for server in self.servers:
            server.answers.clear()

    def answered(self, seq: int, end: int) -> None:
        request = self._in_flight.pop(seq, None)
        if request is None:
            return
        if end < request.end:
            self._span = end - request.first
        elif end - request.first >= self._span:
            self._span = min(self._span + 1, _MOST_MESSAGES)

    def forget(self) -> None:
        self._in_flight.clear()
