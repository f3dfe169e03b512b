"""The healthy tier. Every address is right, but sources lag, logins take time and ports are slow to free."""

from tests.simulation.scenario import LINE_TIMEOUT, RECONNECT_MAX, SET_ASIDE_EVENTS, SOUP_TIMEOUT, Scenario

_LOGINS_TO_JOIN = 6  # at each server, for each start, day or loss
_LOGINS_WHILE_LAGGING = 10  # more at a server that lags, for each of those


class Healthy(Scenario):
    def __init__(self, seed):
        super().__init__(seed)
        self.upsets = []  # when something happened that the daemon must catch up with
        self._losses = 0

    def run(self):
        rng = self.rng
        self.choose_lags(self.sources)
        self.appoint_judge(max(map(self.lag_of, self.live)))
        starts_early = rng.random() < 0.4
        if starts_early:
            self._start()
            self.wait(rng.uniform(0, 2))
            self.upsets.append(self.clock.now)
        self.begin_day(rng.uniform(0, 5))
        if not starts_early:
            self.wait(rng.uniform(15, 25))
            self._start()
        self._comes_right()
        match rng.choice(["nothing", "loss", "loss", "restart", "day"]):
            case "loss":
                self._lose()
            case "restart":
                self.wait(60, lambda: self.handler.seq > 45)  # A day's first messages could be any day's.
                self.wait(max(map(self.lag_of, self.sources)))  # Every source has begun the day.
                journal = self.stop_daemon()
                self.wait(rng.uniform(0.6, 3))
                self._start(journal)
            case "day":
                self.wait(2 * max(map(self.lag_of, self.sources)) + rng.uniform(3, 8))  # A day outlasts any lag.
                self._change_day()
        self.wait(rng.uniform(4, 12))
        self._losses = 0
        self.wait(max(map(self.lag_of, self.live)) + 2)  # Servers close with the day, so no loss comes just before.
        self._comes_right()
        self._finish()

    def _start(self, journal=()):
        self.start_daemon(journal)
        self.upsets.append(self.clock.now)

    def _lose(self):
        """One line of two may lose packets all the time, and that must not be noticed unless the other lags."""
        if len(self.live) == 2 and self.setup["lines"] and self.rng.random() < 0.3:
            self.weather.loses_every[max(self.live, key=self.lag_of).index] = 7
        elif self.setup["lines"]:
            self._losses = 1

    def is_lost(self, session):
        if not self._losses:
            return False
        self._losses = 0
        self.say("every line loses a batch")
        self.upsets.append(self.clock.now)
        return True

    def _change_day(self):
        rng = self.rng
        self.end_day()
        self.upsets.append(self.clock.now)
        self.wait(rng.choice([0.5, 5, 12]))
        self.begin_day(rng.uniform(0, 3), name=self.days[0].name if rng.random() < 0.3 else None)
        self.upsets.append(self.clock.now)

    def _allowance(self):
        """The seconds that catching up may take: the roll call, the lags, and the logins that it needs."""
        habits = self.exchange.habits
        lag = max(map(self.lag_of, self.sources))
        login = habits.login_seconds + 3 * habits.rest_seconds + 0.4
        seconds = LINE_TIMEOUT + 3 + 3 * lag + 4 * login * max(self.setup["soup"], 1)
        if self.setup["glimpse"]:
            seconds += habits.prepare_seconds * (2 if lag else 1)
        return seconds + (0 if self.setup["lines"] else RECONNECT_MAX)

    def _comes_right(self):
        def is_fresh():
            return not self.judge.stale and self.handler.place[2] == self.days[-1].name

        assert self.wait(self._allowance(), is_fresh), f"stale for too long: {self.handler.describe()}"

    def _finish(self):
        self.end_day()
        assert self.wait(self._allowance(), self.is_in_step), f"never in step: {self.handler.describe()}"
        self.check_all_trades()
        self._check_blame()
        self._check_stale_time()
        self._check_logins()

    def _check_blame(self):
        """That a server has no session is true, and no blame, while the exchange has none."""
        for note in self.exchange.notes:
            is_true = note.get("reason", "").endswith(("no such session", "refused")) and self._is_closed(note["at"])
            assert note["event"] not in SET_ASIDE_EVENTS or is_true, f"blamed: {note}"
            assert note.get("state") != "degraded", f"degraded: {note}"

    def _is_closed(self, at):
        lag = max(map(self.lag_of, self.sources)) + 2
        opened_at = [note["at"] for note in self.story if note["event"].endswith("begins")]
        nights = zip([0, *(day.ended_at for day in self.days)], [*opened_at, at], strict=True)
        return any(start <= at <= end + lag for start, end in nights)

    def _check_stale_time(self):
        allowance = self._allowance()
        for start, end in self.judge.spells:
            end = end or self.clock.now
            has_cause = any(at <= start and end <= at + allowance for at in self.upsets)
            has_cause = has_cause or any(start <= at and end <= at + allowance for at in self.upsets if at <= end)
            assert has_cause or self._is_turn_to_backup(start, end), f"stale for no reason: {start:.3f} to {end:.3f}"

    def _is_turn_to_backup(self, start, end):
        """Rule 9 has a live Soup source try its backup when the market has been quiet for `soup_timeout`."""
        today = self.days[-1]
        is_quiet = today.seq_at(start - SOUP_TIMEOUT) == today.seq_at(start - max(map(self.lag_of, self.live)) - 0.5)
        return not self.setup["lines"] and is_quiet and end - start <= self._allowance()

    def _check_logins(self):
        lags = max(map(self.lag_of, self.sources)) > 0.1
        most = len(self.upsets) * (_LOGINS_TO_JOIN + _LOGINS_WHILE_LAGGING * lags) + self.audits.total()
        for source in self.sources:
            logins = sum(each is source and not self._is_closed(at) for at, each in self.exchange.accepted)
            assert logins <= most, f"too many logins: {logins} at {source}"
