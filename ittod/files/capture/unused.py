"""Accounts for all that a capture holds and no channel has used."""

from collections import Counter

from ittod.files.capture.flows import looks_like_mold
from ittod.files.capture.passed_over import PassedOver, address_name
from ittod.files.capture.soup.connections import Flow
from ittod.files.capture.traffic import TimeSlice
from ittod.files.remarks import Remarks

_MOST_FLOWS = 1024  # Further ones are counted together.


class UnusedTraffic:
    def __init__(self) -> None:
        self.passed_over = PassedOver()
        self.listed: set[Flow] = set()  # the flows of the channels that have been found
        self.read_elsewhere: frozenset[str] = frozenset()  # the addresses of channels with readers of their own
        self.snapped = 0  # a channel's packets that the snap length cut short
        self.broken: list[str] = []  # what was wrong with Soup connections that no channel was being read for
        self._counts: Counter[Flow] = Counter()  # datagrams, or Soup messages
        self._mold: set[Flow] = set()

    def add(self, time_slice: TimeSlice) -> None:
        for destination, datagrams in time_slice.datagrams.items():
            flow = Flow("mold", destination)
            packets = [] if flow in self._counts else datagrams.mold(False)[0] or datagrams.mold(True)[0]
            self.add_flow(
                flow, len(datagrams), any(packet.body and looks_like_mold(packet.session) for packet in packets)
            )
        for flow, packet in time_slice.soup:
            self.add_flow(flow, packet.end - packet.seq, is_mold=False)
        self.passed_over.add("cut short by the snap length", len(time_slice.snapped))
        problems = (problem for _, problem in time_slice.broken)
        self.broken = [*self.broken, *problems][:_MOST_FLOWS]

    def add_flow(self, flow: Flow, count: int, is_mold: bool) -> None:
        flow = flow._replace(connection=0)
        if flow not in self._counts and len(self._counts) == _MOST_FLOWS:
            self.passed_over.add("to further addresses", count)
            return
        self._counts[flow] += count
        if is_mold:
            self._mold.add(flow)

    def _is_read_elsewhere(self, flow: Flow) -> bool:
        return bool(flow.address) and address_name(flow.address) in self.read_elsewhere

    def sentences(self) -> list[str]:
        """It can be asked only once."""
        sentences = self.broken
        for flow, count in self._counts.items():
            if self._is_read_elsewhere(flow):
                continue
            if flow.kind == "mold":
                protocol = "Mold" if flow in self._mold or flow in self.listed else "UDP"
                self.passed_over.add(f"{protocol} to {address_name(flow.address)}", count)
            elif count:
                sentences.append(f"{count} messages in the {flow.describe()} were passed over")
        return [*sentences, self.passed_over.summary()] if self.passed_over.counts else sentences

    def report(self, remarks: Remarks) -> None:
        for flow in sorted(self._mold - self.listed):
            if self._is_read_elsewhere(flow):
                continue
            remarks.warn(
                f"{flow.describe()} starts late in the capture, and was not shown to belong. If it is another channel, "
                "--channel takes that address. If it is another line, name each line's file instead of joining them"
            )
        for sentence in self.sentences():
            remarks.warn(sentence)
