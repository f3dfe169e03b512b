"""The daemon, without its sockets. This is the only file of the simulation that knows the daemon's classes."""

from math import inf
from typing import NamedTuple

import msgspec

from ittod.channel.channel import Channel
from ittod.channel.checks.journal import Saved
from ittod.channel.limits import Limits
from ittod.channel.sources.addresses import Account, Setup
from ittod.entries import Run, Session, SpinDrop
from ittod.ledger.ledger import Ledger
from ittod.publish.hub import Hub
from ittod.publish.outbox import SocketLimits
from ittod.records.typed import decode_line
from ittod.transport.soup import Login

CHANNEL = "x"
LOGIN = Login("SIMUSR", "simulated")
_decode = msgspec.json.Decoder().decode


class Waiting(NamedTuple):
    """An input that lies in a socket while the daemon is paused."""

    arrived: float
    read: object
    arguments: tuple


class Handler:
    """What the daemon does for one channel, with `exchange` in place of sockets. It is the channel's Network."""

    def __init__(self, clock, exchange, feed, lines=2, requests=1, glimpse=0, soup=0, login=LOGIN, **limits):
        self.clock = clock
        self.running = True
        self.paused = False
        self.waiting = {}  # by socket, what has arrived and has not been read
        self.timer_slack = 0  # Timers ring no sooner than this, which saves steps.
        self.journal = []
        self.after_step = lambda: None
        self._exchange = exchange
        self._feed = feed
        self._due = inf
        self.channel = self._build(lines, requests, glimpse, soup, login, limits)
        self.channel.ledger.record = self.journal.append
        self.hub = Hub([self.channel], SocketLimits(), dict, lambda action: clock.after(0, action), print)
        self.hub.before_writing = self.before_request
        clock.after(0, self.poll)

    def _build(self, lines, requests, glimpse, soup, login, limits):
        def addresses(kind, count):
            return [f"{kind}-{index}" for index in range(count)]

        def accounts(kind, count, compressed):
            return tuple(Account(each, login.username, login.password, compressed) for each in addresses(kind, count))

        audit_every = limits.pop("audit_every", None)
        expect = limits.pop("expect", ())
        setup = Setup(
            self._feed,
            Limits(**limits),
            lines=addresses("line", lines),
            request_servers=addresses("requests", requests if lines else 0),
            soup=accounts("soup", soup, self._exchange.habits.compressed),
            glimpse=accounts("glimpse", glimpse, False),
            audit_every=audit_every,
            expect=expect,
        )
        return Channel(CHANNEL, setup, self)

    def restore(self, entries):
        """Gives the channel the journal that an earlier daemon left."""

        def adopted():
            self.journal.extend([*entries, SpinDrop()])

        saved = Ledger(self._feed, 1000)
        for entry in entries:
            saved.apply(entry)
        if saved.session and not saved.blank:
            self.channel.offer_saved(Saved(saved, adopted))

    # What the simulation reads.

    @property
    def seq(self):
        return self.channel.ledger.next_seq - 1

    @property
    def stale(self):
        return self.channel.stale

    @property
    def place(self):
        return self.channel.state, self.channel.stale, self.channel.ledger.session, self.seq

    @property
    def version(self):
        """It changes whenever a book may have."""
        return self.channel.ledger.books.version, self.channel.ledger.next_seq

    @property
    def audits(self):
        """How many have passed, failed and not finished."""
        audit = self.channel.status(self.clock.now)["audit"]
        return {result: audit[result] for result in ("passed", "failed", "unfinished")}

    def describe(self):
        status = self.channel.status(self.clock.now)
        return {key: status.get(key) for key in ("state", "phase", "session", "seq", "reason", "sources")}

    # The channel's Network.

    def request(self, server, datagram):
        self._exchange.request(server, datagram)

    def dial(self, service, server, client):
        return Connection(self, self._exchange, service, server, client)

    def note(self, level, event, **facts):
        self._exchange.notes.append({"at": round(self.clock.now, 3), "level": level, "event": event, **facts})

    # Inputs. Each `_read` method is given the time at which the host received its input.

    def datagram(self, line, datagram):
        self.arrive(("line", line), self._read_datagram, line, datagram)

    def _read_datagram(self, arrived, line, datagram):
        self.channel.handle_datagrams(line, [datagram], self.clock.now, waited=self.clock.now - arrived)

    def answer(self, server, datagram):
        self.arrive(("requests", server), self._read_answer, server, datagram)

    def _read_answer(self, arrived, server, datagram):
        self.channel.handle_answers(server, [datagram], self.clock.now)

    def poll(self):
        self.arrive("timer", self.read_timer)

    def read_timer(self, arrived):
        self.channel.poll(self.clock.now)

    def tick(self, times):
        for _ in range(times):
            self.hub.tick()

    def before_request(self):
        """What the daemon does between waking and serving a subscriber's request."""
        if self.running:
            self.channel.check_delay(self.clock.now)

    def arrive(self, socket, read, *arguments):
        if not self.running:
            return
        if self.paused:
            self.waiting.setdefault(socket, []).append(Waiting(self.clock.now, read, arguments))
        else:
            read(self.clock.now, *arguments)
            self._finish_step()

    def wake(self, rng, query):
        """Ends a pause. The sockets are read in any order, a little at a time, and `query` may come before any."""
        while self.waiting:
            if rng.random() < 0.3:
                query()
            socket = rng.choice(list(self.waiting))
            for _ in range(min(rng.choice([1, 4, 64]), len(self.waiting[socket]))):
                item = self.waiting[socket].pop(0)
                if not self.waiting[socket]:
                    del self.waiting[socket]
                item.read(item.arrived, *item.arguments)
        self.paused = False
        self._finish_step()

    def _finish_step(self):
        self.after_step()
        due = self.channel.deadline
        if due < self._due:
            now = self.clock.now
            due = max(due, now + self.timer_slack) if due > now else now
            if due < self._due:
                self._due = due
                self.clock.at(due, self._ring, due)

    def _ring(self, due):
        if due == self._due:
            self._due = inf
            self.poll()


