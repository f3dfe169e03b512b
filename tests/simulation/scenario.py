"""One seed's story: faults for a while, and then calm, in which the channel must come right."""

from random import Random

from ittod.channel.base import Saved
from ittod.channel.ledger import Ledger
from ittod.entries import SpinDrop
from ittod.feeds import CHANNEL_FEEDS
from ittod.sim import glimpse_layouts, mold_packet
from ittod.transport.soup import Login
from tests.simulation.judge import Judge, truth_of
from tests.simulation.network import Exchange, Weather
from tests.simulation.world import Clock, Handler, Subscriber

NIGHT = 6.0  # seconds; longer than any line lags
CALM = 400.0  # seconds in which it must come right; the longest backoff is 120


class Scenario:
    def __init__(self, seed):
        rng = self.rng = Random(seed)
        self.feed = feed = rng.choice(CHANNEL_FEEDS[:3] + CHANNEL_FEEDS)
        lines = rng.choice([1, 2, 2, 2, 3] if feed.replay_only else [0, 1, 2, 2, 2, 3])
        sources = {"requests": 0, "glimpse": 0, "soup": 0}
        while not (any(sources.values()) if lines else sources["soup"]):
            sources = {name: rng.choice([0, 1, 2]) for name in sources}
            sources["glimpse"] *= bool(glimpse_layouts(feed))
        self.setup = {"lines": lines, **sources, "login": Login("SIMUSR", "simulated", rng.random() < 0.2)}
        if sources["glimpse"] or sources["soup"]:
            self.setup |= {"request_gap": rng.choice([20, 250_000])}
        self.setup |= {"backlog_bytes": rng.choice([3000, 1 << 20])}
        market = rng.randrange(4)
        self.truths = [truth_of(feed, market, number) for number in range(rng.choice([1, 1, 2, 3]))]
        self.clock, self.judge = Clock(), Judge(self.truths)
        self.exchange = Exchange(self.clock, rng, lines, self.setup["login"].compressed)
        self.handler = self.subscriber = self._checked = None
        self.journal = []

    def play(self):
        rng, clock, exchange = self.rng, self.clock, self.exchange
        if early := rng.random() < 0.3:
            self._start_daemon()
            clock.run(rng.choice([0.1, 5]))
        for truth in self.truths:
            session = truth.session()
            if not early and not self.handler:
                session.publish(rng.randrange(200))
            exchange.begin(session)
            if not self.handler:
                self._start_daemon()
            self._storm(rng.randrange(150, 330))
            if truth is not self.truths[-1]:
                self._close_day()
        self._calm()

    def _start_daemon(self):
        """As after a crash: with what the journal holds, and a subscriber who resumes after its last trade."""
        if self.handler:
            self.handler.running = False
            self.judge.excuse_crash()
        handler = self.handler = self.exchange.handler = Handler(self.clock, self.exchange, self.feed, **self.setup)
        kept, self.journal = self.journal[: len(self.journal) - self.rng.randrange(3)], []
        saved = Ledger(self.feed, 1000)
        for entry in kept:
            saved.apply(entry)
        if saved.session and not saved.blank:
            handler.channel.saved = Saved(saved, lambda: self.journal.extend([*kept, SpinDrop()]))
        handler.channel.ledger.record = self.journal.append
        last_trades = [{"session": name, "seq": seqs[-1]} for name, seqs in self.judge.traded.items() if name]
        since = {"since": {"x": last_trades[-1]}} if last_trades else {}
        self.subscriber = Subscriber(handler.hub, self.judge, streams=["book", "trades"], depth=0, **since)
        handler.after_step = self._check

    def _check(self):
        channel, connection = self.handler.channel, self.subscriber.connection
        moment = channel.ledger.books.version, channel.ledger.next_seq, channel.stale
        if not channel.stale and not connection.blocked and not self.handler.hub.owing and moment != self._checked:
            self.judge.check_all_books(channel.ledger.next_seq - 1)
            self._checked = moment

    def _storm(self, last):
        rng, exchange = self.rng, self.exchange
        self._change_weather()
        while exchange.session.seq < last:
            exchange.publish(rng.choice([1, 3, 10, 25]), lost=rng.random() < 0.03)
            self.clock.run(rng.choice([0.0001, 0.003, 0.003, 0.05, 0.05, 0.4, 0.4, 3.5]))
            chance = rng.random()
            if chance < 0.12:
                self._change_weather()
            elif chance < 0.2 and self.setup["lines"]:
                self._send_stray()
            elif chance < 0.3:
                self.subscriber.stall(not self.subscriber.connection.blocked)
            elif chance < 0.32:
                self._start_daemon()

    def _change_weather(self):
        rng = self.rng

        def sometimes(*values):
            return rng.choice(values) if rng.random() < 0.4 else 0

        parts = [(name, index) for name in ("line", "requests", "glimpse", "soup") for index in range(3)]
        outage = rng.choice([0, 0.2, 0.7])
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
            soup_floor=sometimes(0, 100),
            down={part for part in parts if rng.random() < outage},
        )

    def _send_stray(self):
        """One packet, which may be copied to every line."""
        rng, session = self.rng, self.exchange.session
        truth = next(truth for truth in self.truths if truth.name == session.name)
        other = rng.choice([*self.truths[: self.truths.index(truth)], truth_of(self.feed, 9, 0)])
        start = rng.randrange(300)
        packet = rng.choice([
            mold_packet(other.session(), start + 1, other.messages[start : start + 3]),
            mold_packet(session, session.seq + rng.choice([10_000, 1 << 31]), other.messages[start : start + 3]),
            mold_packet(session, session.seq + rng.choice([600, 10_000])),
            mold_packet(session, session.seq + 1, other.messages[start : start + 3])[:-1],
            rng.randbytes(rng.randrange(60)),
        ])  # fmt: skip
        if self.handler.channel.arbiter.horizon:  # A channel cannot tell that the first thing it hears is a stray.
            for line in rng.sample(range(self.setup["lines"]), rng.randint(1, self.setup["lines"])):
                self.handler.datagram(line, packet)

    def _close_day(self):
        self.exchange.publish(1000)
        if self.rng.random() < 0.6:
            self.exchange.session.end()
            self.exchange.pump()
            self.clock.run(self.rng.choice([0.01, 4]))
        self.exchange.go_dark()
        self.clock.run(NIGHT if self.setup["lines"] else 16)

    def _calm(self):
        exchange, channel = self.exchange, self.handler.channel
        exchange.weather = Weather()
        self.subscriber.stall(False)
        self.clock.run(NIGHT)
        for state, messages in (("live", 5), ("live", 20), ("ended", 1000)):
            exchange.publish(messages)
            if state == "ended":
                exchange.session.end()
                exchange.pump()
            wanted = state, False, exchange.session.name, exchange.session.seq + 1

            def arrived(wanted=wanted):
                return (channel.state, channel.stale, channel.ledger.session, channel.ledger.next_seq) == wanted

            assert self.clock.run(CALM, arrived), f"it should be {wanted}, and is {channel.record()}"
            self.clock.run(0.01)
            assert not self.judge.stale
            self.judge.check_all_books(exchange.session.seq)
            self.judge.check_all_trades(exchange.session.seq)


def run(seed):
    scenario = Scenario(seed)
    try:
        scenario.play()
    except Exception as error:
        story = "\n".join(map(str, scenario.exchange.notes[-25:]))
        error.add_note(f"{scenario.feed.label} with {scenario.setup} at {scenario.clock.now:.3f}\n{story}")
        error.add_note(f"seed {seed} failed; run it again with: python -m tests.simulation 1 {seed}")
        raise
    return scenario
