"""The journal's format, and the framing that checkpoints share with it. docs/maintain/formats.md sets both out."""

import json
import struct
import zlib
from collections.abc import Iterator
from typing import Any

from ittod.disk.stream import ByteStream, FileError
from ittod.entries import Entry, Gap, Rewind, Run, Session, SpinData, SpinDrop, SpinEnd, SpinStart, Tainted
from ittod.feeds import FEEDS, find_feed
from ittod.feeds.table import Feed
from ittod.journal import receipts
from ittod.transport.framing import walk

JOURNAL = b"\x89ittodJ\n"
CHECKPOINT = b"\x89ittodC\n"
VERSION = 3
VERSION_BYTES = VERSION.to_bytes(4, "little")

_FRAME = struct.Struct("<cII")  # kind, length, checksum of the payload; a checksum of these follows
_FRAME_SIZE = _FRAME.size + 4
_NUMBER = struct.Struct("<Q")
_LARGEST_RECORD = 1 << 30


class TornError(FileError):
    """The last record is not whole, as after a crash in the middle of a write."""


def frame(kind: bytes, payload: bytes = b"") -> bytes:
    head = _FRAME.pack(kind, len(payload), zlib.crc32(payload))
    return head + zlib.crc32(head).to_bytes(4, "little") + payload


def opening(magic: bytes, header: dict[str, Any]) -> bytes:
    return magic + VERSION_BYTES + frame(b"H", json.dumps(header).encode())


def frames(stream: ByteStream) -> Iterator[tuple[bytes, bytes]]:
    """While a record is being yielded, `stream.offset` is its end."""
    while head := stream.peek(_FRAME_SIZE):
        if len(head) == _FRAME_SIZE:
            kind, length, checksum = _FRAME.unpack_from(head)
            if zlib.crc32(head[:-4]).to_bytes(4, "little") != head[-4:] or length > _LARGEST_RECORD:
                raise FileError(f"the record at byte {stream.offset} is damaged: its header's checksum is wrong")
            payload = stream.peek(_FRAME_SIZE + length)[_FRAME_SIZE:]
        if len(head) < _FRAME_SIZE or len(payload) < length:
            raise TornError(f"cut short in the record at byte {stream.offset}")
        if zlib.crc32(payload) != checksum:
            raise FileError(f"the record at byte {stream.offset} is damaged: its checksum is wrong")
        stream.skip(_FRAME_SIZE + length)
        yield kind, payload
    stream.finish()


def read_opening(stream: ByteStream, magic: bytes) -> dict[str, Any]:
    """The header, with the format's version added under the key `version`."""
    head = stream.peek(len(magic) + 4 + 1)
    if not magic.startswith(head[: len(magic)]):
        raise FileError("it does not start as a file of its kind does")
    if len(head) <= len(magic) + 4:
        raise TornError(f"cut short in the header at byte {len(head)}")
    version = int.from_bytes(head[len(magic) : -1], "little")
    if not 1 <= version <= VERSION:
        raise FileError(f"its format is version {version}, and this ittod reads versions 1 to {VERSION}")
    stream.skip(len(head) - 1)
    try:
        return dict(json.loads(next(frames(stream))[1]), version=version)
    except (ValueError, TypeError):
        raise FileError("its header is damaged") from None


def feed_of(header: dict[str, Any]) -> Feed:
    try:
        return find_feed(header["feed"], header["group"], header.get("market"))
    except (KeyError, ValueError, AttributeError) as error:
        raise FileError(f"its header names no feed that this ittod has: {error}") from None


def encode(entry: Entry) -> bytes:
    match entry:
        case Run(seq, _, body, times):
            arrivals = frame(b"A", receipts.pack(times)) if times else b""
            return arrivals + frame(b"R", _NUMBER.pack(seq) + body)
        case Session(name):
            return frame(b"S", name.encode())
        case SpinStart(feed):
            return frame(b"[", feed.encode())
        case SpinData(body):
            return frame(b"D", body)
        case SpinEnd(next_seq):
            return frame(b"]", _NUMBER.pack(next_seq))
        case SpinDrop():
            return frame(b"X")
        case Gap(next_seq):
            return frame(b"G", _NUMBER.pack(next_seq))
        case Tainted(reason):
            return frame(b"T", reason.encode())
        case Rewind():
            return frame(b"W")
    raise ValueError(f"{entry} has no place in a journal")


def _count(body: bytes) -> int:
    count, end = walk(body)
    if end != len(body):
        raise ValueError
    return count


def _seq(payload: bytes) -> int:
    seq = int(_NUMBER.unpack_from(payload)[0])
    if not 0 < seq < 1 << 63:
        raise ValueError
    return seq


def _decode(kind: bytes, payload: bytes) -> Entry:
    match kind:
        case b"R":
            body = payload[_NUMBER.size :]
            return Run(_seq(payload), _count(body), body)
        case b"S":
            return Session(payload.decode())
        case b"[":
            return SpinStart(FEEDS[payload.decode()].name)
        case b"D" if _count(payload):
            return SpinData(payload)
        case b"]":
            return SpinEnd(_seq(payload))
        case b"X":
            return SpinDrop()
        case b"G":
            return Gap(_seq(payload))
        case b"T":
            return Tainted(payload.decode())
        case b"W":
            return Rewind()
    raise ValueError


def _add_times(entry: Entry, arrivals: bytes) -> None:
    times = receipts.unpack(arrivals)
    if not isinstance(entry, Run):
        raise ValueError
    entry.times = times


def expected_after(entry: Entry, next_seq: int) -> int:
    """The number of the message that follows an entry, given the number that was expected before it."""
    match entry:
        case Run(seq, count):
            return seq + count
        case SpinEnd(seq) | Gap(seq):
            return seq
        case Rewind():
            return 1
    return next_seq


def entries(stream: ByteStream, next_seq: int = 1) -> Iterator[Entry]:
    """While an entry is being yielded, `stream.offset` is a place from which reading or writing can go on."""
    arrivals = b""
    for kind, payload in frames(stream):
        if kind == b"A" and payload and not arrivals:
            arrivals = payload
            continue
        try:
            entry = _decode(kind, payload)
            if isinstance(entry, Run) and entry.seq != next_seq:
                raise ValueError
            if arrivals:
                _add_times(entry, arrivals)
        except (KeyError, ValueError, struct.error):
            raise FileError(f"the record that ends at byte {stream.offset} does not belong there") from None
        arrivals = b""
        next_seq = expected_after(entry, next_seq)
        yield entry
    if arrivals:
        raise TornError(f"cut short in the record at byte {stream.offset}")
