"""Assembles the daemon, and runs it until it is told to stop."""

import asyncio
import contextlib
import gc
import resource
import signal
import socket
from collections.abc import Coroutine
from typing import Any

import structlog
import uvloop

from ittod import __version__
from ittod.channel.ports import State
from ittod.publish.hub import Hub
from ittod.publish.listener import ListenError, listening
from ittod.publish.server import serving
from ittod.service.archive import Archive, ArchiveError
from ittod.service.endpoint import serving_pages
from ittod.service.loading import ConfigError, Loaded, load
from ittod.service.logs import Throttle, logging_to_stderr, set_level
from ittod.service.market import PHASE_AFTER_EVENT
from ittod.service.memory import Releaser
from ittod.service.notify import Notifier
from ittod.service.runner import Runner
from ittod.service.vitals import Vitals
from ittod.transport.endpoints import describe
from ittod.transport.udp import LineError

log = structlog.get_logger()

_SECRETS = {"password_env", "password_file"}


def run(loaded: Loaded) -> int:
    """Returns the exit status."""
    publish = loaded.config.publish
    with logging_to_stderr(loaded.config.log.level, loaded.config.log.format) as throttle:
        files, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(OSError, ValueError):  # A sandbox may forbid it.
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(files, min(most_files, 1 << 16)), most_files))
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


