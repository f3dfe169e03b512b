"""The simulator and the real daemon, in a directory that goes away with them."""

import asyncio
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ittod.feeds.table import Feed
from ittod.sim import Faults, Plant, Simulator, market_day, plant_day
from ittod.sim.config import toml_table

_CHANNEL = "demo"
FAULTS = Faults(loss=0.03, duplication=0.01, reordering=0.01, shared_loss=0.002)

_STOCKS = 24
_OPTIONS = 400
_START = 6000  # messages published before the daemon starts
_LONGEST_DIRECTORY = 70  # bytes, to leave room in a socket's path
_STOP_SECONDS = 2.0


@dataclass
class Loopback:
    exchange: Plant | Simulator
    simulators: dict[str, Simulator]  # by channel
    daemon: subprocess.Popen[bytes]
    socket: Path
    log: Path

    @property
    def seq(self) -> int:
        """How many messages all the channels have published."""
        return sum(simulator.seq for simulator in self.simulators.values())

    def switch_lines(self, on: bool) -> None:
        for simulator in self.simulators.values():
            for line in simulator.lines:
                simulator.switch(line, on)


def _exchange(feed: Feed | None, **options: Any) -> Plant | Simulator:
    if feed is None:
        return Plant(plant_day(instruments=_OPTIONS), **options)
    return Simulator(market_day(feed, instruments=_STOCKS if feed.name.startswith("itch") else _OPTIONS), **options)


@contextlib.asynccontextmanager
async def running_on_loopback(feed: Feed | None) -> AsyncIterator[Loopback]:
    """Without a feed it runs the plant. The lines start switched off, so that a subscriber can see the join."""
    parent = tempfile.gettempdir()
    if len(os.fsencode(parent)) > _LONGEST_DIRECTORY:
        parent = "/tmp"
    with tempfile.TemporaryDirectory(prefix="ittod-demo-", dir=parent) as name:
        config, socket, log = (Path(name, f"demo.{suffix}") for suffix in ("toml", "sock", "log"))
        exchange = _exchange(feed, start=_START, faults=FAULTS, heartbeat=0.2, password_file=Path(name, "password"))
        simulators = exchange.simulators if isinstance(exchange, Plant) else {_CHANNEL: exchange}
        async with exchange:
            publish = toml_table("[publish]", {"socket": str(socket)})
            config.write_text("\n".join([publish, *map(exchange.channel_config, simulators)]), encoding="utf-8")
            environment = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
            with log.open("wb") as output:
                command = [sys.executable, "-m", "ittod", "run", "-c", str(config)]
                daemon = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment, cwd=name
                )
            try:
                loopback = Loopback(exchange, simulators, daemon, socket, log)
                loopback.switch_lines(False)
                yield loopback
            finally:
                await _stop(daemon)


async def _stop(daemon: subprocess.Popen[bytes]) -> None:
    daemon.terminate()
    try:
        with contextlib.suppress(subprocess.TimeoutExpired):
            await asyncio.to_thread(daemon.wait, _STOP_SECONDS)
    finally:
        daemon.kill()
        daemon.wait()
