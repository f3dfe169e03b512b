"""Runs the real daemon through many simulated days, and fails unless its memory and descriptors stay flat.

Usage: python -m benchmarks.soak [SECONDS]
"""

import asyncio
import contextlib
import json
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from random import Random
from statistics import median
from typing import Any

from ittod.feeds import channel_feed
from ittod.sim import Day, Faults, Simulator, SoupSettings, market_day

CHANNELS = {
    "depth": ("itto-4.0", ("mold", "requests", "glimpse", "soup")),
    "top": ("bx-top-2.2", ("mold", "soup")),
    "stocks": ("itch-4.0", ("soup",)),
}
FAULTS = Faults(loss=0.05, duplication=0.02, reordering=0.02, shared_loss=0.01, answer_loss=0.1, disconnect_every=1.5)
SOUP = SoupSettings(join_ended=True)  # Or a connection cut at the very end would never hear of that end.
STREAMS = ["book", "stats", "instruments", "imbalances", "trades", "orders", "events"]
MESSAGES = 4000  # on each channel, each day
RATE = 1000
VISITORS = 4
PATIENCE = 60
FEWEST_DAYS = 8
GROWTH_BYTES = 2 << 20  # allowed from the second quarter of the run to the last, for the allocator's own drift
GROWTH_FILES = 2  # the same, for a Soup connection and a checkpoint's pipe, which come and go
SETTINGS = """
[publish]
socket = "ittod.sock"
limits = { queue_bytes = 262144 }

[record]
directory = "state"
checkpoint_seconds = 20
keep_days = 0.001
"""


class SoakError(Exception):
    """The daemon did not do as it should."""


def day_of(channel: str, number: int) -> Day:
    return market_day(channel_feed(CHANNELS[channel][0]), instruments=100, messages=MESSAGES, number=number)


async def ask(socket: Path, last: str, **request: object) -> list[dict[str, Any]]:
    reader, writer = await asyncio.open_unix_connection(socket, limit=1 << 24)
    with contextlib.closing(writer):
        writer.write(json.dumps(request).encode() + b"\n")
        records = []
        async for line in reader:
            records.append(json.loads(line))
            if records[-1]["type"] == last:
                return records[1:]
    raise SoakError("the daemon closed the connection")


async def visit(socket: Path, random: Random, visits: Counter[str]) -> None:
    """Subscribers, one after another. Some never read, and none says goodbye."""
    while True:
        stalled = random.random() < 0.3
        reader, writer = await asyncio.open_unix_connection(socket)
        request = {
            "op": "subscribe", "streams": STREAMS if stalled else random.sample(STREAMS, 2),
            "depth": random.choice([0, 1, 10]), "format": random.choice(["json", "binary"]),
        }  # fmt: skip
        writer.write(json.dumps(request).encode() + b"\n")
        try:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(random.uniform(0.05, 4 if stalled else 1)):
                    while not stalled and await reader.read(1 << 16):
                        await asyncio.sleep(0.02)
                    await asyncio.Future()
        finally:
            writer.transport.abort()
        visits["stalled" if stalled else "reading"] += 1


async def settle(socket: Path, sims: dict[str, Simulator], state: str) -> dict[str, Any]:
    """The daemon's status, once every channel is where its simulator is and no client is left but this one."""
    wanted = [(state, False, sim.session.name, sim.seq) for sim in sims.values()]
    deadline = time.monotonic() + PATIENCE
    status: dict[str, Any] = {}
    while time.monotonic() < deadline:
        await asyncio.sleep(0.1)
        with contextlib.suppress(OSError):
            status = (await ask(socket, "status", op="status"))[-1]
            found = [(each["state"], each["stale"], each["session"], each["seq"]) for each in status["channels"]]
            if found == wanted and status["daemon"]["connections"] == 1:
                return status
    raise SoakError(f"the channels did not reach {wanted}: {status}")


