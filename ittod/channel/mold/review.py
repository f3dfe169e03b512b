"""Looks at what the lines have set aside: merges a line that has proved itself, and doubts one that differs."""

from math import inf

from ittod.channel.day.day import Day
from ittod.channel.day.offer import Offer, Vote
from ittod.channel.mold.aside import FAR, Aside
from ittod.channel.mold.line import Line, Standing
from ittod.channel.mold.lines import GRACE, Lines
from ittod.channel.proof.evidence import PROOF, Finding
from ittod.channel.sources.source import Verdict
from ittod.transport.sessions import same_session


class Review:
    """This is the slow work on the lines. It is done once a turn, and never for a packet that is plainly next."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self._all = lines.lines
        self._judge = lines.judge

    def run(self, next_seq: int, now: float) -> None:
        """Merges the lines that have proved themselves, and takes back what strays have announced."""
        self._lines.unsettled = False
        day = self._judge.day
        if day is None:
            return
        self._lines.suspend_lines_ahead(day)
        if day.merger.highest > next_seq:
            self._withdraw_strays(day, next_seq, now)
        elif day.ended:
            for line in self._all:
                line.confirm_position(next_seq)
        # A line that has just been merged gives the lines before it something to be compared with.
        for line in (*self._all, *self._all[:-1]):
            if line.asides and (aside := line.asides.get(day.key)):
                self._weigh(line, aside, day, next_seq, now)
        for line in self._all:
            if line.asides:
                self._forget_old_asides(line, day, now)
        self._note_sure_position(day, next_seq)

    def _weigh(self, line: Line, aside: Aside, day: Day, next_seq: int, now: float) -> None:
        """For what a line has set aside under the day's own name."""
        aside.compare(day, self._lines.feed, is_suspect=line.differed_at > -inf)
        if aside.parted_at and line.is_new and not day.ended:
            self._doubt_common_start(aside, day, next_seq)
        if aside.offer.differs and (aside.is_offer or not line.is_merged):
            self._suspend_differing(line, aside.offer, day, next_seq)
        if self._has_proved_itself(line, aside, day, next_seq, now):
            self._merge(line, aside, day, next_seq)
        elif aside.agrees_so_far and line.is_new:
            # On a quiet day the proof comes a message at a time, and the line must not count as disagreeing.
            line.agreed += aside.agreed
            self._merge(line, aside, day, next_seq)
            if line.agreed < PROOF:
                line.standing = Standing.NEW

    def _doubt_common_start(self, aside: Aside, day: Day, next_seq: int) -> None:
        """Two lines agreed and then differed. Either may have changed its stream, so what they shared is doubted."""
        if aside.offer.first < next_seq:
            self._lines.have_diverged = True
        day.discard(next_seq, max(aside.parted_at, next_seq))
        aside.parted_at = 0

    def _suspend_differing(self, line: Line, offer: Offer, day: Day, next_seq: int) -> None:
        """There is no telling when it changed its stream, so what no other line has confirmed is doubted."""
        line.suspend()
        line.differed_at = offer.heard_at
        goes_on = same_session(offer.name, day.name) and offer.position >= line.alone_to and not day.ended
        if line.alone_to and line.alone_from < next_seq and (offer.continues or goes_on):
            self._lines.have_diverged = True
        if line.alone_to > next_seq:
            day.discard(max(line.alone_from, next_seq), line.alone_to)
        line.alone_to = 0

    def _note_sure_position(self, day: Day, next_seq: int) -> None:
        """A line's first packet is enough, unless another line is short of it."""
        begun = [line for line in self._all if line.position]
        shown_by_one = max((line.sure_position for line in begun), default=0)
        shown_by_all = min((line.sure_position or line.position for line in begun), default=0)
        day.lone_from = max(shown_by_one, shown_by_all, next_seq)

    def _withdraw_strays(self, day: Day, next_seq: int, now: float) -> None:
        """A line that goes on from where it was, after one packet from further ahead, shows that to be a stray."""
        heard = [line for line in self._all if self._lines.is_heard(line, now)]
        for line in heard:
            line.forget_strays(GRACE, self._judge.overlap)
        # What a line had passed for good outlasts its silence, for as long as another may take to get there.
        recent = [line for line in self._all if now - line.heard_at < self._lines.timeout + self._judge.overlap]
        positions = [line.position for line in heard] + [line.sure_position for line in recent]
        believed = max(next_seq, *positions) if heard else day.merger.highest
        if believed < day.merger.highest:
            day.withdraw(believed)

    def _forget_old_asides(self, line: Line, day: Day, now: float) -> None:
        for key, aside in list(line.asides.items()):
            # A lone packet is kept for longer, since the next from a line that loses most of them may be slow to come.
            is_lone = not aside.is_offer and (day.ended or not line.is_merged)
            extra_seconds = self._judge.overlap if is_lone else 0
            if now - aside.offer.heard_at > self._lines.timeout + extra_seconds:
                del line.asides[key]

    def _has_proved_itself(self, line: Line, aside: Aside, day: Day, next_seq: int, now: float) -> bool:
        offer = aside.offer
        # A line that had given only a position may have been mended since, which the day's own messages show.
        is_mended = offer.content is Finding.SAME and line.is_new
        if offer.went_back and offer.position < line.position and not is_mended:
            return False
        if offer.content is Finding.SAME or offer.vote is Vote.FOR_BOTH:
            return True
        if offer.differs or offer.vote is Vote.FOR_DAY or offer.went_back:
            return False
        if self._lines.follows_the_end(aside.packets[-1], day, now):
            aside.differ()
            return False
        # Two streams can come to the same number, so position is no proof for a line that has lately differed.
        has_differed = now - line.differed_at < self._judge.foreign_seconds
        if has_differed or not self._fits_by_position(line, aside, day, next_seq, now):
            return False
        # Packets are compared in the order of their arrival, so some may still be waiting for their turn.
        if any(day.fingerprints.compare(packet.seq, packet.body)[1] for packet in aside.packets):
            aside.differ()
        return not aside.has_differed

    def _fits_by_position(self, line: Line, aside: Aside, day: Day, next_seq: int, now: float) -> bool:
        """Whether to believe a line none of whose messages can be compared with the day's."""
        offer = aside.offer
        carriers = [other for other in self._lines.carriers(day, now) if other is not line]
        has_waited = now - offer.since >= GRACE
        if merged := [other for other in carriers if other.is_merged]:
            return has_waited and self._is_needed(offer, merged, day, next_seq)
        if not self._can_lead(aside, bool(carriers), day, next_seq):
            return False
        others = self._lines.others(line)
        theirs = [other.asides[day.key] for other in others if day.key in other.asides]
        return has_waited or not others or any(map(aside.matches, theirs))

    @staticmethod
    def _is_needed(offer: Offer, merged: list[Line], day: Day, next_seq: int) -> bool:
        """Whether it has the next messages, and the merged lines have lost them or have fallen silent."""
        has_next = offer.first <= max(next_seq, day.merger.highest) and offer.position > next_seq
        others_are_silent = all(other.heard_at < offer.since for other in merged)
        return has_next and (day.merger.gap(next_seq) is not None or others_are_silent)

    @staticmethod
    def _can_lead(aside: Aside, is_day_heard: bool, day: Day, next_seq: int) -> bool:
        """Whether its position will do for the day's, while no merged line is heard."""
        offer = aside.offer
        highest = day.merger.highest
        # Heartbeats at two positions show that one line is stuck, but not which. Only messages further on can win.
        is_further_on = aside.has_messages and offer.position > highest
        if is_day_heard and offer.position != highest and not is_further_on:
            return False
        if highest == 0:
            return True
        is_near = offer.first <= highest + (FAR if aside.is_offer else 0)
        return offer.position >= next_seq and (is_near or aside.is_stream)

    def _merge(self, line: Line, aside: Aside, day: Day, next_seq: int) -> None:
        offer = aside.offer
        del line.asides[day.key]
        if offer.went_back and line.is_new:  # What only heartbeats announced is dropped, but its messages still count.
            line.go_back_to(max(offer.position, line.corroborated))
        # A vote is only on the newest messages, and the servers that gave it can give the rest.
        is_by_vote = offer.vote is Vote.FOR_BOTH and offer.content is not Finding.SAME
        if line.differed_at > -inf or is_by_vote:
            aside.keep_newest()
        self._note_proof(line, aside, day)
        # Heartbeats alone prove nothing about a line's messages, so its first ones will wait as well.
        if aside.has_messages or not line.is_new or len(self._all) == 1:
            line.standing = Standing.MERGED
        if aside.has_differed:  # Nothing shows where among these packets it came back to the day.
            line.position = min(offer.position, day.merger.highest)
        else:
            self._believe_packets(line, aside, day, next_seq)

    def _note_proof(self, line: Line, aside: Aside, day: Day) -> None:
        offer = aside.offer
        if offer.vote is Vote.FOR_BOTH and aside.has_messages:
            line.differed_at = -inf
        if offer.content is Finding.SAME:
            line.differed_at = -inf
            day.agreeing.update(other for other in self._all if other.is_merged or other is line)
            self._judge.note_agreement(line)
            for packet in aside.packets:
                self._lines.note_agreement(line, packet)

    def _believe_packets(self, line: Line, aside: Aside, day: Day, next_seq: int) -> None:
        """Their messages are left in the merger, for the channel to take."""
        offer = aside.offer
        holding = day.merger.holding
        day.merger.holding = True
        for packet in aside.packets:
            line.strays -= packet.datagrams
            is_retracted = not packet.body and packet.end > offer.reach  # A true heartbeat will come again.
            if not is_retracted and not day.fingerprints.compare(packet.seq, packet.body)[1]:
                self._lines.believe(line, packet, day, next_seq, offer.heard_at)
        day.merger.holding = holding
        line.position_at = min(line.position_at, aside.position_at)

    def change_day(self, offer: Offer, now: float) -> None:
        """Follows the offered stream, beginning with the packets that were set aside. They are left in the merger."""
        old = self._judge.today
        left_behind = [] if old.ended else self._lines.carriers(old, now)
        # A vote settles a dispute only for the messages that were compared, and its server can give the rest.
        vouched_from = offer.sample().run.seq if left_behind and not offer.fitting_marker else 0
        day = self._judge.begin(offer.session, now)
        for line in self._all:
            was_outvoted = offer.vote is Vote.FOR_OFFER and line is not offer.source and line.position > 0
            had_other_stream = (line in left_behind or was_outvoted) and same_session(old.name, day.name)
            was_foreign = self._judge.is_foreign(line) and line is not offer.source
            line.differed_at = now if had_other_stream or was_foreign else -inf
            line.begin_day()
            if line.verdict is Verdict.PROVEN:
                line.mark(Verdict.UNPROVEN, "not compared today")
            line.had_day_before = line in left_behind
        leader = offer.source
        assert isinstance(leader, Line)
        if offer.vote is Vote.FOR_OFFER:
            leader.asides[day.key].keep_newest(vouched_from)
        for line in self._all:
            if day.key in line.asides:
                line.asides[day.key].start_over(now)
        self._merge(leader, leader.asides[day.key], day, 1)
        self.run(1, now)
