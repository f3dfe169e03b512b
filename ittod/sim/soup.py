"""The exchange's side of one SoupBinTCP or SoupTCP connection, without I/O."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto

from ittod.feeds.table import Feed
from ittod.sim.codec import marker
from ittod.sim.logins import NOT_AUTHORISED, NOT_AVAILABLE, Account, Login, LoginRules
from ittod.sim.session import Session

SLICE_BYTES = 64 * 1024

_LONGEST_PACKET = 2 + 0xFFFF  # bounds what is held of a client's unfinished packet
_BATCH = 128  # messages read from the session at a time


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
    logins: LoginRules = field(default_factory=LoginRules)


@dataclass
class SoupCounters:
    logins: int = 0
    rejections: int = 0
    logouts: int = 0
    evictions: int = 0
    heartbeats: int = 0
    timeouts: int = 0
    violations: int = 0  # packets that no client should send; each ends its connection


class _State(Enum):
    AWAITING_LOGIN = auto()
    CHECKING_LOGIN = auto()
    STREAMING = auto()
    REPLAYED = auto()  # The end marker has been sent, and only heartbeats follow.
    CLOSING = auto()


class SoupServer:
    """Feed it with `receive`, send what `pull` returns, and close the connection once `closed`.

    `current_session` gives the exchange's present session. Call `pull` again when it returned something, after
    `receive`, after the session changed, and at `deadline`. Call `hang_up` when the connection has gone.

    The connections of one service share an `account`, and `port` says which of its servers took this one.
    """

    def __init__(
        self,
        current_session: Callable[[], Session],
        now: float,
        settings: SoupSettings,
        counters: SoupCounters | None = None,
        account: Account | None = None,
        port: str = "",
    ) -> None:
        self.counters = counters or SoupCounters()
        self.next_seq = 0
        self._current_session = current_session
        self._session = current_session()
        self._settings = settings
        self._text = self._session.feed.text
        self._state = _State.AWAITING_LOGIN
        self._account = account or Account(settings.logins)
        self._login = Login(port, self._evict)
        self._login_payload = b""
        self._answer_login_at = now
        self._spin: list[bytes] = []
        self._unparsed = b""
        self._answer = b""
        self._deflate = zlib.compressobj(1) if settings.compressed else None
        self._heard_at = now
        self._sent_at = now

    @property
    def closed(self) -> bool:
        return self._state is _State.CLOSING and not self._answer

    @property
    def deadline(self) -> float:
        client_timeout_at = self._heard_at + self._settings.client_timeout
        if self._state is _State.AWAITING_LOGIN:
            return client_timeout_at
        if self._state is _State.CHECKING_LOGIN:
            return min(client_timeout_at, self._answer_login_at)
        return min(client_timeout_at, self._sent_at + self._settings.heartbeat)

    @property
    def _is_logged_in(self) -> bool:
        return self._state in (_State.STREAMING, _State.REPLAYED)

    def receive(self, data: bytes, now: float) -> None:
        self._heard_at = now
        self._unparsed += data
        while self._state is not _State.CLOSING and (packet := self._next_packet()) is not None:
            self._handle(packet[:1], packet[1:], now)
        if self._state is _State.CLOSING:
            self._unparsed = b""
        elif len(self._unparsed) > _LONGEST_PACKET:
            self._violation()

    def hang_up(self, now: float) -> None:
        self._state = _State.CLOSING
        self._account.leave(self._login, now)

    def pull(self, now: float, limit: int = SLICE_BYTES) -> bytes:
        """The next bytes to send: whole packets, stopping at the first that reaches `limit` before compression.

        With a limit of zero, for a socket that has no room, it only checks that the client is still heard from.
        """
        if self._state is not _State.CLOSING and now >= self._heard_at + self._settings.client_timeout:
            self.counters.timeouts += 1
            self._state = _State.CLOSING
            self._answer = b""
        if self._state is _State.CLOSING:
            self.hang_up(now)
        self._answer_login_if_due(now)
        if not limit:
            return b""
        out = bytearray(self._answer)
        self._answer = b""
        self._add_messages(out, limit)
        if len(out) < limit:
            out += self._end_of_replay()
            out += self._end_of_session()
        if not out and self._is_logged_in and now >= self._sent_at + self._settings.heartbeat:
            out += self._packet(b"H")
        if not out:
            return b""
        self._sent_at = now
        if self._deflate:
            return self._deflate.compress(out) + self._deflate.flush(zlib.Z_SYNC_FLUSH)
        return bytes(out)

    def _add_messages(self, out: bytearray, limit: int) -> None:
        while self._state is _State.STREAMING and len(out) < limit:
            messages = self._next_messages()
            if not messages:
                return
            if self._settings.unsequenced:
                out += self._packet(b"U", b"unsequenced")
            for message in messages:
                out += self._packet(b"S", message)
                self.next_seq += 1
                if len(out) >= limit:
                    return

    def _packet(self, kind: bytes, payload: bytes = b"") -> bytes:
        if self._text:
            return kind + payload + b"\n"
        return (len(payload) + 1).to_bytes(2) + kind + payload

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
            packet = data[2:end]
            rest = data[end:]
        self._unparsed = rest
        return packet

    def _handle(self, kind: bytes, payload: bytes, now: float) -> None:
        awaiting_login = self._state is _State.AWAITING_LOGIN
        is_ignored = kind == b"+" or (kind == b"U" and not awaiting_login)  # debug text, or unsequenced data
        if kind == b"L" and awaiting_login:
            self._state = _State.CHECKING_LOGIN
            self._login_payload = payload
            self._answer_login_at = now + self._account.rules.delay_seconds
            self._answer_login_if_due(now)
        elif kind == b"O":
            self.counters.logouts += 1
            self.hang_up(now)
        elif kind == b"R":
            self.counters.heartbeats += 1
        elif not is_ignored:
            self._violation()

    def _violation(self) -> None:
        self.counters.violations += 1
        self._state = _State.CLOSING

    def _evict(self) -> None:
        self.counters.evictions += 1
        self._state = _State.CLOSING

    def _answer_login_if_due(self, now: float) -> None:
        if self._state is not _State.CHECKING_LOGIN or now < self._answer_login_at:
            return
        payload = self._login_payload
        settings = self._settings
        digits = 10 if self._text else 20
        credentials = payload[:16]
        wanted_name = payload[16:26]
        wanted_seq = payload[26:].strip(b" ") or b"0"
        if len(payload) != 26 + digits or not wanted_seq.isdigit():
            self._violation()
            return
        self._session = session = self._current_session()
        name = (f"GL{session.name[-8:]}" if settings.glimpse else session.name).encode()
        is_over = session.ended and not (settings.glimpse or settings.join_ended)
        wants_another = wanted_name.strip(b" ") and _unpadded(wanted_name) != _unpadded(name)
        if credentials != f"{settings.username:<6}{settings.password:<10}".encode():
            self._reject(NOT_AUTHORISED)
        elif is_over or wants_another:
            self._reject(NOT_AVAILABLE)
        elif refusal := self._account.admit(self._login, now):
            self._reject(refusal)
        else:
            self.counters.logins += 1
            self._state = _State.STREAMING
            self._start_at(int(wanted_seq))
            self._answer = self._packet(b"A", _padded(name, settings.padding) + b"%*d" % (digits, self.next_seq))

    def _reject(self, reason: bytes) -> None:
        self.counters.rejections += 1
        self._state = _State.CLOSING
        self._answer = self._packet(b"J", reason)

    def _start_at(self, wanted: int) -> None:
        """A client that wants number 0 starts with the last message so far."""
        if self._settings.glimpse:
            self._spin = self._take_spin()
            first = 1
            upcoming = len(self._spin) + 1
        else:
            first = self._session.first
            upcoming = self._session.seq + 1
        self.next_seq = max(first, wanted or upcoming - 1)
        if not self._text:  # Only SoupTCP lets a client wait for a later number.
            self.next_seq = min(self.next_seq, upcoming)

    def _take_spin(self) -> list[bytes]:
        spin = self._session.spin(self._settings.layout)
        if letter := self._settings.snapshot_end:
            return [*spin[:-1], letter.encode() + spin[-1][1:]]
        return spin

    def _next_messages(self) -> list[bytes]:
        if self._settings.glimpse:
            start = self.next_seq - 1
            return self._spin[start : start + _BATCH]
        if self.next_seq < self._session.first:  # The client is so slow that its next message is no longer kept.
            self._state = _State.CLOSING
        return self._session.read(self.next_seq, _BATCH)

    def _end_of_replay(self) -> bytes:
        """For a client that has caught up. A server that never goes live stops here."""
        settings = self._settings
        never_goes_live = settings.glimpse or settings.replay_only or self._session.feed.replay_only
        if self._state is not _State.STREAMING or not never_goes_live:
            return b""
        self._state = _State.CLOSING if settings.close_after_marker else _State.REPLAYED
        self._spin = []
        if settings.glimpse:  # A spin has its own marker.
            return b""
        return self._packet(b"S", marker("M", self.next_seq))

    def _end_of_session(self) -> bytes:
        """For a client that has caught up. SoupTCP ends a session with an empty message."""
        if not self._is_logged_in or not self._session.ended or self._settings.glimpse:
            return b""
        self._state = _State.CLOSING
        return self._packet(b"S" if self._text else b"Z")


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
