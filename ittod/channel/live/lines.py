"""Merges the Mold lines that have matched the day, and sets aside the packets that do not fit it."""

from ittod.channel.context import Context
from ittod.channel.day import Day
from ittod.channel.live.source import LiveSources, take
from ittod.channel.sources.heard import FAR, Heard
from ittod.channel.sources.line import Leap, Line
from ittod.channel.sources.source import Source
from ittod.channel.trust import Verdict
from ittod.entries import Run
from ittod.feeds import CHANNEL_FEEDS
from ittod.transport.framing import Packet, read_mold

_REORDER_SECONDS = 0.25  # the longest that the network is taken to hold a packet back behind later ones
_ECHO_SECONDS = 0.1  # A heartbeat that comes again sooner may be the network's copy of the first.


class Lines(LiveSources):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.lines = context.sources.lines
        self.needs_turn = False  # A packet has come that only a full turn can settle.
        self._was_silent = False

    def receive(self, line: Line, packet: Packet, next_seq: int, now: float) -> Run | None:
        """Returns the messages that are next in order, if it has any."""
        day = self._context.day
        line.heard_at = now
        if day is None or not line.is_used or packet.session != line.session:
            self._set_aside(line, packet, now)
            return None
        if line.leap:
            self._settle_leap(line, line.leap, packet, day, now)
        if not self._fits(line, packet, day):
            self._set_aside(line, packet, now)
            return None
        if packet.end >= line.position:
            line.heard = None
            line.has_conflict = False
        else:
            line.set_aside(packet, now)  # More of these would show that its numbers have begun again.
            if packet.end <= line.settled and packet.end != line.first_seq:
                return None
        if packet.seq > day.position and not (line.leap and line.leap.packet.seq >= packet.end):
            self._note_leap(line, packet, day, now)
            return None
        return self._believe(line, packet, next_seq, now)

    def note_applied(self, line: Line, run: Run, now: float) -> None:
        """The same for a packet that `goes_on_with` the line, and that has been applied already."""
        line.heard_at = now
        line.position += run.count
        line.first_arrivals += run.count
        self._context.today.note_applied(run, now)

    def _fits(self, line: Line, packet: Packet, day: Day) -> bool:
        if line.has_conflict and packet.seq != line.position:
            return False
        if packet.seq >= day.position:
            return day.final is None or packet.seq == day.final
        if not day.fingerprints.compare(packet.seq, packet.body)[1]:
            return True
        line.has_conflict = packet.end > line.position
        return False

    def _set_aside(self, line: Line, packet: Packet, now: float) -> None:
        line.set_aside(packet, now)
        if line.is_used or line.verdict is Verdict.CONTRADICTED:
            line.strays += packet.datagrams
        # A line that lags or is named can wait for the timer. Otherwise each of its packets would cost a turn.
        if line.is_used or not self._context.trust.may_be_fresh or (line.heard and len(line.heard.packets) < 4):
            self.needs_turn = True

    def _believe(self, line: Line, packet: Packet, next_seq: int, now: float) -> Run | None:
        line.move_to(packet)
        day = self._context.today
        known = day.merger.new_messages
        run = take(day, line, packet, next_seq, now)
        line.first_arrivals += day.merger.new_messages - known
        return run

    def _hold(self, line: Line, packet: Packet, now: float) -> None:
        if run := self._believe(line, packet, self._context.ledger.next_seq, now):
            self._context.today.merger.backlog.add(run)

    # A packet from beyond a gap makes the channel fetch what is missing, but its own messages wait for a second sign.

    def _note_leap(self, line: Line, packet: Packet, day: Day, now: float) -> None:
        if line.leap and packet.end == line.leap.packet.end:
            return
        line.leap = Leap(packet, now)
        self.needs_turn = True
        if packet.seq <= day.position + FAR:
            day.merger.announce(packet.seq, packet.end, self._context.ledger.next_seq)
        if packet.datagrams > 1:
            self._accept_leap(line, packet, day, now)

    def _settle_leap(self, line: Line, leap: Leap, packet: Packet, day: Day, now: float) -> None:
        age = now - leap.came_at
        if (packet.seq, packet.end) == (leap.packet.seq, leap.packet.end):
            if not packet.body and age >= _ECHO_SECONDS:
                self._accept_leap(line, leap.packet, day, now)
        elif packet.seq == leap.packet.end or (packet.seq > leap.packet.end and not leap.packets_short):
            self._accept_leap(line, leap.packet, day, now)
        elif not packet.end <= leap.packet.seq <= packet.end + FAR or age >= _REORDER_SECONDS:
            self._drop_leap(line)
        else:
            leap.packets_short += 1

    def _accept_leap(self, line: Line, packet: Packet, day: Day, now: float) -> None:
        line.leap = None
        self.needs_turn = True
        if self._fits(line, packet, day):
            self._hold(line, packet, now)
        else:
            self._set_aside(line, packet, now)

    def _drop_leap(self, line: Line) -> None:
        line.leap = None
        line.strays += 1
        self.needs_turn = True

    def _review_leaps(self, day: Day, now: float) -> None:
        for line in self.lines:
            leap = line.leap
            if leap is None:
                continue
            agreed, differing = day.fingerprints.compare(leap.packet.seq, leap.packet.body)
            is_reached = day.position >= leap.packet.seq
            is_reordered = leap.packets_short < 2 and now - leap.came_at < _REORDER_SECONDS
            if not line.is_used or now - leap.came_at >= self._context.limits.line_timeout:
                self._drop_leap(line)
            elif not differing and (agreed or (is_reached and (is_reordered or not leap.packet.body))):
                # The packet is no newer for having waited, so it must not hide that the line has since gone silent.
                self._accept_leap(line, leap.packet, day, max(leap.came_at, day.heard_at))
        claims = [line.leap.packet for line in self.lines if line.leap]
        highest = max([day.position, *(packet.end for packet in claims if packet.seq <= day.position + FAR)])
        if highest < day.merger.highest:
            day.merger.withdraw(highest)

    def take_up(self, source: Source, heard: Heard) -> None:
        assert isinstance(source, Line)
        day = self._context.today
        packets = [packet for packet in heard.packets if not day.fingerprints.compare(packet.seq, packet.body)[1]]
        heard_at = source.heard_at
        day_heard_at = day.heard_at
        source.heard = None
        source.has_conflict = False
        source.start_at(heard.session, min((packet.seq for packet in packets), default=heard.position))
        if not day.position:
            day.start_at(source.position)
        for packet in packets:
            if run := self.receive(source, packet, self._context.ledger.next_seq, self._context.now):
                day.merger.backlog.add(run)
        source.heard_at = heard_at
        if heard.is_real:  # Its packets are no newer for having been set aside.
            day.heard_at = min(day.heard_at, max(day_heard_at, heard.heard_at))

    def poll(self) -> None:
        context = self._context
        day = context.day
        self.needs_turn = False
        if day:
            self.misconfigured = None
            self._review_leaps(day, context.now)
            self._drop_held_after_silence(day)
        for line in self.lines:
            line.mark_position(context.limits.request_timeout, context.now)
            self._note_trouble(line, day)

    def _drop_held_after_silence(self, day: Day) -> None:
        """Rule 7: the lines may come back on another day of the same name."""
        context = self._context
        is_silent = all(context.now - line.heard_at >= context.limits.line_timeout for line in self.lines)
        if is_silent and not self._was_silent and not day.ended and (gap := day.merger.gap(context.ledger.next_seq)):
            day.merger.backlog.truncate(gap.stop)
        self._was_silent = is_silent

    def _note_trouble(self, line: Line, day: Day | None) -> None:
        context = self._context
        limits = context.limits
        if line.problem:
            line.fail(Verdict.UNREACHABLE, line.problem)
        elif day and context.now - line.heard_at >= limits.line_timeout:
            # A line that lags is silent for that much longer as a session begins.
            is_late = line.heard_at < day.began_at + limits.line_timeout and day.merger.first_announced == 1
            if not day.ended and context.now - day.began_at >= (context.patience if is_late else limits.line_timeout):
                line.fail(Verdict.UNREACHABLE, "it is silent")
        elif day and self._position_of(line) < day.merger.highest_at(line.heard_at - context.patience):
            line.fail(Verdict.CONTRADICTED, f"it is more than {limits.line_lag:g} s behind the other sources")
        elif line.trouble:
            line.recover()

    @staticmethod
    def _position_of(line: Line) -> int:
        latest = line.leap.packet.end if line.leap else line.heard.position if line.heard else 0
        return max(line.position, latest)

    def check_dialect(self, datagram: bytes) -> None:
        """A malformed datagram that comes before any good one may be of the other Mold."""
        text = self._context.feed.text
        if self._context.day is None and read_mold([datagram], not text)[0]:
            fitting = " or ".join(sorted({feed.name for feed in CHANNEL_FEEDS if feed.text != text}))
            carried = "MoldUDP64" if text else "MoldUDP"
            self.misconfigured = f"wrong feed: the lines carry {carried}, which fits {fitting}"

    @property
    def silent_at(self) -> float:
        day = self._context.today
        leaps = [line.leap for line in self.lines if line.leap and line.leap.packet.end == day.merger.highest]
        heard_at = max([day.heard_at, *(leap.came_at for leap in leaps)])
        return heard_at + self._context.limits.line_timeout

    def silence(self) -> str | None:
        return "no line has brought anything new" if self._context.now >= self.silent_at else None

    def may_bring(self, gap: range) -> bool:
        context = self._context
        day = context.today
        if gap.stop > day.position:  # Only one packet says that there is a gap.
            return True
        if context.is_overdue(gap.start, context.now - context.limits.line_timeout):
            return False
        heard = [line for line in self.lines if context.now - line.heard_at < context.limits.line_timeout]
        lagging = [line for line in heard if line.verdict is not Verdict.CONTRADICTED]
        return not heard or any(line.position < gap.stop for line in lagging)
