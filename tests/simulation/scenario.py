"""One seed's story: faults for a while, and then calm, in which the channel must come right."""

from collections import Counter
from random import Random

from ittod.client.positions import Positions
from ittod.entries import Run, Tainted
from ittod.feeds import CHANNEL_FEEDS
from ittod.sim import glimpse_layouts
from tests.simulation.clock import Clock
from tests.simulation.days import other_channel, truth_of
from tests.simulation.excuses import Excuses
from tests.simulation.limits import LIMITS
from tests.simulation.login_pace import LoginPace
from tests.simulation.network import TICK, Exchange, Weather
from tests.simulation.roles import OTHER_MESSAGES, Roles
from tests.simulation.servers import Habits, mold_packet
from tests.simulation.strict_judge import StrictJudge
from tests.simulation.world import Handler, Subscriber, journal_of

FEEDS = CHANNEL_FEEDS[:3] + CHANNEL_FEEDS
AUDIT_EVERY = 3.0  # seconds
DAY_MESSAGES = (280, 200, 230, 190)  # The first is the day before the scenario begins.
NIGHT = 9.0  # seconds; longer than any line lags
CALM = 60.0  # seconds in which the channel must come right; several times its longest back-off
TRICKLES = 12
CALM_MESSAGES = 70  # of each day, which are kept for the calm


