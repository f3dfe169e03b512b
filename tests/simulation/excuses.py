"""The only cases in which a fresh book may be wrong or old, since what the daemon has heard would deceive any.

A *live source* is a line, or a Soup server if there are no lines. Every excuse rests on what has reached this daemon.

| Excuse | It begins when | It ends |
|---|---|---|
| `only_source` | A live source brings another stream while no right one is to be had, or follows such a stream with another | When that stream has been silent for the timeout, or its closing books have expired. Sooner, if it has ended and a right one is heard, or if a right line under the same name was there from the start and `PROOF` numbers came on both a timeout ago. |
| `first_server` | Before the daemon has served today's books past message `ALIKE`, a Soup server brings another stream, and none that is listed before it is answering and has always been right | As `outvoted` |
| `outvoted` | A live source and a second address, or the journal, have both given another stream | When that stream has been silent for the timeout or its closing books have expired, or if it has ended and a right one is heard |
| `spliced` | A line brings another stream under the same name, within `NEAR` numbers of where the lines are, or further on if the line had been right | When `PROOF` numbers have come in both streams |
| `quiet_join` | A server or journal gives another stream than the live sources, before they have brought `PROOF` messages (for a journal, past its end) | When they have |
| `earlier_start` | A snapshot or a journal is put to use that is of another day than the live source, or of another channel's first `OPENING` messages | When the books are replaced. For a journal whose last messages differ from today's, `rebuild_max` after a server that has today's messages under those numbers has answered |
| `torn_journal` | A crash takes from the journal the record that its books were doubted | With the day |
| `held_back` | A live source that is stuck or slow stands at the books' own number | When it has been silent for the timeout, or for `line_lag` and the timeout after another has brought two packets more |
| `closing_books` | The daemon hears that the session has ended | After `ended_timeout`, or once a later day has been heard for the timeout |

While the books are another stream's, so are the trades. On a day with one of the first seven excuses, a trade from before
the last `missed` may therefore be absent (`hidden_trades`), and trades may come again after a `reset` of the session.
"""  # noqa: E501

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf

from tests.simulation.days import OTHER_CHANNEL, Session
from tests.simulation.limits import GRACE, LIMITS

PROOF = 8  # messages that are enough to tell two streams apart
OPENING = 10  # messages at the start of a day, which only list instruments and so cannot contradict any books
ALIKE = 3  # messages at the start of a day that can be the very same on every channel
NEAR = 30  # numbers by which a line may jump without looking like another stream
ALONE = 1.5  # seconds after which a stream that was heard first has the standing of the right one
COMPARED = 4  # the last messages of a journal, by which it is checked
RECHECK = LIMITS["rebuild_max"]  # seconds in which the daemon asks the servers again about a journal
# The line that first brought the end may have had to prove itself before the daemon believed it.
EXPIRY = LIMITS["ended_timeout"] + LIMITS["line_lag"]


@dataclass(eq=False)
class Heard:
    """What live sources have brought of one stream."""

    first_at: float
    last_at: float = -inf
    end: int = 0  # one past the highest number that was sent or announced
    numbers: int = 0  # a bit for each message that came
    proof_at: float = inf  # when `PROOF` of them had
    ended_at: float = inf
    closed_at: float = inf  # the same, though the stream may have passed for a new day since
    stood_at: dict = field(default_factory=dict)  # for each `end`, when a source last said that it had no more
    news: list = field(default_factory=list)  # each rise of `end`, with its time and its source


@dataclass(eq=False)
class Splice:
    """Two streams under one name, of which the books may be a mixture."""

    streams: tuple
    numbers: list  # for each stream, a bit for each message that has come since
    proven_at: float = inf


@dataclass(eq=False)
class EarlierStart:
    """A snapshot or a journal of an earlier day."""

    session: Session
    seq: int  # the last message that it stands for
    checkable_at: float = inf  # for a journal, when a server of the day first answered

    def looks_like(self, day):
        first = max(self.seq - COMPARED, 0)
        return self.session.truth.messages[first : self.seq] == day.truth.messages[first : self.seq]


