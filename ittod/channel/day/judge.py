"""The one judge of when a day gives way to another, for Mold, Soup and captures alike.

`successor` tests the rules that docs/recovery.md gives under "The day". Each rule has a method below it.
"""

from collections.abc import Collection
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.day.offer import Offer, Vote
from ittod.channel.proof.evidence import Finding
from ittod.channel.sources.source import Source
from ittod.transport.sessions import same_session, session_key, session_name

_FEWEST_PACKETS = 3  # A day with fewer may be nothing but a stray.
_FORMER_DAYS = 8  # Older ones are forgotten.


class DayJudge:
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
        self.overlap = overlap
        self.foreign_seconds = foreign_seconds
        self._backlog_bytes = backlog_bytes
        self._silence = silence
        self._repeat_seconds = repeat_seconds
        self._former: dict[str, int] = {}  # for each session that has been left, its position then
        self._foreign: set[Source] = set()

    @property
    def today(self) -> Day:
        """`day`, for a caller that knows there is one."""
        assert self.day is not None
        return self.day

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

    def is_foreign(self, source: Source) -> bool:
        """Whether it has carried another channel, on this day or an earlier one, and has not agreed since."""
        return source in self._foreign

    # The decision

    def successor(self, offers: Collection[Offer], sources: Collection[Source]) -> Offer | None:
        """The offer that the day must now give way to, if there is one. `sources` are all the live ones."""
        for offer in offers:
            self._note_other_channel(offer)
            self._note_new_numbers(offer)
        for offer in offers:
            if offer.vote is Vote.FOR_OFFER and not self._may_only_lag(offer):
                return offer
        day = self.today
        carriers = set(day.carried_at or sources)
        stayed = carriers - {offer.source for offer in offers}
        for offer in offers:
            if self._is_day_heard_beside(offer, offers, carriers):
                continue
            # A stream that stands still may be an old one, unless the day's own sources have moved on to it.
            has_moved_on = offer.source in carriers and (day.ended or self._are_long_gone(stayed, offer))
            if (offer.advanced or has_moved_on) and self.may_be_later_day(offer) and self._has_lasted(offer):
                return offer
            if self._is_all_that_is_left(offer, has_moved_on):
                return offer
        return None

    def _note_other_channel(self, offer: Offer) -> None:
        is_shown = offer.advanced or offer.vote is Vote.FOR_DAY
        if is_shown and offer.differs and self.is_other_channel(offer):
            self._foreign.add(offer.source)

    def _note_new_numbers(self, offer: Offer) -> None:
        """A source that only lagged would have reached the day's last message by now, so its numbers began again."""
        day = self.today
        alone_seconds = offer.advanced_at - max(offer.since, day.heard_at)
        is_behind = offer.content is Finding.UNKNOWN and offer.position < day.merger.highest
        if is_behind and alone_seconds >= self.foreign_seconds:
            offer.went_back = True

    def _may_only_lag(self, offer: Offer) -> bool:
        """Whether it may be the day itself, slow or stuck. A server that votes for it may then be behind as well."""
        day = self.today
        if offer.differs or offer.position >= day.merger.highest:
            return False
        has_moved = offer.advanced or offer.went_back
        alone_seconds = offer.heard_at - max(day.advanced_at, offer.since)
        longest_lag = self._silence if offer.first == 1 else max(self._silence, self.overlap)
        return not has_moved or alone_seconds < longest_lag

    def _is_day_heard_beside(self, offer: Offer, offers: Collection[Offer], carriers: set[Source]) -> bool:
        day = self.today
        if day.ended:
            return False
        # A source with any other offer may only have brought some of the day's own packets late.
        may_carry = carriers - {each.source for each in offers if each.differs}
        times = [day.carried_at.get(source, day.began_at) for source in may_carry]
        times += [other.heard_at for other in offers if other is not offer and self._lags_and_advances(other)]
        return offer.heard_at - max(times, default=-inf) < self._silence

    def _are_long_gone(self, sources: set[Source], offer: Offer) -> bool:
        """A source that has died must not hold back every later day. It is true if there are none."""
        day = self.today
        times = [day.carried_at.get(source, day.began_at) for source in sources]
        return offer.heard_at - max(times, default=-inf) >= self.foreign_seconds

    def _lags_and_advances(self, offer: Offer) -> bool:
        return not offer.is_other_stream and offer.advanced and offer.position <= self.today.merger.highest

    def _has_lasted(self, offer: Offer) -> bool:
        """Whether it has been heard for long enough. The less its content shows, the longer that is."""
        day = self.today
        age = offer.heard_at - offer.since
        if offer.vote is Vote.PENDING:
            return False
        if offer.source in self._foreign:
            return offer.advanced and age >= self.foreign_seconds
        # Packets of the day itself can come as late as a line may lag, and would look like numbers that began again.
        may_be_delayed = offer.first > 1 and offer.heard_at - day.heard_at < self.overlap
        if offer.content is Finding.SAME:  # A test exchange has begun the very same day again.
            return offer.advanced and age >= self._repeat_seconds and not may_be_delayed
        if offer.differs or day.packets < _FEWEST_PACKETS:
            return day.ended or not offer.may_be_stray
        return age >= self._silence and not may_be_delayed

    def _is_all_that_is_left(self, offer: Offer, has_moved_on: bool) -> bool:
        """Whether a stream that was taken for another channel's has gone on alone for a long time.

        The day may have been the wrong one of the two. A server that still has it can speak for it against one line,
        but not against all the day's own lines, since that server may itself have been left on yesterday.
        """
        day = self.today
        is_refused = offer.vote is Vote.FOR_DAY and offer.source.kind == "line" and not has_moved_on
        if day.ended or is_refused or offer.vote is Vote.PENDING:
            return False
        if not offer.advanced or self.is_past(offer) or not self.is_other_channel(offer):
            return False
        return offer.heard_at - max(day.heard_at, offer.since) >= self.foreign_seconds

    def is_new_day(self, successor: Offer, offers: Collection[Offer], books_end: int) -> bool:
        """Whether subscribers must start afresh. If not, it is the same day, and only its books are built again.

        A new day sends trades from message 1, so under the same name it needs numbers that have begun again.
        """
        day = self.today
        if not same_session(successor.name, day.name):
            return True
        if self._goes_on_from(books_end, successor):
            return False
        has_continued = any(offer.continues and same_session(offer.name, day.name) for offer in offers)
        return day.ended or (successor.is_other_stream and not has_continued)

    def _goes_on_from(self, books_end: int, offer: Offer) -> bool:
        """Whether the offer is at odds only with what lay past the books. That may have been strays, even an end."""
        final = self.today.merger.final
        if final is not None and books_end >= final:
            return False
        parts_at = offer.first if offer.differs or offer.first == 1 else offer.position
        return 1 < books_end <= parts_at

    # What an offer may be

    def is_past(self, offer: Offer) -> bool:
        """Whether it is a session that is over. Days only go forward, so it is never followed."""
        left_at = self._former.get(session_key(offer.name))
        if left_at is None:
            # A line that is left on an earlier session repeats its end, and brings no messages.
            is_day_itself = same_session(offer.name, self.today.name) and not offer.differs
            return offer.ended and not (is_day_itself and offer.advanced)
        # It was not over after all if it goes on from where it was left. Or its name has come round again.
        has_come_round = not offer.ended and offer.heard_at - offer.since >= self._repeat_seconds
        has_resumed = offer.position > left_at or has_come_round
        return not (offer.advanced and has_resumed)

    def is_other_channel(self, offer: Offer) -> bool:
        """Two days of one channel do not run side by side."""
        ran_beside = self.today.advanced_at - offer.since > self.overlap
        return offer.vote is Vote.FOR_DAY or ran_beside

    def may_be_later_day(self, offer: Offer) -> bool:
        day = self.today
        was_outlasted = offer.heard_at < day.advanced_at
        if was_outlasted or self.is_past(offer) or self.is_other_channel(offer):
            return False
        # A source that only lagged would have come to the end by now, or would show the day's own messages.
        outlasts_end = offer.advanced and offer.heard_at - day.ended_at > self.overlap
        return offer.is_other_stream or (outlasts_end and offer.content is Finding.UNKNOWN)

    def is_plainly_later(self, offer: Offer) -> bool:
        return self.may_be_later_day(offer) and offer.source not in self._foreign

    def is_other_candidate(self, other: Offer, offer: Offer) -> bool:
        """Whether `other` could just as well be the next day, and is plainly another stream than `offer`."""
        if same_session(other.name, offer.name) or other.ended or other.source in self._foreign:
            return False
        is_moving = other.advanced and not (self.is_past(other) or self.is_other_channel(other))
        return is_moving or self.may_be_later_day(other)