async def run_day(socket: Path, sims: dict[str, Simulator], number: int, visits: Counter[str]) -> dict[str, Any]:
    visitors = [asyncio.create_task(visit(socket, Random(f"{number} {each}"), visits)) for each in range(VISITORS)]
    for name, sim in sims.items() if number else ():
        sim.new_day(day_of(name, number))
    depth = sims["depth"]
    if number % 3 == 2:  # A gap that only a snapshot can mend.
        await asyncio.gather(*(sim.run(RATE, 500) for sim in sims.values()))
        for service in ("requests", "soup"):
            depth.switch(service, False)
        depth.publish(50, lost_on="AB")
    await asyncio.gather(*(sim.run(RATE) for sim in sims.values()))
    for service in ("requests", "soup"):
        depth.switch(service, True)
    for visitor in visitors:
        visitor.cancel()
    await settle(socket, sims, "live")
    for sim in sims.values():
        sim.end_session()
    status = await settle(socket, sims, "ended")
    for name, sim in sims.items():
        books, truth = (await ask(socket, "snapshot_end", op="books", channels=[name], depth=0))[:-1], sim.reference
        keys = ("symbol", "state", "open", "bids", "asks")
        if {book["symbol"]: {key: book[key] for key in keys} for book in books} != truth.books():
            raise SoakError(f"the books of {name} are wrong on day {number}")
    if stopped := [each["channel"] for each in status["channels"] if not each["recording"]["ok"]]:
        raise SoakError(f"recording has stopped on {stopped}")
    return status


def measure(pid: int) -> tuple[int, int]:
    """Resident bytes and open descriptors, as the kernel has them."""
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE"), len(os.listdir(f"/proc/{pid}/fd"))


def judge(samples: list[tuple[int, int]]) -> bool:
    quarter = len(samples) // 4
    early, late = samples[quarter : 2 * quarter], samples[-quarter:]
    memory = [median(size for size, _ in part) for part in (early, late)]
    files = [median(count for _, count in part) for part in (early, late)]
    print(f"resident memory: {memory[0] / 2**20:.1f} MiB in the second quarter, {memory[1] / 2**20:.1f} in the last")
    print(f"descriptors: {files[0]:g} in the second quarter, {files[1]:g} in the last")
    return memory[1] - memory[0] <= GROWTH_BYTES and files[1] - files[0] <= GROWTH_FILES


async def soak(seconds: float, place: Path) -> bool:
    async with contextlib.AsyncExitStack() as stack:
        sims = {}
        for name, (_, services) in CHANNELS.items():
            sim = Simulator(day_of(name, 0), faults=FAULTS, services=services, soup=SOUP, password_file=place / "pw")
            sims[name] = await stack.enter_async_context(sim)
        config = place / "ittod.toml"
        config.write_text("\n".join([SETTINGS, *(sim.channel_config(name) for name, sim in sims.items())]))
        log = stack.enter_context((place / "log").open("wb"))
        daemon = await asyncio.create_subprocess_exec(sys.executable, "-m", "ittod", "run", "-c", config, stderr=log)
        samples: list[tuple[int, int]] = []
        visits: Counter[str] = Counter()
        try:
            status, deadline = await settle(place / "ittod.sock", sims, "live"), time.monotonic() + seconds
            while time.monotonic() < deadline or len(samples) < FEWEST_DAYS:
                status = await run_day(place / "ittod.sock", sims, len(samples), visits)
                samples.append(measure(daemon.pid))
                print(f"day {len(samples)}: {samples[-1][0] / 2**20:.1f} MiB, {samples[-1][1]} files", file=sys.stderr)
        finally:
            with contextlib.suppress(ProcessLookupError):
                daemon.terminate()
            await daemon.wait()
    channels = status["channels"]
    print(f"{len(samples)} days and {sum(each['messages'] for each in channels):,} messages; every book was exact")
    print(f"gaps by rung: {dict(sum((Counter(each['gaps']) for each in channels), Counter()))}")
    print(f"subscribers: {dict(visits)}; sent away as too slow: {status['daemon']['disconnects']['too_slow']}")
    print(f"checkpoints: {sum(each['recording']['checkpoints'] for each in channels)}")
    return judge(samples) and daemon.returncode == 0


def main() -> int:
    if len(sys.argv) > 2 or not all(argument.isdecimal() for argument in sys.argv[1:]):
        print(__doc__, file=sys.stderr)
        return 2
    with tempfile.TemporaryDirectory(prefix="ittod-soak-") as place:
        try:
            flat = asyncio.run(soak(int(sys.argv[1]) if sys.argv[1:] else 600, Path(place)))
        except (SoakError, OSError) as error:
            print(*Path(place, "log").read_text().splitlines()[-20:], f"error: {error}", sep="\n", file=sys.stderr)
            return 1
    print("flat" if flat else "NOT FLAT")
    return 0 if flat else 1


if __name__ == "__main__":
    sys.exit(main())
