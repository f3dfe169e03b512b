"""The exchange's side of Mold and Soup, without I/O. It is written from the protocols, apart from `ittod.sim`."""

import struct
import zlib
from dataclasses import dataclass
from math import inf
from time import monotonic

HEARTBEAT = 1.0  # seconds
CREDENTIALS = b"SIMUSRsimulated "

# By whether the feed is text, which means MoldUDP and SoupTCP.
_MOLD_HEADER = {False: struct.Struct(">10sQH"), True: struct.Struct("<10sIH")}
_MOLD_LENGTH = {False: struct.Struct(">H").pack, True: struct.Struct("<H").pack}


class Source:
    """What is behind one address: whose day it serves, and how well."""

    def __init__(self, kind, index, session=None, now=monotonic):
        self.kind = kind  # line, requests, soup or glimpse
        self.index = index
        self.now = now
        self.session = session
        self.stuck_at = None  # the last message that it will ever have
        self.delay = 0  # seconds by which a line or an answer is late, or between a Soup server's writes
        self.lag = 0  # seconds by which a server has each message later than the exchange
        self.refusal = None  # "connection", or the code with which logins are rejected

    def __repr__(self):
        return f"{self.kind}-{self.index}"

    @property
    def seq(self):
        if self.stuck_at is not None:
            return self.stuck_at
        return self.session.seq_at(self.now() - self.lag) if self.lag else self.session.seq

    @property
    def ended(self):
        return self.stuck_at is None and self.session.ended_at <= self.now() - self.lag

    def read(self, first, most):
        return self.session.read(first, min(first + most, self.seq + 1))


def mold_packet(session, seq, messages=()):
    """Without messages it is a heartbeat."""
    text = session.feed.text
    length = _MOLD_LENGTH[text]
    header = _MOLD_HEADER[text].pack(session.name.ljust(10).encode(), seq, len(messages))
    return header + b"".join([length(len(message)) + message for message in messages])


def end_packet(session):
    if session.feed.text:
        return mold_packet(session, session.seq + 1, [b""])
    return _MOLD_HEADER[False].pack(session.name.ljust(10).encode(), session.seq + 1, 0xFFFF)


def answer_request(source, request, packet_bytes=1400):
    """One packet with as many of the messages as fit, or None if the server has none of them."""
    session = source.session
    name, first, wanted = _MOLD_HEADER[session.feed.text].unpack(request)
    if name != session.name.ljust(10).encode() or not first:
        return None
    messages = source.read(first, wanted)
    room = packet_bytes - len(request)
    for index, message in enumerate(messages):
        room -= 2 + len(message)
        if room < 0:
            messages = messages[: index or 1]
            break
    return mold_packet(session, first, messages) if messages else None


@dataclass
class Habits:
    """The ways in which real Soup servers differ from one another."""

    compressed: bool = False
    marks_replay: bool = False  # A replay ends with "M" even on a feed whose Soup could go on live.
    closes_after_marker: bool = False
    accepts_ahead: bool = False  # A number that it has not reached is accepted, and only heartbeats follow.
    serves_ended: bool = False
    padding: str = ">"  # of the session's name, as a format says it: ">", "<" or "0>"
    unsequenced: bool = False  # A "U" packet, which takes no number, goes before each write.
    heartbeat: float = HEARTBEAT
    login_at_zero: str = "last"  # It starts with the "last" message, as the specification says, or with the "next".
    starts_at_one: bool = False  # Every login starts with message 1, whatever was asked for.
    login_seconds: float = 0
    prepare_seconds: float = 0  # for which GLIMPSE sends heartbeats before its snapshot
    one_login: str | None = None  # for each "port" or for the whole "account", where a second may also "evict"
    rest_seconds: float = 0  # after a logout, for which that login still counts
    busy_answer: bytes = b"A"  # the code with which a second login is refused, or none to close the connection


class Gate:
    """The logins of one exchange, and its rule about a second one."""

    def __init__(self, habits):
        self._habits = habits
        self._latest = {}

    def admits(self, server, source):
        rule = self._habits.one_login
        key = source if rule == "port" else source.kind
        first = self._latest.get(key)
        if rule and first and source.now() < first.left_at + self._habits.rest_seconds:
            if rule != "evict":
                return False
            first.closed = True
        self._latest[key] = server
        return True


