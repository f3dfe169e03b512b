"""The day that a channel follows, and the one judge of when it gives way to another."""

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from ittod.channel.evidence import SAMPLE_MESSAGES, Finding, Sample
from ittod.channel.merger import Merger
from ittod.channel.sources import Source
from ittod.entries import Run
from ittod.transport.fingerprints import Fingerprints
from ittod.transport.runs import tail_of
from ittod.transport.sessions import same_session, session_key, session_name

_FEWEST_PACKETS = 3  # A day with fewer may be nothing but a stray.
_FORMER_DAYS = 8  # Older ones are forgotten.


class Day:
    """One session of one channel, as far as its live sources have shown it."""

    def __init__(self, session: bytes, backlog_bytes: int, now: float) -> None:
        self.session = session
        self.name = session_name(session)
        self.merger = Merger(backlog_bytes)
        self.fingerprints = Fingerprints()
        self.began_at = now
        self.heard_at = -inf  # when a live source last showed that the day was running, and was not behind the books
        self.advanced_at = -inf  # when a live source last brought a new message
        self.ended_at = inf
        self._announced_end = 0  # the final position that was last announced
        self._end_announced_at = inf
        self.packets = 0
        self.cut_another_short = False  # The channel left a day that had not ended for this one.
        self.lone_from = inf  # From this number on, only a lone packet has announced messages, and it may be a stray.
        self.latest: Run | None = None  # the newest messages that a live source brought
        self.recent: deque[Run] = deque(maxlen=SAMPLE_MESSAGES)  # the runs that were `latest` on the lines, in order
        self.earliest_seq = inf  # the lowest number that a line has brought
        self.carried_at: dict[Source, float] = {}  # when each live source last carried this day
        self.agreeing: set[Source] = set()  # the sources that have been seen to agree with one another

    @property
    def ended(self) -> bool:
        return self.merger.final is not None

    @property
    def is_only_saved(self) -> bool:
        """Whether no live source has carried it, as when it is known only from the journal."""
        return self.packets == 0

    @property
    def sure_position(self) -> int:
        """The exchange's next number, leaving out what a stray may have announced."""
        return int(min(self.merger.highest, self.lone_from))

    def is_outrun_by(self, offer: "Offer") -> bool:
        """Whether the offer may be this very stream further on, while the day has stood still."""
        is_ahead = offer.content is not Finding.DIFFERENT and offer.position > self.merger.highest
        return is_ahead and self.advanced_at < offer.since

    def end(self, final: int, now: float) -> None:
        """A stray from further on can delay belief in the end, so its time is that of its first announcement."""
        if final != self._announced_end:
            self._announced_end = final
            self._end_announced_at = now
        if self.merger.final is None and final == self.merger.highest:
            self.merger.final = final
            self.ended_at = self._end_announced_at

    def withdraw(self, end: int) -> None:
        """Takes back the messages from `end` on, which must not have been applied."""
        self.fingerprints.forget(end, self.merger.highest)
        self.merger.withdraw(end)
        self.latest = None
        self.recent.clear()

    def discard(self, first: int, end: int) -> None:
        """Forgets those messages, so that they are fetched again if they are needed."""
        self.fingerprints.forget(first, end)
        self.merger.backlog.remove(first, end)

    def forget_before(self, end: int) -> None:
        """Forgets the messages that doubted books were built from, since some may have been another stream's."""
        self.discard(1, end)
        self.earliest_seq = self.merger.backlog.first_from(end) or inf

    def sample(self) -> Sample:
        """Of the live stream where it is now."""
        latest = tail_of(self.recent, SAMPLE_MESSAGES) or self.latest
        if latest and latest.seq + latest.count == self.merger.highest:
            return Sample.from_end_of(self.session, latest)
        return Sample.at(self.session, max(self.merger.highest, 1))

    def sure_sample(self) -> Sample:
        """The same, but never of a position that only one heartbeat has announced."""
        sample = self.sample()
        if sample.run.count or self.sure_position in (0, self.merger.highest):
            return sample
        latest = tail_of(self.recent, SAMPLE_MESSAGES)
        if latest and latest.seq + latest.count >= self.sure_position:
            return Sample(self.session, latest)
        return Sample.at(self.session, self.sure_position)


class Vote(Enum):
    """What the channel's servers have said of an offer."""

    PENDING = auto()
    UNDECIDED = auto()  # There is no server to ask, or none could tell.
    FOR_OFFER = auto()  # They carry the offered stream, and not the day.
    FOR_DAY = auto()  # They carry the day, and not the offered stream.
    FOR_BOTH = auto()  # They carry both, so the source is only ahead of the others.


