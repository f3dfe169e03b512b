"""One channel of an exchange on loopback. Any of its addresses can be made to serve another stream, or to fail."""

import asyncio
import contextlib
import os
import socket
from dataclasses import dataclass
from math import inf
from random import Random
from time import monotonic

from tests.simulation.servers import Gate, Habits, SoupServer, Source, answer_request, end_packet, mold_packet

# Each test process has a loopback address of its own, so a port that it has found free stays free.
HOST = f"127.77.{os.getpid() >> 8 & 255}.{os.getpid() % 254 + 1}"
HEARTBEAT = 0.2  # seconds; five times Nasdaq's rate, so that timeouts can be short
_TICK = 0.05
_SLOW_WRITE = 25  # messages


def _udp_socket():
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    sock.bind((HOST, 0))
    return sock


class Address(Source):
    def __init__(self, kind, index, session):
        super().__init__(kind, index, session)
        self.port = 0
        self.logins = 0  # that were accepted
        self.requests = 0
        self.on_login = lambda: None
        self.snapshot = None  # what GLIMPSE serves in place of the present one

    @property
    def address(self):
        return f"{HOST}:{self.port}"

    def serve(self, session, stuck_at=None):
        self.session = session
        self.stuck_at = stuck_at

    def note_login(self):
        self.logins += 1
        self.on_login()

    def go_down(self):
        self.refusal = "connection"

    def come_up(self):
        self.refusal = None


class Line(Address):
    def __init__(self, index, session):
        super().__init__("line", index, session)
        self.loss = 0
        self.most_messages = 5 + 3 * index  # in a packet
        self.heartbeat = HEARTBEAT
        self.heartbeats = 0
        self._rng = Random(index)
        self._heartbeat_at = -inf
        self.skip()
        with _udp_socket() as sock:
            self.port = sock.getsockname()[1]

    def serve(self, session, stuck_at=None):
        super().serve(session, stuck_at)
        self.skip()

    def skip(self):
        self._next_seq = self.seq + 1

    def lose_a_heartbeat(self):
        self._heartbeat_at += self.heartbeat

    def packets(self):
        packets = []
        while messages := self.read(self._next_seq, self.most_messages):
            packets.append(mold_packet(self.session, self._next_seq, messages))
            self._next_seq += len(messages)
        if not packets and monotonic() >= self._heartbeat_at:
            packets.append(end_packet(self.session) if self.ended else mold_packet(self.session, self._next_seq))
            self.heartbeats += 1
        if packets:
            self._heartbeat_at = monotonic() + self.heartbeat
        return [packet for packet in packets if not self.refusal and self._rng.random() >= self.loss]


@dataclass(eq=False)
class _Connection:
    source: Address
    server: SoupServer
    writer: asyncio.StreamWriter
    writes_at: float = 0


class Venue:
    """It says nothing until `open`, so that a subscriber can be there from the daemon's first word."""

    def __init__(self, today, lines=2, requests=0, glimpse=0, soup=0, **habits):
        self.today = today
        self.habits = Habits(heartbeat=HEARTBEAT, **habits)
        self.gate = Gate(self.habits)
        self.lines = [Line(index, today) for index in range(lines)]
        self.requests = [Address("requests", index, today) for index in range(requests)]
        self.glimpse = [Address("glimpse", index, today) for index in range(glimpse)]
        self.soup = [Address("soup", index, today) for index in range(soup)]
        self.sources = [*self.lines, *self.requests, *self.glimpse, *self.soup]
        self.alongside = []  # other channels' sessions, which trade whenever this one does
        self.password = 'password_env = "VENUE_PASSWORD"'  # as the daemon's configuration gives it
        self._is_open = False
        self._connections = set()
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self):
        loop = asyncio.get_running_loop()
        self._sender = self._stack.enter_context(_udp_socket())
        for source in self.requests:
            sock = self._stack.enter_context(_udp_socket())
            source.port = sock.getsockname()[1]
            loop.add_reader(sock, self._answer, source, sock)
            self._stack.callback(loop.remove_reader, sock)
        for source in self.glimpse + self.soup:
            listener = await asyncio.start_server(lambda *ends, source=source: self._talk(source, *ends), HOST, 0)
            source.port = listener.sockets[0].getsockname()[1]
            self._stack.callback(listener.close)
        self._stack.callback(asyncio.create_task(self._keep_time()).cancel)
        return self

    async def __aexit__(self, *_):
        for connection in self._connections:
            connection.writer.transport.abort()
        await self._stack.aclose()

    def config(self):
        feed = self.today.feed
        text = f'[[channel]]\nname = "x"\nfeed = "{feed.name}"\n'
        if feed.group:
            text += f'group = "{feed.group}"\n'
        if self.lines:
            lines = ", ".join(f'{{ address = "{line.address}" }}' for line in self.lines)
            text += f"[channel.mold]\nlines = [{lines}]\nrequest_servers = {[each.address for each in self.requests]}\n"
        for service, servers in (("glimpse", self.glimpse), ("soup", self.soup)):
            if servers:
                text += f"[channel.{service}]\nservers = {[server.address for server in servers]}\n"
                text += f'username = "SIMUSR"\n{self.password}\n'
        return text

    def open(self):
        self._is_open = True
        self.pump()

    def shut(self):
        self._is_open = False

    def begin(self, session):
        """Starts a day on every address."""
        self.today.end()
        self.today = session
        for source in self.sources:
            source.serve(session)

    def publish(self, count, lost=False):
        for session in (self.today, *self.alongside):
            session.publish(count, monotonic())
        for line in self.lines:
            if lost or not self._is_open:
                line.skip()
        self.pump()

    async def trade(self, seconds, rate=100):
        for _ in range(round(seconds / _TICK)):
            self.publish(round(rate * _TICK))
            await asyncio.sleep(_TICK)

    @property
    def connected(self):
        """The servers at which the daemon is logged in."""
        return [connection.source for connection in self._connections if connection.server.accepted]

    def drop_connections(self, source):
        for connection in self._connections:
            if connection.source is source:
                connection.writer.transport.abort()

    def pump(self):
        if not self._is_open:
            return
        for line in self.lines:
            for packet in line.packets():
                self._sender.sendto(packet, (HOST, line.port))
        for connection in self._connections:
            self._write(connection)

    async def _keep_time(self):
        while True:
            await asyncio.sleep(_TICK)
            self.pump()

    def _answer(self, source, sock):
        request, sender = sock.recvfrom(100)
        source.requests += 1
        if self._is_open and not source.refusal and (answer := answer_request(source, request)):
            sock.sendto(answer, sender)

    async def _talk(self, source, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while not self._is_open:
                await asyncio.sleep(0.01)
            if source.refusal == "connection":
                return
            server = SoupServer(source, self.habits, self.gate, source.note_login, snapshot=source.snapshot)
            connection = _Connection(source, server, writer)
            self._connections.add(connection)
            try:
                while data := await reader.read(1000):
                    self._hear(connection, data)
            finally:
                self._connections.remove(connection)
                server.hang_up()

    def _hear(self, connection, data):
        source, server = connection.source, connection.server
        if server.session is source.session:
            server.receive(data)
        self._write(connection)

    def _write(self, connection):
        source, server, writer = connection.source, connection.server, connection.writer
        if source.refusal == "connection" or server.session is not source.session:
            writer.transport.abort()
        while not writer.is_closing() and monotonic() >= connection.writes_at:
            data = server.pull(monotonic(), _SLOW_WRITE if source.delay else 1000)
            writer.write(data)
            if server.closed:
                writer.close()
            if not data:
                break
            connection.writes_at = monotonic() + source.delay