class Excuses:
    def __init__(self, clock, days, lines):
        """`days` are the channel's own sessions, to which the scenario adds as each begins."""
        self.used = set()
        self._deceived_on = set()  # days
        self._clock = clock
        self._days = days
        self._live_kind = "line" if lines else "soup"
        self.timeout = LIMITS["line_timeout" if lines else "soup_timeout"]
        self._splices = []
        self._believable = {}
        self._earlier_starts = {}
        self._torn_on = None  # the day on which a journal was restored without its doubt
        self.start_daemon(journal=False)

    def start_daemon(self, journal):
        """A new daemon has heard nothing. Books that were spliced stay so if it has their `journal`."""
        followed = [session for session in self._believable if journal and self.passes_for_today(session)]
        splices = [Splice(old.streams, [0, 0]) for old in self._splices if journal and self._holds(old)]
        if not journal:
            self._earlier_starts = {}
            self._torn_on = None
        self._heard = {}
        self._right_at = {}  # when each live source last showed today to be under way
        self._served = None
        self._stood = {}  # the position that each Soup server last gave, and when
        self._replay_ends = {}
        self._last_brought = {}  # the stream of each live source's last message
        self._once_right = set()
        self._once_wrong = set()
        self._carrying = {}  # the stream with which each source last deceived the daemon
        self._believable = {}  # for each stream that may pass for today: the excuse, and when it ends at the latest
        self._given = {}  # when a server or journal first gave each stream, and whether under its name
        self._sources = defaultdict(set)  # that have given each stream
        for session in followed:
            self._sources[session].add("journal")
        self._met = set()
        self._awake_at = -inf
        self._journal = None  # the last message of a journal that has today's name and is not today's
        self._journal_tested_at = inf
        self._splices = splices

    def begin_day(self):
        self._right_at.clear()

    def wake(self):
        self._awake_at = self._clock.now

    def source_changed(self, source):
        self._met = {meeting for meeting in self._met if meeting[0] is not source}

    def connection_failed(self, source):
        self._right_at.pop(source, None)

    def given(self, session, named):
        """A server or a journal has given some of `session`. GLIMPSE alone does not name the session that it gives."""
        self._given.setdefault((session, named, self._today), self._clock.now)
        if self._is_quiet_join():
            self._deceived_on.add(self._today)

    def restored(self, session, seq):
        if session is not self._today and session.name == self._today.name:
            self._journal = seq
            self._note_earlier_start(session, seq, "journal")
        self.given(session, named=True)
        self._sources[session].add("journal")

    def journal_lost_its_doubt(self):
        self._torn_on = self._today
        self._deceived_on.add(self._today)

    def _note_earlier_start(self, session, seq, kind):
        if seq <= OPENING or not session.truth.name.startswith(OTHER_CHANNEL):
            self._earlier_starts.setdefault((session, seq, kind), EarlierStart(session, seq))

    def _note_answer(self, label):
        if label.source.kind == "glimpse":
            self._note_earlier_start(label.session, label.replaying_to, "glimpse")
        elif label.source.kind != "line" and label.session is self._today:
            for (_, _, kind), start in self._earlier_starts.items():
                if kind == "journal" and label.floor <= start.seq <= label.source.seq:
                    start.checkable_at = min(start.checkable_at, self._clock.now)

    def began_on_earlier_day(self, starts):
        """Whether books that rest on snapshots or journals of those messages may be an earlier day's beneath."""
        for start in self._earlier_starts.values():
            is_of_other_day = start.session is not self._today or any(map(self.passes_for_today, self._believable))
            is_hidden = start.looks_like(self._today) or self._within(start.checkable_at, RECHECK)
            if start.seq in starts and is_of_other_day and is_hidden:
                self._deceived_on.add(self._today)
                return self._use("earlier_start", True)
        return False

    def arrived(self, label):
        session, now = label.session, self._clock.now
        self._note_answer(label)
        self._sources[session].add(label.source)
        if label.source.kind != self._live_kind:
            self.given(session, named=label.source.kind != "glimpse")
            self._count_votes(session)
            return
        heard = self._heard.get(session) or self._heard.setdefault(session, Heard(now))
        numbers = (1 << label.end) - (1 << label.first)
        if self._live_kind == "line" and (len(self._heard) > 1 or self._splices):
            self._look_for_splices(label, numbers)
        heard.last_at = now
        heard.numbers |= numbers
        heard.end = max(heard.end, label.end)
        if heard.proof_at == inf and (heard.numbers >> OPENING).bit_count() >= PROOF:
            heard.proof_at = now
        if (written_to := max(label.end, label.written_to)) > self._replay_end(label):
            heard.stood_at[written_to] = now
            if self._live_kind == "soup":
                self._stood[label.source] = written_to, now
        self._note_heartbeat(label)
        if session is self._today:
            self._hear_right(label, heard)
        else:
            self._hear_wrong(label, heard)
        if label.ended:
            # A line repeats the end. Soup says it once, and the daemon may have asked again for want of a message.
            heard.ended_at = min(heard.ended_at, now) if self._live_kind == "line" else now
            heard.closed_at = heard.ended_at

    def _replay_end(self, label):
        """Where the daemon was told that a Soup replay ends. It cannot know what came between its two logins."""
        login = label.source, label.session, label.replaying_to
        if login not in self._replay_ends:
            position, told_at = self._stood.get(label.source, (inf, -inf))
            is_current = self._clock.now - told_at <= LIMITS["max_delay"]
            self._replay_ends[login] = min(label.replaying_to, position - 1) if is_current else label.replaying_to
        return self._replay_ends[login]

    def _note_heartbeat(self, label):
        """A heartbeat has only a name and a number, so it passes for more of the stream that its line last brought."""
        last = self._last_brought.get(label.source)
        is_alike = self._live_kind == "line" and last and last.name == label.session.name
        if label.end > label.first:
            self._last_brought[label.source] = label.session
        elif is_alike and label.end >= self._heard[last].end:
            self._heard[last].last_at = self._clock.now

    @property
    def ever_deceived(self):
        return bool(self._deceived_on)

    @property
    def _today(self):
        return self._days[-1] if self._days else None

    def _hear_right(self, label, heard):
        now = self._clock.now
        is_advancing_line = self._live_kind == "line" and label.end > label.first
        if is_advancing_line or max(label.end, label.replaying_to + 1) >= heard.end:
            self._right_at[label.source] = now
        self._once_right.add(label.source)
        if self._journal and (heard.numbers >> self._journal).bit_count() >= PROOF:
            self._journal_tested_at = min(self._journal_tested_at, now)
        self._carrying.pop(label.source, None)
        is_news = not label.cut and (not heard.news or label.end > heard.news[-1][0])
        if self.is_trusted(label.source) and is_news:
            heard.news.append((label.end, now, label.source))
        for session, (excuse, ends_at) in self._believable.items():
            other = self._heard[session]
            together = session.name == label.session.name and heard.first_at - other.first_at < ALONE
            compared = together and (heard.numbers & other.numbers).bit_count() >= PROOF
            is_exposed = excuse == "only_source" and compared and self._live_kind == "line"
            is_outlived = other.ended_at < inf and heard.proof_at < inf and not label.session.ended
            if is_exposed or is_outlived:
                self._believable[session] = excuse, min(ends_at, now + self.timeout)

    def _hear_wrong(self, label, heard):
        source, session = label.source, label.session
        self._once_wrong.add(source)
        self._right_at.pop(source, None)
        today = self._heard.get(self._today)
        last_right_at = max(self._right_at.values(), default=-inf) if today and today.ended_at == inf else -inf
        # A Soup server that has sent no message has given nothing to compare another with.
        is_comparable = self._live_kind == "line" or (today and today.numbers)
        right_is_heard = is_comparable and self._clock.now - last_right_at < self.timeout - GRACE
        # Days only go forward, so a stream that stands still can follow today only on one of today's own sources.
        advances = heard.numbers and (self._live_kind == "line" or not session.ended)
        could_be_next = not (today and today.numbers) or advances or (source in self._once_right and not label.ended)
        if (not right_is_heard and could_be_next) or self._carrying.get(source, session) is not session:
            self._make_believable(session, "only_source")
            self._carrying[source] = session
        elif self._live_kind == "soup" and self._served is not self._today and self._is_first_choice(source):
            self._make_believable(session, "first_server")
            self._carrying[source] = session
        self._count_votes(session)

    def _is_first_choice(self, source):
        """Whether no server that is listed before it is both answering and free of suspicion."""
        return not any(other.index < source.index and self.is_trusted(other) for other in self._right_at)

    def serve(self, day, seq):
        """The daemon has given out that day's books after message `seq` as fresh."""
        if seq > ALIKE:
            self._served = day

    def _count_votes(self, session):
        if session is not self._today and session in self._heard and len(self._sources[session]) > 1:
            once_today = session in self._days and self._live_kind == "line" and self._heard[session].numbers
            if not once_today:
                self._make_believable(session, "outvoted")

    def _make_believable(self, session, excuse):
        if session in self._days and session not in self._believable:
            self._heard[session].ended_at = inf  # The daemon takes it for a new day, which will end anew.
        self._believable[session] = excuse, inf
        self._deceived_on.add(self._today)
        if self._today in self._heard:
            self._heard[self._today].news.clear()  # The daemon may have taken it for another channel's.

    def _look_for_splices(self, label, numbers):
        session = label.session
        for other, heard in self._heard.items():
            # A line that had proved itself may have lost any number of packets.
            may_follow = label.first <= heard.end + NEAR or label.source in self._once_right
            leads_into = heard.numbers >> label.end & (1 << NEAR) - 1 and not heard.numbers & numbers
            near = may_follow and (label.end >= heard.end - NEAR or leads_into)
            meeting = label.source, session, other
            if other is not session and other.name == session.name and near and meeting not in self._met:
                self._met.add(meeting)
                self._splices.append(Splice((session, other), [0, 0]))
                self._deceived_on.add(self._today)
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
        heard_at = max((self._heard[each].last_at for each in splice.streams if each in self._heard), default=-inf)
        is_current = self._today in splice.streams or self._within(heard_at, self.timeout)
        return self._within(splice.proven_at) and is_current

    def _use(self, excuse, applies):
        if applies:
            self.used.add(excuse)
        return applies

    def hid_trades(self, day):
        """Whether another stream's messages may have stood in for some of that day's."""
        return self._use("hidden_trades", day in self._deceived_on)

    def may_come_again(self, day):
        """Whether that day may have passed for a later one, which brings its trades again."""
        return not self._deceived_on.isdisjoint(self._days[self._days.index(day) + 1 :])

    def stayed_spliced(self, day):
        """Whether nothing ever showed that another stream had stood in for part of that day."""
        return any(day in splice.streams and splice.proven_at == inf for splice in self._splices)

    def is_trusted(self, source):
        """Whether it is a live source that this daemon has had no reason to set aside."""
        return source.kind == self._live_kind and source not in self._once_wrong

    def passes_for_today(self, session):
        """Whether the books may be exactly those of `session`, which is not today's."""
        if session not in self._believable:
            return False
        excuse, ends_at = self._believable[session]
        heard = self._heard[session]
        has_closing_books = heard.ended_at < inf and not self.expired(session)
        is_current = has_closing_books or self._within(heard.last_at, self.timeout)
        return self._use(excuse, is_current and self._within(ends_at))

    def mixed(self):
        """Whether the books may be anything at all."""
        if self._use("spliced", any(self._holds(splice) for splice in self._splices)):
            return True
        if self._use("torn_journal", self._torn_on is not None and self._torn_on is self._today):
            return True
        return self._use("quiet_join", self._is_quiet_join())

    def _is_quiet_join(self):
        if self._journal and self._within(self._journal_tested_at):
            return True
        for live in {self._today, *self._believable}:
            proof_at = self._heard[live].proof_at if live in self._heard else inf
            if live is None or not self._within(proof_at):
                continue
            if live is not self._today and not self._within(self._heard[live].last_at, self.timeout):
                continue
            for (session, named, day), given_at in self._given.items():
                if live is self._today and day is not live:
                    continue
                if session is not live and given_at <= proof_at and (not named or session.name == live.name):
                    return True
        return False

    def old(self, session, seq):
        """Whether the books after message `seq` of one of the channel's own days may be fresh, though outdated."""
        heard = self._heard.get(session) or Heard(inf)  # The books may be from a snapshot or a journal alone.
        if heard.closed_at < inf and seq == session.seq:
            later = [self._heard[day] for day in self._days[self._days.index(session) + 1 :] if day in self._heard]
            shown = any(not self._within(day.proof_at, self.timeout) for day in later)
            if self._use("closing_books", not shown and self._within(heard.closed_at, EXPIRY)):
                return True
        # A heartbeat shows only a name and a number, so another stream's can stand in for this one's.
        alike = [each.stood_at.get(seq + 1, -inf) for day, each in self._heard.items() if day.name == session.name]
        stood_at = max([*alike, *(at for end, at in heard.stood_at.items() if end > seq)], default=-inf)
        # A Soup server that has just given its position may have much more by the time that it is asked for it.
        has_passed = any(end <= seq and self._within(at, LIMITS["max_delay"]) for end, at in self._stood.values())
        stands = self._within(stood_at, self.timeout) or has_passed
        # One packet from further on may be a stray, and a line's word does not outlast its silence for ever.
        news = [at for end, at, source in heard.news if end > seq + 1 and self.is_trusted(source)]
        news = [at for at in news if not self._within(at, LIMITS["max_delay"])]
        overtaken = len(news) > 1 and self._clock.now - news[-2] < self.timeout + LIMITS["line_lag"]
        return self._use("held_back", stands and not overtaken)

    def expired(self, session):
        heard = self._heard.get(session)
        return heard is not None and not self._within(heard.ended_at, EXPIRY)
