"""What a capture holds, one slice of time after another: its UDP flows, and the Soup that its TCP carries."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ittod.disk.input import InputFile
from ittod.disk.stream import FileError
from ittod.files.capture.network.dissect import Burst, Datagrams
from ittod.files.capture.network.timeline import OnFault
from ittod.files.capture.passed_over import PassedOver
from ittod.files.capture.soup.connections import SPOOL_MEMORY, CapturedSnapshot, Delivery, Flow, SoupConnection
from ittod.files.capture.soup.stream import Framing, bare_soup
from ittod.files.capture.soup.tcp_connections import Connections
from ittod.transport.framing import Packet

_SLICE_BYTES = 1 << 20  # of Soup in one slice
_EMPTY_SLICE_BYTES = 400
_SOUP_PACKET_OVERHEAD = 300


@dataclass(slots=True)
class TimeSlice:
    """All that was captured in one span of time. Each channel takes its own packets out of it."""

    start: int  # the time of its first frame
    end: int
    size: int = _EMPTY_SLICE_BYTES  # about how many bytes of memory it keeps in use
    datagrams: dict[bytes, Datagrams] = field(default_factory=dict)  # by destination
    snapped: list[tuple[bytes, bytes]] = field(default_factory=list)  # each cut datagram's destination and start
    soup: list[tuple[Flow, Packet]] = field(default_factory=list)
    snapshots: list[CapturedSnapshot] = field(default_factory=list)
    broken: list[tuple[Flow, str]] = field(default_factory=list)  # connections that could not be read to the end
    loading: bool = False  # A snapshot, or the day from its start, is on its way.


def _slices_of(first: TimeSlice, deliveries: Iterator[Delivery]) -> Iterator[TimeSlice]:
    """A connection that has waited can deliver gigabytes at once, so they are spread over several slices."""
    time_slice = first
    soup_bytes = 0
    for delivery in deliveries:
        if isinstance(delivery, CapturedSnapshot):
            time_slice.snapshots.append(delivery)
            size = min(delivery.runs.size, SPOOL_MEMORY)
        else:
            time_slice.soup.append(delivery)
            size = len(delivery[1].body) + _SOUP_PACKET_OVERHEAD
        time_slice.size += size
        soup_bytes += size
        if soup_bytes > _SLICE_BYTES:
            time_slice.loading = True
            yield time_slice
            time_slice = TimeSlice(first.end, first.end)
            soup_bytes = 0
    yield time_slice


def captured_slices(bursts: Iterator[Burst], passed_over: PassedOver) -> Iterator[TimeSlice]:
    connections = Connections(passed_over)
    time = 0

    def completed(slices: Iterator[TimeSlice]) -> Iterator[TimeSlice]:
        for time_slice in slices:
            time_slice.loading = time_slice.loading or connections.loading(time_slice.end)
            time_slice.broken = connections.broken
            connections.broken = []
            yield time_slice

    for burst in bursts:
        time = burst.end
        size = _EMPTY_SLICE_BYTES + (burst.size if burst.flows else 0)
        time_slice = TimeSlice(burst.start, burst.end, size, burst.flows, burst.snapped)
        yield from completed(_slices_of(time_slice, connections.read(burst)))
    yield from completed(_slices_of(TimeSlice(time, time), connections.finish()))


def bare_soup_slices(sources: list[InputFile], on_fault: OnFault) -> Iterator[TimeSlice]:
    """For files that each hold the bytes of a connection and nothing else."""
    for number, source in enumerate(sources):
        yield from _slices_of(TimeSlice(0, 0), _bare_soup_deliveries(source, number, on_fault))


def _bare_soup_deliveries(source: InputFile, number: int, on_fault: OnFault) -> Iterator[Delivery]:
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
