"""A clock, and a channel with its publisher wired to it."""

import heapq
import json
from itertools import count

from ittod.channel.dialer import Dialer
from ittod.channel.limits import Limits
from ittod.channel.mold import MoldChannel
from ittod.channel.soup import SoupChannel
from ittod.publish.hub import Hub
from ittod.publish.outbox import SocketLimits
from ittod.transport.soup import Login

LOGIN = Login("SIMUSR", "simulated")


class Clock:
    def __init__(self):
        self.now = 1000.0
        self._events = []
        self._order = count()

    def at(self, when, action, *arguments):
        heapq.heappush(self._events, (max(when, self.now), next(self._order), action, arguments))

    def after(self, delay, action, *arguments):
        self.at(self.now + delay, action, *arguments)

    def run(self, seconds, until=bool):
        """Returns whether `until` came true in that time."""
        end, steps = self.now + seconds, 0
        while self._events and self._events[0][0] <= end:
            when, _, action, arguments = heapq.heappop(self._events)
            steps = steps + 1 if when == self.now else 0
            assert steps < 100_000, "time stands still"
            self.now = when
            action(*arguments)
            if until():
                return True
        self.now = end
        return bool(until())


class Subscriber:
    """The far end of a connection. Each record goes to `on_record`."""

    def __init__(self, hub, on_record, **request):
        self.closed = False
        self._hub = hub
        self._on_record = on_record
        self.connection = hub.connect(self)
        self.connection.received(json.dumps({"op": "subscribe", **request}).encode() + b"\n")
        hub.flush()

    def write(self, data):
        for line in data.splitlines():
            self._on_record(json.loads(line))

    def close(self):
        self.closed = True

    def want_requests(self, wanted):
        pass

    def stall(self, stalled):
        self.connection.blocked = stalled
        self.connection.wake()
        self._hub.flush()


class Handler:
    """What the daemon does for one channel, with `network` in place of sockets."""

    def __init__(self, clock, network, feed, lines=2, requests=1, glimpse=0, soup=0, login=LOGIN, **limits):
        self.clock = clock
        self.running = True
        self.after_step = lambda: None
        self._due = None
        limits = Limits(**limits)
        plain = Login(login.username, login.password)
        dialers = [
            Dialer(service, [f"{service}-{n}" for n in range(servers)], who, feed, limits, network) if servers else None
            for service, servers, who in (("glimpse", glimpse, plain), ("soup", soup, login))
        ]
        if lines:
            self.channel = MoldChannel("x", feed, limits, network, lines, requests, *dialers)
        else:
            self.channel = SoupChannel("x", feed, limits, network, dialers[1], dialers[0])
        self.hub = Hub([self.channel], SocketLimits(), dict, lambda action: clock.after(0, action), print)
        clock.after(0, self.poll)

    def poll(self):
        self._step(self.channel.poll)

    def datagram(self, line, *datagrams):
        self._step(self.channel.datagrams, line, list(datagrams))

    def answer(self, datagram):
        self._step(self.channel.answers, [datagram])

    def _step(self, method, *arguments):
        if self.running:
            method(*arguments, self.clock.now)
            self.after_step()
            if self._due is None or self.channel.deadline < self._due:
                self._due = self.channel.deadline
                self.clock.at(self._due, self._ring, self._due)

    def _ring(self, due):
        if due == self._due:
            self._due = None
            self.poll()
