"""The exchange's side of one SoupBinTCP or SoupTCP connection, without I/O."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from ittod.feeds.table import Feed
from ittod.sim.codec import marker
from ittod.sim.session import Session

SLICE_BYTES = 64 * 1024

_LONGEST_PACKET = 2 + 0xFFFF  # bounds what is held of a client's unfinished packet
_BATCH = 128


class Padding(StrEnum):
    """What fills a session's name to ten characters in a login's answer. Any leading zeros count as filling."""

    ZEROS = "zeros"
    SPACES_BEFORE = "spaces-before"
    SPACES_AFTER = "spaces-after"


@dataclass(frozen=True)
class SoupSettings:
    username: str = "SIMUSR"
    password: str = "simulated"
    compressed: bool = False
    heartbeat: float = 1.0
    client_timeout: float = 15.0
    glimpse: bool = False  # serve a spin under GLIMPSE's own session name and numbers
    layout: Feed | None = None  # of the spin, if not the feed's usual one
    close_after_marker: bool = False  # otherwise heartbeats follow the end marker until the client leaves
    join_ended: bool = False  # replay a session that has ended, which Nasdaq refuses
    snapshot_end: str | None = None  # the letter that ends a spin, if not the feed's own
    replay_only: bool = False  # end a replay with "M" and never go live, as ITTO 4.0 has since April 2025
    unsequenced: bool = False  # send a "U" packet, which takes no number, before each batch of messages
    padding: Padding | None = None  # None gives the name as Mold does


@dataclass
class SoupCounters:
    logins: int = 0
    rejections: int = 0
    logouts: int = 0
    heartbeats: int = 0
    timeouts: int = 0
    violations: int = 0  # packets that no client should send; each ends its connection


class _State(Enum):
    AWAITING_LOGIN = auto()
    STREAMING = auto()
    REPLAYED = auto()
    CLOSING = auto()


class SoupServer:
    """Feed it with `receive`, send what `pull` returns, and close the connection once `closed`.

    `current` gives the exchange's present session. Call `pull` again when it returned something, after `receive`,
    after the session changed, and at `deadline`.
    """

    def __init__(
        self, current: Callable[[], Session], now: float, settings: SoupSettings, counters: SoupCounters | None = None
    ) -> None:
        self.counters = counters or SoupCounters()
        self.next_seq = 0
        self._current = current
        self._session = current()
        self._settings = settings
        self._text = self._session.feed.text
        self._state = _State.AWAITING_LOGIN
        self._spin: list[bytes] = []
        self._unparsed = b""
        self._answer = b""
        self._deflate = zlib.compressobj(1) if settings.compressed else None
        self._heard = self._spoke = now

    @property
    def closed(self) -> bool:
        return self._state is _State.CLOSING and not self._answer

    @property
    def deadline(self) -> float:
        silence = self._heard + self._settings.client_timeout
        return silence if self._state is _State.AWAITING_LOGIN else min(silence, self._spoke + self._settings.heartbeat)

    def receive(self, data: bytes, now: float) -> None:
        self._heard = now
        self._unparsed += data
        while self._state is not _State.CLOSING and (packet := self._next_packet()) is not None:
            self._handle(packet[:1], packet[1:])
        if self._state is _State.CLOSING:
            self._unparsed = b""
        elif len(self._unparsed) > _LONGEST_PACKET:
            self._violation()

    def pull(self, now: float, limit: int = SLICE_BYTES) -> bytes:
        """The next bytes to send: whole packets, stopping at the first that reaches `limit` before compression.

        With a limit of zero, for a socket that has no room, it only checks that the client is still heard from.
        """
        if self._state is not _State.CLOSING and now >= self._heard + self._settings.client_timeout:
            self.counters.timeouts += 1
            self._state, self._answer = _State.CLOSING, b""
        if not limit:
            return b""
        out, self._answer = bytearray(self._answer), b""
        while self._state is _State.STREAMING and len(out) < limit and (messages := self._batch()):
            if self._settings.unsequenced:
                out += self._packet(b"U", b"unsequenced")
            for message in messages:
                out += self._packet(b"S", message)
                self.next_seq += 1
                if len(out) >= limit:
                    break
        if len(out) < limit:
            out += self._when_caught_up()
        logged_in = self._state in (_State.STREAMING, _State.REPLAYED)
        if not out and logged_in and now >= self._spoke + self._settings.heartbeat:
            out += self._packet(b"H")
        if not out:
            return b""
        self._spoke = now
        return self._deflate.compress(out) + self._deflate.flush(zlib.Z_SYNC_FLUSH) if self._deflate else bytes(out)

    def _packet(self, kind: bytes, payload: bytes = b"") -> bytes:
        return kind + payload + b"\n" if self._text else (len(payload) + 1).to_bytes(2) + kind + payload

    def _next_packet(self) -> bytes | None:
        data = self._unparsed
        if self._text:
            packet, newline, rest = data.partition(b"\n")
            if not newline:
                return None
        else:
            end = 2 + int.from_bytes(data[:2])
            if len(data) < end:
                return None
            packet, rest = data[2:end], data[end:]
        self._unparsed = rest
        return packet

    def _handle(self, kind: bytes, payload: bytes) -> None:
        awaiting_login = self._state is _State.AWAITING_LOGIN
        if kind == b"L" and awaiting_login:
            self._login(payload)
        elif kind == b"O":
            self.counters.logouts += 1
            self._state = _State.CLOSING
        elif kind == b"R":
            self.counters.heartbeats += 1
        elif kind != b"+" and (kind != b"U" or awaiting_login):
            self._violation()

    def _violation(self) -> None:
        self.counters.violations += 1
        self._state = _State.CLOSING

    def _login(self, payload: bytes) -> None:
        settings, digits = self._settings, 10 if self._text else 20
        number = payload[26:].strip(b" ") or b"0"
        if len(payload) != 26 + digits or not number.isdigit():
            self._violation()
            return
        session = self._session = self._current()
        name = (f"GL{session.name[-8:]}" if settings.glimpse else session.name).encode()
        over = session.ended and not (settings.glimpse or settings.join_ended)
        if payload[:16] != f"{settings.username:<6}{settings.password:<10}".encode():
            self._reject(b"A")
        elif over or (payload[16:26].strip(b" ") and _unpadded(payload[16:26]) != _unpadded(name)):
            self._reject(b"S")
        else:
            self.counters.logins += 1
            self._state = _State.STREAMING
            self._start_at(int(number))
            self._answer = self._packet(b"A", _padded(name, settings.padding) + b"%*d" % (digits, self.next_seq))

    def _reject(self, reason: bytes) -> None:
        self.counters.rejections += 1
        self._state, self._answer = _State.CLOSING, self._packet(b"J", reason)

    def _start_at(self, wanted: int) -> None:
        first, upcoming = self._session.first, self._session.seq + 1
        if self._settings.glimpse:
            self._spin = self._session.spin(self._settings.layout)
            if letter := self._settings.snapshot_end:
                self._spin = [*self._spin[:-1], letter.encode() + self._spin[-1][1:]]
            first, upcoming = 1, len(self._spin) + 1
        self.next_seq = max(first, wanted or upcoming)
        # SoupTCP lets a client wait for a number still to come.
        if not self._text:
            self.next_seq = min(self.next_seq, upcoming)

    def _batch(self) -> list[bytes]:
        if self._settings.glimpse:
            return self._spin[self.next_seq - 1 : self.next_seq - 1 + _BATCH]
        if self.next_seq < self._session.first:
            self._state = _State.CLOSING  # so slow that its next message is no longer kept
        return self._session.read(self.next_seq, _BATCH)

    def _when_caught_up(self) -> bytes:
        session, settings, out = self._session, self._settings, b""
        if self._state is _State.STREAMING and (settings.glimpse or settings.replay_only or session.feed.replay_only):
            self._state = _State.CLOSING if settings.close_after_marker else _State.REPLAYED
            self._spin = []
            if not settings.glimpse:
                out = self._packet(b"S", marker("M", self.next_seq))
        if self._state in (_State.STREAMING, _State.REPLAYED) and session.ended and not settings.glimpse:
            self._state = _State.CLOSING
            out += self._packet(b"S" if self._text else b"Z")
        return out


def _unpadded(name: bytes) -> bytes:
    return name.strip(b" ").lstrip(b"0")


def _padded(name: bytes, padding: Padding | None) -> bytes:
    match padding:
        case Padding.ZEROS:
            return name.rjust(10, b"0")
        case Padding.SPACES_BEFORE:
            return _unpadded(name).rjust(10)
        case Padding.SPACES_AFTER:
            return _unpadded(name).ljust(10)
    return name.rjust(10)
