"""The model's tier: every fault that docs/recovery.md says a channel survives, with its assumptions built in.

One live source, the anchor, has the right stream and is heard whenever the daemon starts or the day changes. That is
assumption A2. No address changes its channel (A1), the timetables see to A3, and a live source that is stuck or left
behind has been so since before the daemon could depend on it (A4).
"""

from ittod.entries import Run, Session
from tests.simulation.scenario import LINE_LAG, REBUILD_MAX, Scenario
from tests.simulation.servers import end_packet, mold_packet
from tests.simulation.world import journal_of

_START_SECONDS = 5  # for which the anchor must be heard after a start


class Model(Scenario):
    def __init__(self, seed):
        super().__init__(seed)
        self.wrong = set()  # the addresses that stay wrong for good
        self.foreign = None
        self.anchor = self.rng.choice(self.live)
        self._late = []
        self._shared_loss = 0

    def run(self):
        rng = self.rng
        if self._has_wrong_lines_only():
            return
        last_at = self._begin()
        for _ in range(rng.choice([1, 2, 3, 4])):
            if self.clock.now + _START_SECONDS + 8 < last_at:
                rng.choice([self._storm, self._storm, self._outage, self._strays, self._pause, self._crash])()
        if rng.random() < 0.3:
            self._change_day()
            rng.choice([self._storm, self._outage, self._strays, self._pause, self._crash])()
        self._finish()

    # Addresses that are wrong from the start

    def _begin(self):
        rng = self.rng
        faults = {source: self._choose_fault(source) for source in self.sources}
        is_deceptive = any(faults[source] in ("foreign", "stuck") for source in self.live)
        self.is_quiet = self.is_quiet and not is_deceptive
        starts_early = not is_deceptive and rng.random() < 0.3
        last_at = self.begin_day(rng.uniform(0, 5) if starts_early else -rng.uniform(0, 5))
        self.choose_lags(self.sources)
        self.foreign = self._play_foreign(self.clock.now - rng.choice([0.5, 3, 30]))
        for source, fault in faults.items():
            self._spoil(source, fault)
        self.appoint_judge(max(self.lag_of(source) for source in self.live if source.session is not self.foreign))
        if not starts_early:
            self.wait(self.lag_of(self.anchor) + rng.uniform(0.5, 3))
        self.start_daemon(journal_of(self.foreign, self.foreign.seq) if rng.random() < 0.1 else ())
        self.wait(_START_SECONDS + (self.lag_of(self.anchor) if starts_early else 0))
        return last_at

    def _choose_fault(self, source):
        if source is self.anchor or self.rng.random() < 0.65:
            return None
        return self.rng.choice(["dead", "slow", "stuck", "refusing", "late", "foreign", "foreign"])

    def _play_foreign(self, start):
        timetable = self.timetable(2)
        session = timetable.truth.session(self.days[0].name if self.rng.random() < 0.8 else None)
        self.play(session, timetable, start)
        return session

    def _spoil(self, source, fault):
        rng = self.rng
        if fault:
            self.say(f"{source} is {fault}")
        if fault and fault != "late":
            self.wrong.add(source)
        match fault:
            case "refusing" if source.kind in ("soup", "glimpse"):
                source.refusal = rng.choice([b"A", b"S"])
            case "dead" | "refusing":
                source.refusal = "connection"
            case "slow" if source in self.servers and source.kind != "requests" and rng.random() < 0.5:
                source.delay = rng.uniform(0.05, 1)
            case "slow":
                self.set_lag(source, rng.uniform(LINE_LAG, 2 * LINE_LAG))
            case "stuck":
                source.stuck_at = source.session.seq
            case "foreign":
                self.exchange.serve(source, self.foreign)
            case "late":
                self._late.append(source)

    def _has_wrong_lines_only(self):
        """The other half of A2: no live source is right, but a right server answers and none is wrong."""
        rng = self.rng
        if not self.setup["lines"] or rng.random() > 0.05:
            return False
        self.is_quiet = False
        self.exchange.habits.prepare_seconds = 0
        self.begin_day(-rng.uniform(3, 10))
        self.appoint_judge(0)
        for line in self.live:
            line.session = None
        self.start_daemon()
        self.wait(rng.uniform(0, 0.9))
        self.foreign = self._play_foreign(self.clock.now - rng.choice([0, 0, 5]))
        self.foreign.name = self.days[0].name
        for line in self.live:
            self._spoil(line, "foreign")
        self._finish()
        return True

    # Faults that pass

    def is_lost(self, session):
        return self.rng.random() < self._shared_loss

    def _storm(self):
        rng = self.rng
        weather = self.weather
        weather.loss = [rng.choice([0, 0.02, 0.2, 0.5]) for _ in range(3)]
        weather.duplication = rng.choice([0, 0.2])
        weather.jitter = rng.choice([0, 0.003, 0.05])
        weather.request_loss = rng.choice([0, 0.3])
        weather.answer_bytes = rng.choice([100, 1400])
        weather.cut = rng.choice([0, 0.05, 0.3])
        weather.stall = rng.choice([0, 0, 0.05])
        weather.fragments = rng.random() < 0.3
        self._shared_loss = rng.choice([0, 0.05, 0.3])
        self.say(f"a storm: {weather}, shared loss {self._shared_loss}")
        self.wait(rng.uniform(1, 6))
        weather.loss = [0, 0, 0]
        weather.duplication = weather.jitter = weather.request_loss = weather.cut = weather.stall = 0
        self._shared_loss = 0
        self.say("the storm is over")

    def _outage(self):
        rng = self.rng
        self.weather.down = {(source.kind, source.index) for source in self.sources if rng.random() < 0.6}
        self.say(f"down: {self.weather.down}")
        self.wait(rng.uniform(0.2, 8))
        self.weather.down = set()
        self.say("all are up")

    def _strays(self):
        """Each is alone on its line, and none has the very numbers that the line is about to bring."""
        rng = self.rng
        today = self.days[-1]
        for line in self.live if self.setup["lines"] else ():
            stray = self.foreign.truth.session(rng.choice([today.name, today.name, "OTHER"]))
            seq = rng.choice([1, 7, today.seq + rng.randrange(90, 200), 1_000_000, 1 << 31])
            if seq < 10 and line.seq < 100:
                continue
            messages = stray.truth.messages[20 : 20 + rng.choice([0, 1, 5])]
            stray.seq = seq - 1
            self.say(f"a stray on {line}: {len(messages)} messages at {seq} of {stray.name}")
            self.exchange.deliver(
                line.index, end_packet(stray) if rng.random() < 0.2 else mold_packet(stray, seq, messages)
            )
        self.wait(2)

    def _pause(self):
        self.say("the daemon is paused")
        self.handler.paused = True
        self.wait(self.rng.choice([0.5, 1.5, 4, 17]))
        self.say("the daemon wakes")
        self.handler.wake(self.rng, self.query)

    def _crash(self):
        rng = self.rng
        if not self._will_advance():
            return
        journal = self.stop_daemon()
        match rng.choice(["whole", "whole", "cut", "none", "foreign"]):
            case "cut":
                journal = journal[: rng.randrange(len(journal) + 1)]
            case "none":
                journal = []
            case "foreign":
                journal = journal_of(self.foreign, self.foreign.seq)
        self.wait(rng.uniform(0.6, 3))
        self.say(f"its journal has {sum(isinstance(entry, Run | Session) for entry in journal)} entries")
        self.start_daemon(journal)
        self.wait(_START_SECONDS)

    def _will_advance(self):
        """Whether the anchor will be heard to advance after a restart, if that matters."""
        today = self.days[-1]
        is_running = today.seq_at(self.clock.now - self.lag_of(self.anchor)) > 0
        has_more = len(today.truth.messages) - today.seq > 120
        is_alone = all(source.session is today and source.stuck_at is None for source in self.live)
        return is_running and (is_alone or (has_more and not self.is_quiet))

    def _change_day(self):
        rng = self.rng
        old = self.days[0]
        self.wait(self.lag_of(self.anchor) + 2)
        # A live Soup server that is left on a day which has not ended is frozen with no sign of it (A4).
        if rng.random() < 0.7 or (not self.setup["lines"] and set(self._late) & set(self.live)):
            self.end_day()
            self.wait(rng.choice([0, 1, 12]))
        self.begin_day(rng.uniform(0, 2), name=old.name if rng.random() < 0.4 else None, late=self._late)
        for source in self._late:
            if rng.random() < 0.5:
                self.wrong.add(source)
            else:
                self.clock.after(rng.uniform(0, 20), self.exchange.serve, source, self.days[-1])
        self.wait(self.lag_of(self.anchor) + _START_SECONDS + 2)

    # The end

    def _finish(self):
        self.say("all faults that pass are over")
        self.wait(self.rng.uniform(2, 6))
        if self.wait(3 * LINE_LAG, self._is_fresh):
            self._check_live()
        elif not self._names_wrong_address():
            self.wait(2 * REBUILD_MAX + 60, lambda: self._is_fresh() or self._names_wrong_address())
            if self._is_fresh():
                self._check_live()
            else:
                assert self._names_wrong_address(), f"stale with no wrong address to name: {self.handler.describe()}"

    def _is_fresh(self):
        return not self.judge.stale and self.handler.place[2] == self.days[-1].name

    def _check_live(self):
        self.is_closed = True  # The feed falls quiet, so that the books can draw level.
        if self.wait(2 * REBUILD_MAX + 60, lambda: self.is_in_step() or self._names_wrong_address()):
            if self.is_in_step():
                self.check_all_trades()
            return
        raise AssertionError(f"never in step: {self.handler.describe()}")

    def _names_wrong_address(self):
        if not self.wrong or not self.judge.stale:
            return False
        status = self.handler.describe()
        set_aside = [each["address"] for each in status["sources"] if each["verdict"] not in ("proven", "unproven")]
        if any(str(source) in status["reason"] or str(source) in set_aside for source in self.wrong):
            self.ending = "stale, naming a wrong address"
            return True
        return False
