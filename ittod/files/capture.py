"""Runs a capture's Mold packets through the live arbiter, on the capture's own clock."""

from collections.abc import Iterator
from itertools import chain
from math import inf
from typing import Protocol

from ittod.entries import Entry, Gap, Session
from ittod.files.flows import CapturedChannel, choose, find_channels, looks_like_mold, mold_packet
from ittod.files.pcap import Datagram, address, datagrams
from ittod.files.stream import FileError, Stream
from ittod.transport.arbiter import Arbiter
from ittod.transport.lines import session_name

_SAMPLE_BYTES = 16 << 20  # The channels are listed from this much of the capture's Mold.
_HELD_BYTES = 256 << 20  # Past this a gap is given up at once.
_PATIENCE = 3.0  # seconds for another line, or a request server's answer, to fill a gap
_MOST_LATE_FLOWS = 1024


class Remarks(Protocol):
    def warn(self, text: str) -> None: ...

    def fail(self, text: str) -> None:
        """Reading goes on, but the input is incomplete."""


def captured(stream: Stream, wanted: str | None, remarks: Remarks) -> Iterator[Entry]:
    faults: list[FileError] = []
    snapped = 0

    def candidates() -> Iterator[Datagram]:
        nonlocal snapped
        try:
            for datagram in datagrams(stream):
                if datagram.whole and looks_like_mold(datagram.payload):
                    yield datagram
                elif not datagram.whole and looks_like_mold(datagram.payload.ljust(16)):
                    snapped += 1
        except FileError as fault:
            faults.append(fault)

    rest, sample, size = candidates(), [], 0
    while size < _SAMPLE_BYTES and (datagram := next(rest, None)):
        sample.append(datagram)
        size += len(datagram.payload) + 200
    channels = find_channels(sample)
    if channels:
        others = {destination for channel in channels for destination in channel.destinations}
        yield from _Merger(choose(channels, wanted), others, remarks).merge(chain(sample, rest))
    if snapped:
        advice = "capture again with a larger one (tcpdump -s 0)"
        faults.append(FileError(f"the capture's snap length cut {snapped} Mold packets short; {advice}"))
    if faults:
        raise FileError("; ".join(map(str, faults)))
    if not channels:
        raise FileError("the capture holds no Mold messages")


class _Merger:
    def __init__(self, channel: CapturedChannel, listed: set[bytes], remarks: Remarks) -> None:
        self._arbiter = Arbiter(len(channel.destinations), channel.little, _PATIENCE, 2 * _HELD_BYTES)
        self._lines = {destination: index for index, destination in enumerate(channel.destinations)}
        self._channel = channel
        self._listed = listed
        self._late: set[bytes] = set()
        self._remarks = remarks
        self._stuck: tuple[int, float] = 0, inf
        self._started = False

    def merge(self, packets: Iterator[Datagram]) -> Iterator[Entry]:
        arbiter, now = self._arbiter, -inf
        for datagram in packets:
            now = max(now, datagram.time)
            if datagram.destination in self._lines:
                yield from arbiter.receive(self._lines[datagram.destination], [datagram.payload], now)
            elif datagram.destination not in self._listed:
                self._use_late_flow(datagram)
            self._started |= arbiter.next_seq > 1
            if arbiter.contested or arbiter.next_seq < arbiter.horizon or now - arbiter.current_at > _PATIENCE:
                yield from self._review(now)
        yield from self._release(inf)
        if strays := arbiter.unbelieved:
            self._remarks.warn(f"{strays} packets of another session, or numbered far from the rest, were left out")
        if malformed := sum(line.malformed for line in arbiter.lines):
            self._remarks.warn(f"{malformed} malformed Mold packets were left out")

    def _use_late_flow(self, datagram: Datagram) -> None:
        """It may be a request server's answers, but cannot be told from another channel; so it only fills gaps."""
        packet = mold_packet(datagram, self._channel.little)
        if packet is None or not packet.body:
            return
        self._arbiter.fill(packet)
        if datagram.destination not in self._late and len(self._late) < _MOST_LATE_FLOWS:
            self._late.add(datagram.destination)
            use = "used only to fill gaps" if packet.session == self._arbiter.session else "left out"
            self._remarks.warn(f"Mold to {address(datagram.destination)} starts late in the capture, and is {use}")

    def _review(self, now: float) -> Iterator[Entry]:
        arbiter = self._arbiter
        first, end = arbiter.next_seq, arbiter.horizon
        if arbiter.review(now) and arbiter.session is not None:
            if first < end and self._started:
                self._remarks.fail(f"gap: a new session began while messages {first} to {end - 1} were awaited")
            self._started = False
            yield Session(session_name(arbiter.session))
        yield from self._release(now)

    def _release(self, now: float) -> Iterator[Entry]:
        arbiter = self._arbiter
        while True:
            yield from arbiter.take(_HELD_BYTES * 2)
            first = arbiter.next_seq
            if first >= arbiter.horizon:
                return
            end = arbiter.backlog.first_from(first) or arbiter.horizon
            if self._stuck[0] != first:
                self._stuck = first, now
            passed = now - self._stuck[1] >= _PATIENCE and all(arbiter.lines_past(end, now))
            if not (passed or now == inf or arbiter.backlog.size > _HELD_BYTES):
                return
            if first > 1:
                self._remarks.fail(f"gap: messages {first} to {end - 1} are on no line")
            arbiter.next_seq, self._started = end, True
            yield Gap(end)
