"""Carries bytes between sockets and the state machines. asyncio's own transports cannot give the kernel's times."""

import asyncio
import contextlib
import os
import socket
import struct
import threading
import time
from collections.abc import Callable
from functools import cache

from ittod.dates import SECOND
from ittod.transport.batches import FULL_BATCH, Batches
from ittod.transport.soup import SLICE, SoupClient

Deliver = Callable[[list[bytes], bytes, float], None]  # datagrams, their times, and how long the first waited

_FULL_READ = 1 << 17  # bytes; a read of this many shows that the socket was not being kept empty
_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("@ll")


def describe(error: OSError) -> str:
    """The system's own words where there are any, since asyncio puts the address in those of a failed connection."""
    if error.errno and error.errno > 0 and not isinstance(error, socket.gaierror):
        return os.strerror(error.errno).lower()
    return (error.strerror or str(error)).lower()


@cache
def _shared_buffers() -> Batches:
    """They take megabytes, and only one socket is read at a time."""
    return Batches()


class DatagramReader:
    """Hands over a socket's datagrams a batch at a time.

    After a full batch, a thread receives the next while this one is applied. The kernel's work is a fifth of the whole.
    """

    def __init__(self, sock: socket.socket, deliver: Deliver) -> None:
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.socket = sock
        self._batches = _shared_buffers()  # until it first needs a thread
        self._fd = sock.fileno()
        self._deliver = deliver
        self._next_read: asyncio.Handle | None = None
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._fd, self.read)

    def read(self) -> None:
        try:
            batch = self._batches.receive(self._fd)
        except OSError:  # An ICMP error, such as a closed request port. The lack of answers tells the same.
            return
        if batch:
            if len(batch[0]) == FULL_BATCH:
                self._read_ahead()
            self._deliver(*batch)

    def _read_ahead(self) -> None:
        if self._batches is _shared_buffers():
            self._batches = Batches()
            with contextlib.suppress(RuntimeError):  # With no thread, `receive` does the reading itself.
                threading.Thread(target=self._batches.serve, name="read-ahead", daemon=True).start()
        self._batches.read_ahead(self._fd)
        # The thread may empty the socket, and the event loop would then not call again.
        if self._next_read:
            self._next_read.cancel()
        self._next_read = self._loop.call_soon(self.read)

    def send(self, datagram: bytes) -> None:
        with contextlib.suppress(OSError):  # To the requester, this is one more lost request.
            self.socket.send(datagram)

    def close(self) -> None:
        if self._next_read:
            self._next_read.cancel()
        if self._batches is not _shared_buffers():
            self._batches.stop()
        self._loop.remove_reader(self._fd)
        self.socket.close()


class SoupLink:
    """One Soup connection. `wake` is called whenever the client has something new to look at."""

    def __init__(self, host: str, port: int, client: SoupClient, wake: Callable[[], None]) -> None:
        self._client = client
        self._wake = wake
        self._socket: socket.socket | None = None
        self._is_reading = False
        self._full_since: float | None = None  # since when every read has found more waiting
        self._loop = asyncio.get_running_loop()
        self._connecting = self._loop.create_task(self._open(host, port))

    async def _open(self, host: str, port: int) -> None:
        try:
            self._socket = await self._connect(host, port)
        except OSError as error:
            self._client.lost(describe(error))
            self._wake()
            return
        self._client.connected(time.monotonic())
        self.sync()

    async def _connect(self, host: str, port: int) -> socket.socket:
        """To the first of the host's addresses that answers."""
        failure = OSError("the name has no address")
        for family, kind, protocol, _, address in await self._loop.getaddrinfo(host, port, type=socket.SOCK_STREAM):
            try:
                with contextlib.ExitStack() as stack:
                    sock = stack.enter_context(socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol))
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
                    await self._loop.sock_connect(sock, address)
                    stack.pop_all()
                    return sock
            except OSError as error:
                failure = error
        raise failure

    def _read(self) -> None:
        assert self._socket is not None
        try:
            data, control, _, _ = self._socket.recvmsg(SLICE, socket.CMSG_SPACE(_TIMESPEC.size))
        except BlockingIOError:
            return
        except OSError as error:
            self._lose(describe(error))
            return
        if not data:
            self._lose("closed by the server")
            return
        now_ns = time.time_ns()
        received_ns = now_ns
        if control:
            _, _, timespec = control[0]
            seconds, nanoseconds = _TIMESPEC.unpack(timespec)
            received_ns = seconds * SECOND + nanoseconds
        waited = max((now_ns - received_ns) / 1e9, self._seconds_full(len(data) >= _FULL_READ))
        self._client.received(data, received_ns, waited)
        self._wake()
        self.sync()

    def _seconds_full(self, is_full: bool) -> float:
        """While the socket never empties, messages may be waiting at the server, where the kernel cannot time them."""
        now = time.monotonic()
        seconds = now - self._full_since if self._full_since else 0.0
        self._full_since = (self._full_since or now) if is_full else None
        return seconds

    def _lose(self, reason: str) -> None:
        self._close()
        self._client.lost(reason)
        self._wake()

    def sync(self) -> None:
        """Does what the client now asks for: writing, pausing or closing."""
        if self._socket and (data := self._client.outgoing()):
            # These are a few bytes a second. If even they do not fit, the server's own timeout ends the connection.
            with contextlib.suppress(OSError):
                self._socket.send(data)
        if self._client.closed:
            self._connecting.cancel()
            self._close()
        elif self._socket:
            self._set_reading(not self._client.behind)

    def _set_reading(self, wanted: bool) -> None:
        if self._socket and wanted != self._is_reading:
            self._is_reading = wanted
            if wanted:
                self._loop.add_reader(self._socket.fileno(), self._read)
            else:
                self._loop.remove_reader(self._socket.fileno())

    def _close(self) -> None:
        if self._socket:
            self._set_reading(False)
            self._socket.close()
            self._socket = None
