"""A channel on a fake clock, with packets that a test writes by hand."""

import struct
from collections import Counter
from random import Random

import pytest

from ittod.feeds import FEEDS
from tests.harness import body
from tests.simulation.clock import Clock
from tests.simulation.days import truth_of
from tests.simulation.judge import Judge
from tests.simulation.network import Exchange
from tests.simulation.world import Handler, Subscriber

ITTO = FEEDS["itto-4.0"]
A, B = 0, 1

# Mixed depth books soon show a fault. Mixed top-of-market books never do.
feeds = pytest.mark.parametrize("feed", [ITTO, FEEDS["options-top-2.1"]], ids=lambda feed: feed.name)


def packet(session, seq, messages=(), count=None):
    return struct.pack(">10sQH", session.encode(), seq, len(messages) if count is None else count) + body(*messages)


def down(*names):
    return {(name, server) for name in names for server in range(2)}


class Stage:
    """The judge checks every record on the way. With `scripted`, the exchange's lines send nothing by themselves."""

    def __init__(self, feed=ITTO, start=0, scripted=False, begun=True, **setup):
        self.clock = Clock()
        self.days = [truth_of(feed, 1, number) for number in range(2)]
        self.day = self.days[0]
        self.judge, self.records = Judge(self.days), []
        self.exchange = Exchange(self.clock, Random(1), 0 if scripted else setup.get("lines", 2))
        self.weather = self.exchange.weather
        self.handler = self.exchange.handler = Handler(self.clock, self.exchange, feed, **setup)
        self.channel = self.handler.channel
        Subscriber(self.handler.hub, self._hear, streams=["book", "trades"], depth=0)
        if begun:
            self.begin(0, start)

    def _hear(self, record):
        self.judge(record)
        self.records.append(record)

    def begin(self, number, start=0):
        self.day = self.days[number]
        session = self.day.session()
        session.publish(start)
        self.exchange.begin(session)

    def publish(self, count, lost=False, then=0.05):
        self.exchange.publish(count, lost)
        self.wait(then)

    def send(self, line, first, last, count=None):
        """Sends messages `first` to `last` of the day, which the exchange then has too."""
        self.exchange.session.publish(max(last - self.exchange.session.seq, 0))
        self.handler.datagram(line, packet(self.day.name, first, self.day.messages[first - 1 : last], count))

    def wait(self, seconds):
        self.clock.run(seconds)

    @property
    def place(self):
        return self.channel.state.value, self.channel.ledger.next_seq - 1

    @property
    def states(self):
        told = [record["state"] for record in self.records if record["type"] == "channel"]
        return [state for state, before in zip(told, [None, *told], strict=False) if state != before]

    @property
    def gaps(self):
        return +Counter(self.channel.status(self.clock.now)["gaps"])

    def of(self, kind):
        return [record for record in self.records if record["type"] == kind]

    def is_exact(self, state="live"):
        seq = self.exchange.session.seq
        assert (*self.place, self.judge.stale, self.judge.session) == (state, seq, False, self.day.name), (
            self.channel.reason
        )
        self.judge.check_all_books(seq)
        self.judge.check_all_trades(seq)
        return True


def unjudged(feed, **setup):
    """Until two streams have been compared, nothing can tell which is the exchange's."""
    stage = Stage(feed, scripted=True, **setup)
    stage.handler.hub.disconnect(*stage.handler.hub.connections)
    return stage, truth_of(feed, 2, 0).messages


def send(stage, line, messages, first, last, each=3):
    for seq in range(first, last + 1, each):
        stage.handler.datagram(line, packet(stage.day.name, seq, messages[seq - 1 : min(seq - 1 + each, last)]))
        stage.wait(0.001)
