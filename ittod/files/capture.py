"""Runs a capture's Mold packets through the live arbiter, on the capture's own clock."""

from collections import deque
from collections.abc import Iterator
from itertools import chain
from math import inf

from ittod.entries import Entry, Gap, Run, Session, Tainted
from ittod.files.flows import (
    SAMPLE_BYTES,
    CapturedChannel,
    choose,
    find_channels,
    looks_like_mold,
    no_choice,
    same_messages,
)
from ittod.files.pcap import Burst, address, bursts
from ittod.files.remarks import Remarks
from ittod.files.stream import FileError, Stream
from ittod.transport.arbiter import Arbiter
from ittod.transport.backlog import Backlog
from ittod.transport.framing import read_mold
from ittod.transport.lines import session_name
from ittod.transport.runs import cut, run_of
from ittod.transport.samples import DISAGREEMENT

_HELD_BYTES = 256 << 20  # Past this a gap is given up at once.
_RECENT_BYTES = 4 << 20  # of messages already passed on, to compare late flows with
_PATIENCE = 3.0  # seconds for another line, or a request server's answer, to fill a gap
_MOST_LATE_FLOWS = 1024  # Later ones are left out.
_MOST_IDLE_BURSTS = 512
_FEWEST_PACKETS = 3  # A session with fewer may be a stray.


def captured(stream: Stream, wanted: str | None, remarks: Remarks) -> Iterator[Entry]:
    faults: list[str] = []

    def readable() -> Iterator[Burst]:
        try:
            yield from bursts(stream)
        except FileError as fault:
            faults.append(str(fault))

    rest, snapped = readable(), 0
    listed: list[CapturedChannel] = []
    while sample := _sample(rest):
        channels = find_channels(sample)
        if listed and choose(channels, wanted):  # Its other lines may begin just past this sample.
            channels = find_channels(sample := sample + _sample(rest))
        if channels and (chosen := choose(channels, wanted)):
            merger = _Merger(chosen, channels, remarks)
            yield from merger.merge(chain(sample, rest))
            snapped = merger.snapped
            break
        if channels and not listed:
            listed = channels
            remarks.warn(f"no channel at its start is {wanted!r}; looking further on")
        snapped += sum(looks_like_mold(start.ljust(10)) for burst in sample for _, start in burst.snapped)
    else:
        if listed and not faults:
            raise no_choice(listed, wanted)
        if not faults and not snapped:
            faults.append(f"the capture ends at byte {stream.offset} and holds no Mold messages")
    if snapped:
        advice = "capture again with a larger one (tcpdump -s 0)"
        faults.append(f"the capture's snap length cut {snapped} packets short; {advice}")
    if faults:
        raise FileError("; ".join(faults))


def _sample(rest: Iterator[Burst]) -> list[Burst]:
    sample, size = [], 0
    while size < SAMPLE_BYTES and (burst := next(rest, None)):
        sample.append(burst)
        payloads = [*chain.from_iterable(burst.flows.values()), *(start for _, start in burst.snapped)]
        size += sum(map(len, payloads)) + 100 * len(payloads) + 400
    return sample


