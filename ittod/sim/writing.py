"""A session as the bytes of a file: a plain day, or a capture of its lines."""

import heapq
import struct
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address
from random import Random

from ittod.sim.faults import Faults
from ittod.sim.mold import PACKET_BYTES, end_packet, mold_packet
from ittod.sim.session import Session

Address = tuple[str, int]

# These groups and this sender are set aside for documentation, so they are no one's real addresses.
LINES: tuple[Address, ...] = (("233.252.0.1", 18000), ("233.252.0.2", 18000))
_SENDER = IPv4Address("192.0.2.1")

PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 262_144, 1)  # nanoseconds, on Ethernet

_MICROSECOND = 1000
_BURST = 50 * _MICROSECOND  # Messages this close to one another may share a packet.
_MOST_IN_BURST = 48
_MOLD_HEADER = 20


def plain_bytes(session: Session) -> Iterator[bytes]:
    """Each message behind a two-byte length, or on a line of its own if the feed is text."""
    while count := session.publish(1000):
        messages = session.read(session.seq - count + 1, count)
        if session.feed.text:
            yield b"".join(message + b"\n" for message in messages)
        else:
            yield b"".join(len(message).to_bytes(2) + message for message in messages)


def capture_bytes(
    session: Session, midnight: int, lines: Sequence[Address], faults: Faults, seed: int
) -> Iterator[bytes]:
    """The records that follow PCAP_HEADER. `midnight` is the moment from which the messages' times count."""
    network = _Network(session, lines, faults, Random(f"{seed} {session.name}"))
    sent = midnight
    for ts, first, messages in _bursts(session):
        sent = max(sent, midnight + ts)
        yield from network.arrivals(before=sent)
        network.send(sent, first, messages)
    network.send_end(sent + 10_000 * _MICROSECOND)
    yield from network.arrivals(before=2**63)


def _bursts(session: Session) -> Iterator[tuple[int, int, list[bytes]]]:
    """The time of a burst's last message, the number of its first, and its messages."""
    burst: list[bytes] = []
    began = latest = first = 0
    while session.publish():
        ts = session.reference.decoder.ts
        if burst and (ts > began + _BURST or len(burst) == _MOST_IN_BURST):
            yield latest, first, burst
            burst = []
        if not burst:
            began = ts
            first = session.seq
        burst += session.read(session.seq, 1)
        latest = ts
    if burst:
        yield latest, first, burst


class _Network:
    """Packs messages for each line in a way of its own, and delays, loses, repeats and reorders the packets."""

    def __init__(self, session: Session, lines: Sequence[Address], faults: Faults, rng: Random) -> None:
        self._session = session
        self._lines = list(lines)
        self._faults = faults
        self._rng = rng
        self._latest = dict.fromkeys(lines, 0)  # when each line's latest punctual packet arrives
        self._under_way: list[tuple[int, Address, bytes]] = []  # a heap, by time of arrival

    def send(self, sent: int, first: int, messages: list[bytes]) -> None:
        random = self._rng.random
        if random() < self._faults.shared_loss:
            return
        # A capture has no request server, so `loss` spares the other lines once it has struck one.
        loser = None
        for line in self._rng.sample(self._lines, len(self._lines)):
            for packet in self._packets(first, messages):
                if loser in (None, line) and random() < self._faults.loss:
                    loser = line
                    continue
                self._post(sent, line, packet, is_late=random() < self._faults.reordering)
                if random() < self._faults.duplication:
                    self._post(sent, line, packet)

    def send_end(self, sent: int) -> None:
        for line in self._lines:
            self._post(sent, line, end_packet(self._session))

    def arrivals(self, before: int) -> Iterator[bytes]:
        while self._under_way and self._under_way[0][0] < before:
            yield _record(*heapq.heappop(self._under_way))

    def _packets(self, first: int, messages: list[bytes]) -> Iterator[bytes]:
        start = 0
        while start < len(messages):
            end = min(start + self._rng.randint(1, 24), len(messages))
            while end > start + 1 and sum(2 + len(each) for each in messages[start:end]) > PACKET_BYTES - _MOLD_HEADER:
                end -= 1
            yield mold_packet(self._session, first + start, messages[start:end])
            start = end

    def _post(self, sent: int, line: Address, packet: bytes, is_late: bool = False) -> None:
        delay = self._rng.randint(20 * _MICROSECOND, 40 * _MICROSECOND) + 5 * _MICROSECOND * self._lines.index(line)
        arrival = max(sent + delay, self._latest[line] + _MICROSECOND)
        if is_late:
            arrival += self._rng.randint(100 * _MICROSECOND, 5000 * _MICROSECOND)
        else:
            self._latest[line] = arrival
        heapq.heappush(self._under_way, (arrival, line, packet))


def _record(arrival: int, line: Address, payload: bytes) -> bytes:
    group = IPv4Address(line[0])
    udp = struct.pack(">4H", line[1], line[1], 8 + len(payload), 0) + payload
    ip = struct.pack(">BxH2xHBB2x4s4s", 0x45, 20 + len(udp), 0x4000, 32, 17, _SENDER.packed, group.packed)
    checksum = -sum(struct.unpack(">10H", ip)) % 0xFFFF
    destination = b"\x01\x00\x5e" + (int(group) & 0x7FFFFF).to_bytes(3) if group.is_multicast else b"\2\0\0\0\0\2"
    frame = destination + b"\2\0\0\0\0\1\x08\x00" + ip[:10] + checksum.to_bytes(2) + ip[12:] + udp
    return struct.pack("<4I", *divmod(arrival, 10**9), len(frame), len(frame)) + frame
