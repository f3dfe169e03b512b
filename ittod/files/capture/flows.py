"""Works out which of a capture's flows carry one channel."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import pairwise

from ittod.disk.stream import FileError
from ittod.entries import Run
from ittod.feeds.detect import best_fits
from ittod.files.capture.network.dissect import Datagrams
from ittod.files.capture.passed_over import address_name
from ittod.files.capture.soup.connections import CapturedSnapshot, Flow
from ittod.files.capture.traffic import TimeSlice
from ittod.files.content import SeveralChannelsError
from ittod.files.receive_times import first_time
from ittod.files.scan import add_shapes
from ittod.transport.backlog import Backlog
from ittod.transport.framing import Packet
from ittod.transport.runs import cut, run_of
from ittod.transport.sessions import session_key, session_name

SAMPLE_BYTES = 16 << 20  # The channels are listed from this much of a capture.
FEWEST_PACKETS = 3  # A session with fewer may be a stray.
_MOST_FLOWS = 512
_PACKETS_INSPECTED = 200  # to see whether a flow's sequence numbers were blanked
_SESSION = re.compile(rb"[ -~\0]{10}")


def looks_like_mold(start: bytes) -> bool:
    return _SESSION.match(start) is not None


class _Likeness(Enum):
    SAME = auto()
    DIFFERENT = auto()
    UNKNOWN = auto()  # There is nothing to compare.


def key_of(session: bytes) -> str:
    return session_key(session_name(session))


def _compare(held: Backlog, runs: Iterable[Run]) -> _Likeness:
    """Compares the messages under the numbers that both have."""
    finding = _Likeness.UNKNOWN
    for run in runs:
        first = run.seq
        end = run.seq + run.count
        while (first := held.first_from(first) or end) < end and (ours := held.run_from(first)):
            if cut(ours, first, end).body != cut(run, first, first + ours.count).body:
                return _Likeness.DIFFERENT
            finding = _Likeness.SAME
            first += ours.count
    return finding


class _FlowSample:
    """What one flow brought in the sample."""

    def __init__(self, flow: Flow, packets: list[Packet], little: bool = False, numbered: bool = True) -> None:
        self.flow = flow
        self.little = little
        self.numbered = numbered
        self.packets: Counter[bytes] = Counter()  # by session, in the order in which they began
        self.held: dict[str, Backlog] = {}
        self.shapes: Counter[tuple[str, int]] = Counter()
        restarted: set[str] = set()
        for packet in packets:
            self.packets[packet.session] += packet.datagrams
            key = key_of(packet.session)
            if not packet.body or key in restarted:
                continue
            held = self.held.setdefault(key, Backlog(SAMPLE_BYTES))
            if _compare(held, [run_of(packet)]) is _Likeness.DIFFERENT:
                restarted.add(key)
            else:
                held.add(run_of(packet))
                add_shapes(self.shapes, packet.body)
        self.session = self.packets.most_common(1)[0][0]
        own = [packet for packet in packets if packet.session == self.session]
        self.span = range(min(packet.seq for packet in own), max(packet.end for packet in own))
        opening = {packet.session for packet in packets if packet.seq == 1}
        credible = (name for name, count in self.packets.items() if count >= FEWEST_PACKETS or name in opening)
        self.first_session = next(credible, self.session)
        self.began = next(first_time(packet.times) for packet in packets if packet.session == self.first_session)

    @property
    def size(self) -> int:
        return sum(held.size for held in self.held.values())

    def compare(self, other: "_FlowSample") -> _Likeness:
        """Channels can share a session name, but not the same messages under the same numbers."""
        both_mold = self.flow.kind == other.flow.kind == "mold"
        if self.numbered != other.numbered or (both_mold and self.little != other.little):
            return _Likeness.DIFFERENT
        findings = {_compare(self.held[key], other.held[key].runs) for key in self.held.keys() & other.held.keys()}
        if _Likeness.DIFFERENT in findings:
            return _Likeness.DIFFERENT
        # A request server's answers are just what the lines lack, and a replay may end where they begin.
        touch = self.span.start <= other.span.stop and other.span.start <= self.span.stop
        if _Likeness.SAME in findings or (touch and key_of(self.session) == key_of(other.session)):
            return _Likeness.SAME
        return _Likeness.UNKNOWN


@dataclass
class CapturedChannel:
    flows: list[Flow]
    session: bytes  # the one with the most packets in the sample
    first_session: bytes
    first_seq: int
    shapes: Counter[tuple[str, int]]
    little: bool = False  # True for the older MoldUDP, which is little-endian
    numbered: bool = True  # False if the packets' own numbers are of no use.
    bodies: list[bytes] = field(default_factory=list)  # some of its first messages
    others: set[Flow] = field(default_factory=set)  # the flows of the other channels
    shares_session: bool = False  # with another channel

    def describe(self) -> str:
        lines = ", ".join(address_name(flow.address) if flow.kind == "mold" else flow.describe() for flow in self.flows)
        return f"session {session_name(self.session) or '(blank)'} from message {self.first_seq} on {lines}"


def _has_blank_numbers(parts: list[Datagrams], little: bool) -> bool:
    """Whether they are all zero, or different packets all have the same one."""
    payloads = [payload for part in parts[:_PACKETS_INSPECTED] for payload in part.payloads(_PACKETS_INSPECTED)]
    header = 16 if little else 20
    payloads = [payload for payload in payloads if len(payload) > header and looks_like_mold(payload)]
    numbers = {payload[10 : header - 2] for payload in payloads}
    if len(numbers) != 1:
        return False
    first_messages = {payload[:10] + payload[header : header + 32] for payload in payloads}
    sessions = {payload[:10] for payload in payloads}
    is_impossible = not 0 < int.from_bytes(numbers.pop(), "little" if little else "big") < 1 << 63
    return is_impossible or _count_distinct(first_messages) > len(sessions)


def _count_distinct(prefixes: set[bytes]) -> int:
    """How many of them are not just the beginning of another."""
    return sum(not following.startswith(prefix) for prefix, following in pairwise([*sorted(prefixes), b""]))


def _mold_sample(destination: bytes, parts: list[Datagrams]) -> _FlowSample | None:
    few = parts[:4]
    malformed = {little: sum(part.mold(little, 1)[1] for part in few) for little in (False, True)}
    little = malformed[True] < malformed[False]
    numbered = not _has_blank_numbers(parts, little)
    packets: list[Packet] = []
    for part in parts:
        next_number = packets[-1].end if packets else 1
        packets += part.mold(little, 0 if numbered else next_number)[0]
    packets = [packet for packet in packets if looks_like_mold(packet.session)]
    if not any(packet.body.strip(b"\0") for packet in packets):
        return None
    return _FlowSample(Flow("mold", destination), packets, little, numbered)


def _flow_samples(sample: list[TimeSlice], any_feed: bool) -> list[_FlowSample]:
    """Soup makes a channel of its own only where there is no Mold, since it also carries orders and much else."""
    datagrams: dict[bytes, list[Datagrams]] = {}
    soup: dict[Flow, list[Packet]] = {}
    for time_slice in sample:
        for destination, part in time_slice.datagrams.items():
            datagrams.setdefault(destination, []).append(part)
        for flow, packet in time_slice.soup:
            soup.setdefault(flow, []).append(packet)
    flows = [sampled for destination, parts in datagrams.items() if (sampled := _mold_sample(destination, parts))]
    if not flows:
        flows = [_FlowSample(flow, packets, numbered=flow.kind != "unnumbered") for flow, packets in soup.items()]
        flows = [sampled for sampled in flows if sampled.shapes and (any_feed or best_fits(sampled.shapes))]
        # Beside a whole snapshot, a connection that broke off is most likely an earlier try at one.
        if any(time_slice.snapshots for time_slice in sample):
            flows = [sampled for sampled in flows if sampled.flow.kind != "unfinished"]
    if len(flows) > _MOST_FLOWS:
        raise FileError(f"the capture has over {_MOST_FLOWS} flows of messages; filter it first, with tcpdump -r")
    return flows


def _belongs(sampled: _FlowSample, group: list[_FlowSample]) -> bool:
    findings = {sampled.compare(member) for member in group}
    if sampled.flow.kind == "soup" and findings == {_Likeness.UNKNOWN}:  # A server names its session itself.
        return key_of(sampled.session) == key_of(group[0].session)
    return _Likeness.SAME in findings and _Likeness.DIFFERENT not in findings


def _grouped(flows: list[_FlowSample]) -> list[list[_FlowSample]]:
    groups: list[list[_FlowSample]] = []
    for sampled in sorted(flows, key=lambda sampled: -sampled.size):
        # One flow can be the link between two that have no number in common.
        linked = [group for group in groups if _belongs(sampled, group)]
        if not linked:
            groups.append([sampled])
            continue
        for group in linked[1:]:
            if all(member.compare(other) is not _Likeness.DIFFERENT for member in group for other in linked[0]):
                linked[0] += group
                groups.remove(group)
        linked[0].append(sampled)
    return groups


def find_channels(sample: list[TimeSlice], any_feed: bool) -> list[CapturedChannel]:
    """With `any_feed`, a Soup stream need not fit a known feed."""
    channels = []
    for group in _grouped(_flow_samples(sample, any_feed)):
        fullest = group[0]
        # Without numbers, lines cannot be merged. The fullest is read alone.
        flows = sorted(sampled.flow for sampled in group) if fullest.numbered else [fullest.flow]
        first_session = min(group, key=lambda sampled: sampled.began).first_session
        first_seq = min(sampled.span.start for sampled in group)
        shapes = sum((sampled.shapes for sampled in group[1:]), fullest.shapes)
        channel = CapturedChannel(
            flows, fullest.session, first_session, first_seq, shapes, fullest.little, fullest.numbered
        )
        channel.bodies = [run.body for held in fullest.held.values() for run in held.runs[:1]]
        channels.append(channel)
    for channel in channels:
        others = [other for other in channels if other is not channel]
        channel.others = {flow for other in others for flow in other.flows}
        channel.shares_session = any(key_of(other.session) == key_of(channel.session) for other in others)
    return sorted(channels, key=lambda channel: channel.flows)


def snapshot_channels(snapshots: list[CapturedSnapshot]) -> list[CapturedChannel]:
    """For a capture that holds snapshots and nothing else: one channel for each server."""
    by_server = {snapshot.server: snapshot for snapshot in reversed(snapshots)}
    return [
        CapturedChannel(
            [server], spin.session, spin.session, spin.next_seq, Counter(), others=by_server.keys() - {server}
        )
        for server, spin in sorted(by_server.items())
    ]


def names_of(number: int, channel: CapturedChannel) -> set[str]:
    names = {str(number), session_name(channel.session).upper()}
    for address in (address_name(flow.address).upper() for flow in channel.flows if flow.address):
        host, _, port = address.rpartition(":")
        names |= {address, host.strip("[]"), port}
    return names


def choose(channels: list[CapturedChannel], wanted: str | None) -> CapturedChannel | None:
    """`wanted` is a number from the list, a session, or a line's address, port or both.

    Returns None for an address with a port that no channel has, since that channel may start later in the capture.
    """
    name = (wanted or "").strip().upper()
    matches = [each for number, each in enumerate(channels, 1) if wanted is None or name in names_of(number, each)]
    if len(matches) == 1:
        return matches[0]
    if re.fullmatch(r"([\d.]+|\[[\dA-F:]+\]):\d+", name):
        return None
    raise no_choice(channels, wanted)


def no_choice(channels: list[CapturedChannel], wanted: str | None) -> SeveralChannelsError:
    listing = "".join(f"\n  {number}: {channel.describe()}" for number, channel in enumerate(channels, 1))
    problem = "it holds several channels" if wanted is None else f"{wanted!r} does not pick out one channel"
    return SeveralChannelsError(f"{problem}; choose with --channel NUMBER:{listing}")