class Connection:
    """The daemon's end of a Soup connection. It is the channel's Link."""

    def __init__(self, handler, exchange, service, server, client):
        self._handler = handler
        self._client = client
        self._link = exchange.dial(service, server, self, client.next_seq)

    def sync(self):
        if data := self._client.outgoing():
            self._link.write(data)
        if self._client.closed:
            self._link.close()

    def connected(self):
        self._arrive(self._read_connected)

    def received(self, data):
        self._arrive(self._read_data, data)

    def lost(self, reason):
        self._arrive(self._read_loss, reason)

    def _arrive(self, read, *arguments):
        if self._client.closed or not self._handler.running:
            self._link.close()
        else:
            self._handler.arrive(self, read, *arguments)

    def _read_connected(self, arrived):
        if not self._client.closed:
            self._client.connected(self._handler.clock.now)
        self.sync()

    def _read_data(self, arrived, data):
        self._client.received(data, waited=self._handler.clock.now - arrived)
        self._handler.read_timer(arrived)

    def _read_loss(self, arrived, reason):
        self._client.lost(reason)
        self._handler.read_timer(arrived)


def journal_of(session, seq):
    """The journal of a daemon that followed `session` up to message `seq`."""
    body = b"".join(len(message).to_bytes(2) + message for message in session.truth.messages[:seq])
    return [Session(session.name), Run(1, seq, body)]


class Subscriber:
    """The far end of a connection to the daemon's socket. Each record goes to `on_record`."""

    def __init__(self, hub, on_record, positions=None, op="subscribe", **request):
        """With `positions`, it resumes as the Python client does."""
        self.closed = False
        self._hub = hub
        self._on_record = on_record
        self._positions = positions
        if positions:
            request |= positions.request_keys([CHANNEL], features=["positions"])
        self.connection = hub.connect(self)
        self.connection.received(msgspec.json.encode({"op": op, **request}) + b"\n")
        hub.flush()

    @property
    def up_to_date(self):
        is_opening = any(subscription.opening for subscription in self.connection.subscriptions)
        return not (self.closed or self.connection.blocked or self._hub.has_unsent or is_opening)

    @property
    def is_resuming(self):
        return any(view._since_check for subscription in self.connection.subscriptions for view in subscription.views)

    def write(self, data):
        for line in data.splitlines():
            record = _decode(line)
            self._on_record(record)
            if self._positions and record["type"] != "book":
                self._positions.note(decode_line(line))

    def close(self):
        self.closed = True

    def want_requests(self, wanted):
        pass

    def stall(self, stalled):
        self.connection.blocked = stalled
        self.connection.wake()
        self._hub.flush()

    def leave(self):
        self._hub.disconnect(self.connection)
        if self._positions and (missed := self._positions.leave(CHANNEL)):
            self._on_record({"type": "missed", "session": missed.session, "first": missed.first, "last": missed.last})