class Daemon:
    def __init__(self, loaded: Loaded, throttle: Throttle) -> None:
        self._loaded = loaded
        self._throttle = throttle
        self._notifier = Notifier()
        self._vitals = Vitals()
        self._runners = [Runner(channel, loaded.logins) for channel in loaded.config.channel]
        self._archives: dict[str, Archive] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._releaser = Releaser()
        self._hung_up = asyncio.Event()
        self._reload_count = 0
        self._reload_problem: str | None = None

    async def run(self, sock: socket.socket) -> None:
        loop, config = asyncio.get_running_loop(), self._loaded.config
        self._outcome: asyncio.Future[None] = loop.create_future()
        loop.set_exception_handler(self._fail)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._finish)
        loop.add_signal_handler(signal.SIGHUP, self._hung_up.set)
        channels = [runner.channel for runner in self._runners]
        self._hub = Hub(channels, config.publish.limits, self._status, loop.call_soon, self._sent_away)
        self._hub.before_writing = self._check_delays
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(Archive.close_all, self._archives.values())
            for runner in self._runners:
                runner.try_lines()
                runner.channel.ledger.retire = self._releaser.retired.append
                if config.record and (directory := self._loaded.record_directory):
                    archive = Archive(runner.channel, runner.config.addresses, directory, config.record)
                    self._archives[runner.config.name] = archive
                    runner.channel.report(State.WAITING, "reading the state saved on disk")
            await self._serve_metrics(stack)
            await stack.enter_async_context(serving(self._hub, sock))
            stack.callback(self._stop)
            if not self._restoring:
                self._start_channels()
            self._notifier.send("READY=1", self._status_line())
            log.info("ready", socket=str(self._loaded.socket), channels=len(channels), version=__version__)
            gc.freeze()  # Otherwise each full collection walks every module, and stalls the loop.
            for work in (self._vitals.watch_loop, self._keep_house, self._feed_watchdog, self._restore, self._reloads):
                self._spawn(work())
            await self._outcome

    async def _serve_metrics(self, stack: contextlib.AsyncExitStack) -> None:
        if metrics := self._loaded.config.metrics:
            from ittod.service.metrics import pages

            try:
                await stack.enter_async_context(serving_pages(metrics.address, pages(self._status)))
            except OSError as error:
                raise ListenError(f"cannot serve metrics on {metrics.address}: {describe(error)}") from None

    @property
    def _restoring(self) -> bool:
        return any(archive.has_journals for archive in self._archives.values())

    def _start_channels(self) -> None:
        for runner in self._runners:
            runner.start()

    async def _restore(self) -> None:
        """No channel starts until all are read, since a live one would lose packets while it waited for the GIL."""
        if self._restoring:
            for archive in self._archives.values():
                await asyncio.to_thread(archive.restore)
            self._start_channels()
        turn = asyncio.Lock()
        await asyncio.gather(*(archive.keep_checkpoints(turn) for archive in self._archives.values()))

    def _finish(self) -> None:
        if not self._outcome.done():
            self._outcome.set_result(None)

    def _stop(self) -> None:
        self._notifier.send("STOPPING=1")
        for task in self._tasks:
            task.cancel()
        for runner in self._runners:
            runner.stop()
            runner.channel.report(State.WAITING, "the daemon is stopping")

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        def done(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._give_up(error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(done)

    def _fail(self, _: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        if error is None or isinstance(error, OSError):
            log.warning("event_loop", reason=context["message"], error=str(error))
        else:
            self._give_up(error)

    def _give_up(self, error: BaseException) -> None:
        """After a fault of our own the books cannot be trusted, so the daemon stops and systemd starts it again."""
        if not self._outcome.done():
            for runner in self._runners:
                runner.channel.report(State.DEGRADED, "the daemon has failed")
                runner.stop()
            self._outcome.set_exception(error)

    async def _keep_house(self) -> None:
        line, turn = self._status_line(), 0
        while True:
            await asyncio.sleep(0.1)
            self._releaser.release(sum(runner.channel.held_bytes for runner in self._runners))
            for archive in self._archives.values():
                archive.look_after()
            if line != (line := self._status_line()):
                self._notifier.send(line)
            if (turn := turn + 1) % 10 == 0:
                self._throttle.release()
                for runner in self._runners:
                    runner.look_around()

    async def _feed_watchdog(self) -> None:
        while self._notifier.watchdog_seconds:
            self._notifier.send("WATCHDOG=1")
            await asyncio.sleep(self._notifier.watchdog_seconds / 3)

    async def _reloads(self) -> None:
        """One at a time, so that the newest file wins. Signals that come meanwhile count as one."""
        while await self._hung_up.wait():
            self._hung_up.clear()
            self._reload_problem = await self._reload()
            self._reload_count += 1

    async def _reload(self) -> str | None:
        """Returns why the file is not wholly in force, if it is not."""
        try:
            fresh = await asyncio.to_thread(load, self._loaded.path)
        except ConfigError as error:
            log.error("reload_refused", reason=str(error))
            return f"the reload was refused: {error}"
        set_level(fresh.config.log.level)
        for runner in self._runners:
            for service in ("glimpse", "soup"):
                if login := fresh.logins.get((runner.config.name, service)):
                    runner.channel.change_password(service, login.password)
        unapplied = {"log": {"level"}, "channel": {"__all__": {"soup": _SECRETS, "glimpse": _SECRETS}}}
        before, after = (each.config.model_dump(exclude=unapplied, warnings=False) for each in (self._loaded, fresh))  # type: ignore[arg-type]
        if changed := [section for section in before if before[section] != after[section]]:
            log.warning("restart_needed", sections=changed, reason="only the log level and passwords are reloaded")
        log.info("reloaded")
        return f"the changes to {', '.join(changed)} need a restart" if changed else None

    def _check_delays(self) -> None:
        for runner in self._runners:
            runner.check_delay()

    def _sent_away(self, code: str, reason: str) -> None:
        log.warning("client_disconnected", code=code, reason=reason)

    def _status_line(self) -> str:
        line = "STATUS=" + ", ".join(f"{each.channel.name} {each.channel.state}" for each in self._runners)
        if self._reload_problem:
            line += f"; {self._reload_problem.splitlines()[0]}"
        return line

    def _status(self) -> dict[str, Any]:
        reload = {"count": self._reload_count, "ok": self._reload_problem is None, "problem": self._reload_problem}
        daemon = {"version": __version__, "reload": reload} | self._vitals.summary() | self._hub.summary()
        return {"channels": [self._channel_status(runner) for runner in self._runners], "daemon": daemon}

    def _channel_status(self, runner: Runner) -> dict[str, Any]:
        status = runner.status()
        status["market_phase"] = PHASE_AFTER_EVENT.get(runner.channel.ledger.books.market_event)
        if archive := self._archives.get(runner.config.name):
            status["recording"] = archive.status()
        return status
