"""The channels that the daemon runs, each with its sockets and its recording. A reload adds and removes them."""

import asyncio
import gc
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

import structlog

from ittod.ledger.reporter import State
from ittod.publish.hub import Hub
from ittod.service.archive import Archive
from ittod.service.config import ChannelConfig
from ittod.service.config.loading import Loaded, Logins
from ittod.service.market import PHASE_AFTER_EVENT
from ittod.service.memory import Releaser
from ittod.service.runner import Runner

log = structlog.get_logger()

_CLOSING_SECONDS = 0.5  # for all journals together; the next run recovers what is unwritten by then
_REMOVAL_SECONDS = 5.0  # that a reload waits for the journals of removed channels, which are then finished unwatched
_DELAY_CHECK_SECONDS = 0.002  # A pause that is shorter than this cannot have made a channel late.


class Channels:
    def __init__(self, started: Loaded, spawn: Callable[[Coroutine[None, None, None]], asyncio.Task[None]]) -> None:
        """`started` is the configuration that the daemon began with, whose `[record]` stays in force."""
        self.runners: dict[str, Runner] = {}
        self._started = started
        self._spawn = spawn
        self._archives: dict[str, Archive] = {}
        self._checkpointing: dict[str, asyncio.Task[None]] = {}
        self._checkpoint_turn = asyncio.Lock()
        self._releaser = Releaser()
        self._delays_checked_at = 0.0

    def __iter__(self) -> Iterator[Runner]:
        return iter(self.runners.values())

    def open(self) -> None:
        """Makes the first channels, which have yet to be started."""
        self.runners, self._archives = self._made(self._started.config.channel, self._started.logins, set())
        for name in self._archives:
            self.runners[name].channel.report(State.WAITING, "reading the state saved on disk")

    def _made(
        self, configs: list[ChannelConfig], logins: Logins, freed_lines: set[str]
    ) -> tuple[dict[str, Runner], dict[str, Archive]]:
        """Makes them all, or raises LineError or ArchiveError. `freed_lines` are in use, but will not be for long."""
        runners = {config.name: Runner(config, logins) for config in configs}
        for runner in runners.values():
            runner.channel.venue = runner.config.venue or runner.config.name
            runner.channel.ledger.retire = self._releaser.retired.append
            if freed_lines.isdisjoint(runner.config.addresses["line"]):
                runner.try_lines()
        archives: dict[str, Archive] = {}
        record = self._started.config.record
        directory = self._started.record_directory
        try:
            for name, runner in runners.items():
                if record and directory:
                    archives[name] = Archive(runner.channel, runner.config.addresses, directory, record)
        except BaseException:
            for archive in archives.values():
                archive.close()
            _wait_closed(list(archives.values()), _CLOSING_SECONDS)
            raise
        return runners, archives

    @property
    def has_saved_state(self) -> bool:
        return any(archive.has_journals for archive in self._archives.values())

    async def restore(self) -> None:
        """No channel starts until all are read, since a live one would lose packets while it waited for the GIL."""
        for archive in self._archives.values():
            await asyncio.to_thread(archive.restore)

    def start(self) -> None:
        """Starts those that are not running."""
        for name, runner in self.runners.items():
            if not runner.is_running:
                runner.start()
                if archive := self._archives.get(name):
                    self._checkpointing[name] = self._spawn(archive.keep_checkpoints(self._checkpoint_turn))

    async def change_to(self, fresh: Loaded, hub: Hub) -> None:
        """Adds and removes channels by their names. If a new one cannot be made, this raises and nothing changes.

        A new channel starts from the exchange, since reading its journal would hold up those that are live.
        """
        added = [config for config in fresh.config.channel if config.name not in self.runners]
        kept = {config.name for config in fresh.config.channel}
        removed = [name for name in self.runners if name not in kept]
        freed_lines = {line for name in removed for line in self.runners[name].config.addresses["line"]}
        runners, archives = await asyncio.to_thread(self._made, added, fresh.logins, freed_lines)
        closing = [self._archives[name] for name in removed if name in self._archives]
        old_books = [self.runners[name].channel.ledger.books for name in removed]
        for name in removed:
            self._remove(name, hub)
        self.runners |= runners
        self._archives |= archives
        for name, runner in runners.items():
            hub.add(runner.channel)
            log.info("channel_added", channel=name)
        self.start()
        if removed:
            await asyncio.to_thread(_wait_closed, closing, _REMOVAL_SECONDS)
            closing.clear()
            gc.collect()  # A channel's parts refer to each other, and the last reference to its books must be ours.
            self._releaser.retired += old_books

    def _remove(self, name: str, hub: Hub) -> None:
        runner = self.runners.pop(name)
        runner.stop()
        hub.remove(runner.channel)
        if archive := self._archives.pop(name, None):
            self._checkpointing.pop(name).cancel()
            archive.close()
        log.info("channel_removed", channel=name)

    def close(self) -> None:
        for archive in self._archives.values():
            archive.close()
        _wait_closed(list(self._archives.values()), _CLOSING_SECONDS)

    def maintain(self) -> None:
        """Call it a few times a second."""
        self._releaser.release(sum(runner.channel.held_bytes for runner in self))
        for archive in self._archives.values():
            archive.maintain()

    def look_around(self) -> None:
        """Call it once a second."""
        for runner in self:
            runner.look_around()

    def check_delays(self) -> None:
        """Makes stale any channel that has been held up. Each published packet calls it, so most calls do nothing."""
        now = time.monotonic()
        if now - self._delays_checked_at < _DELAY_CHECK_SECONDS:
            return
        self._delays_checked_at = now
        for runner in self.runners.values():
            if runner.is_running:
                runner.channel.check_delay(now)

    def status(self) -> list[dict[str, Any]]:
        return [self._status_of(runner) for runner in self]

    def _status_of(self, runner: Runner) -> dict[str, Any]:
        status = runner.status()
        status["market_phase"] = PHASE_AFTER_EVENT.get(runner.channel.ledger.books.market_event)
        if archive := self._archives.get(runner.config.name):
            status["recording"] = archive.status()
        return status


def _wait_closed(archives: list[Archive], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for archive in archives:
        archive.wait_closed(deadline)
