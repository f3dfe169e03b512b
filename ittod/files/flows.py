"""Works out which of a capture's UDP flows are lines of one channel."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ittod.entries import Run
from ittod.files.pcap import Burst, address
from ittod.files.stream import ChoiceError, FileError
from ittod.transport.backlog import Backlog
from ittod.transport.framing import Packet, read_mold
from ittod.transport.lines import session_name
from ittod.transport.runs import cut, run_of

SAMPLE_BYTES = 16 << 20  # The channels are listed from this much of a capture's UDP.
_MOST_FLOWS = 512
_SESSION = re.compile(rb"[ -~][ -~\0]{9}")


def looks_like_mold(payload: bytes) -> bool:
    return _SESSION.match(payload) is not None


def same_messages(held: Backlog, runs: Iterable[Run]) -> bool | None:
    """Whether the numbers that both have are of the same messages. None if they have none in common."""
    same = None
    for run in runs:
        first, end = run.seq, run.seq + run.count
        while (first := held.first_from(first) or end) < end and (ours := held.run_from(first)):
            stop = min(end, first + ours.count)
            if cut(ours, first, stop).body != cut(run, first, stop).body:
                return False
            same, first = True, stop
    return same


@dataclass
class CapturedChannel:
    little: bool
    destinations: list[bytes]
    packets: Counter[bytes]  # by session
    held: dict[bytes, Backlog]  # the same
    span: range  # the numbers that the chief session's packets name

    @classmethod
    def of(cls, destination: bytes, little: bool, packets: list[Packet]) -> "CapturedChannel":
        self = cls(little, [destination], Counter(), {}, range(0))
        for packet in packets:
            self.packets[packet.session] += packet.datagrams
            if packet.body:
                self.held.setdefault(packet.session, Backlog(SAMPLE_BYTES)).add(run_of(packet))
        chief = self.session
        own = [packet for packet in packets if packet.session == chief]
        self.span = range(min(packet.seq for packet in own), max(packet.end for packet in own))
        return self

    @property
    def session(self) -> bytes:
        return self.packets.most_common(1)[0][0]

    def agrees_with(self, other: "CapturedChannel") -> bool:
        """Channels can share a session name, but not the same messages under the same numbers."""
        if self.little != other.little:
            return False
        verdicts = {same_messages(self.held[name], other.held[name].runs) for name in self.held.keys() & other.held}
        if verdicts - {None}:
            return False not in verdicts
        # A request server's answers are just what the lines lack.
        ours, theirs = self.span, other.span
        return self.session == other.session and ours.start <= theirs.stop and theirs.start <= ours.stop

    def describe(self) -> str:
        lines = ", ".join(map(address, self.destinations))
        return f"session {session_name(self.session)} from message {self.span.start} on {lines}"


def find_channels(sample: list[Burst]) -> list[CapturedChannel]:
    payloads: dict[bytes, list[bytes]] = {}
    for burst in sample:
        for destination, some in burst.flows.items():
            payloads.setdefault(destination, []).extend(filter(looks_like_mold, some))
    flows = []
    for destination, some in payloads.items():
        readings = {little: read_mold(some, little) for little in (False, True)}
        little = readings[True][1] < readings[False][1]
        if any(packet.body for packet in readings[little][0]):
            flows.append(CapturedChannel.of(destination, little, readings[little][0]))
    if len(flows) > _MOST_FLOWS:
        raise FileError(f"the capture has Mold to over {_MOST_FLOWS} addresses; filter it first, with tcpdump -r")
    channels: list[CapturedChannel] = []
    for flow in sorted(flows, key=lambda flow: -sum(held.size for held in flow.held.values())):
        if same := next((channel for channel in channels if channel.agrees_with(flow)), None):
            same.destinations = sorted(same.destinations + flow.destinations)
        else:
            channels.append(flow)
    return sorted(channels, key=lambda channel: channel.destinations)


def choose(channels: list[CapturedChannel], wanted: str | None) -> CapturedChannel | None:
    """`wanted` is a number from the list, a session, or a line's address, port or both. Only both can come later."""
    matches = [
        channel
        for number, channel in enumerate(channels, 1)
        if wanted is None
        or wanted.strip().upper() in (str(number), session_name(channel.session).upper())
        or any(wanted.strip() in (address(each), *address(each).split(":")) for each in channel.destinations)
    ]
    if len(matches) == 1:
        return matches[0]
    if wanted and re.fullmatch(r"[\d.]+:\d+", wanted.strip()):
        return None
    raise no_choice(channels, wanted)


def no_choice(channels: list[CapturedChannel], wanted: str | None) -> ChoiceError:
    listing = "".join(f"\n  {number}: {channel.describe()}" for number, channel in enumerate(channels, 1))
    problem = "it holds several channels" if wanted is None else f"{wanted!r} does not pick out one channel"
    return ChoiceError(f"{problem}; choose with --channel NUMBER:{listing}")
