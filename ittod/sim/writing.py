"""A session as the bytes of a file: a plain day, or a capture of its lines."""

import heapq
import struct
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address
from random import Random

from ittod.sim.faults import Faults
from ittod.sim.mold import MOST_HEADER_BYTES, PACKET_BYTES, end_packet, mold_packet
from ittod.sim.session import Session
from ittod.sim.sockets import Address

# These groups and this sender are set aside for documentation, so they are no one's real addresses.
LINES: tuple[Address, ...] = (("233.252.0.1", 18000), ("233.252.0.2", 18000))
_SENDER = IPv4Address("192.0.2.1")

PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 262_144, 1)  # nanoseconds, on Ethernet

_MICROSECOND = 1000
_BURST = 50 * _MICROSECOND  # Messages this close to one another may share a packet.
_MOST_IN_BURST = 48
_MOST_IN_PACKET = 24
_ROOM_IN_PACKET = PACKET_BYTES - MOST_HEADER_BYTES

_SENDER_MAC = bytes.fromhex("020000000001")
_RECEIVER_MAC = bytes.fromhex("020000000002")
_MULTICAST_MAC_PREFIX = bytes.fromhex("01005e")  # The low 23 bits of the group follow it.
_ETHERTYPE_IPV4 = bytes.fromhex("0800")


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
        self._last_arrival = dict.fromkeys(lines, 0)  # of each line's packets that are not reordered
        self._in_flight: list[tuple[int, Address, bytes]] = []  # a heap, by time of arrival

    def send(self, sent: int, first: int, messages: list[bytes]) -> None:
        random = self._rng.random
        if random() < self._faults.shared_loss:
            return
        # A capture has no request server, so only one line may lose packets of a burst.
        lossy_line = None
        for line in self._rng.sample(self._lines, len(self._lines)):
            for packet in self._packets(first, messages):
                if lossy_line in (None, line) and random() < self._faults.loss:
                    lossy_line = line
                    continue
                self._schedule(sent, line, packet, is_late=random() < self._faults.reordering)
                if random() < self._faults.duplication:
                    self._schedule(sent, line, packet)

    def send_end(self, sent: int) -> None:
        for line in self._lines:
            self._schedule(sent, line, end_packet(self._session))

    def arrivals(self, before: int) -> Iterator[bytes]:
        while self._in_flight and self._in_flight[0][0] < before:
            yield _record(*heapq.heappop(self._in_flight))

    def _packets(self, first: int, messages: list[bytes]) -> Iterator[bytes]:
        start = 0
        while start < len(messages):
            end = min(start + self._rng.randint(1, _MOST_IN_PACKET), len(messages))
            while end > start + 1 and sum(2 + len(each) for each in messages[start:end]) > _ROOM_IN_PACKET:
                end -= 1
            yield mold_packet(self._session, first + start, messages[start:end])
            start = end

    def _schedule(self, sent: int, line: Address, packet: bytes, is_late: bool = False) -> None:
        delay = self._rng.randint(20 * _MICROSECOND, 40 * _MICROSECOND)
        delay += 5 * _MICROSECOND * self._lines.index(line)  # Line B is a little slower than line A.
        arrival = max(sent + delay, self._last_arrival[line] + _MICROSECOND)
        if is_late:
            arrival += self._rng.randint(100 * _MICROSECOND, 5000 * _MICROSECOND)
        else:
            self._last_arrival[line] = arrival
        heapq.heappush(self._in_flight, (arrival, line, packet))


def _record(arrival: int, line: Address, payload: bytes) -> bytes:
    """A pcap record of one datagram."""
    host, port = line
    destination = IPv4Address(host)
    udp = struct.pack(">4H", port, port, 8 + len(payload), 0) + payload
    frame = _ethernet_header(destination) + _ip_header(destination, len(udp)) + udp
    seconds, nanoseconds = divmod(arrival, 10**9)
    return struct.pack("<4I", seconds, nanoseconds, len(frame), len(frame)) + frame


def _ethernet_header(destination: IPv4Address) -> bytes:
    receiver = _RECEIVER_MAC
    if destination.is_multicast:
        receiver = _MULTICAST_MAC_PREFIX + (int(destination) & 0x7FFFFF).to_bytes(3)
    return receiver + _SENDER_MAC + _ETHERTYPE_IPV4


def _ip_header(destination: IPv4Address, udp_length: int) -> bytes:
    # Version and header length, total length, "do not fragment", time to live, the protocol UDP, and the addresses.
    header = struct.pack(">BxH2xHBB2x4s4s", 0x45, 20 + udp_length, 0x4000, 32, 17, _SENDER.packed, destination.packed)
    checksum = -sum(struct.unpack(">10H", header)) % 0xFFFF
    return header[:10] + checksum.to_bytes(2) + header[12:]
