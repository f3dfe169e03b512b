"""Decides which of a capture's packets belong to the day, and when another day has begun.

The merger and the judge are the daemon's. What differs is that a file cannot be asked again, and need not hurry:
a packet that does not fit is kept until what follows shows what it was.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import count
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.day.judge import DayJudge
from ittod.channel.day.offer import Offer
from ittod.channel.mold.aside import FAR
from ittod.channel.proof.evidence import Finding
from ittod.channel.sources.source import Source
from ittod.entries import Run
from ittod.files.capture.flows import FEWEST_PACKETS, key_of
from ittod.files.capture.soup.connections import Flow
from ittod.files.memory import OBJECT_OVERHEAD
from ittod.transport.framing import Packet

HELD_BYTES = 256 << 20  # behind a gap; past this the gap is given up at once
GAP_TIMEOUT = 3.0  # seconds of the capture's time for another line, or a request server's answer, to fill a gap

_STRAY = "Mold of another session, or numbered far from the rest"
_CONFLICTING = "Mold that does not agree with the rest"

_NEW_DAY_DELAY = 1.5  # seconds for which another day is watched before it is followed
_OTHER_STREAM_BYTES = 32 << 20  # for each line and session; at half of this the judge is asked at once
_MOST_OTHER_STREAMS = 4  # sessions for each line; past this the oldest is left out
_MOST_FAR_AHEAD = 4096  # Past this the oldest is decided at once.


@dataclass(slots=True)
class Arrival:
    order: int  # its place among all the packets of the channel
    line: "CapturedLine"
    packet: Packet
    times: bytes  # the earliest at which any line had each message
    time: float


@dataclass
class _OtherStream:
    """One line's packets of one session that do not fit the day. They may be repeats, strays or a new day."""

    offer: Offer
    arrivals: deque[Arrival] = field(default_factory=deque)
    size: int = 0
    datagrams: int = 0


class CapturedLine(Source):
    def __init__(self, flow: Flow) -> None:
        super().__init__("line" if flow.kind == "mold" else "soup", flow.describe(), lambda *_, **__: None)
        self.flow = flow
        self.was_heard = False
        self.other_streams: dict[str, _OtherStream] = {}  # by session
        self.begin_day()

    def begin_day(self) -> None:
        self.position = 0  # the end of its furthest packet
        self.heard_at = -inf
        self.last_order = 0  # of its latest packet that was accepted


