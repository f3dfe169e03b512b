"""The bridge's life: connect, relay until the broker fails, and connect again."""

import asyncio
import contextlib
import signal
from itertools import cycle
from time import monotonic

import nats.errors
import structlog

from ittod.bridge.answers import Answers
from ittod.bridge.broker import FAILURES, PATIENCE, Broker, BrokerError
from ittod.bridge.relay import Relay
from ittod.bridge.settings import Server, Settings
from ittod.bridge.subjects import Subjects

_FIRST_WAIT, _LONGEST_WAIT = 0.1, 2.0  # seconds between attempts, doubling
_GOODBYE = 1.0

log = structlog.get_logger()


class Bridge:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._subjects = Subjects(settings.prefix)
        self._relay = Relay(settings, self._subjects)
        self._stopping = asyncio.Event()
        self._problems: dict[str, str] = {}  # by server, so that each is logged once

    async def run(self) -> None:
        """Returns after SIGTERM or SIGINT."""
        for number in signal.SIGTERM, signal.SIGINT:
            asyncio.get_running_loop().add_signal_handler(number, self._stopping.set)
        wait, servers = _FIRST_WAIT, cycle(self._settings.servers)
        while not self._stopping.is_set():
            began = monotonic()
            await self._use(next(servers))
            wait = _FIRST_WAIT if monotonic() - began > _LONGEST_WAIT else min(2 * wait, _LONGEST_WAIT)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), wait)
        log.info("stopped")

    async def _use(self, server: Server) -> None:
        broker = Broker(self._subjects, self._settings.jetstream)
        answers = Answers(broker, self._settings)
        work = asyncio.create_task(self._work(server, broker, answers))
        ends = [asyncio.create_task(event.wait()) for event in (self._stopping, broker.closed)]
        try:
            await asyncio.wait([work, *ends], return_when=asyncio.FIRST_COMPLETED)
            answers.stop()
            while not work.done():  # nats-py can swallow a cancellation.
                work.cancel()
                await asyncio.wait([work], timeout=0.05)
            if not work.cancelled():
                work.result()
            if not self._stopping.is_set():
                raise BrokerError("the connection was lost")
            if broker.client.is_connected:
                async with asyncio.timeout(_GOODBYE):
                    await self._relay.say_goodbye(broker)
        except FAILURES as error:
            self._report(server, broker.problem if isinstance(error, nats.errors.NoServersError) else error)
        finally:
            for task in ends:
                task.cancel()
            await broker.close()

    async def _work(self, server: Server, broker: Broker, answers: Answers) -> None:
        async with asyncio.timeout(PATIENCE):
            await broker.open(server, self._settings.options)
            await answers.listen(self._subjects.books)
        self._problems.clear()
        log.info("broker_connected", server=server.url)
        await self._relay.run(broker)

    def _report(self, server: Server, error: Exception | None) -> None:
        reason = str(error) or "it does not answer"
        if self._problems.get(server.url) != reason:
            self._problems[server.url] = reason
            log.warning("waiting_for_broker", server=server.url, reason=reason)
