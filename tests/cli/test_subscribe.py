"""`ittod subscribe`, as a process."""

import asyncio
import contextlib
import json
import os
import signal
from subprocess import PIPE

from tests.client.venue import day, tape, tape_after, venue
from tests.harness import ITTOD, PATIENCE, essentials, ittod, records


@contextlib.asynccontextmanager
async def subscribed(place, *options):
    """Gives the process and its output, once the snapshot has been read."""
    read, write = os.pipe()
    process = await asyncio.create_subprocess_exec(
        *ITTOD, "subscribe", "--socket", place, *options, stdout=write, stderr=PIPE
    )
    os.close(write)
    try:
        with open(read, "rb") as output:
            await asyncio.to_thread(next, (line for line in output if b"snapshot_end" in line))
            yield process, output
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def ending(process):
    _, errors = await asyncio.wait_for(process.communicate(), PATIENCE)
    return process.returncode, errors


async def test_a_subscription_is_printed_and_every_way_out_is_quiet(place):
    async with venue(place, today=day(instruments=100)) as (sim, daemon):
        every = sim.reference.books(1)
        other = next(symbol for symbol in every if not symbol.startswith("AAPL"))
        names, environment = ("aapl", other.replace(" ", "")), os.environ | {"ITTOD_SOCKET": str(daemon.socket)}
        result = await asyncio.to_thread(ittod, "subscribe", *names, "--depth", 1, "--snapshot", env=environment)
        first, *books, last = records(result.stdout)
        assert (result.returncode, first["type"], last["type"]) == (0, "channel", "snapshot_end")
        assert essentials(books) == {key: book for key, book in every.items() if key == other or key.startswith("AAPL")}

        result = await asyncio.to_thread(ittod, "subscribe", "--channel", "y", env=environment)
        assert (result.returncode, result.stdout) == (2, b"") and b"the channels are x" in result.stderr

        async with subscribed(place) as (process, output):
            output.close()
            assert await ending(process) == (0, b"")
        async with subscribed(place) as (process, output):
            process.send_signal(signal.SIGINT)
            assert await ending(process) == (0, b"")

        async with subscribed(place, "--stream", "trades", "--no-reconnect") as (process, output):
            sim.publish(500)
            await daemon.agrees_with(sim)
            await daemon.stop()
            *got, last = map(json.loads, await asyncio.to_thread(list, output))
            assert (await ending(process))[0] == 0 and last["stale"]
            assert tape(each for each in got if each["type"] in ("trade", "break")) == tape_after(sim, 1000)


def test_mistakes(place):
    result = ittod("subscribe", "--socket", place / "none.sock")
    assert (result.returncode, result.stdout) == (1, b"") and b"no daemon at" in result.stderr
    result = ittod("subscribe", "--socket", place, "--stream", "book,quotes")
    assert result.returncode == 2 and b"'quotes'" in result.stderr
