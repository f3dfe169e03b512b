"""A hub in this process, with no sockets, whose channel is given ITTO 4.0 messages by the test."""

import json
import os

from ittod.client import Batch, decode
from ittod.client.venues import Identity
from ittod.entries import Run, Session
from ittod.feeds import FEEDS
from ittod.ledger.ledger import Ledger
from ittod.ledger.reporter import Reporter, State
from ittod.publish.hub import Hub
from ittod.publish.outbox import SocketLimits
from tests.harness import body
from tests.plain_book import message

IDENTITY = Identity("x", "itto-4.0", None, "x")


def bid(ref, price, size=1, option=1):
    return message("A", ref, b"B", option, price, size)


class Peer:
    """The far end of one connection."""

    def __init__(self, venue, **request):
        self.data = b""
        self.files = []
        self.closed = False
        self._venue = venue
        self.connection = venue.hub.connect(self)
        self.ask(**request)

    def ask(self, **request):
        self.connection.received(json.dumps(request).encode() + b"\n")
        self._venue.flush()

    def write(self, data):
        self.data += data

    def write_with_files(self, data, files):
        self.write(data)
        self.files += map(os.dup, files)
        return True

    def close(self):
        self.closed = True

    def want_requests(self, wanted):
        pass

    def stall(self, stalled=True):
        self.connection.blocked = stalled
        self.connection.wake()
        self._venue.flush()

    def frames(self):
        at = 0
        while at < len(self.data):
            if self.data[at] == 0xB1:
                end = at + 48 + int.from_bytes(self.data[at + 8 : at + 12], "little")
            else:
                end = self.data.index(b"\n", at) + 1
            yield self.data[at:end]
            at = end

    def of(self, *kinds):
        lines = (json.loads(frame) for frame in self.frames() if frame[0] != 0xB1)
        return [record for record in lines if record["type"] in kinds]

    def bests(self):
        batches = [record for record in map(decode, self.frames()) if isinstance(record, Batch)]
        return [row for batch in batches if batch.kind == "best" for row in batch.records]


class Venue:
    def __init__(self, *messages, feed=FEEDS["itto-4.0"], max_delay=60, **limits):
        self.channel = Reporter("x", Ledger(feed, 1000), max_delay)
        self.channel.ledger.apply(Session("DAY1"))
        self._soon = []
        self.hub = Hub([self.channel], SocketLimits(**limits), dict, self._soon.append, lambda *_: None)
        self.apply(*messages)

    def flush(self):
        self.hub.flush()
        while self._soon:
            self._soon.pop()()

    def apply(self, *messages, state=State.LIVE):
        """One batch, after which the channel is found to be in `state`."""
        ledger = self.channel.ledger
        ledger.apply(Run(ledger.next_seq, len(messages), body(*messages)))
        self.channel.report(state, "as the test says")
        self.channel.publish()
        self.flush()

    def new_day(self, name="DAY2"):
        self.channel.ledger.apply(Session(name))
        self.channel.report(State.SYNCING, "a new day")
        self.channel.publisher.reset("session")
        self.flush()

    def subscribe(self, **request):
        return Peer(self, op="subscribe", **request)