@dataclass(eq=False)
class Offer:
    """A live source is carrying something that does not fit the day."""

    source: Source
    session: bytes
    position: int  # the number that would come next
    since: float
    heard_at: float
    first: int = 0  # the lowest number that a line has brought or announced of it
    content: Finding = Finding.UNKNOWN  # how its messages compare with the day's
    went_back: bool = False  # The source had carried the day past this position.
    continues: bool = False  # The source had carried the day, and has gone on under its name without going back.
    advanced: bool = False  # It has been seen to bring new messages.
    may_be_stray: bool = False  # Too few packets have come to show that it is a stream.
    ended: bool = False
    latest: Run | None = None
    vote: Vote = Vote.UNDECIDED
    fitting_marker: int = 0  # of the first snapshot that fitted it, and not the day

    @property
    def name(self) -> str:
        return session_name(self.session)

    def sample(self) -> Sample:
        latest = self.latest
        if latest and latest.seq + latest.count == self.position:
            return Sample.from_end_of(self.session, latest)
        return Sample.at(self.session, self.position)

    def describe(self, day: Day) -> str:
        if not same_session(self.name, day.name):
            return f"it carries session {self.name}, not {day.name}"
        if self.content is Finding.DIFFERENT and day.merger.highest > 1:
            return "it carries different messages under the same numbers"
        return f"it is at message {self.position - 1}, and the channel is at {max(day.merger.highest - 1, 0)}"


