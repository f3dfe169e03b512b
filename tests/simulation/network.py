"""The simulated exchange, and an unreliable network between it and a daemon."""

from dataclasses import dataclass, field
from math import inf

from tests.simulation.servers import (
    HEARTBEAT,
    Gate,
    Habits,
    SoupServer,
    Source,
    answer_request,
    end_packet,
    mold_packet,
)

TICK = 0.5  # seconds between looks at which heartbeats are due
SLOW_WRITE = 6  # messages in each write of a slow Soup server
ZLIB_TRAILER = 6  # bytes at the end of a compressed write, without which all of it may still be read


@dataclass
class Weather:
    """Chances, and seconds. The defaults are a perfect network."""

    loss: list = field(default_factory=lambda: [0, 0, 0])
    loses_every: dict = field(default_factory=dict)  # by line: one packet in that many is lost
    lag: list = field(default_factory=lambda: [0, 0, 0])
    duplication: float = 0
    jitter: float = 0
    request_loss: float = 0
    answer_bytes: int = 1400
    cut: float = 0  # for each write to a Soup connection
    stall: float = 0
    fragments: bool = False
    soup_floor: int = 0  # Soup has lost the messages before this
    down: set = field(default_factory=set)  # such as ("line", 0), ("requests", 1) or ("soup", 0)


class Exchange:
    """Every address of one channel. Set `handler`, and `begin` a session, before the clock runs."""

    def __init__(self, clock, rng, lines, habits=None):
        self.clock = clock
        self.rng = rng
        self.habits = habits or Habits()
        self.gate = Gate(self.habits)
        self.weather = Weather()
        self.handler = None
        self.session = None
        self.snapshot = None  # what GLIMPSE serves in place of the present one
        self.notes = []
        self.requests = []
        self.logins = []  # those that were tried
        self.accepted = []  # the time and the source of each
        kinds = {"line": lines, "requests": 2, "glimpse": 2, "soup": 2}
        self.sources = {
            (kind, index): Source(kind, index, now=lambda: clock.now) for kind in kinds for index in range(kinds[kind])
        }
        self._lines = [Line(self, self.sources["line", index]) for index in range(lines)]
        self._links = []
        self._sent = [0, 0, 0]
        self._dark = None  # the session of which the lines say no more
        self._most_messages = 24
        clock.after(0, self._tick)

    def begin(self, session, late=()):
        """Starts a day on every source that was following the last, but for those that are `late`."""
        before, self.session = self.session, session
        if before:
            before.superseded_at = self.clock.now
        self.snapshot = None
        self._most_messages = self.rng.choice([1, 4, 24, 24])
        for source in self.sources.values():
            if source.session is before and source.stuck_at is None and source not in late:
                if source.lag:
                    self.clock.after(source.lag, self.serve, source, session)
                else:
                    self.serve(source, session)

    def end(self):
        self.session.end(self.clock.now)
        self.pump()

    def serve(self, source, session):
        """Puts another stream behind an address."""
        if source.session is not session:
            source.session = session
            if source.kind == "line":
                self._lines[source.index].restart()

    def go_dark(self):
        """The session is over, and the lines do not say so."""
        self.session.end()
        self._dark = self.session

    def publish(self, count, lost=False, session=None):
        session = session or self.session
        session.publish(count, self.clock.now)
        if lost:
            for line in self._lines:
                if line.source.session is session:
                    line.skip()
        self.pump()
        for link in self._links:
            link.wake_after_lag()

    def pump(self):
        for line in self._lines:
            if line.source.session not in (None, self._dark):
                line.pump(self._most_messages)
        self._links = [link for link in self._links if link.open]
        for link in self._links:
            link.pump()

    def drop_connections(self):
        for link in self._links:
            link.close()

    def _tick(self):
        self.pump()
        self.clock.after(TICK, self._tick)

    def is_down(self, source):
        unreachable = source.refusal == "connection" or (source.kind, source.index) in self.weather.down
        return unreachable or source.session is None

    def delay(self):
        jitter = self.weather.jitter
        return 0.0002 + jitter * self.rng.random() ** 4 if jitter else 0.0002

    def send(self, line, packet):
        weather, rng = self.weather, self.rng
        self._sent[line] += 1
        if line in weather.loses_every and self._sent[line] % weather.loses_every[line] == 0:
            return
        for _ in range(1 + (rng.random() < weather.duplication)):
            if rng.random() >= weather.loss[line]:
                self.clock.after(self.delay() + weather.lag[line], self.deliver, line, packet)

    def deliver(self, line, packet):
        if self.handler:
            self.handler.datagram(line, packet)

    def request(self, server, datagram):
        self.requests.append((self.clock.now, server, datagram))
        source = self.sources["requests", server]
        if self.is_down(source) or self.rng.random() < self.weather.request_loss:
            return
        if answer := answer_request(source, datagram, self.weather.answer_bytes):
            self.clock.after(2 * self.delay() + source.delay, self.handler.answer, server, answer)

    def dial(self, service, server, peer, seq):
        """`peer` is the daemon's end of the connection, which will ask for message `seq`."""
        self.logins.append((self.clock.now, service, server, seq))
        self._links.append(Link(self, self.sources[service, server], peer))
        return self._links[-1]


