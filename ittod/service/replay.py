"""Serves recordings' entries on the socket, as if they were live."""

import asyncio
import signal
import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from queue import SimpleQueue
from time import monotonic
from typing import Any

from ittod.entries import Entry, Gap, Marker, Run, Session, Tainted
from ittod.files.endings import ENDING_REASON, has_ended
from ittod.files.interleaving import Ending, Turns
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
        self, channels: list[Reporter], speed: float, note: Callable[[str], None], on_end: Callable[[], None]
    ) -> None:
        """A `speed` of 0 is as fast as the readers can take it, and then they are sent every change."""
        self._channels = channels
        self._speed = speed
        self._note = note
        self._on_end = on_end
        # The pace is measured from a time in the file, and the moment at which that was played.
        self._origin_ts = 0
        self._origin_at = 0.0
        self._advanced_at = 0.0  # when a message was last applied

    async def run(self, turns: Iterator[Turns], sock: socket.socket, subscribers: int, stay: bool) -> None:
        loop = asyncio.get_running_loop()
        paced = self._speed > 0
        limits = SocketLimits() if paced else _FULL_SPEED_LIMITS
        self._hub = Hub(self._channels, limits, self._status, loop.call_soon, self._sent_away, conflate=paced)
        async with serving(self._hub, sock) as drain_and_close:
            playing = asyncio.create_task(self._play(turns, subscribers, None if stay else drain_and_close))
            for number in (signal.SIGTERM, signal.SIGINT):
                loop.add_signal_handler(number, playing.cancel)
            await asyncio.wait([playing])
            if not playing.cancelled():
                playing.result()

    def _sent_away(self, code: str, reason: str) -> None:
        self._note(reason)

    def _status(self) -> dict[str, Any]:
        return {"channels": [each.status(monotonic()) for each in self._channels], "daemon": self._hub.summary()}

    async def _play(
        self, turns: Iterator[Turns], subscribers: int, leave: Callable[[], Awaitable[None]] | None
    ) -> None:
        hub = self._hub
        while hub.summary()["subscriptions"] < subscribers:
            await asyncio.sleep(0.01)
        take = _reader(turns)
        while some := await asyncio.wrap_future(take()):
            for place, entry in some:
                channel = self._channels[place]
                if isinstance(entry, Run):
                    for step in pieces(entry, _STEP):
                        await self._play_run(channel, step)
                elif not isinstance(entry, Ending) or not has_ended(channel.ledger.books):
                    await self._wait_for_readers()
                    self._play_other(channel, Tainted(ENDING_REASON) if isinstance(entry, Ending) else entry)
        for channel in self._channels:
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

    def _play_other(self, channel: Reporter, entry: Entry) -> None:
        ledger = channel.ledger
        books = ledger.books
        first = ledger.next_seq
        ledger.apply(entry)
        if ledger.books is not books and not ledger.books.ts:
            self._origin_ts = 0  # The clock has gone back, so the pace is measured anew.
        if ledger.books is not books and channel.publisher:
            channel.report(State.SYNCING, "the file has other books from here")
            channel.publisher.reset("session" if isinstance(entry, Session) else "snapshot")
        self._report(channel)
        if isinstance(entry, Gap | Marker) and ledger.next_seq > first and channel.publisher:
            channel.publisher.missed(first, ledger.next_seq - 1)

    async def _play_run(self, channel: Reporter, run: Run) -> None:
        ledger = channel.ledger
        end = run.seq + run.count
        while ledger.next_seq < end:
            await self._wait_for_readers()
            run = cut(run, ledger.next_seq, end)
            if self._speed:
                is_early = self._apply_what_is_due(ledger, run, monotonic())
            else:
                is_early = False
                ledger.apply_run(run)
            self._report(channel)
            await asyncio.sleep(0.001 if is_early else 0)
        ledger.books.until_ts = _NO_TIME_LIMIT

    def _apply_what_is_due(self, ledger: Ledger, run: Run, now: float) -> bool:
        """Applies what is due of the run, and says whether it stopped at a message whose time has yet to come."""
        books = ledger.books
        first = ledger.next_seq
        if not self._origin_ts or now - self._advanced_at >= _LONGEST_PAUSE:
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

    def _report(self, channel: Reporter) -> None:
        ledger = channel.ledger
        if ledger.doubt:
            channel.report(State.DEGRADED, ledger.doubt.text)
        elif ledger.blank:
            channel.report(State.SYNCING, "the file has given no books yet")
        else:
            channel.report(State.LIVE, "replaying a file")
        channel.publish()


def _reader(turns: Iterator[Turns]) -> Callable[[], Future[Turns | None]]:
    """Takes some turns for each call. Unlike an executor's thread, this one cannot hold up the exit on a quiet pipe."""
    wanted: SimpleQueue[Future[Turns | None]] = SimpleQueue()

    def work() -> None:
        while (future := wanted.get()).set_running_or_notify_cancel():
            try:
                future.set_result(next(turns, None))
            except Exception as error:
                future.set_exception(error)

    def take() -> Future[Turns | None]:
        future: Future[Turns | None] = Future()
        wanted.put(future)
        return future

    threading.Thread(target=work, daemon=True).start()
    return take