class SoupServer:
    """One connection to a Soup or GLIMPSE server. Give it `receive`, and send what `pull` returns until `closed`."""

    def __init__(self, source, habits, gate, on_login, floor=1, snapshot=None):
        """The server has lost the messages before `floor`. A `snapshot` is served in place of the present one."""
        self.session = source.session
        self.asked = None  # the number in the login
        self.accepted = False
        self.closed = False
        self.next_seq = 0
        self.left_at = inf  # when the connection ended
        self.due_at = inf  # when the login will be answered, or the snapshot begin
        self.heartbeat_at = inf
        self._source = source
        self._habits = habits
        self._gate = gate
        self._on_login = on_login
        self._login = None
        self.floor = floor
        self._snapshot = snapshot
        self._glimpse = source.kind == "glimpse"
        self._text = self.session.feed.text
        self._replayed = False
        self._input = b""
        self._answer = b""
        self._deflate = zlib.compressobj(1, memLevel=1) if habits.compressed and not self._glimpse else None

    def receive(self, data):
        self._input += data
        while (packet := self._next_packet()) is not None:
            if packet[:1] == b"L":
                assert self.asked is None, "a second login on one connection"
                self._login = packet[1:]
                self.asked = int(self._login[26:])
                self.due_at = self._source.now() + self._habits.login_seconds
            else:
                assert packet in (b"R", b"O"), f"no client should send {packet}"
                self.closed |= packet == b"O"

    def pull(self, now, most=40):
        """The next whole packets, with `most` messages at most."""
        if self._login and now >= self.due_at and not self.closed:
            login, self._login = self._login, None
            self.due_at = now + (self._habits.prepare_seconds if self._glimpse else 0)
            self._answer_login(login)
        out, self._answer = self._answer, b""
        if self.accepted and not self.closed:
            if now >= self.due_at:
                out += self._stream(most)
            if not out and now >= self.heartbeat_at:
                out = self._packet(b"H")
        if not out:
            return b""
        self.heartbeat_at = now + self._habits.heartbeat
        return self._deflate.compress(out) + self._deflate.flush(zlib.Z_SYNC_FLUSH) if self._deflate else out

    def hang_up(self):
        self.left_at = min(self.left_at, self._source.now())

    def _packet(self, body):
        return body + b"\n" if self._text else len(body).to_bytes(2) + body

    def _next_packet(self):
        data = self._input
        if self._text:
            packet, newline, rest = data.partition(b"\n")
            whole = bool(newline)
        else:
            end = 2 + int.from_bytes(data[:2])
            packet, rest = data[2:end], data[end:]
            whole = len(data) >= end
        if not whole:
            return None
        self._input = rest
        return packet

    def _answer_login(self, login):
        source, habits = self._source, self._habits
        digits = 10 if self._text else 20
        assert len(login) == 26 + digits, f"a login of the wrong length: {login}"
        name = format("GLIMPSE" if self._glimpse else self.session.name, f"{habits.padding}10").encode()
        over = source.ended and not (self._glimpse or habits.serves_ended)
        if login[:16] != CREDENTIALS:
            self._reject(b"A")
        elif source.refusal in (b"A", b"S"):
            self._reject(source.refusal)
        elif over or login[16:26] not in (b" " * 10, name):
            self._reject(b"S")
        elif not self._gate.admits(self, source):
            self._reject(habits.busy_answer)
        else:
            self._accept(name, digits)
            self._on_login()

    def _reject(self, code):
        self.closed = True
        self._answer = self._packet(b"J" + code) if code else b""

    def _accept(self, name, digits):
        self.accepted = True
        habits = self._habits
        last = self._source.seq
        if self._glimpse:
            self._snapshot = self._snapshot or self.session.truth.snapshot(last)
            self.next_seq = min(self.asked or len(self._snapshot), len(self._snapshot))
        elif habits.starts_at_one:
            self.next_seq = 1
        else:
            newest = max(last, 1) if habits.login_at_zero == "last" else last + 1
            self.next_seq = max(self.asked or newest, min(self.floor, last))
            if not (self._text or habits.accepts_ahead):
                self.next_seq = min(self.next_seq, last + 1)
        self._answer = self._packet(b"A%b%*d" % (name, digits, self.next_seq))

    def _stream(self, most):
        source, out = self._source, b""
        if not self._replayed:
            if self._glimpse:
                messages = self._snapshot[self.next_seq - 1 : self.next_seq - 1 + most]
            else:
                messages = source.read(self.next_seq, most)
            self.next_seq += len(messages)
            out = b"".join([self._packet(b"S" + message) for message in messages])
            if messages and self._habits.unsequenced:
                out = self._packet(b"Unot a message") + out
            if len(messages) == most:
                return out
            out += self._end_replay()
        if source.ended and not self._glimpse and not self.closed:
            self.closed = True
            out += self._packet(b"S" if self._text else b"Z")
        return out

    def _end_replay(self):
        marks = self.session.feed.replay_only or self._habits.marks_replay
        if self._glimpse or (marks and self.next_seq <= self._source.seq + 1):
            self._replayed = True
            self.closed = self._habits.closes_after_marker
            return b"" if self._glimpse else self._packet(b"SM%20d" % self.next_seq)
        return b""
