"""Puts a hub on a listening socket."""

import asyncio
import contextlib
import fcntl
import socket
import termios
from array import array
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial

from ittod.publish.hub import TICK, Hub

_WRITE_BUFFER = 1 << 16  # Past this a reader is blocked: its states conflate, and its events queue.
_LINGER_SECONDS = 60.0  # for a reader that was sent away to take its last bytes
_LINGER_SECONDS_AT_STOP = 0.5
_POLL_SECONDS = 0.01


def _has_unread_bytes(fileno: int) -> bool:
    """Whether the other end has yet to read some of what was sent."""
    return any(fcntl.ioctl(fileno, termios.TIOCOUTQ, bytes(4)))


class Client(asyncio.Protocol):
    """Joins one accepted socket to its `Connection`, for which it is the `ClientSocket`."""

    def __init__(self, hub: Hub, clients: set["Client"]) -> None:
        self._hub = hub
        self._clients = clients
        self._linger: asyncio.TimerHandle | None = None
        self._sent_files = False
        self._eof = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self.transport = transport
        transport.set_write_buffer_limits(_WRITE_BUFFER)
        self._clients.add(self)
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
        del self._connection, self.transport  # Both refer back to this object, and the cycles would keep their memory.

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def write_with_files(self, data: bytes, files: Sequence[int]) -> bool:
        if self.transport.is_closing() or self.transport.get_write_buffer_size():
            return False
        fileno = self.transport.get_extra_info("socket").fileno()
        # Linux limits the files that we have sent and no one has taken, so one client may not pile them up.
        if self._sent_files and _has_unread_bytes(fileno):
            return False
        rights = (socket.SOL_SOCKET, socket.SCM_RIGHTS, array("i", files))
        with socket.fromfd(fileno, socket.AF_UNIX, socket.SOCK_STREAM) as sock:  # A transport cannot send files.
            try:
                sent = sock.sendmsg([data], [rights], socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
            except BlockingIOError:
                return False
        self._sent_files = True
        self.write(data[sent:])
        return True

    def wait_for_reader(self) -> None:
        """Lets a closed connection take its last bytes however long that takes."""
        if self._linger:
            self._linger.cancel()

    def close(self) -> None:
        if self in self._clients and not self.transport.is_closing():
            self.transport.close()
            self._linger = asyncio.get_running_loop().call_later(_LINGER_SECONDS, self.transport.abort)

    def want_requests(self, wanted: bool) -> None:
        if self._eof or self.transport.is_closing():
            return
        if wanted:
            self.transport.resume_reading()
        else:
            self.transport.pause_reading()


async def _drain_and_close(hub: Hub, server: asyncio.Server, clients: set[Client]) -> None:
    server.close()
    hub.shut_down()
    for client in clients:
        client.wait_for_reader()
    while clients:
        await asyncio.sleep(_POLL_SECONDS)


@contextlib.asynccontextmanager
async def serving(hub: Hub, sock: socket.socket) -> AsyncIterator[Callable[[], Awaitable[None]]]:
    """Gives a function that shuts down and waits until every reader has taken all that it was sent."""

    async def tick() -> None:
        while True:
            await asyncio.sleep(TICK)
            hub.tick()

    clients: set[Client] = set()
    server = await asyncio.get_running_loop().create_unix_server(lambda: Client(hub, clients), sock=sock, backlog=512)
    ticking = asyncio.create_task(tick())
    try:
        yield partial(_drain_and_close, hub, server, clients)
    finally:
        ticking.cancel()
        server.close()
        hub.shut_down()
        for _ in range(round(_LINGER_SECONDS_AT_STOP / _POLL_SECONDS)):
            if clients:
                await asyncio.sleep(_POLL_SECONDS)
        for client in list(clients):
            client.transport.abort()
