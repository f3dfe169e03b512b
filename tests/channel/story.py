"""A scripted day on the false clock. The daemon has its default limits, and the judge checks every record."""

from functools import cache
from itertools import cycle

import pytest

from ittod.feeds import channel_feed
from tests.simulation.days import Truth, other_channel, truth_of
from tests.simulation.scenario import SET_ASIDE_EVENTS, Scenario
from tests.simulation.servers import Habits
from tests.simulation.timetables import Timetable, _stamped

ITTO = channel_feed("itto-4.0")
ITTO_TEXT = channel_feed("itto-2.1")
ITCH = channel_feed("itch-5.0")
BX_TOP = channel_feed("bx-top-2.2", "Q")
BX_TRADES = channel_feed("bx-top-2.2", "T")
OPTIONS_TOP = channel_feed("options-top-2.1")

# The seconds before each batch, and its messages. After the first batch, the last pair or pairs repeat.
BUSY = ((0.15, 3),)
QUIET = ((2.3, 3), (0.4, 6), (3.7, 3))
_FIRST_BATCH = 30  # messages, which include the directory
_MESSAGES = 1300
_INSTRUMENTS = 4

EARLY, MIDDAY = "before the day", "in mid-day"
twins = pytest.mark.parametrize(
    ("start", "pace"),
    [(EARLY, BUSY), (EARLY, QUIET), (MIDDAY, BUSY), (MIDDAY, QUIET)],
    ids=["early-busy", "early-quiet", "midday-busy", "midday-quiet"],
)
two_twins = pytest.mark.parametrize(
    ("start", "pace"), [(EARLY, BUSY), (MIDDAY, QUIET)], ids=["early-busy", "midday-quiet"]
)  # for the long stories
starts = pytest.mark.parametrize("start", [EARLY, MIDDAY], ids=["early", "midday"])
paces = pytest.mark.parametrize("pace", [BUSY, QUIET], ids=["busy", "quiet"])


def cases(names, **rows):
    """Parametrizes a test, with the keywords as ids."""
    return pytest.mark.parametrize(names, rows.values(), ids=rows.keys())


@cache
def _timetable(feed, pace, is_ours):
    """Another channel never pauses at the same number as ours, which builds in assumption A3."""
    if is_ours:
        plain = truth_of(feed, 1, 0, _MESSAGES, _INSTRUMENTS).messages
    else:
        plain = other_channel(feed, 0, _MESSAGES, _INSTRUMENTS).messages
    size = _FIRST_BATCH + (not is_ours)
    steps = cycle(pace)
    at = 0
    messages = []
    batches = []
    while at < 90 and (batch := plain[len(messages) : len(messages) + size]):
        messages += [_stamped(feed, message, at + place * 1e-6 + is_ours * 1e-7) for place, message in enumerate(batch)]
        batches.append((at, len(batch)))
        seconds, size = next(steps)
        at += seconds
    return Timetable(Truth(feed, "000010059B", messages), batches)


