"""Recognises Soup among captured bytes, and reads what a server sent.

Nothing here puts a packet's bytes in an error, since a client's login holds its password.
"""

import re
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from ittod.disk.stream import FileError
from ittod.entries import Marker, Run
from ittod.feeds.detect import best_fits
from ittod.files.plain.prefixed import MARKER_LETTERS, marker_in
from ittod.files.scan import add_shapes
from ittod.transport.framing import read_soup, walk
from ittod.transport.soup import Accepted, Ended

_LONGEST_PACKET = 2 + 0xFFFF
_INFLATED_STEP = 1 << 20
_SEARCHED_BYTES = 2200  # for the start of a packet, when a capture begins inside one
_PACKETS_AS_PROOF = 3
_IGNORED = b"+HUJLRO"  # Among them are the client's types, which a file of both directions holds.
_BINARY_LOGIN = re.compile(rb"\0(\x1fA.{10}|[\x2f\x34]L.{26})(?=[ \d]{20}) *\d", re.DOTALL)
_TEXT_LOGIN = re.compile(rb"(\+[^\n]*\n|H\n)*(A[ -~]{10}|L[ -~]{26})(?=[ \d]{10}\r?\n) *\d")
_BINARY_ANSWER = re.compile(rb"\0\x1fA(.{10}[ \d]{20})", re.DOTALL)
_TEXT_ANSWER = re.compile(rb"(?:\+[^\n]*\n|H\n)*A([ -~]{10}[ \d]{10})\r?\n")

Event = Accepted | Run | Marker | Ended


@dataclass(frozen=True)
class Framing:
    """How a stream of Soup is written, and where its first whole packet is."""

    text: bool = False
    compressed: bool = False
    offset: int = 0


def opening_login(data: bytes) -> Framing | None:
    """For bytes that open with a login or the answer to one, after any debug packets."""
    if data[:1] == b"\x78" and int.from_bytes(data[:2]) % 31 == 0:
        try:
            inner = _plain_login(zlib.decompressobj().decompress(data, 4096))
        except zlib.error:
            return None
        return Framing(inner.text, compressed=True) if inner else None
    return _plain_login(data)


def _plain_login(data: bytes) -> Framing | None:
    if _BINARY_LOGIN.match(data, _past_debug_packets(data)):
        return Framing()
    return Framing(text=True) if _TEXT_LOGIN.match(data) else None


def _past_debug_packets(data: bytes) -> int:
    at = 0
    while data[at + 2 : at + 3] in (b"+", b"H"):
        at += 2 + int.from_bytes(data[at : at + 2])
    return at


def login_answer(segment: bytes) -> bytes | None:
    """The session and the number with which a server accepts a login, if a segment opens with them."""
    found = _BINARY_ANSWER.match(segment, _past_debug_packets(segment)) or _TEXT_ANSWER.match(segment)
    return found[1] if found else None


def sequenced_packets(data: bytes, search: bool) -> Framing | None:
    """For Soup that is taken up after its login. With `search`, the bytes may begin inside a packet."""
    for text, pattern in (False, rb"(?=[\0-\x07].S[A-Za-z])"), (True, rb"(?:^|(?<=\n))(?=S[A-Z])"):
        for found in re.finditer(pattern, data[:_SEARCHED_BYTES], re.DOTALL):
            offset = found.start()
            if not search and data[:offset].replace(b"\0\1H", b"").replace(b"H\n", b""):
                break
            if _holds_a_feed(data[offset:], text):
                return Framing(text, offset=offset)
    return None


def bare_soup(head: bytes) -> Framing | None:
    """For a file that holds the bytes of a connection and nothing else."""
    return opening_login(head) or sequenced_packets(head, search=False)


def _holds_a_feed(data: bytes, text: bool) -> bool:
    stream = ServerStream(Framing(text))
    shapes: Counter[tuple[str, int]] = Counter()
    try:
        for event in stream.read(data):
            if isinstance(event, Run):
                add_shapes(shapes, event.body)
    except FileError:
        return False
    enough = shapes.total() >= _PACKETS_AS_PROOF or (shapes.total() > 0 and not stream.partial)
    return enough and bool(best_fits(shapes, share=0.8))


class ServerStream:
    """Until a login is answered, messages are numbered from 1."""

    def __init__(self, framing: Framing) -> None:
        self.next_seq = 1
        self.partial = b""  # the start of a packet that is not yet whole
        self.offset = 0  # of `partial` in the stream
        self._text = framing.text
        self._inflater = zlib.decompressobj() if framing.compressed else None

    def read(self, data: bytes) -> Iterator[Event]:
        """Raises FileError where the bytes stop being Soup."""
        if self._inflater is None:
            yield from self._parse(data)
            return
        try:
            while inflated := self._inflater.decompress(data, _INFLATED_STEP):
                yield from self._parse(inflated)
                data = self._inflater.unconsumed_tail
        except zlib.error:
            raise FileError(f"the compressed Soup is damaged after byte {self.offset}") from None
        if self._inflater.unused_data:
            raise FileError(f"more follows the end of the compressed Soup, at byte {self.offset}")

    def _parse(self, data: bytes) -> Iterator[Event]:
        data = self.partial + (data.replace(b"\r", b"") if self._text else data)
        at = 0
        while True:
            _, body, at = read_soup(data, at, self._text, b"")
            packet, end = self._packet_at(data, at)
            if packet == b"" and body.endswith(b"\0"):  # Zeros follow, and they may have begun in the last message.
                count = walk(body)[0]
                body = body[: walk(body, 0, count - 1)[1]]
            yield from self._numbered(body)
            if packet is None:
                break
            if event := self._control(packet, self.offset + at):
                yield event
            at = end
        self.partial = data[at:]
        self.offset += at
        if len(self.partial) > _LONGEST_PACKET:
            raise FileError(f"the Soup packet at byte {self.offset} has no end")

    def _numbered(self, body: bytes) -> Iterator[Run | Marker]:
        at = 0
        while at < len(body):
            count, end = walk(body, at, markers=MARKER_LETTERS)
            if not count:
                count, end = walk(body, at, 1)
                if marker := marker_in(body[at:end]):
                    self.next_seq = marker.next_seq
                    yield marker
                    at = end
                    continue
            yield Run(self.next_seq, count, body[at:end])
            self.next_seq += count
            at = end

    def _packet_at(self, data: bytes, at: int) -> tuple[bytes | None, int]:
        if self._text:
            end = data.find(b"\n", at)
            return (None, at) if end < 0 else (data[at:end] or b"H", end + 1)
        end = at + 2 + int.from_bytes(data[at : at + 2])
        return (None, at) if end > len(data) else (data[at + 2 : end], end)

    def _control(self, packet: bytes, offset: int) -> Accepted | Ended | None:
        if packet == (b"S" if self._text else b"Z"):
            return Ended()
        number = packet[11:].strip()
        if packet[:1] == b"A" and len(packet) <= 31 and number.isdigit() and int(number) < 1 << 62:
            self.next_seq = max(int(number), 1)
            return Accepted(packet[1:11], self.next_seq)
        if not packet:
            raise FileError(f"the Soup has a run of zeros at byte {offset}")
        if packet[:1] not in _IGNORED:
            raise FileError(f"the Soup packet at byte {offset} is of no known type")
        return None
