"""The client's side of SoupBinTCP and SoupTCP, without I/O."""

import struct
import zlib
from collections import deque
from dataclasses import dataclass, field

from ittod.entries import Marker, Run
from ittod.transport.framing import read_soup

BLANK_SESSION = b" " * 10
SLICE = 1 << 18  # bytes handled in one `poll`, however far they inflate
_HEARTBEAT_SECONDS = 0.75  # One is due each second, and a channel at rest polls only four times a second.
_LONGEST_LINE = 0xFFFF
_RECEIPT = struct.Struct("<QQ")  # one pair of `Run.times`


@dataclass(frozen=True)
class Login:
    username: str
    password: str = field(repr=False)
    compressed: bool = False


@dataclass(frozen=True)
class Accepted:
    session: bytes
    seq: int


@dataclass(frozen=True)
class Heartbeat:
    pass


@dataclass(frozen=True)
class Ended:
    """The session is over."""


@dataclass(frozen=True)
class Failed:
    reason: str
    rejection: bytes | None = None


Event = Accepted | Run | Marker | Heartbeat | Ended | Failed
_LAST_EVENTS = (Marker, Ended, Failed)


class ProtocolError(Exception):
    """The server sent something that Soup does not allow."""


_REJECTIONS = {b"A": "login rejected: wrong username or password", b"S": "login rejected: no such session"}


def _unexpected(kind: bytes) -> ProtocolError:
    return ProtocolError(f"unexpected packet type {kind!r}; check `feed` and `compressed`")


def _number(text: bytes, what: str) -> int:
    if not text.strip().isdigit() or len(text) > 20 or int(text) >= 1 << 63:
        raise ProtocolError(f"{what} holds {text[:20]!r} in place of a sequence number")
    return int(text)