class _Merger:
    def __init__(self, channel: CapturedChannel, listed: list[CapturedChannel], remarks: Remarks) -> None:
        self.snapped = 0
        self._arbiter = Arbiter(len(channel.destinations), channel.little, _PATIENCE, 2 * _HELD_BYTES)
        self._lines = {destination: index for index, destination in enumerate(channel.destinations)}
        self._channel = channel
        self._listed = {destination for each in listed for destination in each.destinations}
        self._late: dict[bytes, bool | None] = {}  # whether each has proved to be of this channel
        self._recent = Backlog(_RECENT_BYTES)
        self._idle: deque[Burst] = deque(maxlen=_MOST_IDLE_BURSTS)  # since the last that brought anything new
        self._remarks = remarks
        self._stuck: tuple[int, float] = 0, inf

    def merge(self, source: Iterator[Burst]) -> Iterator[Entry]:
        arbiter, now = self._arbiter, -inf
        for burst in source:
            if burst.time - now >= _PATIENCE:  # Nothing came in time to fill any gap.
                yield from self._release(inf)
            now = max(now, burst.time)
            self.snapped += sum(destination in self._lines for destination, _ in burst.snapped)
            agreed = not arbiter.samples.lines_disagree
            runs = list(self._receive(burst, now))
            if agreed and arbiter.samples.lines_disagree:
                self._remarks.fail(f"before message {arbiter.horizon}, {DISAGREEMENT}")
                yield Tainted(DISAGREEMENT)
            yield from runs
            if arbiter.current_at == now:
                self._idle.clear()
            else:
                self._idle.append(burst)
            yield from self._review(now)
            for destination in sorted(burst.flows.keys() - self._listed):
                self._use_late_flow(destination, burst.flows[destination])
            yield from self._release(now)
        yield from self._release(inf)
        if strays := arbiter.unbelieved:
            self._remarks.warn(f"{strays} packets of another session, or numbered far from the rest, were left out")
        if malformed := sum(line.malformed for line in arbiter.lines):
            self._remarks.warn(f"{malformed} malformed Mold packets were left out")

    def _receive(self, burst: Burst, now: float) -> Iterator[Run]:
        for destination, payloads in burst.flows.items():
            if destination in self._lines:
                yield from self._passed_on(self._arbiter.receive(self._lines[destination], payloads, now))

    def _passed_on(self, runs: list[Run]) -> list[Run]:
        for run in runs:
            self._recent.add(run)
        self._recent.trim(0)
        return runs

    def _use_late_flow(self, destination: bytes, payloads: list[bytes]) -> None:
        """It may be another line, a request server's answers, or another channel with the same session name."""
        arbiter, known = self._arbiter, self._late.get(destination)
        if known is False or (destination not in self._late and len(self._late) == _MOST_LATE_FLOWS):
            return
        packets = read_mold(list(filter(looks_like_mold, payloads)), self._channel.little)[0]
        if not any(packet.body for packet in packets):
            return
        packets = [packet for packet in packets if packet.session == arbiter.session and packet.body]
        verdicts = {same_messages(held, map(run_of, packets)) for held in (self._recent, arbiter.backlog)}
        same = False not in verdicts if verdicts - {None} else known
        if destination not in self._late:
            self._remarks.warn(
                f"Mold to {address(destination)} starts late in the capture; at most it fills this channel's gaps. "
                "If it is another channel, --channel takes that address"
            )
        self._late[destination] = same
        # Answers come by unicast, and cannot prove themselves, since they hold only what the lines lack.
        if same or (same is None and not 224 <= destination[0] < 240):
            for packet in packets:
                arbiter.fill(packet)

    def _review(self, now: float) -> Iterator[Entry]:
        arbiter = self._arbiter
        while True:
            old, first, end, held = arbiter.session, arbiter.next_seq, arbiter.horizon, arbiter.backlog.runs[:]
            if not arbiter.review(now) or arbiter.session is None:
                return
            if old and (first > 1 or self._channel.packets[old] >= _FEWEST_PACKETS):
                yield from _with_gaps(held, first, end)
            self._recent, self._stuck = Backlog(_RECENT_BYTES), (0, inf)
            yield Session(session_name(arbiter.session))
            # When numbers start again under one name, the first packets were taken for repeats.
            while arbiter.session == old and self._idle:
                yield from self._receive(self._idle.popleft(), now)

    def _release(self, now: float) -> Iterator[Entry]:
        arbiter = self._arbiter
        while True:
            yield from self._passed_on(arbiter.take(_HELD_BYTES * 2))
            first = arbiter.next_seq
            if first >= arbiter.horizon:
                return
            end = arbiter.backlog.first_from(first) or arbiter.horizon
            if self._stuck[0] != first:
                self._stuck = first, now
            passed = now - self._stuck[1] >= _PATIENCE and all(arbiter.lines_past(end, now))
            if not (passed or now == inf or arbiter.backlog.size > _HELD_BYTES):
                return
            arbiter.next_seq = end
            yield Gap(end)


def _with_gaps(held: list[Run], first: int, end: int) -> Iterator[Run | Gap]:
    """What a session still had waiting, between those numbers, when the next one began."""
    for run in held:
        if run.seq > first:
            yield Gap(run.seq)
        if run.seq + run.count > first:
            yield cut(run, first, run.seq + run.count)
            first = run.seq + run.count
    if end > first:
        yield Gap(end)
