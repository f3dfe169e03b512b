"""What a live source has brought that is not known to be the day's."""

from collections import deque
from math import inf

from ittod.channel.day import Day
from ittod.channel.evidence import Finding, sample_of
from ittod.entries import Run
from ittod.feeds.table import Feed
from ittod.transport.framing import Packet
from ittod.transport.runs import run_of
from ittod.transport.sessions import session_name

FAR = 4096  # messages. A lone packet that is further ahead than this is taken for a stray.
_HELD_BYTES = 32 << 20  # Past this the oldest packets are dropped, to be fetched again if they were the day's.
_PACKET_OVERHEAD = 200  # bytes that Python needs for a packet, besides its messages
_LAST_PACKETS = 8
_ECHO_SECONDS = 0.1  # A heartbeat that comes again sooner may be the network's copy of the first.
_ENOUGH_PACKETS = 3


class Heard:
    """Packets of one stream, kept until they can be compared with the day."""

    def __init__(self, packet: Packet, now: float) -> None:
        self.session = packet.session
        self.name = session_name(packet.session)
        self.first_seq = packet.seq
        self.position = packet.seq
        self.began_at = now
        self.heard_at = now
        self.advanced_at = -inf
        self.has_ended = False
        self.is_real = False  # It is more than a lone stray.
        self.is_from_login = False  # It is the newest that a Soup server had, and so may not be new.
        self.finding = Finding.NOT_YET  # of the latest packet that could be compared
        self.packets: deque[Packet] = deque()
        self.last: deque[Packet] = deque(maxlen=_LAST_PACKETS)
        self._uncompared: deque[Packet] = deque()
        self._bytes = 0
        self.add(packet, now)

    @property
    def place(self) -> str:
        return f"message {self.position - 1} of session {self.name}"

    def goes_on_with(self, packet: Packet) -> bool:
        """Whether the packet is of this stream, and not of one that has leapt or begun again."""
        if packet.session != self.session:
            return False
        if packet.body and any(packet.seq == each.seq or packet.end == each.seq for each in self.last):
            return True  # It has been repeated or reordered.
        return self.position <= packet.seq <= self.position + FAR

    def add(self, packet: Packet, now: float) -> None:
        is_repeat = any((packet.seq, packet.end) == (each.seq, each.end) for each in self.last)
        if is_repeat and (packet.body or now - self.heard_at < _ECHO_SECONDS) and not packet.ends_session:
            return
        if not self.is_real:
            self._look_for_neighbour(packet, is_repeat and now - self.heard_at < _ECHO_SECONDS)
        if packet.end > self.position:
            self.position = packet.end
            if self.is_real:
                self.advanced_at = now
        self.heard_at = now
        self.has_ended = packet.ends_session
        self._keep(packet)

    def add_login(self, packets: list[Packet], is_moving: bool, now: float) -> None:
        """Takes what a login for the newest message has brought."""
        if is_moving:
            self.advanced_at = now
        self.is_real = True
        self.is_from_login = True
        self.position = packets[-1].end
        self.has_ended = packets[-1].ends_session
        self.heard_at = now
        self.packets.clear()
        self._uncompared.clear()
        self._bytes = 0
        for packet in packets:
            self._keep(packet)

    def _look_for_neighbour(self, packet: Packet, is_echo: bool) -> None:
        """A stray does not adjoin another packet. Three packets are enough even where the ones between are lost."""
        if is_echo:
            return
        neighbours = [each for each in self.last if packet.seq == each.end or packet.end == each.seq]
        self.is_real = bool(neighbours) or packet.datagrams > 1 or len(self.last) + 1 >= _ENOUGH_PACKETS
        if neighbours:
            self.first_seq = min(each.seq for each in (packet, *neighbours))
            self.packets = deque(neighbours)
            self._uncompared = deque(neighbours)

    def _keep(self, packet: Packet) -> None:
        self.last.append(packet)
        self.packets.append(packet)
        self._uncompared.append(packet)
        self._bytes += len(packet.body) + _PACKET_OVERHEAD
        while self._bytes > _HELD_BYTES and len(self.packets) > 1:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        oldest = self.packets.popleft()
        self._bytes -= len(oldest.body) + _PACKET_OVERHEAD
        if self._uncompared and self._uncompared[0] is oldest:
            self._uncompared.popleft()

    def compare(self, day: Day, next_seq: int) -> Finding:
        """Compares the packets that the day has come to. `next_seq` is the books' next message."""
        if not day.is_named(self.name):
            return Finding.DIFFERENT
        while self._uncompared and self._uncompared[0].seq < day.position:
            packet = self._uncompared[0]
            finding = day.compare(run_of(packet))
            if finding is Finding.NOT_YET and packet.end > day.position:
                break
            self._uncompared.popleft()
            # Beyond a gap, the day's messages may be this other stream's, so they do not outweigh a difference.
            differs = self.finding is Finding.DIFFERENT
            is_beyond_gap = packet.seq >= next_seq and day.merger.gap(next_seq) is not None
            if finding is Finding.DIFFERENT or (finding is Finding.SAME and not (is_beyond_gap and differs)):
                self.finding = finding
        return self.finding

    def begin_day(self) -> None:
        self.finding = Finding.NOT_YET
        self._uncompared = deque(self.packets)

    def sample(self, feed: Feed) -> Run | None:
        samples = (sample_of(feed, run_of(packet)) for packet in reversed(self.last))
        return next(filter(None, samples), None)
