"""The only cases in which a fresh book may be wrong or old, since what the daemon has heard would deceive any.

A *live source* is a line, or a Soup server if there are no lines. Every excuse rests on what has reached this daemon.

| Excuse | It begins when | It ends |
|---|---|---|
| `only_source` | A live source brings another stream while no right one is to be had | When that stream has been silent for the timeout. Sooner, if it has ended and a right one is heard, or if a right line under the same name was there from the start and `PROOF` numbers have come on both. |
| `spliced` | A line brings another stream under the same name, within `NEAR` numbers of where the lines are | When `PROOF` numbers have come in both streams |
| `quiet_join` | A server or journal gives another stream, before live sources have brought `PROOF` messages of the day | When they have |
| `held_back` | A live source that is stuck or slow stands at the books' own number | When it has been silent for the timeout, or another has brought more |
| `closing_books` | The daemon hears that the session has ended | After `ended_timeout`, or once a later day has been heard for the timeout |
"""  # noqa: E501

from dataclasses import dataclass, field
from math import inf

from tests.simulation.limits import GRACE, LIMITS

PROOF = 8  # messages that are enough to tell two streams apart
NEAR = 30  # numbers by which a line may jump without looking like another stream
ALONE = 1.5  # seconds after which a stream that was heard first has the standing of the right one


@dataclass(eq=False)
class Heard:
    """What live sources have brought of one stream."""

    first_at: float
    last_at: float = -inf
    end: int = 0  # one past the highest number that was sent or announced
    numbers: int = 0  # a bit for each message that came
    ended_at: float = inf
    stood_at: dict = field(default_factory=dict)  # for each `end`, when a source last said that it had no more
    news: list = field(default_factory=list)  # each rise of `end` on a source that was never wrong, and its time


@dataclass(eq=False)
class Splice:
    """Two streams under one name, of which the books may be a mixture."""

    streams: tuple
    numbers: list  # for each stream, a bit for each message that has come since
    proven_at: float = inf


