"""The frames in a pcap or pcapng capture, or in several that were joined with `cat`."""

import struct
from collections.abc import Iterator

from ittod.dates import SECOND
from ittod.disk.compression import is_compressed, unwrap
from ittod.disk.stream import ByteStream, DamageError, FileError
from ittod.files.capture.network.frames import Frames, read_pcap, read_pcapng, single_frame
from ittod.files.plain.prefixed import zeros_at

# By magic number: the size of a record's header, and the unit of its time in nanoseconds.
_PCAP = {
    0xA1B2C3D4: (16, 1000),
    0xA1B23C4D: (16, 1),
    0xA1B2CD34: (24, 1000),  # the "modified" format of some Linux builds of tcpdump
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE_BLOCK = 1
_SIMPLE_PACKET_BLOCK = 3
_PACKET_BLOCKS = (2, 6)
_RESOLUTION_OPTION = 9
_OFFSET_OPTION = 14
_LINK_TYPES = (0, 1, 12, 14, 101, 108, 113, 197, 228, 229, 276)  # those that wrappers.pxd opens
_USUAL_SNAP_LENGTH = 1 << 18
_LARGEST_RECORD = 16 << 20
_DAY = 86400
_MOST_INTERFACES = 4096
_MOST_RECOMPRESSIONS = 50  # Each adds a layer of calls.

NO_FRAMES = single_frame(b"", 0, 0).part(0, 0)


class _BrokenRecordError(FileError):
    """What should be a record's header is not one. The damage may have begun in the frame before it."""


class _ZerosError(_BrokenRecordError):
    pass


def _pcap_order(head: bytes) -> str | None:
    if int.from_bytes(head[:4], "little") in _PCAP:
        return "<"
    return ">" if int.from_bytes(head[:4], "big") in _PCAP else None


def is_capture(head: bytes) -> bool:
    return head[:4] == _SECTION or _pcap_order(head) is not None


def frames_of(stream: ByteStream) -> Iterator[Frames]:
    """An empty one marks where a capture is joined to another. A frame that damage may have reached is left out."""
    last = NO_FRAMES
    try:
        for frames in _joined_captures(stream):
            if last:
                yield last
            if last and not frames:
                yield frames
            last = frames
    except FileError as error:
        suspect = isinstance(error, _BrokenRecordError) and bool(last)
        if suspect and isinstance(error, _ZerosError):
            suspect = last.frame(-1).endswith(b"\0")
        sound = last.part(0, len(last) - 1) if suspect else last
        if sound:
            yield sound
        if suspect:
            raise FileError(f"{error}, and the packet before that was left out too") from None
        raise
    if last:
        yield last


def _joined_captures(stream: ByteStream) -> Iterator[Frames]:
    recompressions = 0
    while head := stream.peek(4):
        yield NO_FRAMES
        if head == _SECTION:
            yield from _pcapng_section(stream)
        elif order := _pcap_order(head):
            yield from _pcap(stream, order)
        elif is_compressed(stream) and recompressions < _MOST_RECOMPRESSIONS:
            recompressions += 1
            stream = unwrap(stream.rest())
        else:
            raise FileError(f"what follows byte {stream.offset} is not a capture")
    stream.finish()


def _whole(stream: ByteStream, size: int, what: str) -> tuple[bytes, int]:
    data, at = stream.window(size)
    if len(data) - at < size:
        stream.finish(what)
    return data, at


def _at_end(stream: ByteStream) -> bool:
    """Whether this capture is over, because the file is or because another begins."""
    head = stream.peek(12)
    if head[:4] == _SECTION:
        return head[8:] in _BYTE_ORDERS or len(head) < 12
    return not head or _pcap_order(head) is not None


def _broken(stream: ByteStream, what: str) -> FileError:
    if not any(stream.peek(12)):
        return _ZerosError(str(zeros_at(stream.offset)))
    return _BrokenRecordError(f"{what} at byte {stream.offset} is damaged")


def _pcap(stream: ByteStream, order: str) -> Iterator[Frames]:
    magic, snap_length, link = struct.unpack_from(order + "I12xII", *_whole(stream, 24, "the capture's header"))
    header_size, tick = _PCAP[magic]
    link &= 0xFFFF
    if link not in _LINK_TYPES:
        raise FileError(f"the capture's link type is {link}; only Ethernet, Linux cooked, raw IP and ERF can be read")
    largest = min(max(snap_length, _USUAL_SNAP_LENGTH), _LARGEST_RECORD)
    stream.skip(24)
    latest = 0
    while not _at_end(stream):
        seconds, size, original_size = struct.unpack_from(order + "I4xII", *_whole(stream, header_size, "the packet"))
        # A compressed file may be joined on here. Its first bytes are told from a packet's by being implausible.
        is_implausible = abs(seconds - latest) > _DAY and (latest or not 0 < size <= largest)
        if is_implausible and is_compressed(stream):
            return
        if not size and 0 < original_size <= largest:  # Nothing of this packet was kept.
            yield single_frame(b"", link, 0)
            stream.skip(header_size)
            continue
        if not 0 < size <= largest:
            raise _broken(stream, "the packet")
        data, start = _whole(stream, header_size + size, "the packet")
        frames, end = read_pcap(data, start, order == ">", header_size, tick, link, largest)
        stream.skip(end - start)
        latest = frames.time(-1) // SECOND or 1
        yield frames


def _pcapng_section(stream: ByteStream) -> Iterator[Frames]:
    data, start = _whole(stream, 12, "the block")
    order = _BYTE_ORDERS.get(data[start + 8 : start + 12])
    if order is None:
        raise FileError(f"the block at byte {stream.offset} is damaged")
    interfaces: list[tuple[int, int, int]] = []
    time = 0
    first = True
    while first or not (_at_end(stream) or is_compressed(stream)):
        first = False
        kind, size = struct.unpack_from(order + "II", *_whole(stream, 12, "the block"))
        if not 12 <= size <= _LARGEST_RECORD:
            raise _block_error(stream)
        data, start = _whole(stream, size, "the block")
        end = start + size
        if data[end - 4 : end] != data[start + 4 : start + 8]:
            raise _block_error(stream)
        frames = NO_FRAMES
        if kind in _PACKET_BLOCKS:
            frames, end = read_pcapng(data, start, order == ">", interfaces)
            if not frames:
                raise _block_error(stream)
            time = frames.time(-1)
        elif kind == _SIMPLE_PACKET_BLOCK:
            if not interfaces or size < 16:
                raise _block_error(stream)
            length = struct.unpack_from(order + "I", data, start + 8)[0]
            frames = single_frame(data[start + 12 : end - 4][:length], interfaces[0][0], time)
        elif kind == _INTERFACE_BLOCK:
            if size < 20 or len(interfaces) == _MOST_INTERFACES:
                raise _block_error(stream)
            interfaces.append(_interface(data[start:end], order))
        stream.skip(end - start)
        if frames:
            yield frames


def _block_error(stream: ByteStream) -> FileError:
    """Each block ends with its own length, which shows that the frame before the damage is whole."""
    kind = DamageError if isinstance(stream.fault, DamageError) else FileError
    return kind(str(_broken(stream, "the block")))


def _interface(block: bytes, order: str) -> tuple[int, int, int]:
    """Its link type, the ticks in a second, and the nanoseconds to add to each time."""
    link = struct.unpack_from(order + "H", block, 8)[0]
    per_second = 10**6
    offset = 0
    at = 16
    while at + 8 <= len(block):
        code, length = struct.unpack_from(order + "HH", block, at)
        value = block[at + 4 : at + 4 + length]
        if code == _RESOLUTION_OPTION and len(value) == 1:
            per_second = min((2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F), 1 << 63)
        elif code == _OFFSET_OPTION and len(value) == 8:
            offset = struct.unpack(order + "q", value)[0] * SECOND % (1 << 64)
        at += 4 + (length + 3) // 4 * 4
    return link, per_second, offset
