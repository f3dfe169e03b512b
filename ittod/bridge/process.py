"""The bridge's life: connect, relay until the broker fails, and connect again."""

import asyncio
import contextlib
import signal
from collections.abc import Callable
from itertools import count
from time import monotonic

import nats.errors
import structlog

from ittod.bridge.answers import Answers
from ittod.bridge.broker import CONFIRM_SECONDS, FAILURES, Broker, BrokerError
from ittod.bridge.relay import Relay
from ittod.bridge.settings import NatsServer, Settings, SettingsError
from ittod.bridge.storage import Storage
from ittod.bridge.subjects import Subjects

_FIRST_WAIT = 0.1  # seconds between attempts, doubling
_LONGEST_WAIT = 2.0
_STOP_SECONDS = 1.0

log = structlog.get_logger()


class Bridge:
    def __init__(self, settings: Settings, reread: Callable[[], Settings]) -> None:
        """`reread` gives the settings again, with the present contents of the credential and TLS files."""
        self._settings = settings
        self._reread = reread
        self._subjects = Subjects(settings.prefix)
        self.storage = Storage(settings.jetstream, self._subjects) if settings.jetstream else None
        self.relay = Relay(settings, self._subjects, self.storage)
        self.connected = False
        self.connections = 0
        self._stopping = asyncio.Event()
        self._problems: dict[str, str] = {}  # by server, so that each is logged once

    async def run(self, on_ready: Callable[[], None]) -> None:
        """Returns after SIGTERM or SIGINT."""
        loop = asyncio.get_running_loop()
        for number in signal.SIGTERM, signal.SIGINT:
            loop.add_signal_handler(number, self._stopping.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        on_ready()
        wait = _FIRST_WAIT
        for attempt in count():
            began = monotonic()
            await self._use(self._settings.servers[attempt % len(self._settings.servers)])
            wait = _FIRST_WAIT if monotonic() - began > _LONGEST_WAIT else min(2 * wait, _LONGEST_WAIT)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), wait)
            if self._stopping.is_set():
                break
        log.info("stopped")

    def _reload(self) -> None:
        """The connection in use is kept, since a new one would make consumers load every book again."""
        try:
            self._settings = self._reread()
        except SettingsError as error:
            log.error("reload_refused", reason=str(error))
        else:
            log.info("reloaded")

    async def _use(self, server: NatsServer) -> None:
        broker = Broker(server, self._settings.options)
        answers = Answers(broker, self._settings)
        jobs: list[asyncio.Task[None]] = []
        ends = [asyncio.create_task(event.wait()) for event in (self._stopping, broker.closed)]
        try:
            jobs.append(asyncio.create_task(self._open(broker, answers)))
            await asyncio.wait([*jobs, *ends], return_when=asyncio.FIRST_COMPLETED)
            if self.connected:
                jobs = [asyncio.create_task(self.relay.run(broker))]
                if self.storage:
                    jobs.append(asyncio.create_task(self.storage.run()))
                await asyncio.wait([*jobs, *ends], return_when=asyncio.FIRST_COMPLETED)
            answers.stop()
            await _cancel_all(jobs)
            if not self._stopping.is_set():
                raise BrokerError("the connection was lost")
            if broker.client.is_connected:
                async with asyncio.timeout(_STOP_SECONDS):
                    await self.relay.announce_stop(broker)
        except FAILURES as error:
            self._report(server, broker.problem if isinstance(error, nats.errors.NoServersError) else error)
        finally:
            self.connected = False
            self.relay.channels.mark_all_stale("the bridge has lost the broker")
            for task in ends:
                task.cancel()
            await broker.close()

    async def _open(self, broker: Broker, answers: Answers) -> None:
        async with asyncio.timeout(CONFIRM_SECONDS):
            await broker.open()
            await answers.listen(self._subjects.books)
            if self.storage:
                await self.storage.attach(broker)
        self._problems.clear()
        self.connected = True
        self.connections += 1
        log.info("broker_connected", server=broker.server.url)

    def _report(self, server: NatsServer, error: Exception | None) -> None:
        reason = str(error) or "it does not answer"
        if self._problems.get(server.url) != reason:
            self._problems[server.url] = reason
            log.warning("waiting_for_broker", server=server.url, reason=reason)


async def _cancel_all(jobs: list[asyncio.Task[None]]) -> None:
    """Cancels the jobs, and raises the error of one that has failed."""
    while running := [job for job in jobs if not job.done()]:  # nats-py can swallow a cancellation.
        for job in running:
            job.cancel()
        await asyncio.wait(running, timeout=0.05)
    errors = [job.exception() for job in jobs if not job.cancelled()]
    if error := next(filter(None, errors), None):
        raise error
