"""The UDP datagrams in a pcap or pcapng capture."""

import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from ittod.files.stream import FileError, Stream

_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_LARGEST_RECORD = 16 << 20
_MOST_INTERFACES = 4096
_VLAN = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
# By link type: where the EtherType is, if there is one, and where the payload starts.
_LINKS = {0: (None, 4), 1: (12, 14), 101: (None, 0), 113: (14, 16), 228: (None, 0), 276: (0, 20)}

Frame = tuple[float, int, bytes]  # time, link type, bytes


class Datagram(NamedTuple):
    time: float
    destination: bytes  # address and port, as on the wire
    payload: bytes
    whole: bool


def is_capture(head: bytes) -> bool:
    return head[:4] in _PCAP or head[:4] == _SECTION


def address(destination: bytes) -> str:
    return f"{socket.inet_ntoa(destination[:4])}:{int.from_bytes(destination[4:])}"


def datagrams(stream: Stream) -> Iterator[Datagram]:
    """IPv4 only. A fragmented datagram is passed over, since Mold packets fit their links."""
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
        if len(frame) < ip + 20 or frame[ip] >> 4 != 4 or frame[ip + 9] != 17 or frame[ip + 6] & 0x3F or frame[ip + 7]:
            continue
        udp = ip + (frame[ip] & 15) * 4
        end = udp + max(int.from_bytes(frame[udp + 4 : udp + 6]), 8)  # A trailer may follow.
        destination = frame[ip + 16 : ip + 20] + frame[udp + 2 : udp + 4]
        yield Datagram(time, destination, frame[udp + 8 : end], end <= len(frame))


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
        while at + 16 <= len(data):
            seconds, fraction, size = record.unpack_from(data, at)
            if at + 16 + size > len(data):
                break
            yield seconds + fraction * unit, link, data[at + 16 : at + 16 + size]
            at += 16 + size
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
            frame = None
            if kind == 1:
                interfaces.append((struct.unpack_from(order + "H", block, 8)[0], _time_unit(block, order)))
            elif kind == 6:
                number, high, low, length = struct.unpack_from(order + "IIII", block, 8)
                time = (high << 32 | low) * interfaces[number][1]
                frame = time, interfaces[number][0], block[28:-4][:length]
            elif kind == 3:
                frame = time, interfaces[0][0], block[12:-4]
        except (LookupError, ValueError, struct.error):
            raise FileError(f"the block at byte {stream.offset} is damaged") from None
        stream.skip(size)
        if frame:
            yield frame
    stream.finish()


def _time_unit(interface: bytes, order: str) -> float:
    at = 16
    while at + 8 < len(interface):
        code, length = struct.unpack_from(order + "HH", interface, at)
        if code == 9:
            return float((2 if interface[at + 4] & 0x80 else 10) ** -(interface[at + 4] & 0x7F))
        at += 4 + (length + 3) // 4 * 4
    return 1e-6
