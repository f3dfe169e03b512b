"""Sorts a channel's captured packets into those of the day, repeats, strays and the start of another day.

A file cannot be asked again, and need not hurry. So a packet that does not fit is put aside, until what follows on its
line shows what it was.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import count
from math import inf

from ittod.entries import Run
from ittod.files.capture.day import FAR, GAP_TIMEOUT, CapturedDay
from ittod.files.capture.flows import FEWEST_PACKETS, key_of
from ittod.files.capture.soup.connections import Flow
from ittod.files.memory import OBJECT_OVERHEAD
from ittod.transport.framing import Packet

_STRAY = "Mold of another session, or numbered far from the rest"
_CONFLICTING = "Mold that does not agree with the rest"

_NEW_DAY_DELAY = 1.5  # seconds for which another day is watched before it is followed
_SAME_DAY_DELAY = 15.0  # the same, if it looks like a day that has been read. A test exchange runs one day again.
_ASIDE_BYTES = 32 << 20  # for each line and session; past this its oldest packets are left out
_MOST_ASIDES = 4  # sessions for each line; past this the oldest is left out
_MOST_FAR_AHEAD = 4096  # Past this the oldest is decided at once.
_FORMER_DAYS = 8  # Older ones are forgotten.


@dataclass(eq=False)
class CapturedLine:
    flow: Flow
    asides: dict[str, "Aside"] = field(default_factory=dict)  # by session
    was_heard: bool = False
    position: int = 0  # the end of its furthest packet of the day
    heard_at: float = -inf  # when it last carried the day
    last_order: int = 0  # of its latest packet of the day


@dataclass(slots=True)
class Arrival:
    order: int  # its place among all the packets of the channel
    line: CapturedLine
    packet: Packet
    times: bytes  # the earliest at which any line had each message
    time: float


@dataclass(eq=False)
class Aside:
    """One line's packets of one session that do not fit the day. They may be repeats, strays or a new day."""

    line: CapturedLine
    since: float
    arrivals: deque[Arrival] = field(default_factory=deque)
    size: int = 0
    datagrams: int = 0
    has_messages: bool = False
    differs: bool = False  # It has another name than the day, or another message under one of its numbers.
    agrees: bool = False  # It has some of the day's own messages.

    @property
    def last(self) -> Arrival:
        return self.arrivals[-1]

    def may_be_new_day(self) -> bool:
        """Whether its line has left the day for it, and it is more than a stray or a server's replay."""
        if not self.has_messages or self.last.order < self.line.last_order:
            return False
        if self.line.flow.kind != "mold":
            return self.differs or not self.agrees
        return self.datagrams >= FEWEST_PACKETS or self.arrivals[0].packet.seq == 1