class Excuses:
    def __init__(self, clock, days, lines):
        """`days` are the channel's own sessions, to which the scenario adds as each begins."""
        self.used = set()
        self.ever_deceived = False
        self._clock = clock
        self._days = days
        self._live_kind = "line" if lines else "soup"
        self.timeout = LIMITS["line_timeout" if lines else "soup_timeout"]
        self._splices = []
        self.start_daemon(journal=False)

    def start_daemon(self, journal):
        """A new daemon has heard nothing. Books that were spliced stay so if it has their `journal`."""
        self._heard = {}
        self._right_at = -inf  # when a live source last showed today to be under way
        self._last_right = None  # that source
        self._only_sources = {}  # for each stream, the latest time to which it is excused
        self._unchecked = set()  # streams that a server or journal gave during a quiet join
        self._checked_at = inf
        self._once_wrong = set()
        self._met = set()
        self._awake_at = -inf
        self._splices = [Splice(old.streams, [0, 0]) for old in self._splices if journal and self._holds(old)]

    def begin_day(self):
        self._right_at = -inf
        self._checked_at = inf

    def wake(self):
        self._awake_at = self._clock.now

    def source_changed(self, source):
        self._met = {meeting for meeting in self._met if meeting[0] is not source}

    def connection_failed(self, source):
        if source.kind == self._live_kind and (source.session is self._today or source is self._last_right):
            self._right_at = -inf

    def given(self, session, named):
        """A server or a journal has given some of `session`. GLIMPSE alone does not name the session that it gives."""
        passes_for_today = not named or session.name == self._today.name
        if session is not self._today and passes_for_today and self._checked_at == inf:
            self._unchecked.add(session)
            self.ever_deceived = True

    def arrived(self, label):
        session, now = label.session, self._clock.now
        if label.source.kind != self._live_kind:
            self.given(session, named=label.source.kind != "glimpse")
            return
        heard = self._heard.get(session) or self._heard.setdefault(session, Heard(now))
        numbers = (1 << label.end) - (1 << label.first)
        if self._live_kind == "line" and (len(self._heard) > 1 or self._splices):
            self._look_for_splices(label, numbers)
        heard.last_at = now
        heard.numbers |= numbers
        heard.end = max(heard.end, label.end)
        if label.end > label.replaying_to:
            heard.stood_at[label.end] = now
        if label.ended:
            heard.ended_at = min(heard.ended_at, now)
        if session is self._today:
            self._hear_right(label, heard)
        else:
            self._hear_wrong(label, heard)

    @property
    def _today(self):
        return self._days[-1] if self._days else None

    def _hear_right(self, label, heard):
        now = self._clock.now
        self._right_at = -inf if heard.ended_at < inf else now
        self._last_right = label.source
        if label.source not in self._once_wrong and (not heard.news or label.end > heard.news[-1][0]):
            heard.news.append((label.end, now))
        if self._checked_at == inf and heard.numbers.bit_count() >= PROOF:
            self._checked_at = now
        for session in self._only_sources:
            other = self._heard[session]
            together = session.name == label.session.name and heard.first_at - other.first_at < ALONE
            compared = together and (heard.numbers & other.numbers).bit_count() >= PROOF
            if compared and self._live_kind == "line":
                self._only_sources[session] = min(self._only_sources[session], now)
            elif other.ended_at < inf and self._checked_at < inf:
                self._only_sources[session] = min(self._only_sources[session], now + self.timeout)

    def _hear_wrong(self, label, heard):
        self._once_wrong.add(label.source)
        right_is_heard = self._clock.now - self._right_at < self.timeout - GRACE
        # Days only go forward, so a stream that stands still cannot take the place of today.
        could_be_next = self._today not in self._heard or (heard.numbers and not label.session.ended)
        if not right_is_heard and could_be_next:
            self._only_sources[label.session] = inf
            self.ever_deceived = True

    def _look_for_splices(self, label, numbers):
        session = label.session
        for other, heard in self._heard.items():
            near = label.first <= heard.end + NEAR and label.end >= heard.end - NEAR
            meeting = label.source, session, other
            if other is not session and other.name == session.name and near and meeting not in self._met:
                self._met.add(meeting)
                self._splices.append(Splice((session, other), [0, 0]))
                self.ever_deceived = True
        for splice in self._splices:
            if session in splice.streams and splice.proven_at == inf:
                splice.numbers[splice.streams.index(session)] |= numbers
                if (splice.numbers[0] & splice.numbers[1]).bit_count() >= PROOF:
                    splice.proven_at = self._clock.now

    def _within(self, moment, seconds=0):
        """Whether the daemon has yet to have had that long, and time to act, since `moment`."""
        now = self._clock.now
        return now <= moment + seconds + GRACE or now <= self._awake_at + GRACE

    def _holds(self, splice):
        return self._within(splice.proven_at) and self._today in splice.streams

    def _use(self, excuse, applies):
        if applies:
            self.used.add(excuse)
        return applies

    def is_trusted(self, source):
        """Whether it is a live source that this daemon has had no reason to set aside."""
        return source.kind == self._live_kind and source not in self._once_wrong

    def has_heard_today(self):
        return self._checked_at < inf

    def only_source(self, session):
        """Whether the books may be exactly those of `session`, which is not today's."""
        if session not in self._only_sources:
            return False
        still_heard = self._within(self._heard[session].last_at, self.timeout)
        return self._use("only_source", still_heard and self._within(self._only_sources[session]))

    def mixed(self):
        """Whether the books may be anything at all."""
        if self._use("spliced", any(self._holds(splice) for splice in self._splices)):
            return True
        return self._use("quiet_join", bool(self._unchecked) and self._within(self._checked_at))

    def old(self, session, seq):
        """Whether the books after message `seq` of one of the channel's own days may be fresh, though outdated."""
        heard = self._heard.get(session)
        if heard is None:
            return False
        if heard.ended_at < inf and seq == session.seq:
            later = [self._heard[day] for day in self._days[self._days.index(session) + 1 :] if day in self._heard]
            shown = bool(later) and not self._within(self._checked_at, self.timeout)
            if self._use("closing_books", not shown and not self.expired(session)):
                return True
        stands = any(end >= seq + 1 and self._within(at, self.timeout) for end, at in heard.stood_at.items())
        overtaken = any(end > seq + 1 and not self._within(at, LIMITS["max_delay"]) for end, at in heard.news)
        return self._use("held_back", stands and not overtaken)

    def expired(self, session):
        heard = self._heard.get(session)
        return heard is not None and not self._within(heard.ended_at, LIMITS["ended_timeout"])
