"""Packets that a line has brought and that are not believed yet."""

from collections import deque
from itertools import islice
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.day.offer import Offer
from ittod.channel.proof.evidence import PROOF, SAMPLE_MESSAGES, Finding, compare_runs, is_distinctive
from ittod.channel.sources.source import Source
from ittod.feeds.table import Feed
from ittod.transport.framing import Packet
from ittod.transport.runs import run_of, tail_of

FAR = 4096  # Packets that are more numbers apart than this are not taken for the same stream without evidence.
_LINKS = 2  # Three packets that follow on from one another are a stream, and no stray.
_SCATTERED = 3  # So are this many different packets, even if loss leaves none of them next to another.
_HEARTBEAT_SECONDS = 0.4  # between two heartbeats, as against two copies of one
_MOST_BYTES = 16 << 20  # Past this the oldest packets are dropped, and fetched again if they are needed.
_PACKET_OVERHEAD = 200
_MOST_UNCOMPARED = 256  # Past this the newest are left out, since a line that lags comes to the oldest first.
_COMPARED_PACKETS = 8  # the first of each line, when two lines that are both set aside are compared


class Aside:
    """One line's packets of one session, and the `offer` that they amount to."""

    def __init__(self, source: Source, packet: Packet, now: float) -> None:
        self.offer = Offer(source, packet.session, packet.end, since=now, heard_at=now, first=packet.seq)
        self.packets: deque[Packet] = deque()
        self.position_at = now  # when the newest of them reached the host
        self.has_ignored_stray = False  # The line's latest packet was nowhere near these, and was not added.
        self.from_known_line = False  # The line was running, so even one packet that differs is unlikely to be a stray.
        self.has_differed = False
        self.parted_at = 0  # the first message that differed from the day's, if those before it had agreed
        self._size = 0
        self._links = 0
        self._linked_at = -inf
        self._in_order = 0  # how many of the latest packets began where the one before had ended
        self._furthest = 0  # the highest end of any packet
        self._starts: set[int] = set()  # the first numbers of its packets of messages, until it is a stream
        self.agreed = 0
        self._uncompared: deque[Packet] = deque()

    @property
    def is_stream(self) -> bool:
        return self._links >= _LINKS or len(self._starts) >= _SCATTERED

    @property
    def is_offer(self) -> bool:
        """Whether it is more than strays. Two packets are, if they show a running line to have changed its stream."""
        has_turned = self.has_differed and self.offer.continues and self._links > 0
        return self.is_stream or self.from_known_line or has_turned

    @property
    def has_messages(self) -> bool:
        return self.offer.latest is not None

    @property
    def agrees_so_far(self) -> bool:
        """Whether the day has all its messages, though they may be too few for proof."""
        return self.agreed > 0 and not self._uncompared and not self.has_differed

    def is_near(self, packet: Packet) -> bool:
        return abs(packet.seq - self.offer.position) <= FAR or self.offer.first <= packet.seq <= self.offer.position

    def is_first_stray(self, packet: Packet, day: Day) -> bool:
        """Whether it is a lone packet from far outside this stream, and does not follow another such."""
        if packet.datagrams > 1 or self.is_near(packet) or self.has_ignored_stray:
            return False
        # A packet or two may be the strays themselves, so they give way to one that could be the day's.
        return self.is_stream or (self.is_offer and packet.seq > day.merger.highest + FAR)

    def was_only_late(self, packet: Packet, line_position: int) -> bool:
        """Whether the line goes on from where it was, so that the few packets from behind had only been delayed."""
        is_few = not self.is_stream and not self.has_differed
        return is_few and self.offer.went_back and packet.seq == line_position != self.offer.position

    def add(self, packet: Packet, now: float, waited: float) -> None:
        offer = self.offer
        self.position_at = now - waited
        self.has_ignored_stray = False
        self._in_order = self._in_order + packet.datagrams if packet.seq == offer.position else 0
        self._furthest = max(self._furthest, packet.end)
        if self._in_order >= _LINKS and packet.end < self._furthest:
            self._drop_those_ahead(packet.end)
        self._links += packet.datagrams - 1
        if not self.packets or self._follows_on(packet, now):
            self._links += bool(self.packets)
            self._linked_at = now
        if packet.body:
            if not self.packets or packet.end > offer.position:
                offer.advanced_at = now
            offer.furthest = max(offer.furthest, packet.end)
            runs = [offer.latest, run_of(packet)] if offer.latest else [run_of(packet)]
            offer.latest = tail_of(runs, SAMPLE_MESSAGES)
            if len(self._uncompared) < _MOST_UNCOMPARED:
                self._uncompared.append(packet)
            if not self.is_stream:
                self._starts.add(packet.seq)
        offer.first = min(offer.first, packet.seq)
        offer.position = packet.end
        offer.heard_at = now
        offer.may_be_stray = not self.is_stream
        offer.ended = packet.ends_session
        self.packets.append(packet)
        self._size += len(packet.body) + _PACKET_OVERHEAD
        while self._size > _MOST_BYTES and len(self.packets) > 1:
            self._size -= len(self.packets.popleft().body) + _PACKET_OVERHEAD

    def _follows_on(self, packet: Packet, now: float) -> bool:
        if packet.body:
            return packet.seq == self.offer.position or packet.end == self.offer.first
        return packet.seq >= self.offer.position and now - self._linked_at >= _HEARTBEAT_SECONDS

    def compare(self, day: Day, feed: Feed, is_suspect: bool) -> None:
        """Compares the packets that the day has come to with what the day has under the same numbers.

        The line `is_suspect` if it had differed before these packets.
        """
        while self._uncompared:
            packet = self._uncompared[0]
            agreed, differing = day.fingerprints.compare(packet.seq, packet.body)
            is_early = agreed < packet.end - packet.seq and day.sure_position < packet.end <= self.offer.position
            if differing:
                if self.agreed + agreed >= PROOF:
                    self.parted_at = self.parted_at or differing
                self.differ()
            elif is_early and self.agreed + agreed < PROOF:
                return
            elif agreed and self._counts_as_proof(packet, feed, is_suspect):
                self.agreed += agreed
            if self.agreed >= PROOF:
                self.offer.content = Finding.SAME
            self._uncompared.popleft()

    def _counts_as_proof(self, packet: Packet, feed: Feed, is_suspect: bool) -> bool:
        """Once a line has differed, its proof cannot begin with messages that any stream could have."""
        is_trusted = not is_suspect and not self.has_differed
        return is_trusted or self.agreed > 0 or is_distinctive(feed, run_of(packet))

    def differ(self) -> None:
        self.offer.content = Finding.DIFFERENT
        self.has_differed = True
        self.agreed = 0

    def _drop_those_ahead(self, position: int) -> None:
        """The line has gone back for good, so what it brought further on may have been another stream's."""
        self.packets = deque(packet for packet in self.packets if packet.end <= position)
        self._uncompared = deque(packet for packet in self._uncompared if packet.end <= position)
        self._size = sum(len(packet.body) + _PACKET_OVERHEAD for packet in self.packets)
        self._furthest = self.offer.furthest = position

    def keep_newest(self, first: int = 0) -> None:
        """Keeps the packets that join up with the newest, back to message `first` at most.

        The line may have changed its stream before them.
        """
        kept: deque[Packet] = deque()
        for packet in reversed(self.packets):
            if not kept or (packet.end == kept[0].seq and packet.end > first):
                kept.appendleft(packet)
        for packet in self.packets:
            if packet.body and packet.seq == kept[-1].end:  # It overtook the newest.
                kept.append(packet)
        self.packets = kept
        self.offer.first = kept[0].seq
        furthest = self.offer.furthest
        if furthest > kept[-1].end:  # Those messages are dropped, but the channel is not up to date without them.
            kept.appendleft(Packet(self.offer.session, furthest, furthest, b""))

    def start_over(self, now: float) -> None:
        """Forgets how it compared with the day before."""
        old = self.offer
        self.offer = Offer(old.source, old.session, old.position, now, old.heard_at, old.first)
        self.offer.latest = old.latest
        self.offer.furthest = old.furthest
        self.offer.advanced_at = old.advanced_at
        self.offer.ended = old.ended
        self.has_differed = False
        self.parted_at = 0
        self.agreed = 0
        self._uncompared = deque(islice((packet for packet in self.packets if packet.body), _MOST_UNCOMPARED))

    def matches(self, other: "Aside") -> bool:
        """Whether two lines have set aside the same messages or, having none, announce the same position."""
        if not self.has_messages and not other.has_messages:
            return self.offer.position == other.offer.position
        agreed = self._agreement_with(other)
        span = self.offer.first, self.offer.reach
        is_exact_copy = span == (other.offer.first, other.offer.reach) and agreed >= span[1] - span[0]
        return agreed >= PROOF or (agreed > 0 and is_exact_copy)

    def _agreement_with(self, other: "Aside") -> int:
        agreed = 0
        for ours in islice(self._uncompared, _COMPARED_PACKETS):
            for theirs in islice(other._uncompared, _COMPARED_PACKETS):
                finding = compare_runs(run_of(ours), run_of(theirs))
                if finding is Finding.DIFFERENT:
                    return 0
                if finding is Finding.SAME:
                    agreed += min(ours.end, theirs.end) - max(ours.seq, theirs.seq)
        return agreed
