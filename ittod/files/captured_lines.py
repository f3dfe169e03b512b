"""Decides which of a capture's packets belong to the day, and when another day has begun.

The merger and the judge are the daemon's. What differs is that a file cannot be asked again, and need not hurry:
a packet that does not fit is kept until what follows shows what it was.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import count
from math import inf

from ittod.channel.day import Day, DayJudge, Offer
from ittod.channel.evidence import Finding
from ittod.channel.sources import Source
from ittod.entries import Run
from ittod.files.flows import FEWEST_PACKETS, key_of
from ittod.files.soup_connections import Flow
from ittod.transport.framing import Packet

HELD_BYTES = 256 << 20  # behind a gap; past this the gap is given up at once
PATIENCE = 3.0  # seconds of the capture's time for another line, or a request server's answer, to fill a gap
FAR = 4096  # A packet that leaps further ahead than this many messages may be a stray.

STRAYS = "Mold of another session, or numbered far from the rest"
MISFITS = "Mold that does not agree with the rest"

_HANDOVER = 1.5  # seconds for which another day is watched before it is followed
_ASIDE_BYTES = 32 << 20  # for each line and session; at half of this the judge is asked at once
_MOST_ASIDES = 4  # sessions for each line; past this the oldest is left out
_MOST_LEAPS = 4096  # Past this the oldest is decided at once.
_PACKET_OVERHEAD = 200


@dataclass(slots=True)
class Arrival:
    order: int
    line: "CapturedLine"
    packet: Packet
    times: bytes  # the earliest at which any line had each message
    time: float


@dataclass
class _Aside:
    """One line's packets of one session that do not fit the day."""

    offer: Offer
    arrivals: deque[Arrival] = field(default_factory=deque)
    size: int = 0
    datagrams: int = 0


class CapturedLine(Source):
    def __init__(self, flow: Flow) -> None:
        super().__init__("line" if flow.kind == "mold" else "soup", flow.describe(), lambda *_, **__: None)
        self.flow = flow
        self.was_heard = False
        self.asides: dict[str, _Aside] = {}  # by session
        self.begin_day()

    def begin_day(self) -> None:
        self.position = 0  # the end of its furthest packet
        self.heard_at = -inf
        self.last_order = 0  # of its latest packet that was believed


