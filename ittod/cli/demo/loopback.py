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

from ittod.feeds.table import Feed
from ittod.sim import Faults, Simulator, market_day
from ittod.sim.config import toml_table

CHANNEL = "demo"
FAULTS = Faults(loss=0.03, duplication=0.01, reordering=0.01, shared_loss=0.002)

_STOCKS = 24
_OPTIONS = 400
_START = 6000  # messages published before the daemon starts
_LONGEST_DIRECTORY = 70  # bytes, to leave room in a socket's path
_STOP_SECONDS = 2.0


@dataclass
class Loopback:
    simulator: Simulator
    daemon: subprocess.Popen[bytes]
    socket: Path
    log: Path


@contextlib.asynccontextmanager
async def running_on_loopback(feed: Feed) -> AsyncIterator[Loopback]:
    """The lines start switched off, so that a subscriber can be there to see the join."""
    parent = tempfile.gettempdir()
    if len(os.fsencode(parent)) > _LONGEST_DIRECTORY:
        parent = "/tmp"
    with tempfile.TemporaryDirectory(prefix="ittod-demo-", dir=parent) as name:
        config, socket, log = (Path(name, f"demo.{suffix}") for suffix in ("toml", "sock", "log"))
        day = market_day(feed, instruments=_STOCKS if feed.name.startswith("itch") else _OPTIONS)
        password = Path(name, "password")
        async with Simulator(day, start=_START, faults=FAULTS, heartbeat=0.2, password_file=password) as simulator:
            for line in simulator.lines:
                simulator.switch(line, False)
            publish = toml_table("[publish]", {"socket": str(socket)})
            config.write_text(f"{publish}\n{simulator.channel_config(CHANNEL)}", encoding="utf-8")
            environment = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
            with log.open("wb") as output:
                command = [sys.executable, "-m", "ittod", "run", "-c", str(config)]
                daemon = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment, cwd=name
                )
            try:
                yield Loopback(simulator, daemon, socket, log)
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
