"""Takes one channel's packets out of a capture's traffic."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from math import inf

from ittod.dates import SECOND, date_at
from ittod.entries import Entry
from ittod.feeds.detect import best_fits
from ittod.feeds.table import Feed
from ittod.files.arrivals import earliest
from ittod.files.capture.channel import ChannelReader
from ittod.files.capture.day import GAP_TIMEOUT
from ittod.files.capture.flows import CapturedChannel
from ittod.files.capture.late_flows import LateFlows
from ittod.files.capture.network.dissect import Datagrams
from ittod.files.capture.soup.connections import Flow
from ittod.files.capture.traffic import TimeSlice
from ittod.files.capture.unused import UnusedTraffic
from ittod.files.days import MOST_CLOCKS, starts_messages
from ittod.files.receive_times import PAIR, first_time
from ittod.files.remarks import Remarks
from ittod.transport.framing import Packet
from ittod.transport.runs import run_of

_OUT_OF_ORDER = SECOND // 100  # Time that goes back by more than this is an earlier piece of the capture.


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


class Demultiplexer:
    """Takes one channel's packets out of each slice of a capture, and leaves the rest in it."""

    def __init__(
        self, channel: CapturedChannel, feed: Feed | None, first_seq: int, unused: UnusedTraffic, remarks: Remarks
    ) -> None:
        self.reader = ChannelReader(channel, feed, remarks)
        self.malformed: Counter[Flow] = Counter()
        self._unused = unused
        self._remarks = remarks
        self._channel = channel
        self._late = LateFlows(channel, self.reader.lines)
        self._next_number = first_seq  # for packets whose own numbers are of no use
        self._feed = feed or next(iter(best_fits(channel.shapes)), None)  # Feeds that tie start their days alike.
        self._now = 0.0  # seconds; it goes only forward, whatever the capture's clock does
        self._time = 0  # the capture's, at `_now`
        self._latest_time = 0
        self._slices_until_soup = 0  # up to the last one that is known to bring Soup
        self._misplaced = 0  # packets that are earlier than those before them, and whose gap had been given up
        if not channel.numbered:
            why = "its sequence numbers are blanked" if channel.flows[0].kind == "mold" else "the Soup login is missing"
            self._remarks.warn(f"{why}, so messages are numbered in the order of capture, and no loss can be seen")

    def expect(self, sample: list[TimeSlice]) -> None:
        """No gap is given up before the Soup that the sample holds has had its turn."""
        with_soup = (index for index, each in enumerate(sample) if each.snapshots or each.soup)
        self._slices_until_soup = max(with_soup, default=0)

    def take(self, time_slice: TimeSlice) -> Iterator[Entry]:
        self._slices_until_soup -= 1
        waiting = time_slice.loading or self._slices_until_soup >= 0
        silence = self._advance_clock(time_slice.start)
        if silence >= GAP_TIMEOUT:  # What timed out during the silence comes before this slice's packets.
            brings_last_soup = self._slices_until_soup == -1
            yield from self.reader.due(self._now, waiting or brings_last_soup or self._late.undecided)
        went_back = self._latest_time - time_slice.end > _OUT_OF_ORDER
        if went_back and date_at(time_slice.end) != date_at(self._latest_time):
            self._latest_time = time_slice.end  # An earlier day follows, and its packets are no repeats of this one's.
            went_back = False
        self._advance_clock(time_slice.end)
        self._receive(self._own_packets(time_slice), went_back)
        if time_slice.datagrams or time_slice.soup:
            self._offer_the_rest(time_slice)
        if self._late.undecided:
            self._receive(self._late.review(self._now), went_back)
        for snapshot in time_slice.snapshots:
            seconds = max(time_slice.end - snapshot.began, 0) / SECOND
            self.reader.add_snapshot(snapshot, seconds, self._now)
        self._report_broken(time_slice)
        yield from self.reader.due(self._now, waiting or self._late.undecided)

    def _advance_clock(self, time: int) -> float:
        """Returns the step in seconds. A small step back is packets out of order, and a large one resets the clock."""
        step = (time - self._time) / SECOND
        if step > 0 or step < -GAP_TIMEOUT:
            self._time = time
        self._now += max(step, 0)
        self._latest_time = max(self._latest_time, time)
        return step

    def _own_packets(self, time_slice: TimeSlice) -> list[tuple[Flow, Packet]]:
        lines = self.reader.lines.lines
        packets: list[tuple[Flow, Packet]] = []
        for flow in lines:
            datagrams = time_slice.datagrams.pop(flow.address, None) if flow.kind == "mold" else None
            if datagrams:
                found, malformed = self._mold_packets(datagrams)
                self.malformed[flow] += malformed
                packets += [(flow, packet) for packet in found]
        if time_slice.soup:
            packets += [(flow, self._renumbered(packet)) for flow, packet in time_slice.soup if flow in lines]
            time_slice.soup = [(flow, packet) for flow, packet in time_slice.soup if flow not in lines]
        if time_slice.snapped:
            others = [each for each in time_slice.snapped if Flow("mold", each[0]) not in lines]
            self._unused.snapped += len(time_slice.snapped) - len(others)
            time_slice.snapped = others
        return packets

    def _mold_packets(self, datagrams: Datagrams) -> tuple[list[Packet], int]:
        """The packets, and how many were malformed. Blanked numbers are replaced, from 1 on each new day."""
        little = self._channel.little
        if self._channel.numbered:
            return datagrams.mold(little)
        packets, malformed = datagrams.mold(little, self._next_number)
        is_under_way = self._next_number > MOST_CLOCKS + 1  # Clocks can come before a day's first event.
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
        pairs = PAIR.iter_unpack(packet.times)
        times = b"".join(PAIR.pack(seq + shift, time) for seq, time in pairs)
        return Packet(packet.session, packet.seq + shift, packet.end + shift, packet.body, times)

    def _receive(self, packets: list[tuple[Flow, Packet]], went_back: bool) -> None:
        packets.sort(key=lambda pair: first_time(pair[1].times))
        for (flow, packet), times in zip(packets, _earliest_times(packets), strict=True):
            is_behind = flow.kind == "mold" and packet.seq < self.reader.next_seq
            if not (is_behind and self._is_too_late(packet, went_back)):
                self.reader.receive(flow, packet, times, self._now)

    def _is_too_late(self, packet: Packet, went_back: bool) -> bool:
        """Counts a packet whose turn is past. An earlier piece of the capture must not be taken for a new day."""
        reader = self.reader
        if not (went_back or reader.given_up):
            return False
        if not packet.body or not reader.lines.day.is_named(packet.session):
            return False
        agreed, differing = reader.lines.day.fingerprints.compare(packet.seq, packet.body)
        if differing:
            return False
        was_given_up = any(packet.seq < gap.stop and gap.start < packet.end for gap in reader.given_up)
        if was_given_up and went_back:
            self._misplaced += packet.datagrams
        elif was_given_up and packet.seq > 1:
            self._unused.passed_over.add("Mold that came after its gap had been given up", packet.datagrams)
        elif went_back and not agreed:
            self._unused.passed_over.add("Mold that repeats messages from long before", packet.datagrams)
        return went_back and not agreed and packet.end <= reader.next_seq

    def _offer_the_rest(self, time_slice: TimeSlice) -> None:
        next_seq = self.reader.next_seq
        for destination, datagrams in list(time_slice.datagrams.items()):
            flow = Flow("mold", destination)
            if self._late.may_take(flow):
                packets = datagrams.mold(self._channel.little)[0]
                if self._late.offer(flow, packets, next_seq, self._now):
                    del time_slice.datagrams[destination]
        time_slice.soup = [
            (flow, packet)
            for flow, packet in time_slice.soup
            if not (self._late.may_take(flow) and self._late.offer(flow, [packet], next_seq, self._now))
        ]

    def _report_broken(self, time_slice: TimeSlice) -> None:
        """Beside Mold, a loss in Soup matters only if it leaves a gap, and that is reported as one."""
        lines = self.reader.lines.lines
        for flow, problem in time_slice.broken:
            depends_on_it = flow in lines and all(line.kind != "mold" for line in lines)
            remark = self._remarks.fail if depends_on_it else self._remarks.warn
            remark(problem)
        time_slice.broken = []

    def finish(self) -> Iterator[Entry]:
        self._receive(self._late.review(inf), went_back=False)
        yield from self.reader.due(inf, waiting=False)
        self.reader.lines.finish()
        for reason, count in self.reader.lines.left_out.items():
            self._unused.passed_over.add(reason, count)
        self._unused.passed_over.add("malformed Mold", self.malformed.total())
        for flow, count in self._late.left_out.items():
            self._unused.add_flow(flow, count, is_mold=flow.kind == "mold")
        if count := self._misplaced:
            advice = "name the pieces as separate files, or sort the capture with `reordercap`"
            self._remarks.fail(f"{count} packets come after later ones, too far out of order to be used; {advice}")
