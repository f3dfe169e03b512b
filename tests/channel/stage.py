"""A channel on a fake clock, with packets that a test writes by hand."""

import struct
from collections import Counter
from copy import copy
from random import Random

import pytest

from ittod.feeds import FEEDS, channel_feed
from tests.harness import body
from tests.simulation.clock import Clock
from tests.simulation.days import other_channel, truth_of
from tests.simulation.judge import Judge
from tests.simulation.network import Exchange
from tests.simulation.world import Handler, Subscriber

ITTO = FEEDS["itto-4.0"]
ITTO_TEXT = FEEDS["itto-2.1"]
ITCH = FEEDS["itch-5.0"]
OPTIONS_TOP = FEEDS["options-top-2.1"]
BX_TOP = channel_feed("bx-top-2.2", "Q")
BX_TRADES = channel_feed("bx-top-2.2", "T")
A, B = 0, 1
STARTED = ["waiting", "syncing", "live"]  # the states of a start with nothing amiss

# Mixed depth books soon show a fault. Mixed top-of-market books never do.
feeds = pytest.mark.parametrize("feed", [ITTO, OPTIONS_TOP], ids=lambda feed: feed.name)


def label(value):
    """Names a feed in a test's id."""
    return getattr(value, "label", None)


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
        self.alongside = []  # other channels' sessions, which trade whenever this one does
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

    def begin(self, number, start=0, name=None, late=()):
        """The addresses that are `late` stay on the day before."""
        self.day = self.days[number]
        if name:
            self.day = self.judge.truths[name] = copy(self.day)
            self.day.name = name
        session = self.day.session()
        session.publish(start)
        self.exchange.begin(session, [self.source(address) for address in late])

    def source(self, address):
        """What is behind an address such as "soup-1"."""
        kind, index = address.split("-")
        return self.exchange.sources[kind, int(index)]

    def serve(self, address, truth, messages, name=None):
        """Puts a stream that stands still behind that address, under today's name unless another is given."""
        session = truth.session(name or self.day.name)
        session.publish(messages)
        self.exchange.serve(self.source(address), session)
        return session

    def misdirect(self, address, lead=0, name=None):
        """Makes that address another channel's, which trades in step with this one."""
        other = self.serve(address, other_channel(self.day.feed, 0), self.exchange.session.seq + lead, name)
        self.alongside.append(other)
        return other

    def put_right(self, address):
        self.exchange.serve(self.source(address), self.exchange.session)

    def publish(self, count, lost=False, then=0.05):
        for session in self.alongside:
            session.publish(count, self.clock.now)
        self.exchange.publish(count, lost)
        self.wait(then)

    def trade(self, seconds, each=1):
        """Publishes `each` messages twice a second."""
        for _ in range(round(2 * seconds)):
            self.publish(each, then=0.5)

    def reaches(self, condition, within, trading=False):
        """Whether the condition comes true in that many seconds."""
        for _ in range(round(2 * within)):
            self.publish(int(trading), then=0.5)
            if condition():
                return True
        return False

    def comes_right(self, within=5, trading=False, state="live"):
        self.reaches(lambda: self.place == (state, self.exchange.session.seq) and not self.judge.stale, within, trading)
        return self.is_exact(state)

    def sets_aside(self, address, *verdicts, within=15, trading=False):
        """Waits for the status to give an address one of these verdicts, with a reason, and for the log to name it."""
        self.reaches(lambda: self.verdicts[address] in verdicts, within, trading)
        (source,) = [each for each in self.status["sources"] if each["address"] == address]
        assert source["verdict"] in verdicts and source["reason"], source
        assert any(address in warning.values() for warning in self.warnings)
        return True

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

    @property
    def status(self):
        return self.channel.status(self.clock.now)

    @property
    def verdicts(self):
        return {source["address"]: source["verdict"] for source in self.status["sources"]}

    @property
    def is_disputed(self):
        return self.status["phase"] == "disputed" and self.channel.stale

    @property
    def warnings(self):
        """Apart from the changes of state."""
        notes = [note for note in self.exchange.notes if note["event"] != "channel_state"]
        return [note for note in notes if note["level"] in ("warning", "error")]

    @property
    def resets(self):
        return [record["reason"] for record in self.of("reset")]

    @property
    def missed(self):
        return [(record["first"], record["last"]) for record in self.of("missed")]

    def logins(self, address):
        """How many it has accepted."""
        return sum(source is self.source(address) for _, source in self.exchange.accepted)

    def was_fresh(self, since=0):
        """Whether any record, from that one on, was fresh."""
        return any(record.get("stale") is False for record in self.records[since:])

    def of(self, *kinds):
        return [record for record in self.records if record["type"] in kinds]

    def dismiss_judge(self):
        """For a situation beyond the fault model, in which fresh books may be wrong."""
        self.handler.hub.disconnect(*self.handler.hub.connections)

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
    stage.dismiss_judge()
    return stage, truth_of(feed, 2, 0).messages


def send(stage, line, messages, first, last, each=3):
    for seq in range(first, last + 1, each):
        stage.handler.datagram(line, packet(stage.day.name, seq, messages[seq - 1 : min(seq - 1 + each, last)]))
        stage.wait(0.001)


def beat(stage, positions, seconds):
    """Each line in `positions` sends its heartbeat once a second."""
    for _ in range(seconds):
        for line, position in positions.items():
            stage.handler.datagram(line, packet(stage.day.name, position))
        stage.wait(1)
