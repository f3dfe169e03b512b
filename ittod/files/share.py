"""Takes one channel's packets out of a capture's traffic."""

import struct
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from math import inf

from ittod.dates import SECOND, date_at
from ittod.entries import Entry
from ittod.feeds.detect import best_fits
from ittod.feeds.table import Feed
from ittod.files.arrivals import earliest
from ittod.files.captured_channel import ChannelReader
from ittod.files.captured_lines import PATIENCE
from ittod.files.days import MOST_SETTINGS, starts_messages
from ittod.files.dissect import Datagrams
from ittod.files.flows import CapturedChannel
from ittod.files.late_flows import LateFlows
from ittod.files.leftovers import Leftovers
from ittod.files.remarks import Remarks
from ittod.files.soup_connections import Flow
from ittod.files.traffic import Moment
from ittod.transport.framing import Packet
from ittod.transport.runs import run_of

_OUT_OF_ORDER = SECOND // 100  # Time that goes back by more than this is an earlier piece of the capture.


def _received_at(packet: Packet) -> int:
    return int(struct.unpack_from("<Q", packet.times, 8)[0]) if packet.times else 0


def _earliest_times(packets: list[tuple[Flow, Packet]]) -> list[bytes]:
    """The packet that begins first supplies the messages, but another line may have had some of them sooner."""
    times = [packet.times for _, packet in packets]
    by_flow: dict[Flow, list[tuple[int, int, Packet]]] = {}
    for order, (flow, packet) in enumerate(packets):
        by_flow.setdefault(flow, []).append((packet.end, order, packet))
    for other_flow, others in by_flow.items():
        others.sort()
        for order, (flow, packet) in enumerate(packets):
            if flow == other_flow:
                continue
            index = bisect_right(others, packet.seq, key=lambda other: other[0])
            while index < len(others) and others[index][2].seq < packet.end:
                _, other_order, other = others[index]
                if other_order > order and other.session == packet.session:
                    times[order] = earliest(times[order], packet.end, other.times, other.end)
                index += 1
    return times


