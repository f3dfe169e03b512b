"""Waiting for a feed's records, in blocking code or under asyncio."""

import asyncio
import weakref
from collections import deque
from collections.abc import Callable
from math import inf
from time import monotonic
from types import EllipsisType
from typing import Self

from ittod.client.errors import ClientError
from ittod.client.feed import MergedFeed
from ittod.client.positions import Positions, Since
from ittod.client.request import ALL, Expiries, Names, Strikes, filtered, listed
from ittod.client.sockets import Sockets
from ittod.client.spelling import RunningCheck
from ittod.records.binary import MAGIC, decode_batch
from ittod.records.typed import Record, decode_line

TIMEOUT = 5.0  # A daemon with nothing to say sends a heartbeat each second.
_TICK = 0.05  # the longest sleep, so that reconnecting and timeouts need no timers


def decode(line: bytes) -> Record | None:
    """One item of `Subscription.lines` as a typed record, or None if its type is unknown."""
    return decode_batch(line) if line and line[0] == MAGIC else decode_line(line)


def _deadline(timeout: float | None) -> float:
    return inf if timeout is None else monotonic() + timeout


class Subscription:
    """Iterate over it with `for` or `async for`. It has no thread or task, and reads only when asked."""

    def __init__(self, feed: MergedFeed, check: RunningCheck | None = None) -> None:
        self._feed = feed
        self._check = check
        self._unread: deque[bytes] = deque()  # at most one read from each daemon
        self._wake: Callable[[], None] | None = None
        self._finalizer = weakref.finalize(self, feed.close)

    @property
    def unreachable(self) -> dict[str, str]:
        """The sockets that do not answer now, with the reason for each."""
        return self._feed.daemons.unreachable

    @property
    def closed(self) -> bool:
        """Whether it has been closed, or has given the last record that `until_end` asked for."""
        return not self._finalizer.alive

    def close(self) -> None:
        if self._wake:
            self._wake()
        self._unread.clear()
        self._check = None
        self._finalizer()

    def update(
        self, *, expiries: Expiries | EllipsisType | None = ..., strikes: Strikes | EllipsisType | None = ...
    ) -> None:
        """Changes those bounds, with no gap in what stays within them. None lifts one."""
        if self.closed:
            raise ValueError("the subscription is closed")
        bounds = {"expiries": expiries, "strikes": strikes}
        self._feed.update(**{key: pair for key, pair in bounds.items() if not isinstance(pair, EllipsisType)})

    def read(self, timeout: float | None = None) -> Record | None:
        """The next record. It is None only after `timeout`, or once closed."""
        deadline = _deadline(timeout)
        while (record := self._take()) is None:
            if not (lines := self.lines(deadline - monotonic())):
                break
            self._unread += lines
        return record

    async def read_async(self, timeout: float | None = None) -> Record | None:
        """Cancelling it loses nothing."""
        deadline = _deadline(timeout)
        while (record := self._take()) is None:
            if not (lines := await self.lines_async(deadline - monotonic())):
                break
            self._unread += lines
        return record

    def lines(self, timeout: float | None = None) -> list[bytes]:
        """The next records, undecoded and without newlines. It is empty only after `timeout`, or once closed."""
        deadline = _deadline(timeout)
        while not (lines := self._poll()) and self._finalizer.alive and (left := deadline - monotonic()) > 0:
            self._feed.poller.poll(min(left, _TICK))
        return lines

    async def lines_async(self, timeout: float | None = None) -> list[bytes]:
        """Cancelling it loses nothing."""
        deadline = _deadline(timeout)
        await asyncio.sleep(0)  # A busy feed must not starve the caller's other tasks.
        while not (lines := self._poll()) and self._finalizer.alive and (left := deadline - monotonic()) > 0:
            await self._readable(min(left, _TICK))
        return lines

    def _poll(self) -> list[bytes]:
        if self._unread:
            lines = list(self._unread)
            self._unread.clear()
            return lines
        if self._feed.finished:
            self.close()
        try:
            lines = self._feed.poll() if self._finalizer.alive else []
        except ClientError:
            self.close()
            raise
        if self._check and not self._check.step(lines):
            self._check = None
        return lines

    async def _readable(self, timeout: float) -> None:
        if self._wake:
            raise RuntimeError("another task is reading this subscription")
        loop = asyncio.get_running_loop()
        descriptor = self._feed.poller.fileno()
        woken = asyncio.Event()

        def wake() -> None:
            if not woken.is_set():
                woken.set()
                timer.cancel()
                loop.remove_reader(descriptor)

        timer = loop.call_later(timeout, wake)
        loop.add_reader(descriptor, wake)
        self._wake = wake
        try:
            await woken.wait()
        finally:
            wake()
            self._wake = None

    def _take(self) -> Record | None:
        while self._unread:
            if (record := decode(self._unread.popleft())) is not None:
                return record
        return None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Record:
        if (record := self._take() or self.read()) is None:
            raise StopIteration
        return record

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        if (record := self._take() or await self.read_async()) is None:
            raise StopAsyncIteration
        return record

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


def subscribe(
    streams: Names = "book",
    *,
    symbols: Names | None = ALL,
    underlyings: Names | None = ALL,
    channels: Names | None = ALL,
    venues: Names | None = ALL,
    expiries: Expiries | None = None,
    strikes: Strikes | None = None,
    depth: int | None = None,
    binary: bool = False,
    since: Since | None = None,
    socket: Sockets = None,
    timeout: float = TIMEOUT,
    wait: bool = False,
    conflate: bool | None = None,
    until_end: bool = False,
) -> Subscription:
    """A subscription that outlives its connections. It connects at the first read.

    That read raises UnreachableError if no daemon answers, unless `wait` is true.
    """
    request = filtered("subscribe", symbols, underlyings, channels, venues)
    request.set_bounds(expiries=expiries, strikes=strikes)
    request.keys["streams"] = listed(streams)
    if depth is not None:
        request.keys["depth"] = depth
    if binary:
        request.keys["format"] = "binary"
    if conflate is not None:
        request.keys["conflate"] = conflate
    feed = MergedFeed(socket, request, timeout, Positions(since), wait=wait, until_end=until_end)
    return Subscription(feed, RunningCheck(request, socket, feed) if request.names else None)