class DayJudge:
    """Decides when a day is over, for Mold and Soup alike. docs/recovery.md gives the rules in words."""

    def __init__(
        self,
        backlog_bytes: int,
        silence: float,
        overlap: float,
        repeat_seconds: float = 15.0,
        foreign_seconds: float = 120.0,
    ) -> None:
        """A source that has not carried the day for `silence` seconds no longer offers it.

        One source may go on with a day for `overlap` seconds after another has begun the next. A stream that looks
        like one that the channel has had must last for `repeat_seconds` before it is followed, and one that was taken
        for another channel's must be all that is left for `foreign_seconds`.
        """
        self.day: Day | None = None
        self._backlog_bytes = backlog_bytes
        self._silence = silence
        self.overlap = overlap
        self._repeat_seconds = repeat_seconds
        self.foreign_seconds = foreign_seconds
        self._former: dict[str, int] = {}  # for each session that has been left, its position then
        self._foreign: set[Source] = set()  # those that carried another channel, and have not agreed since

    def begin(self, session: bytes, now: float) -> Day:
        old = self.day
        if old and old.packets >= _FEWEST_PACKETS and not same_session(old.name, session_name(session)):
            self._former[session_key(old.name)] = old.merger.highest
            if len(self._former) > _FORMER_DAYS:
                del self._former[next(iter(self._former))]
        self.day = Day(session, self._backlog_bytes, now)
        self.day.cut_another_short = old is not None and old.packets > 0 and not old.ended
        self._former.pop(session_key(self.day.name), None)
        return self.day

    def note_agreement(self, source: Source) -> None:
        """The source has agreed with the day."""
        self._foreign.discard(source)

    def is_past(self, offer: Offer) -> bool:
        """Whether it is a session that is over. Days only go forward, so it is never followed."""
        left_at = self._former.get(session_key(offer.name))
        if left_at is None:
            assert self.day is not None
            # A line that is left on an earlier session repeats its end, and brings no messages.
            is_day_itself = same_session(offer.name, self.day.name) and offer.content is not Finding.DIFFERENT
            return offer.ended and not (is_day_itself and offer.advanced)
        # It was not over after all if it goes on from where it was left. Or its name has come round again.
        has_come_round = not offer.ended and offer.heard_at - offer.since >= self._repeat_seconds
        has_resumed = offer.position > left_at or has_come_round
        return not (offer.advanced and has_resumed)

    def is_other_channel(self, offer: Offer) -> bool:
        """Two days of one channel do not run side by side."""
        assert self.day is not None
        ran_beside = self.day.advanced_at - offer.since > self.overlap
        return offer.vote is Vote.FOR_DAY or ran_beside

    def may_be_later_day(self, offer: Offer) -> bool:
        assert self.day is not None
        was_outlasted = offer.heard_at < self.day.advanced_at
        if was_outlasted or self.is_past(offer) or self.is_other_channel(offer):
            return False
        # A line that only lagged would have come to the end by now.
        outlasts_end = offer.advanced and offer.heard_at - self.day.ended_at > self.overlap
        return offer.content is Finding.DIFFERENT or offer.went_back or outlasts_end

    def is_plainly_later(self, offer: Offer) -> bool:
        return self.may_be_later_day(offer) and offer.source not in self._foreign

    def is_other_candidate(self, other: Offer, offer: Offer) -> bool:
        """Whether `other` could just as well be the next day, and is plainly another stream than `offer`."""
        if same_session(other.name, offer.name) or other.ended or other.source in self._foreign:
            return False
        is_moving = other.advanced and not (self.is_past(other) or self.is_other_channel(other))
        return is_moving or self.may_be_later_day(other)

    def successor(self, offers: Collection[Offer], sources: Collection[Source], now: float) -> Offer | None:
        """The offer that the day must now give way to, if there is one. `sources` are all the live ones."""
        day = self.day
        assert day is not None
        for offer in offers:
            is_shown = offer.advanced or offer.vote is Vote.FOR_DAY
            if is_shown and offer.content is Finding.DIFFERENT and self.is_other_channel(offer):
                self._foreign.add(offer.source)
        for offer in offers:
            if offer.vote is Vote.FOR_OFFER and not self._may_only_lag(offer, day):
                return offer
        carriers = day.carried_at.keys() or set(sources)
        stayed = carriers - {offer.source for offer in offers}
        # A source with any other offer may only have brought some of the day's own packets late.
        may_carry = carriers - {offer.source for offer in offers if offer.content is Finding.DIFFERENT}
        last_carried_at = max((day.carried_at.get(source, day.began_at) for source in may_carry), default=-inf)
        for offer in offers:
            lagging = [other for other in offers if other is not offer and self._lags_and_advances(other, day)]
            heard_at = max((last_carried_at, *(other.heard_at for other in lagging)))
            is_still_running = not day.ended and offer.heard_at - heard_at < self._silence
            if is_still_running:
                continue
            # A stream that stands still may be an old one, unless the day's own sources have moved on to it.
            moved_on = offer.source in carriers and (day.ended or not stayed)
            if (offer.advanced or moved_on) and self._has_lasted(offer, day):
                return offer
            if self._has_outlived(offer, day, moved_on):
                return offer
        return None

    @staticmethod
    def _lags_and_advances(offer: Offer, day: Day) -> bool:
        is_alike = offer.content is not Finding.DIFFERENT and not offer.went_back
        return is_alike and offer.advanced and offer.position <= day.merger.highest

    def _may_only_lag(self, offer: Offer, day: Day) -> bool:
        """Whether it may be the day itself, slow or stuck. A server that votes for it may then be behind as well."""
        if offer.content is Finding.DIFFERENT or offer.position >= day.merger.highest:
            return False
        has_moved = offer.advanced or offer.went_back
        alone_seconds = offer.heard_at - max(day.advanced_at, offer.since)
        longest_lag = self._silence if offer.first == 1 else max(self._silence, self.overlap)
        return not has_moved or alone_seconds < longest_lag

    def _has_outlived(self, offer: Offer, day: Day, moved_on: bool) -> bool:
        """Whether a stream that was taken for another channel's is all that has been left for a long time.

        The day may have been the wrong one of the two. A server that still has it can speak for it against one line,
        but not against all the day's own lines, since that server may itself have been left on yesterday.
        """
        is_refused = offer.vote is Vote.FOR_DAY and offer.source.kind == "line" and not moved_on
        if day.ended or is_refused or not offer.advanced or offer.vote is Vote.PENDING or self.is_past(offer):
            return False
        alone_seconds = offer.heard_at - max(day.heard_at, offer.since)
        return self.is_other_channel(offer) and alone_seconds >= self.foreign_seconds

    def _has_lasted(self, offer: Offer, day: Day) -> bool:
        """Whether it has been heard for long enough. The less its content shows, the longer that is."""
        if offer.vote is Vote.PENDING or not self.may_be_later_day(offer):
            return False
        age = offer.heard_at - offer.since
        if offer.source in self._foreign:
            return offer.advanced and age >= self.foreign_seconds
        # Packets of the day itself can come as late as a line may lag, and would look like numbers that began again.
        may_be_delayed = offer.first > 1 and offer.heard_at - day.heard_at < self.overlap
        if offer.content is Finding.SAME:  # A test exchange has begun the very same day again.
            return offer.advanced and age >= self._repeat_seconds and not may_be_delayed
        if offer.content is Finding.DIFFERENT or day.packets < _FEWEST_PACKETS:
            return day.ended or not offer.may_be_stray
        return age >= self._silence and not may_be_delayed