class CapturedLines:
    """`receive` leaves the packets of the day in its merger, for the owner to take in order."""

    def __init__(self, first_session: bytes) -> None:
        self.lines: dict[Flow, CapturedLine] = {}
        self.day = CapturedDay(first_session)
        self.left_out: Counter[str] = Counter()  # datagrams, by reason
        self.arrival_log: list[tuple[CapturedDay, Arrival]] | None = None  # `info` sets it, to be told of each packet.
        self._orders = count(1)
        self._far_ahead: deque[Arrival] = deque()  # held until it shows whether their line goes on from them
        self._former_days: deque[tuple[str, int]] = deque(maxlen=_FORMER_DAYS)  # each name, and where it was left

    def add_line(self, flow: Flow) -> None:
        self.lines[flow] = CapturedLine(flow)

    @property
    def undecided(self) -> bool:
        """Whether packets are waiting that may begin another day, or go on with this one after a loss."""
        return bool(self._far_ahead) or any(aside.may_be_new_day() for aside in self._asides())

    def have_passed(self, seq: int, now: float) -> bool:
        """Whether no line may still bring the messages before `seq`."""
        awaited = (line for line in self.lines.values() if not line.was_heard or now - line.heard_at < GAP_TIMEOUT)
        return all(line.position >= seq for line in awaited)

    def receive(self, flow: Flow, packet: Packet, times: bytes, next_seq: int, now: float) -> None:
        line = self.lines[flow]
        line.was_heard = True
        self._sort(Arrival(next(self._orders), line, packet, times, now), next_seq)

    def _sort(self, arrival: Arrival, next_seq: int) -> None:
        line = arrival.line
        packet = arrival.packet
        day = self.day
        if not day.is_named(packet.session):
            self._put_aside(arrival, differs=True)
            return
        highest = day.merger.highest
        agreed, differing = day.fingerprints.compare(packet.seq, packet.body) if packet.seq < highest else (0, 0)
        if differing and packet.seq == line.position:
            day.disagreement = day.disagreement or differing
        if differing or self._continues_aside(arrival, agreed):
            self._put_aside(arrival, differs=True)
        elif packet.seq < line.position and packet.end <= next_seq:
            self._put_aside(arrival, agrees=agreed > 0)
            self._log(arrival)
        elif packet.seq > highest + FAR and line.flow.kind == "mold" and packet.datagrams < FEWEST_PACKETS:
            self._far_ahead.append(arrival)
        else:
            self._accept(arrival, next_seq)

    def _continues_aside(self, arrival: Arrival, agreed: int) -> bool:
        """Numbers that have started again can overtake the old ones, and then there is nothing to differ from."""
        line = arrival.line
        seq = arrival.packet.seq
        aside = line.asides.get(self.day.key)
        if aside is None or not aside.differs:
            return False
        # A loss can land the new numbers anywhere, so a line that has long left the day must show that it is back.
        if aside.may_be_new_day() and arrival.time - line.heard_at >= GAP_TIMEOUT and not agreed:
            return True
        return abs(seq - aside.last.packet.end) <= abs(seq - line.position)

    def _accept(self, arrival: Arrival, next_seq: int) -> None:
        line = arrival.line
        packet = arrival.packet
        day = self.day
        line.position = max(line.position, packet.end)
        line.heard_at = max(line.heard_at, arrival.time)
        line.last_order = max(line.last_order, arrival.order)
        day.heard_at = max(day.heard_at, arrival.time)
        day.merger.announce(packet.seq, packet.end, next_seq)
        if packet.ends_session and packet.end == day.merger.highest:
            day.merger.final = packet.end
        if packet.body:
            day.add(Run(packet.seq, packet.end - packet.seq, packet.body, arrival.times), next_seq)
        self._log(arrival)

    def _log(self, arrival: Arrival) -> None:
        if self.arrival_log is not None:
            self.arrival_log.append((self.day, arrival))

    # What does not fit

    def _asides(self) -> list[Aside]:
        return [aside for line in self.lines.values() for aside in line.asides.values()]

    def _put_aside(self, arrival: Arrival, differs: bool = False, agrees: bool = False) -> None:
        line = arrival.line
        packet = arrival.packet
        key = key_of(packet.session)
        aside = line.asides.get(key)
        # Those were only repeats if the line has since carried on with the day, or has gone back once more.
        if aside and not aside.differs and (line.last_order > aside.last.order or packet.seq < aside.last.packet.end):
            self._drop(aside)
        if key not in line.asides:
            if len(line.asides) == _MOST_ASIDES:
                self._drop(next(iter(line.asides.values())))
            line.asides[key] = Aside(line, arrival.time)
        aside = line.asides[key]
        aside.differs |= differs
        aside.agrees |= agrees
        aside.has_messages |= bool(packet.body)
        aside.arrivals.append(arrival)
        aside.size += len(packet.body) + OBJECT_OVERHEAD
        aside.datagrams += packet.datagrams
        while aside.size > _ASIDE_BYTES and len(aside.arrivals) > 1:
            oldest = aside.arrivals.popleft().packet
            aside.size -= len(oldest.body) + OBJECT_OVERHEAD
            self._leave_out(oldest, aside)

    def _drop(self, aside: Aside) -> None:
        del aside.line.asides[key_of(aside.last.packet.session)]
        for arrival in aside.arrivals:
            self._leave_out(arrival.packet, aside)

    def _leave_out(self, packet: Packet, aside: Aside) -> None:
        """A repeat of what the day has is no loss, and neither is a heartbeat."""
        if packet.body and aside.differs:
            self.left_out[_CONFLICTING if self.day.is_named(packet.session) else _STRAY] += packet.datagrams

    def review(self, next_seq: int, now: float) -> None:
        """Settles what has waited long enough. `now` is infinite at the end of the capture."""
        day = self.day
        while self._far_ahead:
            arrival = self._far_ahead[0]
            packet = arrival.packet
            is_near = packet.seq <= day.merger.highest + FAR
            if not is_near and now - arrival.time < GAP_TIMEOUT and len(self._far_ahead) < _MOST_FAR_AHEAD:
                break
            self._far_ahead.popleft()
            line_carried_on_without_it = arrival.line.last_order > arrival.order
            if is_near or not line_carried_on_without_it:
                day.disagreement = day.disagreement or day.fingerprints.compare(packet.seq, packet.body)[1]
                self._accept(arrival, next_seq)
            else:
                self.left_out[_STRAY] += packet.datagrams
        for aside in self._asides():
            if aside.line.heard_at - aside.last.time > GAP_TIMEOUT:
                self._drop(aside)

    def finish(self) -> None:
        for aside in self._asides():
            self._drop(aside)

    # Another day

    def successor(self, now: float) -> Aside | None:
        """The packets that begin a new day, if any do."""
        candidates = [
            aside
            for aside in self._asides()
            if aside.may_be_new_day() and (now - aside.since >= _NEW_DAY_DELAY or aside.size > _ASIDE_BYTES // 2)
        ]
        if not candidates:
            return None
        for aside in candidates:
            # After a silence, numbers that go back to where the capture has nothing to compare are a new start.
            aside.differs |= not aside.agrees and aside.since - self.day.heard_at >= GAP_TIMEOUT
        departed = {aside.line for aside in candidates if aside.differs}
        day_heard_at = max((line.heard_at for line in self.lines.values() if line not in departed), default=-inf)
        for aside in sorted(candidates, key=lambda aside: aside.arrivals[0].order):
            is_day_over = self.day.merger.final is not None or aside.last.time - day_heard_at >= GAP_TIMEOUT
            if is_day_over and aside.last.time - aside.since >= self._seconds_to_outlast_repeats(aside):
                return aside
        return None

    def _seconds_to_outlast_repeats(self, aside: Aside) -> float:
        """The less its content sets it apart from what has been read, the longer it must go on."""
        packet = aside.last.packet
        if not aside.differs:
            return _SAME_DAY_DELAY if aside.agrees else GAP_TIMEOUT
        if self.day.is_named(packet.session):
            return 0
        left_at = dict(self._former_days).get(key_of(packet.session), 0)
        return _SAME_DAY_DELAY if packet.end <= left_at else 0

    def change_day(self, successor: Aside) -> None:
        """Every packet that was put aside is sorted again, in its turn, unless it only repeats the day that is over."""
        session = successor.arrivals[0].packet.session
        waiting: list[Arrival] = []
        for aside in self._asides():
            begins_same_name = aside.arrivals[0].packet.seq <= 1 and self.day.is_named(session)
            if aside.differs or aside is successor or begins_same_name:
                waiting += aside.arrivals
        for line in self.lines.values():
            line.asides = {}
            line.position = line.last_order = 0
            line.heard_at = -inf
        self._former_days.append((self.day.key, self.day.merger.highest))
        self.day = CapturedDay(session)
        for arrival in sorted(waiting, key=lambda arrival: arrival.order):
            self._sort(arrival, 1)