class Share:
    """Takes one channel's packets out of each moment, and leaves the rest in it."""

    def __init__(
        self, channel: CapturedChannel, feed: Feed | None, first_seq: int, leftovers: Leftovers, remarks: Remarks
    ) -> None:
        self.reader = ChannelReader(channel, feed, remarks)
        self.malformed: Counter[Flow] = Counter()
        self._leftovers = leftovers
        self._remarks = remarks
        self._channel = channel
        self._late = LateFlows(channel, self.reader.lines)
        self._next_number = first_seq  # for packets whose own numbers are of no use
        self._feed = feed or next(iter(best_fits(channel.shapes)), None)  # Feeds that tie start their days alike.
        self._now = 0.0  # seconds; it goes only forward, whatever the capture's clock does
        self._time = 0  # the capture's, at `_now`
        self._latest_time = 0
        self._awaited = 0  # moments up to the last one that is known to bring Soup
        self._misplaced = 0  # packets that are earlier than those before them, and whose gap had been given up
        if not channel.numbered:
            why = "its sequence numbers are blanked" if channel.flows[0].kind == "mold" else "the Soup login is missing"
            self._remarks.warn(f"{why}, so messages are numbered in the order of capture, and no loss can be seen")

    def expect(self, sample: list[Moment]) -> None:
        """No gap is given up before the Soup that the sample holds has had its turn."""
        self._awaited = max((index for index, each in enumerate(sample) if each.snapshots or each.soup), default=0)

    def take(self, moment: Moment) -> Iterator[Entry]:
        self._awaited -= 1
        waiting = moment.loading or self._awaited >= 0
        if self._advance_clock(moment.start) >= PATIENCE:
            yield from self.reader.due(self._now, waiting or self._late.undecided or self._awaited == -1)
        went_back = self._latest_time - moment.end > _OUT_OF_ORDER
        if went_back and date_at(moment.end) != date_at(self._latest_time):
            self._latest_time = moment.end  # An earlier day follows, and its packets are no repeats of this one's.
            went_back = False
        self._advance_clock(moment.end)
        self._receive(self._own_packets(moment), went_back)
        if moment.datagrams or moment.soup:
            self._offer_the_rest(moment)
        if self._late.undecided:
            self._receive(self._late.review(self._now), went_back)
        for snapshot in moment.snapshots:
            self.reader.add_snapshot(snapshot, max(moment.end - snapshot.began, 0) / SECOND, self._now)
        self._report_broken(moment)
        yield from self.reader.due(self._now, waiting or self._late.undecided)

    def _advance_clock(self, time: int) -> float:
        """Time that goes back a little is packets out of order. Time that goes back further starts anew."""
        step = (time - self._time) / SECOND
        if step > 0 or step < -PATIENCE:
            self._time = time
        self._now += max(step, 0)
        self._latest_time = max(self._latest_time, time)
        return step

    def _own_packets(self, moment: Moment) -> list[tuple[Flow, Packet]]:
        lines = self.reader.lines.lines
        packets: list[tuple[Flow, Packet]] = []
        for flow in lines:
            datagrams = moment.datagrams.pop(flow.address, None) if flow.kind == "mold" else None
            if datagrams:
                found, malformed = self._mold_packets(datagrams)
                self.malformed[flow] += malformed
                packets += [(flow, packet) for packet in found]
        if moment.soup:
            packets += [(flow, self._renumbered(packet)) for flow, packet in moment.soup if flow in lines]
            moment.soup = [(flow, packet) for flow, packet in moment.soup if flow not in lines]
        if moment.snapped:
            others = [each for each in moment.snapped if Flow("mold", each[0]) not in lines]
            self._leftovers.snapped += len(moment.snapped) - len(others)
            moment.snapped = others
        return packets

    def _mold_packets(self, datagrams: Datagrams) -> tuple[list[Packet], int]:
        """The packets, and how many were malformed. Blanked numbers are replaced, from 1 on each new day."""
        little = self._channel.little
        if self._channel.numbered:
            return datagrams.mold(little)
        packets, malformed = datagrams.mold(little, self._next_number)
        is_under_way = self._next_number > MOST_SETTINGS + 1  # Clocks can come before a day's first event.
        if is_under_way and self._feed and starts_messages(map(run_of, packets), self._feed):
            packets, malformed = datagrams.mold(little, 1)
        if packets:
            self._next_number = packets[-1].end
        return packets, malformed

    def _renumbered(self, packet: Packet) -> Packet:
        """Soup without its login is numbered from 1, unless the user knows better."""
        shift = 0 if self._channel.numbered else self._next_number - 1
        if not shift:
            return packet
        pairs = struct.iter_unpack("<QQ", packet.times)
        times = b"".join(struct.pack("<QQ", seq + shift, time) for seq, time in pairs)
        return Packet(packet.session, packet.seq + shift, packet.end + shift, packet.body, times)

    def _receive(self, packets: list[tuple[Flow, Packet]], went_back: bool) -> None:
        packets.sort(key=lambda pair: _received_at(pair[1]))
        for (flow, packet), times in zip(packets, _earliest_times(packets), strict=True):
            is_behind = flow.kind == "mold" and packet.seq < self.reader.next_seq
            if not (is_behind and self._is_too_late(packet, went_back)):
                self.reader.receive(flow, packet, times, self._now)

    def _is_too_late(self, packet: Packet, went_back: bool) -> bool:
        """Counts a packet whose turn is past. An earlier piece of the capture must not be taken for a new day."""
        reader = self.reader
        if not (went_back or reader.given_up) or not packet.body or not reader.lines.is_of_day(packet.session):
            return False
        agreed, differing = reader.lines.day.fingerprints.compare(packet.seq, packet.body)
        if differing:
            return False
        was_given_up = any(packet.seq < gap.stop and gap.start < packet.end for gap in reader.given_up)
        if was_given_up and went_back:
            self._misplaced += packet.datagrams
        elif was_given_up and packet.seq > 1:
            self._leftovers.passed_over.add("Mold that came after its gap had been given up", packet.datagrams)
        elif went_back and not agreed:
            self._leftovers.passed_over.add("Mold that repeats messages from long before", packet.datagrams)
        return went_back and not agreed and packet.end <= reader.next_seq

    def _offer_the_rest(self, moment: Moment) -> None:
        next_seq = self.reader.next_seq
        for destination, datagrams in list(moment.datagrams.items()):
            flow = Flow("mold", destination)
            if self._late.may_take(flow):
                packets = datagrams.mold(self._channel.little)[0]
                if self._late.offer(flow, packets, next_seq, self._now):
                    del moment.datagrams[destination]
        moment.soup = [
            (flow, packet)
            for flow, packet in moment.soup
            if not (self._late.may_take(flow) and self._late.offer(flow, [packet], next_seq, self._now))
        ]

    def _report_broken(self, moment: Moment) -> None:
        """Beside Mold, a loss in Soup matters only if it leaves a gap, and that is reported as one."""
        lines = self.reader.lines.lines
        for flow, problem in moment.broken:
            depends_on_it = flow in lines and all(line.kind != "mold" for line in lines)
            remark = self._remarks.fail if depends_on_it else self._remarks.warn
            remark(f"in the {flow.describe()}, {problem}")
        moment.broken = []

    def finish(self) -> Iterator[Entry]:
        self._receive(self._late.review(inf), went_back=False)
        yield from self.reader.due(inf, waiting=False)
        self.reader.lines.finish()
        for reason, count in self.reader.lines.left_out.items():
            self._leftovers.passed_over.add(reason, count)
        self._leftovers.passed_over.add("malformed Mold", self.malformed.total())
        for flow, count in self._late.left_out.items():
            self._leftovers.add_flow(flow, count, is_mold=flow.kind == "mold")
        if count := self._misplaced:
            advice = "name the pieces as separate files, or sort the capture with `reordercap`"
            self._remarks.fail(f"{count} packets come after later ones, too far out of order to be used; {advice}")