class CapturedLines:
    """`receive` leaves what is believed in the day's merger, for the owner to take in order."""

    def __init__(self, first_session: bytes) -> None:
        self.lines: dict[Flow, CapturedLine] = {}
        self.judge = DayJudge(4 * HELD_BYTES, PATIENCE, PATIENCE)
        self.day: Day = self.judge.begin(first_session, -inf)
        self.left_out: Counter[str] = Counter()  # datagrams, by reason
        self.disagreement = 0  # the number of a message that two lines have told differently
        self.heard: list[tuple[Day, Arrival]] | None = None  # If it is a list, each packet of a day is added to it.
        self._key = key_of(first_session)
        self._orders = count(1)
        self._leaps: deque[Arrival] = deque()

    def add_line(self, flow: Flow) -> None:
        self.lines[flow] = CapturedLine(flow)

    def is_of_day(self, session: bytes) -> bool:
        return session == self.day.session or key_of(session) == self._key

    @property
    def undecided(self) -> bool:
        """Whether packets are waiting that may begin another day, or go on with this one after a loss."""
        return bool(self._leaps) or any(self._offers(inf))

    def receive(self, flow: Flow, packet: Packet, times: bytes, next_seq: int, now: float) -> None:
        line = self.lines[flow]
        line.was_heard = True
        self._sort(Arrival(next(self._orders), line, packet, times, now), next_seq)

    def _sort(self, arrival: Arrival, next_seq: int) -> None:
        line, packet = arrival.line, arrival.packet
        if not self.is_of_day(packet.session):
            self._set_aside(arrival, Finding.DIFFERENT)
            return
        highest = self.day.merger.highest
        agreed, differing = self.day.fingerprints.compare(packet.seq, packet.body) if packet.seq < highest else (0, 0)
        if differing and packet.seq == line.position:
            self.disagreement = self.disagreement or differing
        if differing or self._continues_aside(line, packet):
            self._set_aside(arrival, Finding.DIFFERENT)
        elif packet.seq < line.position and packet.end <= next_seq:
            self._set_aside(arrival, Finding.SAME if agreed else Finding.UNKNOWN)
            self._note(arrival)
        elif packet.seq > highest + FAR and packet.datagrams < FEWEST_PACKETS and line.flow.kind == "mold":
            self._leaps.append(arrival)
        else:
            self._believe(arrival, next_seq)

    def _continues_aside(self, line: CapturedLine, packet: Packet) -> bool:
        """Numbers that have started again can overtake the old ones, and then there is nothing to differ from."""
        aside = line.asides.get(self._key) if line.asides else None
        if aside is None or aside.offer.content is not Finding.DIFFERENT:
            return False
        return abs(packet.seq - aside.offer.position) <= abs(packet.seq - line.position)

    def _believe(self, arrival: Arrival, next_seq: int) -> None:
        line, packet, day = arrival.line, arrival.packet, self.day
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
        self._note(arrival)

    def _note(self, arrival: Arrival) -> None:
        if self.heard is not None:
            self.heard.append((self.day, arrival))

    def fill(self, run: Run, next_seq: int) -> None:
        merger = self.day.merger
        merger.holding = True
        known = merger.new_messages
        merger.add(run, next_seq)
        if merger.new_messages > known:
            self.day.fingerprints.record(run.seq, run.body)

    def _set_aside(self, arrival: Arrival, content: Finding) -> None:
        line, packet = arrival.line, arrival.packet
        key = key_of(packet.session)
        aside = line.asides.get(key)
        if aside and aside.offer.content is not Finding.DIFFERENT:
            # What it has repeated so far is of no account if it has since gone on with the day, or back again.
            has_gone_on = line.last_order > aside.arrivals[-1].order
            if has_gone_on or packet.seq < aside.offer.position:
                self._drop(line, key)
        if key not in line.asides:
            if len(line.asides) == _MOST_ASIDES:
                self._drop(line, next(iter(line.asides)))
            offer = Offer(line, packet.session, packet.end, since=arrival.time, heard_at=arrival.time)
            offer.went_back = key == self._key and packet.seq < line.position
            line.asides[key] = _Aside(offer)
        aside = line.asides[key]
        offer = aside.offer
        offer.position = packet.end
        offer.heard_at = arrival.time
        offer.advanced |= bool(packet.body)
        if content is not Finding.UNKNOWN and offer.content is not Finding.DIFFERENT:
            offer.content = content
        aside.arrivals.append(arrival)
        aside.size += len(packet.body) + _PACKET_OVERHEAD
        aside.datagrams += packet.datagrams
        while aside.size > _ASIDE_BYTES and len(aside.arrivals) > 1:
            oldest = aside.arrivals.popleft()
            aside.size -= len(oldest.packet.body) + _PACKET_OVERHEAD
            self._leave_out(oldest, offer)

    def _drop(self, line: CapturedLine, key: str) -> None:
        aside = line.asides.pop(key)
        for arrival in aside.arrivals:
            self._leave_out(arrival, aside.offer)

    def _leave_out(self, arrival: Arrival, offer: Offer) -> None:
        """A repeat of what the day has is no loss, and neither is a heartbeat."""
        packet = arrival.packet
        if packet.body and not self.is_of_day(packet.session):
            self.left_out[STRAYS] += packet.datagrams
        elif packet.body and offer.content is Finding.DIFFERENT:
            self.left_out[MISFITS] += packet.datagrams

    def review(self, next_seq: int, now: float) -> None:
        """Settles what has waited long enough. `now` is infinite at the end of the capture."""
        while self._leaps:
            arrival = self._leaps[0]
            is_near = arrival.packet.seq <= self.day.merger.highest + FAR
            if not is_near and now - arrival.time < PATIENCE and len(self._leaps) < _MOST_LEAPS:
                break
            self._leaps.popleft()
            if is_near or arrival.line.last_order < arrival.order or self.day.merger.highest > arrival.packet.seq:
                self._sort_leap(arrival, next_seq)
            else:  # Its line went on from where it had been.
                self.left_out[STRAYS] += arrival.packet.datagrams
        for line in self.lines.values():
            for key, aside in list(line.asides.items()):
                if line.heard_at - aside.offer.heard_at > PATIENCE:
                    self._drop(line, key)

    def _sort_leap(self, arrival: Arrival, next_seq: int) -> None:
        differing = self.day.fingerprints.compare(arrival.packet.seq, arrival.packet.body)[1]
        self.disagreement = self.disagreement or differing
        self._believe(arrival, next_seq)

    def _offers(self, now: float) -> list[_Aside]:
        """The streams that lines have left the day for, the oldest first."""
        found = []
        for line in self.lines.values():
            for aside in line.asides.values():
                offer = aside.offer
                has_left = aside.arrivals[-1].order > line.last_order
                opens = aside.arrivals[0].packet.seq == 1 and offer.advanced
                is_stream = aside.datagrams >= FEWEST_PACKETS or opens or line.flow.kind != "mold"
                has_waited = now - offer.since >= _HANDOVER or aside.size > _ASIDE_BYTES // 2
                is_replay = line.flow.kind != "mold" and offer.content is Finding.SAME
                if has_left and is_stream and has_waited and offer.advanced and not is_replay:
                    found.append(aside)
        return sorted(found, key=lambda aside: aside.arrivals[0].order)

    def successor(self, now: float) -> Offer | None:
        offers = [aside.offer for aside in self._offers(now)]
        for offer in offers:
            # After a silence, numbers that go back to where the capture has nothing to compare are a new start.
            if offer.content is Finding.UNKNOWN and offer.since - self.day.heard_at >= PATIENCE:
                offer.content = Finding.DIFFERENT
        return self.judge.successor(offers, self.lines.values(), now) if offers else None

    def change_day(self, offer: Offer, now: float) -> None:
        """Follows the offered stream. Every packet that was set aside is looked at again, in its turn."""
        waiting = []
        for line in self.lines.values():
            waiting += [arrival for aside in line.asides.values() for arrival in self._since(aside, offer)]
            line.asides = {}
            line.begin_day()
        self.day = self.judge.begin(offer.session, now)
        self.disagreement = 0
        self._key = key_of(offer.session)
        for arrival in sorted(waiting, key=lambda arrival: arrival.order):
            self._sort(arrival, 1)

    def _since(self, aside: _Aside, offer: Offer) -> list[Arrival]:
        """Its packets, unless they are only repeats of the day that is over."""
        is_repeat = aside.offer.content is not Finding.DIFFERENT and aside.offer is not offer
        began_earlier = aside.arrivals[0].packet.seq > 1 or not self.is_of_day(offer.session)
        return [] if is_repeat and began_earlier else list(aside.arrivals)

    def finish(self) -> None:
        for line in self.lines.values():
            for key in list(line.asides):
                self._drop(line, key)

    def have_passed(self, seq: int, now: float) -> bool:
        """Whether no line may still bring the messages before `seq`."""
        awaited = (line for line in self.lines.values() if not line.was_heard or now - line.heard_at < PATIENCE)
        return all(line.position >= seq for line in awaited)
