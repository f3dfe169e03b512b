"""What a capture holds, moment by moment: its UDP flows, and the Soup that its TCP turns out to carry."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ittod.files.connections import Connections
from ittod.files.dissect import Burst, Datagrams
from ittod.files.passed_over import PassedOver
from ittod.files.soup_connections import Delivery, Flow, Snapshot, SoupConnection
from ittod.files.soup_stream import Framing, bare_soup
from ittod.files.sources import Source
from ittod.files.stream import FileError
from ittod.files.timeline import OnFault
from ittod.transport.framing import Packet

_MOMENT_BYTES = 1 << 20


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
    connections = Connections(passed_over)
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
