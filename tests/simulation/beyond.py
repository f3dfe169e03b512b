"""Beyond the model: any address takes any stream at any moment, so fresh books are not judged."""

from collections import Counter

from tests.simulation.judge import Judge
from tests.simulation.model import Model
from tests.simulation.scenario import LINE_TIMEOUT

_BACKLOG_BYTES = 20_000
_LOGINS_AT_ONCE = 30  # at each server, after which it may have one more each second


class Lenient(Judge):
    """It checks only that the records are in order."""

    def check_book(self, book, seq):
        assert self.session is not None, "a fresh book of no session"

    def check_all_books(self, seq):
        assert self.stale or self.session is not None, "fresh books of no session"

    def check_answer(self, record):
        assert record["type"] != "error", f"refused request: {record}"

    def _trade(self, record):
        assert record["stale"] or not self.stale, f"fresh trade on a stale channel: {record}"


class Beyond(Model):
    def run(self):
        rng = self.rng
        self.setup |= {"backlog_bytes": _BACKLOG_BYTES}
        self.begin_day(-rng.uniform(0, 5))
        self.choose_lags(self.sources)
        self.foreign = self._play_foreign(self.clock.now - rng.choice([0, 0.5, 30]))
        yesterday = self.timetable(1).truth.session(rng.choice([None, self.days[0].name]))
        yesterday.publish(rng.randrange(400))
        self.judge = Lenient([])
        self.start_daemon()
        began_at = self.clock.now
        for _ in range(8):
            for source in rng.sample(self.sources, rng.randrange(len(self.sources))):
                self.exchange.serve(source, rng.choice([self.days[0], self.days[0], self.foreign, yesterday]))
                source.stuck_at = rng.choice([None, None, None, source.session.seq])
            rng.choice([self._storm, self._outage, self._strays, self._pause, lambda: self.wait(2)])()
            assert self.handler.channel.held_bytes <= 2 * _BACKLOG_BYTES, "unbounded memory: too much is held"
        logins = Counter(source for _, source in self.exchange.accepted)
        most = _LOGINS_AT_ONCE + self.clock.now - began_at
        assert max(logins.values(), default=0) <= most, f"logins not paced: {logins}"
        self.ending = "not judged"
        if self.setup["lines"] == 2:
            self._deliver_a_difference()

    def _deliver_a_difference(self):
        """The lines bring different messages under the same numbers, and no server can say which are right."""
        self.is_closed = True
        self.weather.down = {(source.kind, source.index) for source in self.servers}
        self.wait(max(self.weather.lag))
        self.weather.lag = [0, 0, 0]
        sessions = [self.timetable(stream).truth.session("LAST") for stream in (0, 2)]
        for line, session in zip(self.live, sessions, strict=True):
            line.stuck_at = None
            self.exchange.serve(line, session)
        for _ in range(12 * LINE_TIMEOUT):
            for session in sessions:
                self.exchange.publish(3, session=session)
            self.wait(0.5)
        status = self.handler.describe()
        is_named = any(each["verdict"] == "contradicted" for each in status["sources"] if each["source"] == "line")
        assert self.judge.stale or is_named, f"fresh in spite of a difference: {status}"
        self.ending = "stale after a difference" if self.judge.stale else "fresh, with a line named"
