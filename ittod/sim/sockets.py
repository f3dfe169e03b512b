"""The sockets of the request server and of the Soup services. Each can be switched off and keep its port."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from random import SystemRandom

from ittod.sim.soup import SLICE_BYTES, SoupServer

Address = tuple[str, int]

LOOPBACK = "127.0.0.1"
MOST_CONNECTIONS = 64  # for each service

_LINGER_SECONDS = 5.0  # for a client to take the last bytes and close
_FIXED_PORTS = range(10_000, 32_768)
_MOST_PORTS_TRIED = 100
_given_ports: deque[int] = deque(maxlen=1000)  # They stay free until a daemon starts, so they are not given twice.


def bound_socket(kind: socket.SocketKind, address: Address) -> socket.socket:
    sock = socket.socket(socket.AF_INET, kind)
    try:
        sock.setblocking(False)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(address)
    except OSError:
        sock.close()
        raise
    return sock


def free_addresses(count: int) -> list[Address]:
    """For the daemon to bind later, so they lie below the ports that the kernel may give to anyone meanwhile."""
    addresses: list[Address] = []
    for port in SystemRandom().sample(_FIXED_PORTS, _MOST_PORTS_TRIED):
        if len(addresses) < count and port not in _given_ports:
            with suppress(OSError), bound_socket(socket.SOCK_DGRAM, (LOOPBACK, port)):
                addresses.append((LOOPBACK, port))
                _given_ports.append(port)
    if len(addresses) < count:
        raise OSError(f"fewer than {count} UDP ports are free on {LOOPBACK}")
    return addresses


class RequestPort:
    def __init__(self, answer: Callable[[bytes], bytes | None]) -> None:
        self._answer = answer
        self._loop = asyncio.get_running_loop()
        self._socket = bound_socket(socket.SOCK_DGRAM, (LOOPBACK, 0))
        self.address: Address = self._socket.getsockname()
        self._loop.add_reader(self._socket.fileno(), self._read)

    def switch(self, on: bool) -> None:
        self.close()
        self._socket = bound_socket(socket.SOCK_DGRAM, self.address)
        if on:
            self._loop.add_reader(self._socket.fileno(), self._read)
        else:
            # A socket that is connected to itself keeps its port, but the kernel tells all others that it is closed.
            self._socket.connect(self.address)

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _read(self) -> None:
        with suppress(OSError):
            request, source = self._socket.recvfrom(2048)
            if packet := self._answer(request):
                self._socket.sendto(packet, source)


class SoupPort:
    def __init__(self, new_server: Callable[[], SoupServer]) -> None:
        self.connections: set[_Connection] = set()
        self._new_server = new_server
        self._loop = asyncio.get_running_loop()
        self._socket = bound_socket(socket.SOCK_STREAM, (LOOPBACK, 0))
        self.address: Address = self._socket.getsockname()
        self._listen()

    def switch(self, on: bool) -> None:
        """Switching it off cuts its connections, and has new ones refused."""
        if not on:
            self.cut()
        self._unbind()
        self._socket = bound_socket(socket.SOCK_STREAM, self.address)
        if on:
            self._listen()

    def pump(self) -> None:
        for connection in list(self.connections):
            connection.pump()

    def cut(self) -> None:
        for connection in list(self.connections):
            connection.close()

    def close(self) -> None:
        self.cut()
        self._unbind()

    def _unbind(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _listen(self) -> None:
        self._socket.listen()
        self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        with suppress(OSError):
            sock, _ = self._socket.accept()
            if len(self.connections) < MOST_CONNECTIONS:
                self.connections.add(_Connection(sock, self._new_server(), self.connections.discard))
            else:
                sock.close()


class _Connection:
    """Holds at most one slice that the socket has not taken."""

    def __init__(self, sock: socket.socket, server: SoupServer, on_close: Callable[["_Connection"], None]) -> None:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = sock
        self._server = server
        self._on_close = on_close
        self._unsent = b""
        self._close_by: float | None = None
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(sock.fileno(), self._read)

    def pump(self) -> None:
        """Sends what the server has to send, as far as the socket has room."""
        now = self._loop.time()
        self._unsent += self._server.pull(now, 0 if self._unsent else SLICE_BYTES)
        has_output = bool(self._unsent)
        try:
            if has_output:
                sent = self._socket.send(self._unsent)
                self._unsent = self._unsent[sent:]
            elif self._server.closed:
                # Closing outright with a heartbeat unread would reset the connection and lose the last packets.
                self._socket.shutdown(socket.SHUT_WR)
        except BlockingIOError:
            pass
        except OSError:
            self.close()
            return
        if has_output:
            self._loop.add_writer(self._socket.fileno(), self.pump)
        else:
            self._loop.remove_writer(self._socket.fileno())
        if self._server.closed:
            self._close_by = self._close_by or now + _LINGER_SECONDS
            if now >= self._close_by:
                self.close()

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
        self._server.hang_up(self._loop.time())
        self._on_close(self)

    def _read(self) -> None:
        try:
            data = self._socket.recv(4096)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._server.receive(data, self._loop.time())
            self.pump()
        else:
            self.close()
