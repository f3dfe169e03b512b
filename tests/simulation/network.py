"""The simulated exchange, and an unreliable network between it and a daemon."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from tests.simulation.days import Session
from tests.simulation.servers import HEARTBEAT, Habits, SoupServer, Source, answer_request, end_packet, mold_packet

TICK = 0.5  # seconds between looks at which heartbeats are due
SLOW_WRITE = 6  # messages in each write of a slow Soup server
ZLIB_TRAILER = 6  # bytes at the end of a compressed write, without which all of it may still be read


@dataclass
class Weather:
    """Chances, and seconds. The defaults are a perfect network."""

    loss: list = field(default_factory=lambda: [0, 0, 0])
    lag: list = field(default_factory=lambda: [0, 0, 0])
    shared_loss: float = 0
    duplication: float = 0
    jitter: float = 0
    request_loss: float = 0
    answer_bytes: int = 1400
    cut: float = 0  # for each write to a Soup connection
    stall: float = 0
    fragments: bool = False
    spin_age: int = 0  # messages
    soup_floor: int = 0  # Soup has lost the messages before this
    down: set = field(default_factory=set)  # such as ("line", 0), ("requests", 1) or ("soup", 0)


class Label(NamedTuple):
    """What some bytes really are. The judge is told this, and the daemon is not."""

    source: Source
    session: Session
    first: int
    end: int  # one past the last message; the same as `first` in a heartbeat
    ended: bool = False
    replaying_to: int = 0  # the last message that a Soup server had when it took the login
    written_to: int = 0  # the `end` of the whole write, of which these bytes may be only a part
    cut: bool = False  # The rest of the write is lost.
    floor: int = 0  # A Soup server has lost the messages before this.


class Exchange:
    """Every address of one channel. Set `handler`, and `begin` a session, before the clock runs."""

    def __init__(self, clock, rng, lines, habits=None):
        self.clock = clock
        self.rng = rng
        self.habits = habits or Habits()
        self.weather = Weather()
        self.handler = None
        self.session = None
        self.old_spin = None
        self.in_flight_until = 0  # when every packet that a line has sent will have arrived
        self.notes = []
        self.requests = []
        self.logins = []
        self.on_login = lambda source, accepted: None
        self.on_failure = lambda source: None  # A connection was refused or broken, through no fault of the daemon.
        self.on_last_bytes = lambda source: None  # All that a broken connection carried has arrived.
        kinds = {"line": lines, "requests": 2, "glimpse": 2, "soup": 2}
        self.sources = {(kind, index): Source(kind, index) for kind in kinds for index in range(kinds[kind])}
        self._lines = [Line(self, self.sources["line", index]) for index in range(lines)]
        self._links = []
        self._dark = None  # the session of which the lines say no more
        self._most_messages = 24
        clock.after(0, self._tick)

    def begin(self, session):
        """Starts a day on every source that was following the last."""
        before, self.session = self.session, session
        if before:
            before.end()
            before.superseded_at = self.clock.now
            self._pump_links()
        self.old_spin = None
        self._most_messages = self.rng.choice([1, 4, 24, 24])
        for source in self.sources.values():
            if source.session is before and source.stuck_at is None:
                self.serve(source, session)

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

    def publish(self, count, lost=False):
        weather, session = self.weather, self.session
        if weather.spin_age and (self.old_spin is None or self.rng.random() < count / weather.spin_age):
            self.old_spin = session.seq
        session.publish(count, self.clock.now)
        if lost or self.rng.random() < weather.shared_loss:
            for line in self._lines:
                if line.source.session is session:
                    line.skip()
        self.pump()

    def pump(self):
        for line in self._lines:
            if line.source.session not in (None, self._dark):
                line.pump(self._most_messages)
        self._pump_links()

    def _pump_links(self):
        self._links = [link for link in self._links if link.open]
        for link in self._links:
            link.pump()

    def _tick(self):
        self.pump()
        self.clock.after(TICK, self._tick)

    def is_down(self, source):
        unreachable = source.refusal == "connection" or (source.kind, source.index) in self.weather.down
        return unreachable or source.session is None

    def delay(self):
        jitter = self.weather.jitter
        return 0.0002 + jitter * self.rng.random() ** 4 if jitter else 0.0002

    def send(self, source, packet, label):
        weather, rng = self.weather, self.rng
        for _ in range(1 + (rng.random() < weather.duplication)):
            if rng.random() >= weather.loss[source.index]:
                delay = self.delay() + weather.lag[source.index] + source.delay
                self.in_flight_until = max(self.in_flight_until, self.clock.now + delay)
                self.clock.after(delay, self._arrive, packet, label)

    def _arrive(self, packet, label):
        if self.handler:
            self.handler.datagram(label.source.index, packet, label)

    def request(self, server, datagram):
        self.requests.append((self.clock.now, server, datagram))
        source = self.sources["requests", server]
        if self.is_down(source) or self.rng.random() < self.weather.request_loss:
            return
        if answer := answer_request(source, datagram, self.weather.answer_bytes):
            label = Label(source, source.session, 0, 0)
            self.clock.after(2 * self.delay() + source.delay, self.handler.answer, server, answer, label)

    def dial(self, service, server, peer, seq):
        """`peer` is the daemon's end of the connection, which will ask for message `seq`."""
        self.logins.append((self.clock.now, service, server, seq))
        self._links.append(Link(self, self.sources[service, server], peer))
        return self._links[-1]

    def snapshot_for(self, source):
        """The old snapshot that a GLIMPSE server gives in this weather, if any. `old_spin` is one, or its number."""
        if not self.weather.spin_age or source.session is not self.session or source.stuck_at is not None:
            return None
        return self.session.truth.snapshot(self.old_spin) if isinstance(self.old_spin, int) else self.old_spin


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
            first = self._next_seq
            messages = source.read(first, 1 + int(exchange.rng.random() * most_messages))
            self._next_seq += len(messages)
            self._heartbeat_at = now + HEARTBEAT
            exchange.send(source, mold_packet(session, first, messages), Label(source, session, first, self._next_seq))
        if now >= self._heartbeat_at or (source.ended and not self._end_announced):
            self._heartbeat_at = now + HEARTBEAT - 0.001
            self._end_announced = source.ended
            packet = end_packet(session) if source.ended else mold_packet(session, self._next_seq)
            exchange.send(source, packet, Label(source, session, self._next_seq, self._next_seq, source.ended))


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
        snapshot = exchange.snapshot_for(source) if source.kind == "glimpse" else None
        self._server = SoupServer(source, exchange.habits, exchange.weather.soup_floor, snapshot)
        self._peer.connected()

    def write(self, data):
        server = self._server
        if server and self.open and server.session is self._source.session:
            had_login = server.asked is not None
            server.receive(data)
            if not had_login and server.asked is not None:
                self._exchange.on_login(self._source, server.accepted)
                self._exchange.clock.after(0, self.pump)

    def close(self):
        self.open = False

    def pump(self):
        exchange, source, server = self._exchange, self._source, self._server
        if not (self.open and server):
            return
        replaced = server.session is not source.session and not (source.kind == "glimpse" and server.accepted)
        if replaced or exchange.is_down(source) or (source.refusal and server.accepted):
            self._break("connection reset by peer")
            return
        while self.open and exchange.clock.now >= self._writes_at and self._write_once():
            if source.delay:
                self._writes_at = exchange.clock.now + source.delay
                exchange.clock.at(self._writes_at, self.pump)
        if self.open and server.closed:
            self.open = False
            self._deliver(self._peer.lost, "closed by the server")

    def _write_once(self):
        exchange, source, server = self._exchange, self._source, self._server
        weather, rng = exchange.weather, exchange.rng
        first = server.next_seq
        data = server.pull(exchange.clock.now + 0.001, SLOW_WRITE if source.delay else 40)
        if not data:
            return False
        label = None
        if server.accepted:
            ended = server.closed and source.ended
            reached = source.seq + 1  # A server may have accepted a number that it has not reached.
            place = min(first, reached), min(server.next_seq, reached)
            label = Label(source, server.session, *place, ended, server.had_at_login, place[1], floor=server.floor)
        trailer = ZLIB_TRAILER if exchange.habits.compressed else 0
        cut = rng.random() < weather.cut
        if cut or rng.random() < weather.stall:
            data = data[: max(min(rng.randrange(len(data)), len(data) - trailer - 1), 0)]
            label = label and label._replace(end=label.first, ended=False, cut=True)
            self.open = False
            exchange.on_failure(source)
        while data:
            size = rng.choice([1, 7, 300, 2000]) if weather.fragments else len(data)
            piece, data = data[:size], data[size:]
            partial = label and label._replace(end=label.first, ended=False)
            self._deliver(self._peer.received, piece, partial if len(data) > trailer else label)
        if not self.open:
            exchange.clock.at(max(self._arrives_at, exchange.clock.now), exchange.on_last_bytes, source)
        if cut:
            self._deliver(self._peer.lost, "connection reset by peer")
        return True

    def _break(self, reason):
        self.open = False
        self._exchange.on_failure(self._source)
        self._deliver(self._peer.lost, reason)
        self._exchange.clock.at(self._arrives_at, self._exchange.on_last_bytes, self._source)

    def _deliver(self, method, *arguments):
        exchange = self._exchange
        self._arrives_at = max(self._arrives_at, exchange.clock.now) + 0.0005 + exchange.weather.jitter / 20
        exchange.clock.at(self._arrives_at, method, *arguments)
