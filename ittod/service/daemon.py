"""Assembles the daemon, and runs it until it is told to stop."""

import asyncio
import contextlib
import gc
import itertools
import resource
import signal
import socket
from collections.abc import Coroutine
from typing import Any

import structlog
import uvloop

from ittod import __version__
from ittod.ledger.reporter import State
from ittod.publish.hub import Hub
from ittod.publish.listener import ListenError, listening
from ittod.publish.server import serving
from ittod.service.archive import ArchiveError
from ittod.service.channels import Channels
from ittod.service.config.loading import Loaded
from ittod.service.endpoint import serving_pages
from ittod.service.logs import Throttle, logging_to_stderr
from ittod.service.notify import Notifier
from ittod.service.reloading import Reloader
from ittod.service.vitals import Vitals
from ittod.transport.endpoints import describe
from ittod.transport.udp import LineError

log = structlog.get_logger()

_WANTED_FILES = 1 << 16
_HOUSEKEEPING_SECONDS = 0.1
_HOUSEKEEPINGS_PER_SECOND = round(1 / _HOUSEKEEPING_SECONDS)


def run(loaded: Loaded) -> int:
    """Returns the exit status."""
    publish = loaded.config.publish
    with logging_to_stderr(loaded.config.log.level, loaded.config.log.format) as throttle:
        _raise_file_limit()
        try:
            with listening(loaded.socket, publish.mode, publish.group) as sock:
                loop = uvloop.new_event_loop()  # Unlike `run`, this does not wait for a slow name lookup at the end.
                loop.run_until_complete(Daemon(loaded, throttle).run(sock))
        except (ListenError, LineError, ArchiveError) as error:
            log.error("cannot_start", reason=str(error))
            return 1
        except Exception:
            log.error("crashed", exc_info=True)
            return 1
        log.info("stopped")
        return 0


def _raise_file_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = max(soft, min(hard, _WANTED_FILES))
    with contextlib.suppress(OSError, ValueError):  # A sandbox may forbid it.
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class Daemon:
    def __init__(self, loaded: Loaded, throttle: Throttle) -> None:
        self._loaded = loaded
        self._throttle = throttle
        self._notifier = Notifier()
        self._vitals = Vitals()
        self._tasks: set[asyncio.Task[None]] = set()
        self._channels = Channels(loaded, self._spawn)
        self._reloader = Reloader(loaded, self._channels)

    async def run(self, sock: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        limits = self._loaded.config.publish.limits
        channels = self._channels
        self._outcome: asyncio.Future[None] = loop.create_future()
        loop.set_exception_handler(self._on_loop_error)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._finish)
        loop.add_signal_handler(signal.SIGHUP, self._reloader.request)
        async with contextlib.AsyncExitStack() as stack:
            await self._serve_metrics(stack)
            # Otherwise each full collection walks every module, and stalls the loop. The channels are made later,
            # since a frozen one would never be freed.
            gc.freeze()
            channels.open()
            stack.callback(channels.close)
            reporters = (runner.channel for runner in channels)
            self._hub = Hub(reporters, limits, self._status, loop.call_soon, self._sent_away)
            self._hub.before_writing = channels.check_delays
            await stack.enter_async_context(serving(self._hub, sock))
            stack.callback(self._stop)
            if not channels.has_saved_state:
                channels.start()
            self._notifier.send("READY=1", self._status_line())
            log.info("ready", socket=str(self._loaded.socket), channels=len(channels.runners), version=__version__)
            self._spawn(self._vitals.watch_loop())
            self._spawn(self._housekeeping())
            self._spawn(self._feed_watchdog())
            self._spawn(self._restore_and_take_reloads())
            await self._outcome

    async def _serve_metrics(self, stack: contextlib.AsyncExitStack) -> None:
        if metrics := self._loaded.config.metrics:
            from ittod.service.metrics import pages  # Prometheus's library is loaded only if it is needed.

            try:
                await stack.enter_async_context(serving_pages(metrics.address, pages(self._status)))
            except OSError as error:
                raise ListenError(f"cannot serve metrics on {metrics.address}: {describe(error)}") from None

    async def _restore_and_take_reloads(self) -> None:
        if self._channels.has_saved_state:
            await self._channels.restore()
            self._channels.start()
        await self._reloader.run(self._hub)

    def _finish(self) -> None:
        if not self._outcome.done():
            self._outcome.set_result(None)

    def _stop(self) -> None:
        self._notifier.send("STOPPING=1")
        for task in self._tasks:
            task.cancel()
        for runner in self._channels:
            runner.stop()
            runner.channel.report(State.WAITING, "the daemon is stopping")

    def _spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        def done(task: asyncio.Task[None]) -> None:
            self._tasks.remove(task)
            if not task.cancelled() and (error := task.exception()):
                self._give_up(error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(done)
        return task

    def _on_loop_error(self, _: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        if error is None or isinstance(error, OSError):
            log.warning("event_loop", reason=context["message"], error=str(error))
        else:
            self._give_up(error)

    def _give_up(self, error: BaseException) -> None:
        """After a fault of our own the books cannot be trusted, so the daemon stops and systemd starts it again."""
        if not self._outcome.done():
            for runner in self._channels:
                runner.channel.report(State.DEGRADED, "the daemon has failed")
                runner.stop()
            self._outcome.set_exception(error)

    async def _housekeeping(self) -> None:
        notified = self._status_line()
        for turn in itertools.count(1):
            await asyncio.sleep(_HOUSEKEEPING_SECONDS)
            self._channels.maintain()
            status_line = self._status_line()
            if status_line != notified:
                self._notifier.send(status_line)
                notified = status_line
            if turn % _HOUSEKEEPINGS_PER_SECOND == 0:
                self._throttle.release()
                self._channels.look_around()

    async def _feed_watchdog(self) -> None:
        while self._notifier.watchdog_seconds:
            self._notifier.send("WATCHDOG=1")
            await asyncio.sleep(self._notifier.watchdog_seconds / 3)

    def _sent_away(self, code: str, reason: str) -> None:
        log.warning("client_disconnected", code=code, reason=reason)

    def _status_line(self) -> str:
        line = "STATUS=" + ", ".join(f"{each.channel.name} {each.channel.state}" for each in self._channels)
        if problem := self._reloader.problem:
            line += f"; {problem.splitlines()[0]}"
        return line

    def _status(self) -> dict[str, Any]:
        daemon: dict[str, Any] = {"version": __version__, "reload": self._reloader.status()}
        daemon |= self._vitals.summary()
        daemon |= self._hub.summary()
        return {"channels": self._channels.status(), "daemon": daemon}
