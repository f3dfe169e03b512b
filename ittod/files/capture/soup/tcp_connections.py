"""Follows the TCP connections in a capture, and finds those that carry Soup."""

from collections.abc import Iterator
from itertools import count

from ittod.dates import SECOND
from ittod.disk.stream import FileError
from ittod.files.capture.network.dissect import Burst
from ittod.files.capture.passed_over import PassedOver, address_name
from ittod.files.capture.soup.connections import Delivery, Flow, SoupConnection
from ittod.files.capture.soup.stream import Framing, login_answer, opening_login, sequenced_packets
from ittod.files.capture.soup.tcp import FIN, RST, SYN, Reassembly

_MOST_DIRECTIONS = 1024  # Past this, the one that has been idle longest is forgotten.
_SNIFFED_BYTES = 64 << 10  # Within this much, or this many segments, a direction shows whether it is Soup.
_SNIFFED_SEGMENTS = 64
_HELD_BYTES = 64 << 20  # behind holes, in all connections; past this, a hole is taken to be permanent
_LOADING_SILENCE = 5 * SECOND  # After this, a connection no longer counts as loading a snapshot.
_SOUP_TIMEOUT = 15 * SECOND  # Soup sends heartbeats, and drops a connection that is silent for this long.

_Ends = tuple[bytes, bytes]  # the source and the destination


class _Direction:
    """What one end of a TCP connection sent."""

    def __init__(self, origin: int, has_handshake: bool) -> None:
        self.reassembly = Reassembly(origin)
        self.has_handshake = has_handshake
        self.soup: SoupConnection | None = None
        self.is_client = False  # of a Soup server
        self.is_finished = False  # Nothing more of it will be read.
        self.unused_segments = 0  # that held data, and came before it was known to be Soup
        self.stray_segments = 0  # that held data, and lie outside the Soup that was read
        self.login_answer: bytes | None = None
        self.heard_at = 0

    def is_replaced(self, seq: int, flags: int, answer: bytes | None, time: int) -> bool:
        """Whether a segment opens another connection between the same ports, which may reuse the same numbers."""
        if not (flags & SYN or answer):
            return False
        if time - self.heard_at > _SOUP_TIMEOUT:
            return True
        if answer:
            return self.login_answer not in (None, answer)
        # Its own handshake may have been captured twice, or after its first data.
        distance = (self.reassembly.origin - seq - 1) % (1 << 32)
        return distance > (0 if self.has_handshake else _SNIFFED_BYTES)

    def add(self, seq: int, flags: int, payload: bytes, uncaptured: int, time: int) -> None:
        self.heard_at = time
        if payload and self.soup and self._is_stray(seq, len(payload)):
            self.stray_segments += 1
        elif not self.is_finished:
            self.reassembly.add(seq, flags, payload, uncaptured, time)

    def _is_stray(self, seq: int, size: int) -> bool:
        """Whether it lies before the connection's start or after its end. Data that is sent again does neither."""
        place = self.reassembly.place(seq)
        return place < -_SNIFFED_BYTES or (self.is_finished and place + size > self.reassembly.position)

    def sniff(self, last_chance: bool) -> Framing | None:
        """Without the handshake, the earliest segment so far may not be the first, so only a login is believed."""
        if self.has_handshake and not self.reassembly.holds_start and not last_chance:
            return None
        data = self.reassembly.earliest()
        if data[2:3] == b"L" or data[:1] == b"L":
            self.is_client = opening_login(data) is not None
            if self.is_client:
                return None
        return opening_login(data) or (sequenced_packets(data, search=True) if last_chance else None)

    def finish(self) -> None:
        self.is_finished = True
        self.reassembly.drop_held()


