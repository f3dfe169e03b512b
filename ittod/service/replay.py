"""Serves a file's entries on the socket, as if they were live."""

import asyncio
import signal
import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from queue import SimpleQueue
from time import monotonic
from typing import Any

from ittod.entries import Entry, Gap, Marker, Run, Session
from ittod.ledger.ledger import Ledger
from ittod.ledger.reporter import Reporter, State
from ittod.publish.hub import Hub
from ittod.publish.outbox import SocketLimits
from ittod.publish.server import serving
from ittod.transport.runs import cut, pieces

_STEP = 500  # messages applied before subscribers get a turn
_READER_QUEUE = 1 << 20  # At full speed, the replay waits for readers who are this far behind.
_FULL_SPEED_LIMITS = SocketLimits(queue_bytes=2 << 30, total_queue_bytes=8 << 30)  # One step must always fit.
_LONGEST_PAUSE = 2.0  # A lull in the file, such as the hours before the open, is cut to this many seconds.
_NO_TIME_LIMIT = (1 << 64) - 1


class FileReplay:
    def __init__(
        self,
        name: str,
        venue: str,
        ledger: Ledger,
        speed: float,
        note: Callable[[str], None],
        on_end: Callable[[], None],
    ) -> None:
        """A `speed` of 0 is as fast as the readers can take it, and then they are sent every change."""
        self._channel = Reporter(name, ledger)
        self._channel.venue = venue
        self._speed = speed
        self._note = note
        self._on_end = on_end
        # The pace is measured from a time in the file, and the moment at which that was played.
        self._origin_ts = 0
        self._origin_at = 0.0
        self._advanced_at = 0.0  # when a message was last applied

    async def run(self, entries: Iterator[Entry], sock: socket.socket, subscribers: int, stay: bool) -> None:
        loop = asyncio.get_running_loop()
        paced = self._speed > 0
        limits = SocketLimits() if paced else _FULL_SPEED_LIMITS
        self._hub = Hub([self._channel], limits, self._status, loop.call_soon, self._sent_away, conflate=paced)
        async with serving(self._hub, sock) as drain_and_close:
            playing = asyncio.create_task(self._play(entries, subscribers, None if stay else drain_and_close))
            for number in (signal.SIGTERM, signal.SIGINT):
                loop.add_signal_handler(number, playing.cancel)
            await asyncio.wait([playing])
            if not playing.cancelled():
                playing.result()

    def _sent_away(self, code: str, reason: str) -> None:
        self._note(reason)

    def _status(self) -> dict[str, Any]:
        return {"channels": [self._channel.status(monotonic())], "daemon": self._hub.summary()}

    async def _play(
        self, entries: Iterator[Entry], subscribers: int, leave: Callable[[], Awaitable[None]] | None
    ) -> None:
        channel = self._channel
        hub = self._hub
        while hub.summary()["subscriptions"] < subscribers:
            await asyncio.sleep(0.01)
        take = _reader(entries)
        while entry := await asyncio.wrap_future(take()):
            if isinstance(entry, Run):
                for step in pieces(entry, _STEP):
                    await self._play_run(step)
            else:
                await self._wait_for_readers()
                self._play_other(entry)
        channel.report(State.ENDED, "the file has ended")
        hub.flush()
        self._on_end()
        if leave:
            while hub.has_unsent:
                await asyncio.sleep(0.01)
            await leave()
        else:
            await asyncio.Event().wait()

    async def _wait_for_readers(self) -> None:
        """At full speed, nothing happens while a reader is far behind, or is being sent the present state."""
        while not self._speed and (self._hub.queued > _READER_QUEUE or self._hub.sweeping):
            await asyncio.sleep(0.001)

    def _play_other(self, entry: Entry) -> None:
        channel = self._channel
        ledger = channel.ledger
        books = ledger.books
        first = ledger.next_seq
        ledger.apply(entry)
        if ledger.books is not books and channel.publisher:
            channel.report(State.SYNCING, "the file has other books from here")
            channel.publisher.reset("session" if isinstance(entry, Session) else "snapshot")
        self._report()
        if isinstance(entry, Gap | Marker) and ledger.next_seq > first and channel.publisher:
            channel.publisher.missed(first, ledger.next_seq - 1)

    async def _play_run(self, run: Run) -> None:
        ledger = self._channel.ledger
        end = run.seq + run.count
        while ledger.next_seq < end:
            await self._wait_for_readers()
            run = cut(run, ledger.next_seq, end)
            if self._speed:
                is_early = self._apply_what_is_due(run, monotonic())
            else:
                is_early = False
                ledger.apply_run(run)
            self._report()
            await asyncio.sleep(0.001 if is_early else 0)
        ledger.books.until_ts = _NO_TIME_LIMIT

    def _apply_what_is_due(self, run: Run, now: float) -> bool:
        """Applies what is due of the run, and says whether it stopped at a message whose time has yet to come."""
        ledger = self._channel.ledger
        books = ledger.books
        first = ledger.next_seq
        if not books.ts or now - self._advanced_at >= _LONGEST_PAUSE:
            # At the start and after a lull, one message is played at once, and the pace is measured from that one.
            step = cut(run, first, first + 1)
            books.until_ts = _NO_TIME_LIMIT
            ledger.apply_run(step)
            self._origin_ts = books.ts
            self._origin_at = now
        else:
            step = run
            elapsed = int((now - self._origin_at) * self._speed * 1e9)
            books.until_ts = min(self._origin_ts + elapsed, _NO_TIME_LIMIT)
            ledger.apply_run(step)
        if ledger.next_seq > first:
            self._advanced_at = now
        return ledger.next_seq != first + step.count

    def _report(self) -> None:
        channel = self._channel
        ledger = channel.ledger
        if ledger.doubt:
            channel.report(State.DEGRADED, ledger.doubt.text)
        elif ledger.blank:
            channel.report(State.SYNCING, "the file has given no books yet")
        else:
            channel.report(State.LIVE, "replaying a file")
        channel.publish()


def _reader(entries: Iterator[Entry]) -> Callable[[], Future[Entry | None]]:
    """Takes one entry for each call. Unlike an executor's thread, this one cannot hold up the exit on a quiet pipe."""
    wanted: SimpleQueue[Future[Entry | None]] = SimpleQueue()

    def work() -> None:
        while (future := wanted.get()).set_running_or_notify_cancel():
            try:
                future.set_result(next(entries, None))
            except Exception as error:
                future.set_exception(error)

    def take() -> Future[Entry | None]:
        future: Future[Entry | None] = Future()
        wanted.put(future)
        return future

    threading.Thread(target=work, daemon=True).start()
    return take
