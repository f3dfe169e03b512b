"""What every tier has: an exchange that keeps to a timetable, a daemon that can be restarted, and a subscriber."""

from collections import Counter
from random import Random

from ittod.client.positions import Positions
from ittod.feeds import CHANNEL_FEEDS
from ittod.sim import glimpse_layouts
from tests.simulation.clock import Clock
from tests.simulation.network import Exchange
from tests.simulation.servers import Habits
from tests.simulation.timed_judge import TimedJudge
from tests.simulation.timetables import timetable_of
from tests.simulation.world import Handler, Subscriber

# The daemon runs with its default limits. These are the ones that the tiers reckon with.
LINE_LAG = 10
LINE_TIMEOUT = 3
MAX_DELAY = 1
SOUP_TIMEOUT = 15
RECONNECT_MAX = 10
REBUILD_MAX = 120
SET_ASIDE_EVENTS = ("line_set_aside", "request_server_failed", "soup_failed", "glimpse_failed", "saved_state_ignored")
_VARIANTS = 2


class Scenario:
    def __init__(self, seed):
        rng = self.rng = Random(seed)
        self.clock = Clock()
        self.feed = rng.choice(CHANNEL_FEEDS)
        self.setup = self._choose_setup()
        self.exchange = Exchange(self.clock, Random(rng.random()), self.setup["lines"], self._choose_habits())
        self.weather = self.exchange.weather
        self.sources = [each for each in self.exchange.sources.values() if each.index < self._count_of(each.kind)]
        self.live = [each for each in self.sources if each.kind == ("line" if self.setup["lines"] else "soup")]
        self.servers = [each for each in self.sources if each not in self.live]
        self.is_quiet = rng.random() < 0.4
        self.is_closed = False  # No more messages are published.
        self.days = []
        self.story = []
        self.audits = Counter()
        self.ending = "live"
        self.handler = None
        self.judge = None
        self._variant = rng.randrange(_VARIANTS)
        self._positions = Positions()
        self._subscriber = None
        self._checked = None

    def _count_of(self, kind):
        return self.setup["lines" if kind == "line" else kind]

    def _choose_setup(self):
        """There is always some server, since a channel with none cannot make good any loss."""
        rng = self.rng
        lines = rng.choice([1, 2, 2, 2] if self.feed.replay_only else [0, 0, 1, 2, 2, 2])
        has_glimpse = self.feed.snapshot_end and self.feed.has_books and glimpse_layouts(self.feed)
        while True:
            requests = rng.choice([0, 1, 1, 2]) if lines else 0
            glimpse = rng.choice([0, 1, 1, 2]) if has_glimpse else 0
            soup = rng.choice([0, 1, 1, 2] if lines else [1, 2, 2])
            if requests or glimpse or soup:
                break
        setup = {"lines": lines, "requests": requests, "glimpse": glimpse, "soup": soup, "remembered_trades": 1000}
        return setup | ({"audit_every": 7} if glimpse and rng.random() < 0.1 else {})

    def _choose_habits(self):
        rng = self.rng
        return Habits(
            compressed=rng.random() < 0.1,
            marks_replay=bool(self.setup["lines"]) and rng.random() < 0.3 and b"M" in self.feed.markers,
            closes_after_marker=rng.random() < 0.5,
            accepts_ahead=rng.random() < 0.5,
            serves_ended=rng.random() < 0.5,
            login_at_zero=rng.choice(["last", "next"]),
            login_seconds=rng.choice([0, 0.01, rng.uniform(0, 1.5)]),
            prepare_seconds=rng.choice([0, 0, 0, 0, rng.uniform(0, 3), rng.uniform(0, 20)]),
            one_login=rng.choice([None, "port", "account", "evict"]),
            rest_seconds=rng.choice([0, rng.uniform(0, 0.5)]),
            busy_answer=rng.choice([b"A", b"S", b""]),
        )

    def say(self, what):
        self.story.append({"at": round(self.clock.now, 3), "level": "", "event": what})

    def tell(self):
        exchange = self.exchange
        print(self.feed.label, self.setup, exchange.habits, self.weather, sep="\n")
        logins = [{"at": round(at, 3), "level": "", "event": f"dial {rest}"} for at, *rest in exchange.logins]
        for note in sorted(self.story + exchange.notes + logins, key=lambda note: note["at"]):
            print(*note.values())
        print(self.handler and self.handler.describe())

    # The exchange

    def choose_lags(self, sources):
        """From a millisecond to `line_lag`, as often short as long."""
        for source in sources:
            if self.rng.random() < 0.5:
                self.set_lag(source, 0.001 * (0.99 * LINE_LAG / 0.001) ** (self.rng.random() ** 0.5))

    def set_lag(self, source, seconds):
        self.say(f"{source} lags by {seconds:.3f}")
        if source.kind == "line":
            self.weather.lag[source.index] = seconds
        else:
            source.lag = seconds

    def lag_of(self, source):
        return self.weather.lag[source.index] if source.kind == "line" else source.lag

    def timetable(self, stream):
        return timetable_of(self.feed, stream, self.is_quiet, self._variant)

    def play(self, session, timetable, start):
        """Publishes a session by its timetable, and returns when the last batch is due."""
        for at, count in timetable.batches:
            if start + at < self.clock.now:
                session.publish(count, start + at)
            else:
                self.clock.at(start + at, self._publish, session, count)
        return start + timetable.batches[-1][0]

    def _publish(self, session, count):
        if not (session.ended or self.is_closed) and session.superseded_at > self.clock.now:
            self.exchange.publish(count, self.is_lost(session), session)

    def is_lost(self, session):
        """Whether every line loses the batch that is about to be published."""
        return False

    def begin_day(self, before_first, name=None, late=()):
        """The first message comes that many seconds after the session begins. Returns when the last one is due."""
        timetable = self.timetable(len(self.days))
        session = timetable.truth.session(name)
        self.days.append(session)
        self.say(f"day {session.name} begins")
        self.exchange.begin(session, late)
        return self.play(session, timetable, self.clock.now + before_first)

    def end_day(self):
        self.say("the day ends")
        self.exchange.end()

    def wait(self, seconds, until=bool):
        return self.clock.run(max(seconds, 0), until)

    # The daemon

    def appoint_judge(self, slowest):
        """`slowest` is the longest lag of a live source that has this channel's stream."""
        oldest = slowest + LINE_TIMEOUT + MAX_DELAY + 0.5
        # A live Soup source learns of the next day only by trying to log in.
        finding_day = 0 if self.setup["lines"] else RECONNECT_MAX + 3 * len(self.live)
        self.judge = TimedJudge(self.clock, self.days, oldest, oldest + finding_day)

    def start_daemon(self, journal=()):
        self.say("the daemon starts")
        handler = self.handler = self.exchange.handler = Handler(self.clock, self.exchange, self.feed, **self.setup)
        handler.timer_slack = self.rng.choice([0.02, 0.1, 0.1, 0.2])
        handler.after_step = self._check_books
        handler.restore(journal)
        self._subscriber = Subscriber(handler.hub, self.judge, self._positions, streams=["book", "trades"], depth=0)
        self.clock.after(1, self._tick, handler)

    def _tick(self, handler):
        if handler.running:
            handler.tick(0 if handler.paused else 10)
            self.clock.after(1, self._tick, handler)

    def stop_daemon(self):
        """As in a crash. Returns its journal."""
        self.say("the daemon crashes")
        handler = self.handler
        handler.running = False
        self.audits.update(handler.audits)
        self._subscriber.leave()
        self.judge({"type": "channel", "session": None, "state": "waiting", "stale": True})
        self.exchange.drop_connections()
        return handler.journal

    def _check_books(self):
        """A book that does not change must still be recent, so this is also done each second."""
        handler = self.handler
        moment = handler.version, int(self.clock.now)
        if not handler.stale and moment != self._checked and self._subscriber.up_to_date:
            self._checked = moment
            self.judge.check_all_books(handler.seq)

    def query(self):
        Subscriber(self.handler.hub, self.judge.check_answer, op="books", depth=0).leave()

    def is_in_step(self):
        handler = self.handler
        today = self.days[-1]
        _, stale, session, seq = handler.place
        return not stale and seq == today.seq and session == today.name and self.judge.books == today.truth.books(seq)

    def check_all_trades(self):
        self.wait(35, lambda: not self._subscriber.is_resuming)  # It has no trades until its position has been judged.
        self.wait(0.1)
        self.judge.check_all_trades(self.days[-1].seq)
        self.audits.update(self.handler.audits)
        assert not self.audits["failed"], "false alarm: an audit failed on right books"
