"""What a capture holds, moment by moment: its UDP flows, and the Soup that its TCP turns out to carry."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

from ittod.files.dissect import Burst, Datagrams
from ittod.files.passed_over import PassedOver, address_name
from ittod.files.soup_connections import Delivery, Flow, Snapshot, SoupConnection
from ittod.files.soup_stream import Framing, bare_soup, opening_login, sequenced_packets
from ittod.files.sources import Source
from ittod.files.stream import FileError
from ittod.files.tcp import FIN, RST, SYN, Reassembly
from ittod.files.timeline import OnFault
from ittod.transport.framing import Packet

_MOST_DIRECTIONS = 1024  # of TCP connections; past this, the one that has been idle longest is forgotten
_SNIFFED_BYTES = 64 << 10  # Within this much, or this many segments, a direction shows whether it is Soup.
_SNIFFED_SEGMENTS = 64
_HELD_BYTES = 64 << 20  # behind holes, in all connections; past this, a hole is taken to be for good
_MOMENT_BYTES = 1 << 20
_LOADING_SILENCE = 5 * 10**9  # nanoseconds, after which a connection no longer counts as loading a snapshot


@dataclass(slots=True)
class Moment:
    start: int  # the time of its first frame
    end: int
    size: int = 400  # about how many bytes of memory it keeps in use
    datagrams: dict[bytes, Datagrams] = field(default_factory=dict)  # by destination
    snapped: list[tuple[bytes, bytes]] = field(default_factory=list)
    soup: list[tuple[Flow, Packet]] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)
    broken: list[tuple[Flow, str]] = field(default_factory=list)  # connections that could not be read to the end
    loading: bool = False  # A snapshot, or the day from its start, is on its way.


class _Direction:
    """What one end of a TCP connection sent."""

    def __init__(self, origin: int, from_start: bool) -> None:
        self.bytes: Reassembly | None = Reassembly(origin)  # None once there is nothing more to read
        self.origin = origin
        self.from_start = from_start
        self.soup: SoupConnection | None = None
        self.is_client = False  # of a Soup server
        self.segments = 0  # that held data and were not used

    def began_near(self, origin: int) -> bool:
        """Whether a handshake is this connection's own, captured twice or after its first data."""
        return (self.origin - origin) % (1 << 32) <= (0 if self.from_start else _SNIFFED_BYTES)

    def sniff(self, last_chance: bool) -> Framing | None:
        """Without the handshake, the earliest segment so far may not be the first, so only a login is believed."""
        assert self.bytes
        if self.from_start and not self.bytes.holds_start and not last_chance:
            return None
        data = self.bytes.earliest()
        if data[2:3] == b"L" or data[:1] == b"L":
            self.is_client = opening_login(data) is not None
            if self.is_client:
                return None
        return opening_login(data) or (sequenced_packets(data, search=True) if last_chance else None)


