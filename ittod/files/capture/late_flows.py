"""Flows that were not among a channel's when it was listed: another line, a server's answers, or another channel."""

from dataclasses import dataclass, field

from ittod.files.capture.day import FAR, GAP_TIMEOUT
from ittod.files.capture.flows import CapturedChannel
from ittod.files.capture.lines import CapturedLines
from ittod.files.capture.soup.connections import Flow
from ittod.files.memory import OBJECT_OVERHEAD
from ittod.transport.framing import Packet
from ittod.transport.runs import cut, run_of

_MOST_FLOWS = 1024  # Later ones are left out.
_WAITING_BYTES = 64 << 20  # of all flows; past this, those that have not proved themselves are left out
_PROOF = 3  # messages that must be the same
_HANDOVER = 0.25  # seconds for which one line may go on after another has taken its place


@dataclass
class _Candidate:
    since: float
    packets: list[Packet] = field(default_factory=list)
    size: int = 0


def _is_multicast(flow: Flow) -> bool:
    first = flow.address[0]
    return 224 <= first < 240 if len(flow.address) == 6 else first == 0xFF


class LateFlows:
    """Admits a late flow by its messages. Its session's name is not enough, since channels share those names."""

    def __init__(self, channel: CapturedChannel, lines: CapturedLines) -> None:
        self.refused: set[Flow] = set(channel.others)
        self.left_out: dict[Flow, int] = {}  # packets that waited in vain
        self._channel = channel
        self._lines = lines
        self._candidates: dict[Flow, _Candidate] = {}

    @property
    def undecided(self) -> bool:
        return bool(self._candidates)

    def may_take(self, flow: Flow) -> bool:
        has_room = len(self.refused) + len(self._candidates) + len(self._lines.lines) < _MOST_FLOWS
        return self._channel.numbered and flow.kind != "unnumbered" and flow not in self.refused and has_room

    def offer(self, flow: Flow, packets: list[Packet], next_seq: int, now: float) -> bool:
        """Takes the packets if they may be the channel's, and says whether it did."""
        day = self._lines.day
        if not packets or not all(self._lines.day.is_named(packet.session) for packet in packets):
            return False
        if any(day.fingerprints.compare(packet.seq, packet.body)[1] for packet in packets):
            self._refuse(flow)
            return False
        if flow.kind == "mold" and not _is_multicast(flow) and self._fill(packets, next_seq):
            return True
        is_near = packets[0].seq <= day.merger.highest + FAR and packets[-1].end + FAR >= next_seq
        must_be_near = flow.kind == "mold" and not self._has_only_soup and flow not in self._candidates
        if must_be_near and not is_near:
            return False
        candidate = self._candidates.setdefault(flow, _Candidate(now))
        candidate.packets += packets
        candidate.size += sum(len(packet.body) + OBJECT_OVERHEAD for packet in packets)
        return True

    def _fill(self, packets: list[Packet], next_seq: int) -> bool:
        """Answers come by unicast, and cannot prove themselves, since they hold only what the lines lack."""
        highest = self._lines.day.merger.highest
        if any(packet.seq >= highest or not packet.body for packet in packets):
            return False
        for packet in packets:
            self._lines.day.add(cut(run_of(packet), packet.seq, highest), next_seq)
        return True

    @property
    def _has_only_soup(self) -> bool:
        return all(flow.kind != "mold" for flow in self._lines.lines)

    def review(self, now: float) -> list[tuple[Flow, Packet]]:
        """Makes lines of the flows that have proved themselves, and gives the packets that they have brought."""
        admitted = []
        is_full = sum(candidate.size for candidate in self._candidates.values()) > _WAITING_BYTES
        for flow, candidate in list(self._candidates.items()):
            findings = [self._lines.day.fingerprints.compare(packet.seq, packet.body) for packet in candidate.packets]
            has_waited = is_full or now - candidate.since >= GAP_TIMEOUT
            if any(differing for _, differing in findings):
                self._refuse(flow)
            elif sum(agreed for agreed, _ in findings) >= _PROOF or self._fits_in_place(flow, candidate, has_waited):
                del self._candidates[flow]
                self._lines.add_line(flow)
                admitted += [(flow, packet) for packet in candidate.packets]
            elif has_waited:
                self._give_up(flow)
        return admitted

    def _fits_in_place(self, flow: Flow, candidate: _Candidate, has_waited: bool) -> bool:
        """For a flow that has no message in common with the others."""
        day = self._lines.day
        first = min(packet.seq for packet in candidate.packets)
        end = max(packet.end for packet in candidate.packets)
        if flow.kind == "soup" or self._has_only_soup:
            return not self._channel.shares_session or (has_waited and self._closes_gap(first, end))
        if flow.kind == "unfinished":
            return self._closes_gap(first, end)
        takes_over = day.heard_at - candidate.since < _HANDOVER and first == day.merger.highest < end
        return has_waited and takes_over

    def _closes_gap(self, first: int, end: int) -> bool:
        return first == 1 and self._lines.day.merger.backlog.first_from(1) == end

    def _refuse(self, flow: Flow) -> None:
        self.refused.add(flow)
        self._give_up(flow)

    def _give_up(self, flow: Flow) -> None:
        candidate = self._candidates.pop(flow, None)
        packets = sum(packet.datagrams for packet in candidate.packets if packet.body) if candidate else 0
        if packets and (flow in self.left_out or len(self.left_out) < _MOST_FLOWS):
            self.left_out[flow] = self.left_out.get(flow, 0) + packets
