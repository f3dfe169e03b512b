"""Decides which of the lines' packets to believe. Those go to the day's merger, and the rest are set aside.

A line starts each day unmerged: its packets wait until it has agreed with another line, or for `GRACE` seconds if there
is no other to ask. A merged line's packets are believed for as long as they agree with what the day already has.
"""

from math import inf

from ittod.channel.day.day import Day
from ittod.channel.day.judge import DayJudge
from ittod.channel.day.offer import Offer, Vote
from ittod.channel.mold.aside import FAR, Aside
from ittod.channel.mold.line import Line
from ittod.channel.proof.evidence import Finding
from ittod.entries import Run
from ittod.feeds.table import Feed
from ittod.transport.framing import Packet
from ittod.transport.runs import run_of
from ittod.transport.sessions import same_session, session_key, session_name

GRACE = 0.25  # seconds in which another line's copy of a packet, or a packet that was overtaken, would have come
_MOST_ASIDES = 4  # sessions for each line; past this the one heard least lately is forgotten


class Lines:
    """Give each packet to `receive`, and run a `Review` soon after any that it did not return."""

    def __init__(self, lines: list[Line], judge: DayJudge, feed: Feed, timeout: float) -> None:
        self.lines = lines
        self.feed = feed
        self.judge = judge
        self.unsettled = False  # Something has happened that a review should look at now.
        self.have_diverged = False  # A merged line has gone on with other messages than those that were applied.
        self.timeout = timeout
        self._contested_at = -inf  # when two lines last showed different later days

    def is_heard(self, line: Line, now: float) -> bool:
        return bool(line.session) and now - line.heard_at < self.timeout

    def receive(self, line: Line, packet: Packet, next_seq: int, now: float) -> Run | None:
        """Returns the packet's new messages if they are next in order."""
        day = self.judge.day
        if day is None:
            day = self.judge.begin(packet.session, now)
            self.unsettled = True
        if packet.session != line.session and not same_session(session_name(packet.session), day.name):
            self._set_aside(line, packet, day, now).differ()
            return None
        if not line.is_merged:
            self._receive_unmerged(line, packet, day, now)
            return None
        if not self._fits(line, packet, day, next_seq, now):
            return None
        return self.believe(line, packet, day, next_seq, now)

    def _fits(self, line: Line, packet: Packet, day: Day, next_seq: int, now: float) -> bool:
        """Whether a merged line's packet is of the day. If not, it is set aside."""
        highest = day.merger.highest
        agreed = differing = 0
        if packet.seq < highest:
            agreed, differing = day.fingerprints.compare(packet.seq, packet.body)
        if differing:
            return self._handle_difference(line, packet, day, differing, next_seq, now)
        if agreed:
            self.note_agreement(line, packet)
        is_in_order = packet.seq == line.position <= highest and (agreed or packet.end >= next_seq)
        if is_in_order and not line.asides and day.merger.final is None:
            return True
        if self.follows_the_end(packet, day, now):
            self._set_aside(line, packet, day, now).differ()
            return False
        has_leapt = packet.seq > highest + FAR
        stays_behind = not agreed and self._stays_behind(packet, day, next_seq, now)
        is_out_of_place = has_leapt or stays_behind or self._has_gone_back(line, packet, next_seq, now)
        if is_out_of_place or self._continues_aside(line, packet, day, agreed, next_seq):
            self._set_aside(line, packet, day, now)
            return False
        return True

    def _handle_difference(
        self, line: Line, packet: Packet, day: Day, differing: int, next_seq: int, now: float
    ) -> bool:
        """The day has another message under the number `differing`. Returns whether the packet is believed."""
        is_only_held = differing >= next_seq
        is_furthest = not any(other.sure_position > differing for other in self.others(line))
        if is_only_held and is_furthest and not self._has_gone_back(line, packet, next_seq, now):
            return self._settle_held(line, packet, day, differing, next_seq)
        if not is_only_held and packet.seq == line.position:
            self.have_diverged = True
        aside = self._set_aside(line, packet, day, now)
        aside.differ()
        # Lines that were believed by position alone may never have had the same stream, so one packet is enough.
        is_by_position = not day.agreeing and any(other.is_merged for other in self.others(line))
        if is_by_position and packet.seq > line.position:
            aside.from_known_line = True
        return False

    def _has_gone_back(self, line: Line, packet: Packet, next_seq: int, now: float) -> bool:
        may_be_overtaken = packet.end >= next_seq and now - line.heard_at < self.judge.overlap
        return packet.end < line.sure_position and not may_be_overtaken

    def others(self, line: Line) -> list[Line]:
        return [other for other in self.lines if other is not line]

    def note_agreement(self, line: Line, packet: Packet) -> None:
        """Two lines have the same messages here, so neither has changed its stream before them."""
        if packet.seq >= line.alone_to:
            line.alone_to = 0
        for other in self.lines:
            if other is not line and packet.seq < other.alone_to <= packet.end:
                other.alone_to = 0

    def _stays_behind(self, packet: Packet, day: Day, next_seq: int, now: float) -> bool:
        """A line that was only slow would have reached the books by now, so they may be ahead of the exchange."""
        is_behind = packet.end < next_seq and bool(packet.body)
        return is_behind and now - max(day.heard_at, day.began_at) > self.timeout + self.judge.overlap

    def _settle_held(self, line: Line, packet: Packet, day: Day, differing: int, next_seq: int) -> bool:
        """The packet differs from messages that are still held. Those are dropped, to be fetched again."""
        day.withdraw(differing)
        line.go_back_to(differing)
        self.suspend_lines_ahead(day)
        self.unsettled = True
        # A packet that is out of its line's order is as doubtful as the messages that it differs from.
        return packet.seq in (line.last_end, line.previous_end) or packet.seq <= next_seq

    def follows_the_end(self, packet: Packet, day: Day, now: float) -> bool:
        """A session does not go on after its end, unless the very next packet shows that end to be a stray."""
        final = day.merger.final
        if final is None or packet.end <= final:
            return False
        return packet.seq > final or now - day.ended_at > self.timeout

    def _continues_aside(self, line: Line, packet: Packet, day: Day, agreed: int, next_seq: int) -> bool:
        """Numbers that have started again can overtake the old ones, and then there is nothing to differ from."""
        aside = line.asides.get(day.key)
        if aside is None:
            return False
        is_of_day = aside.offer.content is Finding.SAME or (agreed and not aside.is_stream)
        follows_on = packet.seq == aside.offer.position
        is_more_than_late = aside.is_stream or aside.has_differed or packet.end < next_seq
        follows_after_loss = aside.is_stream and packet.seq != line.position and aside.is_near(packet)
        if not is_of_day and ((follows_on and is_more_than_late) or follows_after_loss):
            return True
        del line.asides[day.key]
        return False

    def _receive_unmerged(self, line: Line, packet: Packet, day: Day, now: float) -> None:
        """Its heartbeats show that the day goes on, if they name the day's own position."""
        merger = day.merger
        aside = line.asides.get(day.key)
        if aside and aside.was_only_late(packet, line.position):
            del line.asides[day.key]
            aside = None
        is_in_step = (merger.highest_at(now - GRACE) or merger.first_announced) <= packet.seq <= merger.highest
        # Two streams can come to the same number, so a heartbeat does not settle what a line's messages have left open.
        is_open = aside and (aside.has_differed or (aside.has_messages and aside.offer.position == packet.seq))
        if packet.body or not is_in_step or is_open:
            self._set_aside(line, packet, day, now)
            return
        line.asides.pop(day.key, None)
        self.believe(line, packet, day, merger.highest, now)

    def believe(self, line: Line, packet: Packet, day: Day, next_seq: int, now: float) -> Run | None:
        merger = day.merger
        is_newest = packet.end > merger.highest
        line.session = packet.session
        line.follow(packet, now)
        day.packets += packet.datagrams
        day.carried_at[line] = now
        merger.announce(packet.seq, packet.end, next_seq)
        if packet.ends_session:
            day.end(packet.end, now)
        elif packet.end >= next_seq:
            day.heard_at = now
        if not packet.body or (packet.end <= next_seq and not is_newest):
            return None
        run = run_of(packet)
        day.fingerprints.record(run.seq, run.body)
        if run.seq < day.earliest_seq:
            day.earliest_seq = run.seq
        if packet.end == merger.highest:
            day.latest = run
            day.recent.append(run)
            day.advanced_at = now
        known = merger.new_messages
        ready = merger.add(run, next_seq)
        if merger.new_messages > known:
            line.first_arrivals += merger.new_messages - known
            line.note_first(packet)
        return ready

    def suspend_lines_ahead(self, day: Day) -> None:
        """A line whose messages have been withdrawn must prove itself again."""
        for line in self.lines:
            if line.position > day.merger.highest:
                line.go_back_to(day.merger.highest)
                line.suspend()

    def doubt_lead(self, line: Line, day: Day, next_seq: int, now: float) -> None:
        """Takes back all that the line has brought past the books, and makes its position an offer."""
        heartbeat = Packet(line.session, line.position, line.position, b"")
        day.withdraw(next_seq)
        day.agreeing.discard(line)
        self.suspend_lines_ahead(day)
        line.differed_at = now
        line.alone_to = 0
        # It has already shown that it is no stray, so it counts as an offer at once.
        line.heard_at = min(line.heard_at, now - GRACE)
        offer = self._set_aside(line, heartbeat, day, now).offer
        offer.since = line.heard_at
        offer.advanced_at = line.advanced_at

    def _set_aside(self, line: Line, packet: Packet, day: Day, now: float) -> Aside:
        key = session_key(session_name(packet.session))
        line.strays += packet.datagrams
        aside = line.asides.pop(key, None)
        if aside and aside.is_first_stray(packet, day):
            aside.has_ignored_stray = True  # One stray must not end a stream, and with it a dispute.
            line.asides[key] = aside
            return aside
        if aside is None or not aside.is_near(packet) or self._is_mended(aside, packet, day):
            aside = self._open_aside(line, packet, day, now)
        if len(line.asides) == _MOST_ASIDES:
            del line.asides[next(iter(line.asides))]
        line.asides[key] = aside
        has_risen = bool(aside.packets) and aside.offer.position < packet.end <= day.merger.highest + FAR
        may_be_joining = not line.is_merged and key == day.key
        # In those two cases it is no surprise if a line brings what does not fit, so two packets are enough to show it.
        if has_risen and (day.ended or may_be_joining):
            aside.from_known_line = True
        aside.add(packet, now, line.waited)
        self.unsettled = self.unsettled or aside.offer.vote is not Vote.FOR_DAY
        return aside

    def _is_mended(self, aside: Aside, packet: Packet, day: Day) -> bool:
        """Whether a line that carried something else may have come back to the day's stream."""
        offer = aside.offer
        if not same_session(offer.name, day.name):
            return False
        if not aside.has_differed:  # It was stuck behind, and that says nothing of what it brings now.
            has_resumed = bool(packet.body) and not aside.has_messages
            has_caught_up = offer.position < day.merger.highest <= packet.seq
            if offer.vote is Vote.FOR_DAY:
                return has_resumed or has_caught_up
            return has_resumed and offer.went_back and offer.position > 1
        if packet.seq == offer.position:
            return False
        agreed, differing = day.fingerprints.compare(packet.seq, packet.body)
        return agreed > 0 and not differing

    def _open_aside(self, line: Line, packet: Packet, day: Day, now: float) -> Aside:
        aside = Aside(line, packet, now)
        if same_session(session_name(packet.session), day.name):
            aside.offer.went_back = packet.seq < min(line.position, day.sure_position)
            aside.offer.continues = not line.is_new and packet.seq >= line.position and not day.ended
        if not line.is_merged:
            aside.from_known_line = self.is_heard(line, now) or now - day.began_at < GRACE
        return aside

    def offer_of(self, line: Line, day: Day, now: float) -> Offer | None:
        """What the line carries in place of the day, if that is more than strays or packets out of order."""
        for aside in reversed(line.asides.values()):
            offer = aside.offer
            # A line may go on repeating the end of one session among the packets of the next.
            left_at = offer.heard_at if day.ended else offer.since
            has_left = left_at >= line.heard_at or not self.is_heard(line, now)
            is_settled = offer.differs or now - offer.since >= GRACE
            if has_left and is_settled and aside.is_offer:
                return offer
            if same_session(offer.name, day.name) and not offer.differs:
                return None  # The line has come back to the day's session, so what it carried before is over.
        return None

    def carriers(self, day: Day, now: float) -> list[Line]:
        return [line for line in self.lines if self._carries_day(line, day, now)]

    def _carries_day(self, line: Line, day: Day, now: float) -> bool:
        if not self.is_heard(line, now):
            return False
        offer = self.offer_of(line, day, now) if line.asides else None
        return offer is None or offer.content is Finding.SAME

    def offers(self, day: Day, now: float) -> list[Offer]:
        found = (self.offer_of(line, day, now) for line in self.lines if line.asides)
        return [offer for offer in found if offer]

    def contests(self, offer: Offer, now: float) -> bool:
        """Whether another line may be about to show a later day under another name, or shows one."""
        others = [line for line in self.lines if line is not offer.source]
        shown = [aside.offer for line in others for aside in line.asides.values()]
        shown = [other for other in shown if now - other.heard_at < self.timeout]
        if any(self.judge.is_other_candidate(other, offer) for other in shown):
            self._contested_at = now
        if offer.heard_at <= self._contested_at:  # It does not win by merely being the last to fall silent.
            return True
        is_seconded = any(same_session(other.name, offer.name) for other in shown)
        return bool(others) and not is_seconded and now - offer.since < GRACE