class Story(Scenario):
    """Sources are named as their addresses are, such as "line-0", "requests-0", "soup-1" and "glimpse-0"."""

    def __init__(self, feed=ITTO, pace=BUSY, lines=2, requests=0, glimpse=0, soup=0, expect=(), **habits):
        self._setup = {"lines": lines, "requests": requests, "glimpse": glimpse, "soup": soup, "expect": expect}
        self._habits = Habits(**habits)
        super().__init__(seed=1)
        self.feed = feed
        self.records = []
        self.oldest = None  # seconds by which a fresh book may be out of date, if not as in the simulation's tiers
        self._pace = pace
        self._misdirected = []
        self._batches_to_lose = 0

    def _choose_setup(self):
        return self._setup | {"remembered_trades": 1000}

    def _choose_habits(self):
        return self._habits

    def timetable(self, stream):
        return _timetable(self.feed, self._pace, True)

    def __getitem__(self, name):
        return next(source for source in self.sources if repr(source) == name)

    # What happens

    def misdirect(self, *names):
        """Call it before `open`. These addresses are another channel's, which has the same session name."""
        self._misdirected = [self[name] for name in names]

    def lag(self, name, seconds):
        self.set_lag(self[name], seconds)

    def open(self, start=MIDDAY, other_leads_by=0.02):
        """Returns when the daemon has just started in mid-day, or else just before the day's first message."""
        self.appoint_judge(max(map(self.lag_of, self.live)))
        if self.oldest:
            self.judge._oldest = self.oldest
        before_first = 5 + max(map(self.lag_of, self.sources))
        if self._misdirected:
            timetable = _timetable(self.feed, self._pace, False)
            other = timetable.truth.session()
            for source in self._misdirected:
                self.exchange.serve(source, other)
            self.play(other, timetable, self.clock.now + before_first - other_leads_by)
        self.begin_day(before_first)
        if start == EARLY:
            self.start_daemon()
            self.wait(before_first - 0.1)
        else:
            self.wait(before_first + (12 if self._pace is not QUIET else 26.5))
            self.start_daemon()
        return self

    def appoint_judge(self, slowest):
        super().appoint_judge(slowest)
        judge = self.judge
        records = self.records

        class Recording(type(judge)):
            def __call__(self, record):
                records.append(record)
                super().__call__(record)

        judge.__class__ = Recording

    def start_daemon(self, journal=()):
        super().start_daemon(journal)
        self.handler.timer_slack = 0.1

    def wait(self, seconds, until=bool):
        try:
            return super().wait(seconds, until)
        except AssertionError:
            self.tell()
            raise

    def _check_books(self):
        """Every channel begins with the same system event, which makes no book. Another channel may send it first."""
        if self.judge.books or self.handler.seq != 1:
            super()._check_books()

    def stop_judging(self):
        self._subscriber.leave()
        self.handler.after_step = lambda: None

    def restart(self, after=1, keeps_journal=True):
        journal = self.stop_daemon()
        self.wait(after)
        self.start_daemon(journal if keeps_journal else ())

    def lose(self, batches=1):
        """Every line loses the next batches. It returns once they have been published."""
        self._batches_to_lose = batches
        assert self.wait(30, lambda: not self._batches_to_lose)

    def is_lost(self, session):
        is_lost = self._batches_to_lose > 0 and session is self.days[-1]
        self._batches_to_lose -= is_lost
        return is_lost

    # What is seen

    @property
    def status(self):
        return self.handler.channel.status(self.clock.now)

    @property
    def verdicts(self):
        return {source["address"]: source["verdict"] for source in self.status["sources"]}

    @property
    def gaps(self):
        return {rung: count for rung, count in self.status["gaps"].items() if count}

    @property
    def blame(self):
        return [note for note in self.exchange.notes if note["event"] in SET_ASIDE_EVENTS]

    def of(self, kind):
        return [record for record in self.records if record["type"] == kind]

    def logins(self, kind):
        """How many were accepted."""
        return sum(source.kind == kind for _, source in self.exchange.accepted)

    def stale_seconds(self, since):
        now = self.clock.now
        return sum(max((end or now) - max(start, since), 0) for start, end in self.judge.spells)

    def is_live_within(self, seconds):
        """With books, which the judge has checked."""
        is_live = self.wait(seconds, lambda: not self.judge.stale and self.handler.seq > 0)
        return is_live or self.tell()

    def stays_live(self, seconds):
        has_gone_stale = self.wait(seconds, lambda: self.judge.stale)
        return not has_gone_stale or self.tell()

    def ends_exact(self):
        """The market pauses. The subscriber then has every book, and has had each trade once or been told of it."""
        self.is_closed = True
        assert self.wait(3 + max(map(self.lag_of, self.sources)), self.is_in_step), self.tell()
        self.check_all_trades()
        return True

    def ends_well(self):
        assert self.ends_exact()
        assert self.blame == [], self.tell()
        return True