class CapturedLines:
    """`receive` leaves the packets that it accepts in the day's merger, for the owner to take in order."""

    def __init__(self, first_session: bytes) -> None:
        self.lines: dict[Flow, CapturedLine] = {}
        self.judge = DayJudge(4 * HELD_BYTES, GAP_TIMEOUT, GAP_TIMEOUT)
        self.day: Day = self.judge.begin(first_session, -inf)
        self.left_out: Counter[str] = Counter()  # datagrams, by reason
        self.disagreement = 0  # the number of a message that two lines have told differently
        self.arrival_log: list[tuple[Day, Arrival]] | None = None  # `info` sets this, to be told of each packet.
        self._key = key_of(first_session)
        self._orders = count(1)
        self._far_ahead: deque[Arrival] = deque()  # held until it shows whether their line goes on from them

    def add_line(self, flow: Flow) -> None:
        self.lines[flow] = CapturedLine(flow)

    def is_of_day(self, session: bytes) -> bool:
        return session == self.day.session or key_of(session) == self._key

    @property
    def undecided(self) -> bool:
        """Whether packets are waiting that may begin another day, or go on with this one after a loss."""
        return bool(self._far_ahead) or any(self._streams_moved_to(inf))

    def receive(self, flow: Flow, packet: Packet, times: bytes, next_seq: int, now: float) -> None:
        line = self.lines[flow]
        line.was_heard = True
        self._classify(Arrival(next(self._orders), line, packet, times, now), next_seq)

    def _classify(self, arrival: Arrival, next_seq: int) -> None:
        line = arrival.line
        packet = arrival.packet
        if not self.is_of_day(packet.session):
            self._add_to_other_stream(arrival, Finding.DIFFERENT)
            return
        highest = self.day.merger.highest
        agreed, differing = self.day.fingerprints.compare(packet.seq, packet.body) if packet.seq < highest else (0, 0)
        is_repeat = packet.seq < line.position and packet.end <= next_seq
        is_lone_datagram = line.flow.kind == "mold" and packet.datagrams < FEWEST_PACKETS
        if differing and packet.seq == line.position:
            self.disagreement = self.disagreement or differing
        if differing or self._continues_other_stream(line, packet):
            self._add_to_other_stream(arrival, Finding.DIFFERENT)
        elif is_repeat:
            self._add_to_other_stream(arrival, Finding.SAME if agreed else Finding.UNKNOWN)
            self._log(arrival)
        elif is_lone_datagram and packet.seq > highest + FAR:
            self._far_ahead.append(arrival)
        else:
            self._accept(arrival, next_seq)

    def _continues_other_stream(self, line: CapturedLine, packet: Packet) -> bool:
        """Numbers that have started again can overtake the old ones, and then there is nothing to differ from."""
        stream = line.other_streams.get(self._key) if line.other_streams else None
        if stream is None or not stream.offer.differs:
            return False
        return abs(packet.seq - stream.offer.position) <= abs(packet.seq - line.position)

    def _accept(self, arrival: Arrival, next_seq: int) -> None:
        line = arrival.line
        packet = arrival.packet
        day = self.day
        line.position = max(line.position, packet.end)
        line.heard_at = max(line.heard_at, arrival.time)
        line.last_order = max(line.last_order, arrival.order)
        day.carried_at[line] = line.heard_at
        day.heard_at = max(day.heard_at, arrival.time)
        day.packets += packet.datagrams
        day.merger.announce(packet.seq, packet.end, next_seq)
        if packet.ends_session:
            day.end(packet.end, arrival.time)
        if packet.body:
            self.fill(Run(packet.seq, packet.end - packet.seq, packet.body, arrival.times), next_seq)
        self._log(arrival)

    def _log(self, arrival: Arrival) -> None:
        if self.arrival_log is not None:
            self.arrival_log.append((self.day, arrival))

    def fill(self, run: Run, next_seq: int) -> None:
        merger = self.day.merger
        merger.holding = True
        known = merger.new_messages
        merger.add(run, next_seq)
        if merger.new_messages > known:
            self.day.fingerprints.record(run.seq, run.body)

    def _add_to_other_stream(self, arrival: Arrival, content: Finding) -> None:
        line = arrival.line
        packet = arrival.packet
        key = key_of(packet.session)
        stream = line.other_streams.get(key)
        if stream and not stream.offer.differs:
            # These were only repeats if the line has since carried on with the day, or has gone back once more.
            has_gone_on = line.last_order > stream.arrivals[-1].order
            if has_gone_on or packet.seq < stream.offer.position:
                self._drop(line, key)
        if key not in line.other_streams:
            if len(line.other_streams) == _MOST_OTHER_STREAMS:
                self._drop(line, next(iter(line.other_streams)))
            offer = Offer(line, packet.session, packet.end, since=arrival.time, heard_at=arrival.time)
            offer.went_back = key == self._key and packet.seq < line.position
            line.other_streams[key] = _OtherStream(offer)
        stream = line.other_streams[key]
        offer = stream.offer
        offer.position = packet.end
        offer.heard_at = arrival.time
        if packet.body:
            offer.advanced_at = arrival.time
        if content is not Finding.UNKNOWN and not offer.differs:
            offer.content = content
        stream.arrivals.append(arrival)
        stream.size += len(packet.body) + OBJECT_OVERHEAD
        stream.datagrams += packet.datagrams
        while stream.size > _OTHER_STREAM_BYTES and len(stream.arrivals) > 1:
            oldest = stream.arrivals.popleft()
            stream.size -= len(oldest.packet.body) + OBJECT_OVERHEAD
            self._leave_out(oldest, offer)

    def _drop(self, line: CapturedLine, key: str) -> None:
        stream = line.other_streams.pop(key)
        for arrival in stream.arrivals:
            self._leave_out(arrival, stream.offer)

    def _leave_out(self, arrival: Arrival, offer: Offer) -> None:
        """A repeat of what the day has is no loss, and neither is a heartbeat."""
        packet = arrival.packet
        if packet.body and not self.is_of_day(packet.session):
            self.left_out[_STRAY] += packet.datagrams
        elif packet.body and offer.differs:
            self.left_out[_CONFLICTING] += packet.datagrams

    def review(self, next_seq: int, now: float) -> None:
        """Settles what has waited long enough. `now` is infinite at the end of the capture."""
        while self._far_ahead:
            arrival = self._far_ahead[0]
            is_near = arrival.packet.seq <= self.day.merger.highest + FAR
            can_wait = now - arrival.time < GAP_TIMEOUT and len(self._far_ahead) < _MOST_FAR_AHEAD
            if can_wait and not is_near:
                break
            self._far_ahead.popleft()
            line_carried_on_without_it = arrival.line.last_order > arrival.order
            if is_near or not line_carried_on_without_it:
                self._accept_far_ahead(arrival, next_seq)
            else:
                self.left_out[_STRAY] += arrival.packet.datagrams
        for line in self.lines.values():
            for key, stream in list(line.other_streams.items()):
                if line.heard_at - stream.offer.heard_at > GAP_TIMEOUT:
                    self._drop(line, key)

    def _accept_far_ahead(self, arrival: Arrival, next_seq: int) -> None:
        differing = self.day.fingerprints.compare(arrival.packet.seq, arrival.packet.body)[1]
        self.disagreement = self.disagreement or differing
        self._accept(arrival, next_seq)

    def _streams_moved_to(self, now: float) -> list[_OtherStream]:
        """The streams that lines have left the day for, the oldest first."""
        found = []
        for line in self.lines.values():
            for stream in line.other_streams.values():
                offer = stream.offer
                has_left = stream.arrivals[-1].order > line.last_order
                is_soup = line.flow.kind != "mold"
                is_credible = is_soup or stream.datagrams >= FEWEST_PACKETS or stream.arrivals[0].packet.seq == 1
                has_waited = now - offer.since >= _NEW_DAY_DELAY or stream.size > _OTHER_STREAM_BYTES // 2
                is_replay = is_soup and offer.content is Finding.SAME
                is_new_stream = is_credible and offer.advanced and not is_replay
                if has_left and has_waited and is_new_stream:
                    found.append(stream)
        return sorted(found, key=lambda stream: stream.arrivals[0].order)

    def successor(self, now: float) -> Offer | None:
        """The stream that begins a new day, if the judge finds one."""
        offers = [stream.offer for stream in self._streams_moved_to(now)]
        for offer in offers:
            # After a silence, numbers that go back to where the capture has nothing to compare are a new start.
            if offer.content is Finding.UNKNOWN and offer.since - self.day.heard_at >= GAP_TIMEOUT:
                offer.content = Finding.DIFFERENT
        return self.judge.successor(offers, self.lines.values()) if offers else None

    def change_day(self, offer: Offer, now: float) -> None:
        """Follows the offered stream. Every packet that was held is looked at again, in its turn."""
        waiting = []
        for line in self.lines.values():
            waiting += [
                arrival for stream in line.other_streams.values() for arrival in self._carried_over(stream, offer)
            ]
            line.other_streams = {}
            line.begin_day()
        self.day = self.judge.begin(offer.session, now)
        self.disagreement = 0
        self._key = key_of(offer.session)
        for arrival in sorted(waiting, key=lambda arrival: arrival.order):
            self._classify(arrival, 1)

    def _carried_over(self, stream: _OtherStream, offer: Offer) -> list[Arrival]:
        """Its packets, unless they are only repeats of the day that is over."""
        is_repeat = not stream.offer.differs and stream.offer is not offer
        began_earlier = stream.arrivals[0].packet.seq > 1 or not self.is_of_day(offer.session)
        return [] if is_repeat and began_earlier else list(stream.arrivals)

    def finish(self) -> None:
        for line in self.lines.values():
            for key in list(line.other_streams):
                self._drop(line, key)

    def have_passed(self, seq: int, now: float) -> bool:
        """Whether no line may still bring the messages before `seq`."""
        awaited = (line for line in self.lines.values() if not line.was_heard or now - line.heard_at < GAP_TIMEOUT)
        return all(line.position >= seq for line in awaited)