class Connections:
    def __init__(self, passed_over: PassedOver) -> None:
        self.broken: list[tuple[Flow, str]] = []  # connections that could not be read to the end, and why
        self._passed_over = passed_over
        self._directions: dict[_Ends, _Direction] = {}  # the one idle longest first
        self._reading: dict[_Ends, _Direction] = {}  # those that are Soup servers' and still open
        self._numbers = count(1)

    def loading(self, now: int) -> bool:
        """Whether a snapshot, or the day from its start, is on its way."""
        connections = (direction.soup for direction in self._reading.values() if direction.soup)
        return any(soup.undecided and now - soup.heard_at <= _LOADING_SILENCE for soup in connections)

    def read(self, burst: Burst) -> Iterator[Delivery]:
        for source, destination, seq, flags, payload, uncaptured, time in burst.segments:
            if flags & RST:
                yield from self._close((source, destination))
                yield from self._close((destination, source))
            elif payload or uncaptured or flags & (SYN | FIN):
                yield from self._add_segment((source, destination), seq, flags, payload, uncaptured, time)
        for ends in list(self._reading):
            yield from self._advance(ends)
        held = {ends: direction.reassembly.held_bytes for ends, direction in self._reading.items()}
        if sum(held.values()) > _HELD_BYTES:
            yield from self._close(max(held, key=held.__getitem__))

    def finish(self) -> Iterator[Delivery]:
        for ends in list(self._directions):
            yield from self._close(ends)
        for ends in list(self._directions):
            self._forget(ends)

    def _add_segment(
        self, ends: _Ends, seq: int, flags: int, payload: bytes, uncaptured: int, time: int
    ) -> Iterator[Delivery]:
        answer = login_answer(payload)
        direction = self._directions.get(ends)
        if direction is None or direction.is_replaced(seq, flags, answer, time):
            yield from self._make_room(ends)
            has_handshake = bool(flags & SYN)
            direction = _Direction((seq + has_handshake) % (1 << 32), has_handshake)
        self._directions.pop(ends, None)  # It goes to the end, as the one heard last.
        self._directions[ends] = direction
        direction.login_answer = answer or direction.login_answer
        direction.add(seq, flags, payload, uncaptured, time)
        if not direction.soup and (payload or uncaptured):
            direction.unused_segments += 1
            self._sniff(ends, last_chance=False)

    def _make_room(self, ends: _Ends) -> Iterator[Delivery]:
        """Ends the earlier connection between those ends or, if there are too many, the one idle longest."""
        if ends not in self._directions:
            if len(self._directions) < _MOST_DIRECTIONS:
                return
            not_being_read = (each for each in self._directions if each not in self._reading)
            ends = next(not_being_read, next(iter(self._directions)))
        yield from self._close(ends)
        self._forget(ends)

    def _sniff(self, ends: _Ends, last_chance: bool) -> None:
        direction = self._directions[ends]
        if direction.is_finished:
            return
        last_chance |= direction.unused_segments >= _SNIFFED_SEGMENTS
        last_chance |= direction.reassembly.held_bytes >= _SNIFFED_BYTES
        if framing := direction.sniff(last_chance):
            direction.reassembly.start_within_earliest(framing.offset)
            direction.soup = SoupConnection(ends[0], next(self._numbers), framing)
            self._reading[ends] = direction
        elif last_chance or direction.is_client:
            direction.finish()

    def _advance(self, ends: _Ends, closing: bool = False) -> Iterator[Delivery]:
        direction = self._reading[ends]
        reassembly = direction.reassembly
        soup = direction.soup
        assert soup
        problem = None
        try:
            yield from soup.read(reassembly.take())
        except FileError as error:
            problem = f"{error}, and the rest of that connection was left out"
        if not (problem or closing or reassembly.closed):
            return
        if not problem and reassembly.unread:
            place = f"after message {soup.stream.next_seq - 1}"
            problem = f"TCP data is missing {place}, so {reassembly.unread} bytes from there on were left out"
        if problem:
            flow = soup.unfinished_flow if soup.undecided else soup.flow
            self.broken.append((flow, f"in the {flow.describe()}, {problem}"))
        yield from soup.finish()
        direction.finish()
        del self._reading[ends]

    def _close(self, ends: _Ends) -> Iterator[Delivery]:
        if ends in self._directions and ends not in self._reading:
            self._sniff(ends, last_chance=True)
        if ends in self._reading:
            yield from self._advance(ends, closing=True)

    def _forget(self, ends: _Ends) -> None:
        """Counts the segments that were not used."""
        source, destination = ends
        direction = self._directions.pop(ends)
        opposite = self._directions.get((destination, source))
        if direction.soup:
            what = f"TCP from {address_name(source)} outside the part of its connection that was read"
            self._passed_over.add(what, direction.stray_segments)
            if opposite:
                opposite.is_client = True
        elif not (direction.is_client or (opposite and opposite.soup)):
            server = min(ends, key=lambda address: address[-2:])  # The lower port is likely to be the server's.
            what = f"TCP with {address_name(server)} that is not read as Soup"
            self._passed_over.add(what, direction.unused_segments)
