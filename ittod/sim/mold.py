"""The exchange's side of MoldUDP64 and of MoldUDP, without I/O."""

from collections.abc import Sequence
from random import Random
from struct import Struct

from ittod.sim.session import Session

PACKET_BYTES = 1400
PACKETS_PER_PULL = 256

# These are keyed by `Feed.text`. A text feed uses MoldUDP, which is little-endian, and any other uses MoldUDP64.
_HEADER = {False: Struct(">10sQH"), True: Struct("<10sIH")}
_LENGTH = {False: Struct(">H"), True: Struct("<H")}
_END_OF_SESSION = 0xFFFF  # in place of the count
MOST_HEADER_BYTES = _HEADER[False].size


def _name(session: Session) -> bytes:
    return session.name.ljust(10).encode()


def mold_packet(session: Session, seq: int, messages: Sequence[bytes] = ()) -> bytes:
    """A packet whose first message is number `seq`. Without messages it is a heartbeat."""
    text = session.feed.text
    length = _LENGTH[text].pack
    blocks = b"".join(length(len(message)) + message for message in messages)
    return _HEADER[text].pack(_name(session), seq, len(messages)) + blocks


def end_packet(session: Session) -> bytes:
    if session.feed.text:
        return mold_packet(session, session.seq + 1, [b""])
    return _HEADER[False].pack(_name(session), session.seq + 1, _END_OF_SESSION)


def _messages_that_fit(session: Session, seq: int, count: int, packet_bytes: int) -> list[bytes]:
    """As many of the `count` messages from number `seq` as fit in a packet. One that fits no packet goes alone."""
    room = packet_bytes - _HEADER[session.feed.text].size
    messages = session.read(seq, min(count, packet_bytes // 2))
    for index, message in enumerate(messages):
        room -= 2 + len(message)
        if room < 0:
            return messages[: max(index, 1)]
    return messages


def answer_request(session: Session, request: bytes, packet_bytes: int = PACKET_BYTES) -> bytes | None:
    """The request server: one packet, or None unless the request names a message of this session."""
    header = _HEADER[session.feed.text]
    if len(request) != header.size:
        return None
    name, seq, count = header.unpack(request)
    if name != _name(session):
        return None
    messages = _messages_that_fit(session, seq, count, packet_bytes)
    return mold_packet(session, seq, messages) if messages else None


class MoldLine:
    """One line's packets, from the session's next message on. Lines with different seeds pack differently."""

    def __init__(self, session: Session, seed: int | str, *, most_messages: int = 24, heartbeat: float = 1.0) -> None:
        self.next_seq = session.seq + 1
        self.deadline = float("-inf")  # when a heartbeat, or the end of the session again, is due
        self._session = session
        self._rng = Random(seed)
        self._most_messages = most_messages
        self._heartbeat = heartbeat
        self._end_announced = False

    def skip(self) -> None:
        """Loses what has been published and not yet pulled."""
        self.next_seq = self._session.seq + 1

    def pull(self, now: float, limit: int = PACKETS_PER_PULL) -> list[bytes]:
        """Up to `limit` packets that are due: new messages, a heartbeat, or the end of the session."""
        session = self._session
        packets: list[bytes] = []
        self.next_seq = max(self.next_seq, session.first)
        while self.next_seq <= session.seq and len(packets) < limit:
            count = 1 + int(self._rng.random() * self._most_messages)
            messages = _messages_that_fit(session, self.next_seq, count, PACKET_BYTES)
            packets.append(mold_packet(session, self.next_seq, messages))
            self.next_seq += len(messages)
        if len(packets) < limit:
            idle = not packets and now >= self.deadline
            if session.ended and (idle or not self._end_announced):
                self._end_announced = True
                packets.append(end_packet(session))
            elif idle:
                packets.append(mold_packet(session, self.next_seq))
        if packets:
            self.deadline = now + self._heartbeat
        return packets
