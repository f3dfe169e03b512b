"""The asyncio protocols that carry bytes to and from the state machines."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import Callable

from ittod.transport.batches import Batches
from ittod.transport.soup import SoupClient

_LARGE_READ = 16384


def describe(error: OSError) -> str:
    own = error.errno and error.errno > 0 and not isinstance(error, socket.gaierror)
    return (os.strerror(error.errno) if own and error.errno else error.strerror or str(error)).lower()


class DatagramReader:
    """Hands over a socket's datagrams a batch at a time, which asyncio's own transport cannot."""

    _batches: Batches | None = None

    def __init__(self, sock: socket.socket, deliver: Callable[[list[bytes]], None]) -> None:
        DatagramReader._batches = batches = DatagramReader._batches or Batches()
        self.socket = sock
        self._receive = batches.receive
        self._fd = sock.fileno()
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._fd, self._readable)

    def _readable(self) -> None:
        try:
            datagrams = self._receive(self._fd)
        except OSError:  # An ICMP error, such as a closed request port. The lack of answers tells the same.
            return
        if datagrams:
            self._deliver(datagrams)

    def send(self, datagram: bytes) -> None:
        with contextlib.suppress(OSError):  # To the requester, this is one more lost request.
            self.socket.send(datagram)

    def close(self) -> None:
        self._loop.remove_reader(self._fd)
        self.socket.close()


class SoupLink(asyncio.Protocol):
    """One Soup connection. `wake` is called whenever the client has something new to look at."""

    def __init__(self, host: str, port: int, client: SoupClient, wake: Callable[[], None]) -> None:
        self._client = client
        self._wake = wake
        self._transport: asyncio.Transport | None = None
        self._paused = False
        self._loop = asyncio.get_running_loop()
        self._dialing = self._loop.create_task(self._dial(host, port))

    async def _dial(self, host: str, port: int) -> None:
        try:
            await self._loop.create_connection(lambda: self, host, port)
        except OSError as error:
            self._client.lost(describe(error))
            self._wake()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport = transport
        if self._client.closed:
            transport.abort()
            return
        self._client.connected(time.monotonic())
        self.sync()

    def data_received(self, data: bytes) -> None:
        self._client.received(data)
        if len(data) < _LARGE_READ:
            self._wake()
        else:  # Pausing gives the lines a turn; otherwise the loop would read on, many times in a row.
            self.sync()
            self._loop.call_soon(self._wake)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._client.lost(describe(exc) if isinstance(exc, OSError) else "closed by the server")
        if not self._client.closed:
            self._wake()

    def sync(self) -> None:
        """Does what the client now asks for: writing, pausing or closing."""
        transport = self._transport
        if transport is None or transport.is_closing():
            if self._client.closed:
                self._dialing.cancel()
            return
        if (data := self._client.outgoing()) and not transport.get_write_buffer_size():
            transport.write(data)
        if self._client.closed:
            transport.close()
            self._loop.call_later(1, transport.abort)
        elif self._paused != self._client.behind:
            self._paused = self._client.behind
            (transport.pause_reading if self._paused else transport.resume_reading)()
