"""Puts a hub on a listening socket."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator

from ittod.publish.hub import TICK, Hub

_WRITE_BUFFER = 1 << 16  # Past this a reader is blocked: its states conflate, and its events queue.
_LINGER = 60.0  # seconds for a dismissed reader to take its last bytes
_GOODBYE = 0.5  # the same when the daemon stops


class Client(asyncio.Protocol):
    def __init__(self, hub: Hub, clients: set["Client"]) -> None:
        self._hub = hub
        self._clients = clients
        self._linger: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self.transport = transport
        transport.set_write_buffer_limits(_WRITE_BUFFER)
        self._clients.add(self)
        self._eof = False
        self._connection = self._hub.connect(self)

    def data_received(self, data: bytes) -> None:
        if not self._connection.closed:
            self._connection.received(data)
            self._hub.flush()

    def eof_received(self) -> bool:
        self._eof = True
        self.data_received(b"")
        return True

    def pause_writing(self) -> None:
        self._connection.blocked = True

    def resume_writing(self) -> None:
        self._connection.blocked = False
        self._connection.wake()
        asyncio.get_running_loop().call_soon(self._hub.flush)

    def connection_lost(self, exc: Exception | None) -> None:
        self._clients.discard(self)
        self._hub.disconnect(self._connection)
        if self._linger:
            self._linger.cancel()
        del self._connection, self.transport

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def close(self) -> None:
        if self in self._clients and not self.transport.is_closing():
            self.transport.close()
            self._linger = asyncio.get_running_loop().call_later(_LINGER, self.transport.abort)

    def want_requests(self, wanted: bool) -> None:
        if not self._eof and not self.transport.is_closing():
            (self.transport.resume_reading if wanted else self.transport.pause_reading)()


@contextlib.asynccontextmanager
async def serving(hub: Hub, sock: socket.socket) -> AsyncIterator[None]:
    async def tick() -> None:
        while True:
            await asyncio.sleep(TICK)
            hub.tick()

    clients: set[Client] = set()
    server = await asyncio.get_running_loop().create_unix_server(lambda: Client(hub, clients), sock=sock, backlog=512)
    ticking = asyncio.create_task(tick())
    try:
        yield
    finally:
        ticking.cancel()
        server.close()
        hub.shut_down()
        for _ in range(50):
            if clients:
                await asyncio.sleep(_GOODBYE / 50)
        for client in list(clients):
            client.transport.abort()