class _Connections:
    def __init__(self, passed_over: PassedOver) -> None:
        self.broken: list[tuple[Flow, str]] = []
        self._passed_over = passed_over
        self._directions: dict[tuple[bytes, bytes], _Direction] = {}  # the one idle longest first
        self._reading: dict[tuple[bytes, bytes], _Direction] = {}  # those that are Soup servers' and still open
        self._numbers = count(1)

    def loading(self, now: int) -> bool:
        connections = (direction.soup for direction in self._reading.values() if direction.soup)
        return any(soup.undecided and now - soup.heard_at <= _LOADING_SILENCE for soup in connections)

    def read(self, burst: Burst) -> Iterator[Delivery]:
        for source, destination, seq, flags, payload, uncaptured, time in burst.segments:
            ends = source, destination
            if flags & RST:
                yield from self._close(ends)
                yield from self._close((destination, source))
            elif payload or uncaptured or flags & (SYN | FIN):
                yield from self._make_room(ends, seq, flags)
                direction = self._directions[ends]
                if direction.bytes:
                    direction.bytes.add(seq, flags, payload, uncaptured, time)
                if not direction.soup and (payload or uncaptured):
                    direction.segments += 1
                    self._sniff(ends, last_chance=False)
        for ends in list(self._reading):
            yield from self._advance(ends)
        held = {ends: direction.bytes.held_bytes for ends, direction in self._reading.items() if direction.bytes}
        if sum(held.values()) > _HELD_BYTES:
            yield from self._close(max(held, key=held.__getitem__))

    def finish(self) -> Iterator[Delivery]:
        for ends in list(self._directions):
            yield from self._close(ends)
        for ends in list(self._directions):
            self._forget(ends)

    def _make_room(self, ends: tuple[bytes, bytes], seq: int, flags: int) -> Iterator[Delivery]:
        """Sees that `ends` has a direction, and that it counts as the one heard last."""
        origin = (seq + 1) % (1 << 32) if flags & SYN else seq
        known = self._directions.get(ends)
        if known and (not flags & SYN or known.began_near(origin)):
            self._directions[ends] = self._directions.pop(ends)
            return
        if known or len(self._directions) == _MOST_DIRECTIONS:
            old = ends if known else next((each for each in self._directions if each not in self._reading), None)
            old = old or next(iter(self._directions))
            yield from self._close(old)
            self._forget(old)
        self._directions[ends] = _Direction(origin, from_start=bool(flags & SYN))

    def _sniff(self, ends: tuple[bytes, bytes], last_chance: bool) -> None:
        direction = self._directions[ends]
        if direction.bytes is None:
            return
        last_chance |= direction.segments >= _SNIFFED_SEGMENTS or direction.bytes.held_bytes >= _SNIFFED_BYTES
        if framing := direction.sniff(last_chance):
            direction.bytes.start_within_earliest(framing.offset)
            direction.soup = SoupConnection(ends[0], next(self._numbers), framing)
            self._reading[ends] = direction
        elif last_chance or direction.is_client:
            direction.bytes = None

    def _advance(self, ends: tuple[bytes, bytes], closing: bool = False) -> Iterator[Delivery]:
        direction = self._reading[ends]
        assert direction.bytes and direction.soup
        problem = None
        try:
            yield from direction.soup.read(direction.bytes.take())
        except FileError as error:
            problem = f"{error}, and the rest of that connection was left out"
        if not (problem or closing or direction.bytes.closed):
            return
        if not problem and direction.bytes.unread:
            place = f"after message {direction.soup.stream.next_seq - 1}"
            problem = f"TCP data is missing {place}, so {direction.bytes.unread} bytes from there on were left out"
        if problem:
            flow = direction.soup.flow
            self.broken.append((flow._replace(kind="unfinished") if direction.soup.undecided else flow, problem))
        yield from direction.soup.finish()
        direction.bytes = None
        del self._reading[ends]

    def _close(self, ends: tuple[bytes, bytes]) -> Iterator[Delivery]:
        if ends in self._directions and ends not in self._reading:
            self._sniff(ends, last_chance=True)
        if ends in self._reading:
            yield from self._advance(ends, closing=True)

    def _forget(self, ends: tuple[bytes, bytes]) -> None:
        direction = self._directions.pop(ends)
        opposite = self._directions.get((ends[1], ends[0]))
        if direction.soup and opposite:
            opposite.is_client = True
        if not (direction.soup or direction.is_client or (opposite and opposite.soup)):
            server = min(ends, key=lambda address: address[-2:])  # The lower port is likely to be the server's.
            self._passed_over.add(f"TCP with {address_name(server)} that is not read as Soup", direction.segments)


def _moments_of(first: Moment, deliveries: Iterator[Delivery]) -> Iterator[Moment]:
    """A connection that has waited can deliver gigabytes at once, so they are spread over several moments."""
    moment = first
    soup_bytes = 0
    for delivery in deliveries:
        if isinstance(delivery, Snapshot):
            moment.snapshots.append(delivery)
            size = min(delivery.runs.size, 8 * _MOMENT_BYTES)
        else:
            moment.soup.append(delivery)
            size = len(delivery[1].body) + 300
        moment.size += size
        soup_bytes += size
        if soup_bytes > _MOMENT_BYTES:
            moment.loading = True
            yield moment
            moment = Moment(first.end, first.end)
            soup_bytes = 0
    yield moment


def captured_moments(bursts: Iterator[Burst], passed_over: PassedOver) -> Iterator[Moment]:
    connections = _Connections(passed_over)
    time = 0

    def completed(moments: Iterator[Moment]) -> Iterator[Moment]:
        for moment in moments:
            moment.loading = moment.loading or connections.loading(moment.end)
            moment.broken = connections.broken
            connections.broken = []
            yield moment

    for burst in bursts:
        time = burst.end
        moment = Moment(burst.start, burst.end, 400 + burst.size if burst.flows else 400, burst.flows, burst.snapped)
        yield from completed(_moments_of(moment, connections.read(burst)))
    yield from completed(_moments_of(Moment(time, time), connections.finish()))


def bare_soup_moments(sources: list[Source], on_fault: OnFault) -> Iterator[Moment]:
    """For files that each hold the bytes of a connection and nothing else."""
    for number, source in enumerate(sources):
        yield from _moments_of(Moment(0, 0), _bare_soup_deliveries(source, number, on_fault))


def _bare_soup_deliveries(source: Source, number: int, on_fault: OnFault) -> Iterator[Delivery]:
    connection = SoupConnection(b"", number, bare_soup(source.head()) or Framing())
    try:
        for chunk in source.open().rest():
            yield from connection.read([(chunk, 0)])
        if connection.stream.partial:
            raise FileError(f"cut short in the Soup packet at byte {connection.stream.offset}")
    except FileError as error:
        on_fault(source, error)
    finally:
        source.close()
    yield from connection.finish()