class Line:
    """One Mold line. Each packs the messages in its own way."""

    def __init__(self, exchange, source):
        self.source = source
        self._exchange = exchange
        self._next_seq = 1
        self._heartbeat_at = -inf
        self._end_announced = False

    def restart(self):
        self.skip()
        self._heartbeat_at = -inf
        self._end_announced = False

    def skip(self):
        self._next_seq = self.source.seq + 1

    def pump(self, most_messages):
        exchange, source, session = self._exchange, self.source, self.source.session
        now = exchange.clock.now
        if exchange.is_down(source):
            self.skip()
            return
        while self._next_seq <= source.seq:
            messages = source.read(self._next_seq, 1 + int(exchange.rng.random() * most_messages))
            exchange.send(source.index, mold_packet(session, self._next_seq, messages))
            self._next_seq += len(messages)
            self._heartbeat_at = now + HEARTBEAT
        if now >= self._heartbeat_at or (source.ended and not self._end_announced):
            self._heartbeat_at = now + HEARTBEAT - 0.001
            self._end_announced = source.ended
            exchange.send(source.index, end_packet(session) if source.ended else mold_packet(session, self._next_seq))


class Link:
    """One TCP connection: in order, but cut, stalled and chopped as the weather says."""

    def __init__(self, exchange, source, peer):
        self.open = True
        self._exchange = exchange
        self._source = source
        self._peer = peer
        self._server = None
        self._arrives_at = 0
        self._writes_at = 0
        exchange.clock.after(0.001, self._connect)

    def _connect(self):
        exchange, source = self._exchange, self._source
        if not self.open:
            return
        if exchange.is_down(source):
            self._break("connection refused")
            return
        snapshot = exchange.snapshot if source.kind == "glimpse" else None
        floor = exchange.weather.soup_floor
        self._server = SoupServer(source, exchange.habits, exchange.gate, self._note_login, floor, snapshot)
        self._peer.connected()

    def _note_login(self):
        exchange = self._exchange
        exchange.accepted.append((exchange.clock.now, self._source))
        if self._source.kind == "glimpse" and exchange.habits.prepare_seconds:
            exchange.clock.after(exchange.habits.prepare_seconds + 0.002, self.pump)

    def write(self, data):
        server = self._server
        if server and self.open:
            had_login = server.asked is not None
            server.receive(data)
            if not had_login and server.asked is not None:
                self._exchange.clock.at(server.due_at, self.pump)

    def close(self):
        self.open = False
        if self._server:
            self._server.hang_up()

    def wake_after_lag(self):
        if self._source.lag and self._source.kind == "soup":
            self._exchange.clock.after(self._source.lag + 0.0001, self.pump)

    def pump(self):
        exchange, source, server = self._exchange, self._source, self._server
        if not (self.open and server):
            return
        if not server.accepted and source.session:
            server.session = source.session
        replaced = server.session is not source.session and not (source.kind == "glimpse" and server.accepted)
        if replaced or exchange.is_down(source) or (source.refusal and server.accepted):
            self._break("connection reset by peer")
            return
        while self.open and exchange.clock.now >= self._writes_at and self._write_once():
            if source.delay:
                self._writes_at = exchange.clock.now + source.delay
                exchange.clock.at(self._writes_at, self.pump)
        if self.open and server.closed:
            self._break("closed by the server")

    def _write_once(self):
        exchange, source = self._exchange, self._source
        weather, rng = exchange.weather, exchange.rng
        data = self._server.pull(exchange.clock.now + 0.001, SLOW_WRITE if source.delay else 40)
        if not data:
            return False
        is_cut = rng.random() < weather.cut
        if is_cut or rng.random() < weather.stall:
            trailer = ZLIB_TRAILER if exchange.habits.compressed else 0
            data = data[: max(min(rng.randrange(len(data)), len(data) - trailer - 1), 0)]
            self.close()
        while data:
            size = rng.choice([7, 300, 2000]) if weather.fragments else len(data)
            self._deliver(self._peer.received, data[:size])
            data = data[size:]
        if is_cut:
            self._deliver(self._peer.lost, "connection reset by peer")
        return True

    def _break(self, reason):
        self.close()
        self._deliver(self._peer.lost, reason)

    def _deliver(self, method, *arguments):
        exchange = self._exchange
        self._arrives_at = max(self._arrives_at, exchange.clock.now) + 0.0005 + exchange.weather.jitter / 20
        exchange.clock.at(self._arrives_at, method, *arguments)
