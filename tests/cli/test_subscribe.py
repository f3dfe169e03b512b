"""`ittod subscribe`, as a process."""

import asyncio
import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
from subprocess import PIPE

import pytest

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


async def test_a_symbol_that_matches_nothing_gets_the_nearest_names(place):
    async with venue(place) as (sim, _):
        option = next(symbol for symbol in sim.reference.books() if symbol.startswith("AAPL"))
        wrong = option[:-1] + "7"
        result = await asyncio.to_thread(ittod, "subscribe", "--socket", place, "--snapshot", "aapl", option, wrong)
        (warning,) = result.stderr.decode().splitlines()
        assert result.returncode == 0 and f"matches {wrong}; the nearest names are {option}" in warning
        async with subscribed(place, "--stream", "trades", "APPL", "--until-end") as (process, _):
            warning = await asyncio.wait_for(process.stderr.readline(), PATIENCE)
            assert b"matches APPL; the nearest names are AAPL" in warning
            sim.end_session()
            assert await ending(process) == (0, b"")


def test_a_socket_that_denies_access_is_not_called_absent(place):
    # Root may open anything, unless it gives up the capability to.
    as_a_user = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    if as_a_user and not shutil.which("setpriv"):
        pytest.skip("setpriv is not installed")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(place / "x.sock"))
        listener.listen()
        (place / "x.sock").chmod(0o060)
        result = subprocess.run([*as_a_user, *ITTOD, "subscribe", "--socket", place], capture_output=True, text=True)
    assert result.returncode == 1 and "permission denied, since it is for the group" in result.stderr
    assert "Start one" not in result.stderr and "no daemon" not in result.stderr


def test_mistakes(place):
    result = ittod("subscribe", "--socket", place / "none.sock")
    assert (result.returncode, result.stdout) == (1, b"") and b"no daemon at" in result.stderr
    result = ittod("subscribe", "--socket", place, "--stream", "book,quotes")
    assert result.returncode == 2 and b"'quotes'" in result.stderr