class SoupClient:
    """One connection. Marker, Ended and Failed are each the last event, after which it is `closed`."""

    def __init__(
        self, login: Login, session: bytes, seq: int, *, text: bool, markers: bytes, timeout: float, now: float
    ) -> None:
        self.accepted = False
        self.closed = False
        self.next_seq = seq
        self.began_at = now
        self.heard_at = now
        self.waited = 0.0  # seconds for which the latest bytes had waited to be read
        self._recv_ts = 0
        self._text = text
        self._markers = markers
        self._timeout = timeout
        self._inflater = zlib.decompressobj() if login.compressed else None
        digits = 10 if text else 20
        self._login = b"L%-6b%-10b%b%*d" % (login.username.encode(), login.password.encode(), session, digits, seq)
        self._sent_at: float | None = None
        self._outgoing = b""
        self._unread: deque[bytes] = deque()
        self._partial = b""
        self._lost: str | None = None

    def connected(self, now: float) -> None:
        self._send(self._login, now)

    def received(self, data: bytes, recv_ts: int = 0, waited: float = 0.0) -> None:
        """`recv_ts` is 0 if it is not known. The caller must not read while `behind`, so one read is held at most."""
        if not self.closed:
            self._recv_ts = recv_ts
            self.waited = waited
            self._unread.extend(data[at : at + SLICE] for at in range(0, len(data), SLICE))

    def lost(self, reason: str) -> None:
        self._lost = reason

    def log_out(self, now: float) -> None:
        if self.accepted and self._lost is None:
            self._send(b"O", now)
        self.closed = True
        self._unread.clear()

    def outgoing(self) -> bytes:
        data, self._outgoing = self._outgoing, b""
        return data

    @property
    def has_connected(self) -> bool:
        return self._sent_at is not None

    @property
    def behind(self) -> bool:
        return bool(self._unread)

    @property
    def between_packets(self) -> bool:
        return not self._unread and not self._partial

    def poll(self, now: float) -> list[Event]:
        events: list[Event] = []
        if self.closed:
            return events
        if self._unread:
            try:
                self._parse(self._partial + self._next_slice(), events, now)
            except ProtocolError as error:
                events.append(Failed(str(error)))
            except zlib.error:
                events.append(Failed("the stream is not zlib data; is `compressed` right?"))
        is_over = bool(events) and isinstance(events[-1], _LAST_EVENTS)
        # A lost or silent connection is reported only after all that it did bring.
        if not is_over and not self._unread and (failure := self._failure(now)):
            events.append(failure)
            is_over = True
        if is_over:
            self.log_out(now)
        elif self.accepted and self._sent_at is not None and now - self._sent_at >= _HEARTBEAT_SECONDS:
            self._send(b"R", now)
        return events

    def _failure(self, now: float) -> Failed | None:
        if self._lost is not None:
            return Failed(self._lost + (" in the middle of a packet" if self._partial else ""))
        if now - self.heard_at < self._timeout:
            return None
        if self._sent_at is None:
            what = "no connection"
        elif self.accepted:
            what = "silent"
        else:
            what = "no answer to the login"
        return Failed(f"{what} for {self._timeout:g} s")

    def _send(self, packet: bytes, now: float) -> None:
        self._outgoing += packet + b"\n" if self._text else len(packet).to_bytes(2) + packet
        self._sent_at = now

    def _next_slice(self) -> bytes:
        data = self._unread.popleft()
        if self._inflater is None:
            return data
        if self._inflater.eof and data:
            raise ProtocolError("bytes came after the end of the compressed stream")
        data = self._inflater.decompress(data, SLICE)
        if self._inflater.unconsumed_tail or len(data) == SLICE:  # zlib can hold more output even with no input left.
            self._unread.appendleft(self._inflater.unconsumed_tail)
        return data

    def _parse(self, data: bytes, events: list[Event], now: float) -> None:
        """Compiled code takes each run of sequenced packets. The packets in between are read here, one at a time."""
        type_offset = 0 if self._text else 2
        at = 0
        while True:
            if self.accepted and data.startswith(b"S", at + type_offset):
                count, body, at = read_soup(data, at, self._text, self._markers)
                if count:
                    times = _RECEIPT.pack(self.next_seq, self._recv_ts) if self._recv_ts else b""
                    events.append(Run(self.next_seq, count, body, times))
                    self.next_seq += count
            packet, at = self._packet_at(data, at)
            if packet is None:
                break
            event = self._event_of(packet[:1], packet[1:])
            is_repeat = events and event == events[-1]  # Many heartbeats in a row are reported as one.
            if event and not is_repeat:
                events.append(event)
            if isinstance(event, _LAST_EVENTS):
                break
        self._partial = data[at:]
        if events:  # Debug packets alone do not keep a connection alive.
            self.heard_at = now

    def _packet_at(self, data: bytes, at: int) -> tuple[bytes | None, int]:
        """The packet that starts at `at`, or None if it has not all come, and where the next one starts."""
        if self._text:
            end = data.find(b"\n", at, at + _LONGEST_LINE + 1)
            if end < 0 and len(data) - at > _LONGEST_LINE:
                raise ProtocolError(f"a line is longer than {_LONGEST_LINE} bytes")
            return (None, at) if end < 0 else (data[at:end], end + 1)
        if not self.accepted and data[at + 2 : at + 3] not in (b"", b"A", b"J", b"+", b"H", b"U"):
            raise ProtocolError(f"the answer to the login starts {data[at : at + 4]!r}; check `feed` and `compressed`")
        end = at + 2 + int.from_bytes(data[at : at + 2])
        return (None, at) if end > len(data) else (data[at + 2 : end], end)

    def _event_of(self, kind: bytes, payload: bytes) -> Event | None:
        if kind in (b"+", b"U"):  # Debug text and unsequenced data are ignored.
            return None
        if not self.accepted:
            return self._event_before_login(kind, payload)
        if kind == b"H":
            return Heartbeat()
        # SoupTCP ends a session with an empty message, and SoupBinTCP with a packet of its own.
        ends_session = (kind == b"S" and not payload) if self._text else kind == b"Z"
        if ends_session:
            return Ended()
        if kind == b"S":  # `read_soup` has taken every message but a marker.
            digits = payload[1:21].ljust(20, b"?")  # The filling makes a marker that is cut short no number.
            return Marker(max(_number(digits, "the end marker"), 1))
        raise _unexpected(kind)

    def _event_before_login(self, kind: bytes, payload: bytes) -> Event | None:
        if kind == b"H":
            return None
        if kind == b"A":
            seq = _number(payload[10:], "the login answer")
            if self.next_seq and not seq:  # Only a server with no messages yet, asked for the latest, may say 0.
                raise ProtocolError("the login was accepted at message 0")
            self.next_seq = max(seq, 1)
            self.accepted = True
            return Accepted(payload[:10], self.next_seq)
        if kind == b"J":
            code = payload[:1]
            return Failed(_REJECTIONS.get(code, f"login rejected with code {code!r}"), code)
        raise _unexpected(kind)