class Scenario:
    def __init__(self, seed, wrong_sources=True, audited=False):
        """Without `wrong_sources`, only the network and the daemon's host misbehave.

        If `audited`, the channel has GLIMPSE and audits often. Otherwise only a few seeds do.
        """
        rng = self.rng = Random(seed)
        self.feed = rng.choice([feed for feed in FEEDS if glimpse_layouts(feed) or not audited])
        self.setup = self._choose_sources()
        if audited or (self.setup["glimpse"] and seed % 4 == 0):
            self.setup |= {"glimpse": self.setup["glimpse"] or 1, "audit_every": AUDIT_EVERY}
        self.audits = Counter()
        lines = self.setup["lines"]
        self.hostile = wrong_sources
        self.wrongness = rng.choice([0, 0.15, 0.15, 0.4]) * wrong_sources  # the chance that a source starts wrong
        self.stormy = rng.random() < 0.6 or not self.wrongness
        self.one_name = wrong_sources and rng.random() < 0.35
        self.timer_slack = rng.choice([0.02, 0.1, 0.25, 0.25, 0.25, 0.25])
        self.clock = Clock()
        self.exchange = Exchange(self.clock, rng, lines, self._choose_habits())
        self.sources = [
            source
            for source in self.exchange.sources.values()
            if source.index < self.setup["lines" if source.kind == "line" else source.kind]
        ]
        self.days = []
        self.excuses = Excuses(self.clock, self.days, lines)
        yesterday = self._session(0)
        yesterday.publish(1000)
        yesterday.end()
        self.roles = Roles(self.exchange, rng, yesterday, self.excuses.source_changed)
        self.judge = StrictJudge(self.clock, self.days, self.roles.others, self.excuses)
        self.pace = LoginPace(self.clock)
        self.exchange.on_login = self._on_login
        self.exchange.on_failure = self._on_failure
        self.exchange.on_last_bytes = self.excuses.connection_failed
        self.positions = Positions()
        self.handler = None
        self.subscriber = None
        self._checked = None
        self._heard_a_line = False

    def _choose_sources(self):
        rng, feed = self.rng, self.feed
        lines = rng.choice([1, 2, 2, 2, 3] if feed.replay_only else [0, 0, 1, 2, 2, 2, 3])
        servers = {"requests": 0, "glimpse": 0, "soup": 0}
        while not (any(servers.values()) if lines else servers["soup"]):
            servers = {name: rng.choice([0, 1, 2]) for name in servers}
            servers["glimpse"] *= bool(glimpse_layouts(feed))
            servers["requests"] *= bool(lines)
        setup = {"lines": lines, **servers}
        if servers["glimpse"] or servers["soup"]:
            setup["request_gap"] = rng.choice([20, 250_000])
        return setup | {"backlog_bytes": rng.choice([3000, 1 << 20])}

    def _choose_habits(self):
        rng = self.rng
        may_mark = self.hostile and self.feed.name == "itto-4.0" and self.setup["lines"] > 0
        return Habits(
            compressed=rng.random() < 0.15,
            marks_replay=may_mark and rng.random() < 0.5,
            closes_after_marker=rng.random() < 0.3,
            accepts_ahead=self.hostile and rng.random() < 0.5,
            serves_ended=self.hostile and rng.random() < 0.3,
            padding=rng.choice([">", ">", "<", "0>"]) if self.hostile else ">",
            unsequenced=self.hostile and not self.feed.text and rng.random() < 0.1,
        )

    def _session(self, number):
        truth = truth_of(self.feed, 1, number, DAY_MESSAGES[number], 4)
        return truth.session("1221B" if self.one_name else None)

    def note(self, text):
        self.exchange.notes.append({"at": round(self.clock.now, 3), "world": text})

    def play(self):
        rng = self.rng
        if rng.random() < 0.3:
            self._start_daemon()
            self.clock.run(rng.choice([0.1, 5]))
        self.clock.after(TICK, self._watch)
        days = rng.choice([1, 1, 1, 1, 2, 2, 3])
        for number in range(1, days + 1):
            self._begin_day(number)
            self._storm(rng.randrange(70, DAY_MESSAGES[number] - 80))
            if number < days:
                self._close_day()
        self._calm()
        self._count_audits()

    def _begin_day(self, number):
        session = self._session(number)
        if not self.handler:
            session.publish(self.rng.choice([0, self.rng.randrange(100), self.rng.randrange(100)]))
        self.days.append(session)
        self.roles.begin_day(session, number)
        self.exchange.begin(session)
        self.excuses.begin_day()
        self.pace.start_again()
        self.note(f"{session} begins; the other channel is {self.roles.other}")
        if number == 1:
            for source in self.sources:
                if self.rng.random() < self.wrongness:
                    self.roles.make_wrong(source)
        if not self.handler:
            self._start_daemon()

    # The daemon and its subscriber.

    def _start_daemon(self):
        """As after a crash: with a journal, and a subscriber who resumes after its last trade."""
        rng, entries, lost, starts = self.rng, [], [], ()
        self.note("the daemon starts")
        if self.handler:
            self._count_audits()
            self.handler.running = False
            self._disconnect()
            entries = self.handler.journal[: len(self.handler.journal) - rng.randrange(3)]
            starts = self.handler.starts
            lost = self.handler.journal[len(entries) :]
        handler = Handler(self.clock, self.exchange, self.feed, **LIMITS, **self.setup)
        self.handler = self.exchange.handler = self.judge.handler = handler
        handler.timer_slack = self.timer_slack
        handler.after_step = self._check
        handler.on_arrival = self._on_arrival
        self._heard_a_line = False
        self.excuses.start_daemon(journal=bool(entries))
        self.pace.start_again()
        if self.days and rng.random() < self.wrongness * 1.5:
            entries, starts = self._wrong_journal(), ()
        else:
            self._note_earlier_journal(entries)
            if any(isinstance(entry, Tainted) for entry in lost):
                self.excuses.journal_lost_its_doubt()
        handler.restore(entries, starts)
        self._connect()

    def _count_audits(self):
        """An audit may fail only if the books could be wrong, or the snapshot was another stream's."""
        if "audit_every" in self.setup:
            self.audits.update(self.handler.audits)
            may_differ = self.excuses.ever_deceived or self.roles.had_wrong_glimpse
            assert may_differ or not self.audits["failed"], "false alarm: an audit failed on right books"

    def _note_earlier_journal(self, entries):
        """A daemon that crashes before it has taken up the new day leaves a journal of the day before."""
        run = next((entry for entry in reversed(entries) if isinstance(entry, Run) and entry.count), None)
        if run is None:
            return
        last = run.seq + run.count - 1
        fitting = [day for day in self.days if any(map(run.body.endswith, day.read(last, last + 1)))]
        if fitting and self.days[-1] not in fitting:
            self.excuses.restored(fitting[-1], last)

    def _wrong_journal(self):
        """Another channel's, yesterday's, one that stopped growing long ago, or none that can be read."""
        session = self.rng.choice([self.roles.other, self.roles.yesterday, self.days[-1], None])
        if session is None or not session.seq:
            return []
        seq = self.rng.choice([session.seq, self.rng.randint(1, session.seq), min(session.seq, self.days[-1].seq or 1)])
        self.note(f"its journal is of {session}, up to {seq}")
        self.excuses.restored(session, seq)
        return journal_of(session, seq)

    def _connect(self):
        self.subscriber = Subscriber(self.handler.hub, self.judge, self.positions, streams=["book", "trades"], depth=0)

    def _disconnect(self):
        if not self.subscriber.closed:
            self.subscriber.leave()
            self.judge.stale = True

    def _query(self):
        self.handler.before_request()
        Subscriber(self.handler.hub, self.judge.check_answer, op="books", depth=0).leave()

    def _pause(self):
        """The exchange goes on while the daemon gets no processor time."""
        seconds = self.rng.choice([0.4, 1.6, 3.5, 8])
        self.note(f"the daemon is paused for {seconds} s")
        self.handler.paused = True
        for _ in range(3):
            self._publish(self.rng.choice([0, 3, 8]))
            self.clock.run(seconds / 3)
        self.excuses.wake()
        self.handler.wake(self.rng, self._query)

    def _on_arrival(self, label):
        self._heard_a_line |= label.source.kind == "line"
        self.excuses.arrived(label)

    def _on_login(self, source, accepted):
        if accepted or source.refusal == b"A":
            self.pace.count(source)
        if not accepted:
            self.excuses.connection_failed(source)

    def _on_failure(self, source):
        self.pace.refund(source)
        self.excuses.connection_failed(source)

    def _check(self):
        handler = self.handler
        if not handler.stale and handler.version != self._checked and self.subscriber.up_to_date:
            self._checked = handler.version
            self.judge.check_all_books(handler.seq)

    def _watch(self):
        """Books that stay fresh must stay recent, though the daemon says nothing."""
        self._checked = None
        if not self.handler.paused:
            # The hub's tick is due five times as often, but only a resuming subscriber waits on it.
            self.handler.tick(5 if self.subscriber.resuming else 1)
            self._check()
        self.clock.after(TICK, self._watch)

    # The faults.

    def _publish(self, count, lost=False):
        session = self.exchange.session
        count = min(count, len(session.truth.messages) - CALM_MESSAGES - session.seq)
        self.roles.publish(count)
        self.exchange.publish(count, lost)

    def _storm(self, last):
        rng = self.rng
        if not self.exchange.session.seq and rng.random() < 0.25:
            self._open_quietly()
        self._change_weather()
        for _ in range(max((last - self.exchange.session.seq) // 8, 4)):
            self._publish(rng.choice([1, 3, 10, 18]), lost=rng.random() < 0.08)
            self.clock.run(rng.choice([0.0001, 0.003, 0.003, 0.05, 0.05, 0.4, 0.4, 1.2, 3.5]))
            self._make_trouble(rng.random())

    def _open_quietly(self):
        """A day's first few messages can be hours apart. With every source right, the channel is live meanwhile."""
        self.exchange.weather = Weather()
        for _ in range(self.rng.randrange(4)):
            self._publish(1)
            self.clock.run(self.rng.choice([0.1, 1.2, 5]))
        if len(self.days) == 1 and not self.wrongness:
            self._come_right("live", 0)

    def _make_trouble(self, chance):
        rng = self.rng
        if chance < 0.15:
            self._change_weather()
        elif chance < 0.22:
            self._send_stray()
        elif chance < 0.3 and not self.subscriber.closed:
            self.subscriber.stall(not self.subscriber.connection.blocked)
        elif chance < 0.3:
            self._connect()
        elif chance < 0.34:
            self._start_daemon()
        elif chance < 0.38:
            self._disconnect()
        elif chance < 0.38 + self.wrongness / 2:
            self.roles.make_wrong(rng.choice(self.sources))
        elif 0.9 < chance <= 0.94 and self.hostile:
            self._pause()
        elif chance > 0.94 and self.wrongness:
            self.roles.assign(rng.choice(self.sources), "right")

    def _change_weather(self):
        rng = self.rng

        def sometimes(*values):
            return rng.choice(values) if rng.random() < (0.4 if self.stormy else 0.05) else 0

        outage = sometimes(0.2, 0.2, 0.7)
        self.exchange.weather = Weather(
            loss=[sometimes(0.05, 0.3, 0.7) for _ in range(3)],
            lag=[0, sometimes(0.02, 1, 4), sometimes(0.02, 2)],
            shared_loss=sometimes(0.05, 0.3),
            duplication=sometimes(0.1, 0.5),
            jitter=sometimes(0.002, 0.05, 0.6),
            request_loss=sometimes(0.3, 0.8),
            answer_bytes=sometimes(80, 300) or 1400,
            cut=sometimes(0.05, 0.4),
            stall=sometimes(0.03),
            fragments=bool(sometimes(1)),
            spin_age=sometimes(10, 80) * bool(self.setup["glimpse"]),
            soup_floor=sometimes(0, 60),
            down={(source.kind, source.index) for source in self.sources if rng.random() < outage},
        )

    def _send_stray(self):
        """One packet, which may be copied to every line. It is never the first that the daemon hears."""
        if not self._heard_a_line:
            return
        rng, session = self.rng, self.exchange.session
        stranger = other_channel(self.feed, 0, OTHER_MESSAGES, 4).session("STRAY")
        start = rng.randrange(1, 200)
        messages = stranger.truth.messages[start : start + 3]
        packet = rng.choice([
            mold_packet(stranger, start + 1, messages),
            mold_packet(session, session.seq + rng.choice([10_000, 1 << 31]), messages),
            mold_packet(session, session.seq + rng.choice([600, 10_000])),
            mold_packet(session, session.seq + 1, messages)[:-1],
            rng.randbytes(rng.randrange(60)),
        ])  # fmt: skip
        self.note(f"a stray begins {packet[:20]}")
        for line in rng.sample(range(self.setup["lines"]), rng.randint(1, self.setup["lines"])):
            self.handler.datagram(line, packet)

    def _close_day(self):
        rng, exchange = self.rng, self.exchange
        exchange.publish(1000)
        if rng.random() < 0.6:
            exchange.session.end()
            exchange.pump()
            self.clock.run(rng.choice([0.01, 3]))
        self.note(f"{exchange.session} is over")
        exchange.go_dark()
        self.clock.run(NIGHT / 2)
        if rng.random() < 0.15:
            self._start_daemon()
        self.clock.run(LIMITS["ended_timeout"] if self.hostile and rng.random() < 0.2 else NIGHT / 2)

    # The calm.

    def _leave_one_right_set(self):
        """One live source and one server that can give the past are put right. Other servers may stay wrong."""
        rng = self.rng
        live_kind = "line" if self.setup["lines"] else "soup"
        live = rng.choice([source for source in self.sources if source.kind == live_kind])
        servers = [source for source in self.sources if source.kind != "line"]
        chosen = {live, rng.choice(servers) if self.setup["lines"] else live}
        for source in self.sources:
            if source.role == "right":
                continue
            if source in chosen or rng.random() < 0.3:
                self.roles.assign(source, "right")
            elif source.kind == live_kind and source.role != "refusing":
                self.roles.assign(source, "refusing")

    def _calm(self):
        exchange = self.exchange
        self.note("the calm begins")
        exchange.weather = Weather()
        self._leave_one_right_set()
        if self.subscriber.closed:
            self._connect()
        self.subscriber.stall(False)
        self.clock.run(max(exchange.in_flight_until - self.clock.now, TICK))
        for state, messages in (("live", 10), ("live", 10), ("ended", 1000)):
            self._come_right(state, messages)

    def _come_right(self, state, messages):
        exchange, session = self.exchange, self.exchange.session
        self.roles.publish(10)
        exchange.publish(messages)
        if state == "ended":
            session.end()
            exchange.pump()

        def has_arrived():
            now_state, stale, name, seq = self.handler.place
            return (now_state, stale, seq) == (state, False, session.seq) and name.endswith(session.name)

        # A daemon that has been lied to may need to see the day go on before it believes a source again.
        for _ in range(TRICKLES):
            if arrived := self.clock.run(CALM / TRICKLES, has_arrived):
                break
            if self.wrongness or self.one_name:
                exchange.publish(min(4, max(len(session.truth.messages) - 5 - session.seq, 0)))
        assert arrived, f"never {state}: it should be at {session}, and is {self.handler.describe()}"
        resumed = not self.subscriber.resuming or self.clock.run(CALM, lambda: not self.subscriber.resuming)
        assert resumed, "never resumed: the subscriber's trades are still held back"
        self.clock.run(0.01)
        if has_arrived():
            assert not self.judge.stale, "subscriber left stale: the channel is fresh"
            self.judge.check_all_books(session.seq)
            self.judge.check_all_trades(session.seq)


def run(seed, wrong_sources=True, audited=False):
    scenario = Scenario(seed, wrong_sources, audited)
    try:
        scenario.play()
    except Exception as error:
        story = "\n".join(" ".join(map(str, note.values())) for note in scenario.exchange.notes[-60:])
        error.add_note(f"{scenario.feed.label} with {scenario.setup} and {scenario.exchange.habits}")
        error.add_note(f"{story}\nat {scenario.clock.now:.3f} the sources are {scenario.sources}")
        error.add_note(f"seed {seed} failed; run it again with: python -m tests.simulation 1 {seed}")
        raise
    return scenario
