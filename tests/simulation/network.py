"""The simulated exchange, and an unreliable network between it and a handler."""

from dataclasses import dataclass, field, replace

from ittod.sim import MoldLine, SoupServer, SoupSettings, answer_request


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


class Exchange:
    """The channel's Network. Set `handler` and `session` before the clock runs."""

    def __init__(self, clock, rng, lines, compressed=False):
        self.clock, self.rng = clock, rng
        self.weather = Weather()
        self.handler = self.session = None
        self.old_spin = None
        self.notes = []
        self.requests = []
        self.logins = []
        self.settings = SoupSettings(compressed=compressed, close_after_marker=rng.random() < 0.3)
        self._line_count = lines
        self._lines = []
        self._links = []
        clock.after(0, self._tick)

    def begin(self, session):
        if self.session:
            self.session.end()
            self._pump_links()
        self.session, self.old_spin = session, None
        most = self.rng.choice([1, 4, 24])
        self._lines = [MoldLine(session, self.rng.random(), most_messages=most) for _ in range(self._line_count)]

    def go_dark(self):
        """The session is over, and the lines do not say so."""
        self.session.end()
        self._lines = []

    def publish(self, count, lost=False):
        if self.weather.spin_age and (self.old_spin is None or self.rng.random() < count / self.weather.spin_age):
            self.old_spin = self.session.spin()
        self.session.publish(count)
        if lost or self.rng.random() < self.weather.shared_loss:
            for line in self._lines:
                line.skip()
        self.pump()

    def pump(self):
        for index, line in enumerate(self._lines):
            for packet in line.pull(self.clock.now):
                self.send(index, packet)
        self._pump_links()

    def send(self, index, packet):
        weather, rng = self.weather, self.rng
        if ("line", index) not in weather.down:
            for _ in range(1 + (rng.random() < weather.duplication)):
                if rng.random() >= weather.loss[index]:
                    self.clock.after(self._delay() + weather.lag[index], self._arrive, index, packet)

    def _arrive(self, index, packet):
        if self.handler:
            self.handler.datagram(index, packet)

    def _delay(self):
        return 0.0002 + self.weather.jitter * self.rng.random() ** 4

    def _tick(self):
        if self.session:
            self.pump()
        self.clock.after(0.5, self._tick)

    def _pump_links(self):
        self._links = [link for link in self._links if link.open]
        for link in self._links:
            link.pump()

    def request(self, server, datagram):
        self.requests.append((self.clock.now, server, datagram))
        if self.session and ("requests", server) not in self.weather.down:
            answer = answer_request(self.session, datagram, self.weather.answer_bytes)
            if answer and self.rng.random() >= self.weather.request_loss:
                self.clock.after(2 * self._delay(), self.handler.answer, answer)

    def dial(self, service, server, client):
        self.logins.append((self.clock.now, service, server, client.next_seq))
        self._links.append(Link(self, service, server, client))
        return self._links[-1]

    def note(self, level, event, **facts):
        self.notes.append({"at": round(self.clock.now, 3), "level": level, "event": event, **facts})


class Served:
    """A session as one server has it: perhaps without its first messages, or with an old spin."""

    def __init__(self, session, floor, spin):
        self._session, self._spin = session, spin
        self.first = max(1, min(floor, session.seq))

    def __getattr__(self, name):
        return getattr(self._session, name)

    def spin(self, layout):
        return self._spin or self._session.spin(layout)


class Link:
    """One TCP connection: in order, but cut, stalled and chopped as the weather says."""

    def __init__(self, exchange, service, server, client):
        self.open = True
        self._exchange, self._client, self._handler = exchange, client, exchange.handler
        self._name = service, server
        self._server = None
        self._arrives_at = 0
        exchange.clock.after(0.001, self._connect)

    def _connect(self):
        exchange, weather = self._exchange, self._exchange.weather
        if exchange.session is None or self._name in weather.down:
            self._close("connection refused")
        elif not self._client.closed:
            settings = exchange.settings
            if self._name[0] == "glimpse":
                settings = replace(settings, glimpse=True, compressed=False)
            served = Served(exchange.session, weather.soup_floor, exchange.old_spin if weather.spin_age else None)
            self._server = SoupServer(lambda: served, exchange.clock.now, settings)
            self._client.connected(exchange.clock.now)
            self.sync()

    def sync(self):
        data = self._client.outgoing()
        if data and self._server and self.open:
            self._server.receive(data, self._exchange.clock.now)
            self._exchange.clock.after(0, self.pump)
        if self._client.closed:
            self.open = False

    def pump(self):
        exchange, weather, rng = self._exchange, self._exchange.weather, self._exchange.rng
        if self._name in weather.down and self.open and self._server:
            self._close("connection reset by peer")
        while self.open and self._server and (data := self._server.pull(exchange.clock.now, 1000)):
            if (cut := rng.random() < weather.cut) or rng.random() < weather.stall:
                data, self.open = data[: rng.randrange(len(data))], False
            while data:
                size = rng.choice([1, 7, 300, 2000]) if weather.fragments else len(data)
                self._deliver(self._client.received, data[:size])
                data = data[size:]
            if cut:
                self._close("connection reset by peer")
        if self.open and self._server and self._server.closed:
            self._close("closed by the server")

    def _close(self, reason):
        self.open = False
        self._deliver(self._client.lost, reason)

    def _deliver(self, method, argument):
        exchange = self._exchange
        self._arrives_at = max(self._arrives_at, exchange.clock.now) + 0.0005 + exchange.weather.jitter / 20
        exchange.clock.at(self._arrives_at, lambda: (method(argument), self._handler.poll()))
