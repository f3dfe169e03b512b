"""The UDP datagrams in a pcap or pcapng capture."""

import socket
import struct
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field

from ittod.files.stream import FileError, Stream

_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _SIMPLE_PACKET, _PACKET = 1, 3, 6
_LARGEST_RECORD = 16 << 20
_MOST_INTERFACES = 4096
_VLAN = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
# By link type: where the EtherType is, if there is one, and where the payload starts.
_LINKS = {0: (None, 4), 1: (12, 14), 101: (None, 0), 113: (14, 16), 228: (None, 0), 276: (0, 20)}

_IP = struct.Struct(">B5xHxB6x4s")  # version and header length, fragment, protocol, destination
_UDP = struct.Struct(">2x2sH2x")
_BURST_DATAGRAMS = 200  # Fewer than the arbiter keeps of a session that it does not yet believe.
_BURST_SECONDS = 0.05

Frame = tuple[float, int, bytes]  # time, link type, bytes


@dataclass(slots=True)
class Burst:
    """Datagrams close in time, by destination: an address and a port, as on the wire."""

    time: float = 0.0
    flows: dict[bytes, list[bytes]] = field(default_factory=dict)
    snapped: list[tuple[bytes, bytes]] = field(default_factory=list)  # those cut short, as far as they go


def is_capture(head: bytes) -> bool:
    return head[:4] in _PCAP or head[:4] == _SECTION


def address(destination: bytes) -> str:
    return f"{socket.inet_ntoa(destination[:4])}:{int.from_bytes(destination[4:])}"


def bursts(stream: Stream) -> Iterator[Burst]:
    """IPv4 only. A fragmented datagram is passed over, since Mold packets fit their links."""
    burst, count = Burst(), 0
    try:
        for time, link, frame in _pcapng(stream) if stream.peek(4) == _SECTION else _pcap(stream):
            if link not in _LINKS:
                continue
            kind_at, ip = _LINKS[link]
            if kind_at is not None:
                kind = frame[kind_at : kind_at + 2]
                while kind in _VLAN:
                    kind, ip = frame[ip + 2 : ip + 4], ip + 4
                if kind != b"\x08\x00":
                    continue
            if count == _BURST_DATAGRAMS or abs(time - burst.time) > _BURST_SECONDS:
                yield burst
                burst, count = Burst(time), 0
            count += 1
            try:
                version, fragment, protocol, host = _IP.unpack_from(frame, ip)
                if protocol != 17 or version >> 4 != 4 or fragment & 0x3FFF:
                    continue
                udp = ip + (version & 15) * 4
                port, length = _UDP.unpack_from(frame, udp)
            except struct.error:
                burst.snapped.append((b"", b""))
                continue
            payload = frame[udp + 8 : udp + length]  # A trailer may follow.
            if udp + length > len(frame):
                burst.snapped.append((host + port, payload))
            else:
                burst.flows.setdefault(host + port, []).append(payload)
    except FileError:
        yield burst
        raise
    yield burst


def _whole(stream: Stream, size: int, what: str) -> bytes:
    if size > _LARGEST_RECORD:
        raise FileError(f"{what} at byte {stream.offset} claims {size} bytes; the capture is damaged")
    data = stream.peek(size)
    if len(data) < size:
        stream.finish(what)
    return data


def _pcap(stream: Stream) -> Iterator[Frame]:
    header = _whole(stream, 24, "the capture's header")
    order, unit = _PCAP[header[:4]]
    link = struct.unpack_from(order + "I", header, 20)[0] & 0xFFFF
    if link not in _LINKS:
        raise FileError(f"the capture's link type is {link}; only Ethernet, Linux cooked and raw IP can be read")
    stream.skip(24)
    record = struct.Struct(order + "III4x")
    while stream.peek(1):
        size = record.unpack(_whole(stream, 16, "the packet"))[2]
        _whole(stream, 16 + size, "the packet")
        data, at = stream.available(16 + size), 0
        have = len(data)
        while (start := at + 16) <= have:
            seconds, fraction, size = record.unpack_from(data, at)
            if start + size > have:
                break
            at = start + size
            yield seconds + fraction * unit, link, data[start:at]
        stream.skip(at)
    stream.finish()


def _pcapng(stream: Stream) -> Iterator[Frame]:
    order, time = "<", 0.0
    interfaces: list[tuple[int, float]] = []
    while stream.peek(1):
        head = _whole(stream, 12, "the block")
        try:
            if head[:4] == _SECTION:
                order, interfaces = _BYTE_ORDERS[head[8:]], []
            kind, size = struct.unpack_from(order + "II", head)
            block = _whole(stream, size, "the block")
            if size < 12 or block[-4:] != head[4:8] or len(interfaces) > _MOST_INTERFACES:
                raise ValueError
            if kind == _INTERFACE:
                interfaces.append((struct.unpack_from(order + "H", block, 8)[0], _time_unit(block, order)))
            elif kind == _SIMPLE_PACKET:
                yield time, interfaces[0][0], block[12:-4][: struct.unpack_from(order + "I", block, 8)[0]]
            elif kind == _PACKET:
                time, size = yield from _packet_blocks(stream.available(size), order, interfaces)
        except (LookupError, ValueError, struct.error):
            raise FileError(f"the block at byte {stream.offset} is damaged") from None
        stream.skip(size)
    stream.finish()


def _packet_blocks(
    data: bytes, order: str, interfaces: list[tuple[int, float]]
) -> Generator[Frame, None, tuple[float, int]]:
    """Takes the sound packet blocks that `data` starts with, and returns the last one's time and end."""
    header, at, time, have = struct.Struct(order + "6I"), 0, 0.0, len(data)
    while at + 32 <= have:
        kind, size, number, high, low, length = header.unpack_from(data, at)
        end = at + size
        if kind != _PACKET or size < 32 + length or data[end - 4 : end] != data[at + 4 : at + 8]:
            break
        if number >= len(interfaces):
            break
        link, unit = interfaces[number]
        time = (high << 32 | low) * unit
        yield time, link, data[at + 28 : at + 28 + length]
        at = end
    if not at:
        raise ValueError
    return time, at


def _time_unit(interface: bytes, order: str) -> float:
    at = 16
    while at + 8 < len(interface):
        code, length = struct.unpack_from(order + "HH", interface, at)
        if code == 9:
            return float((2 if interface[at + 4] & 0x80 else 10) ** -(interface[at + 4] & 0x7F))
        at += 4 + (length + 3) // 4 * 4
    return 1e-6
