"""Real multicast. Each test runs this file again inside a network namespace of its own."""

import asyncio
import contextlib
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ittod.feeds import FEEDS
from ittod.sim import Faults, Simulator, market_day
from tests.harness import ROOT, Daemon, until

ITTO = FEEDS["itto-4.0"]


def ip(*commands, prefix=()):
    subprocess.run([*prefix, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def exchange(place, seed, groups, interface, **options):
    lines = [(group, 18000) for group in groups]
    day = market_day(ITTO, seed=seed, instruments=16)
    return Simulator(day, lines=lines, interface=interface, heartbeat=0.1, password_file=place / "password", **options)


async def two_groups_on_one_port(place):
    ip("link set lo up multicast on")
    async with (
        exchange(place, 1, ["233.252.0.1"], "127.0.0.1", start=300) as one,
        exchange(place, 2, ["233.252.0.2"], "127.0.0.1", start=500) as other,
    ):
        by_name = other.channel_config("other").replace('interface = "127.0.0.1"', 'interface = "lo"')
        async with Daemon(place, one.channel_config("one") + by_name) as daemon:
            await asyncio.gather(one.run(5000, 1000), other.run(5000, 1000))
            for index, sim in enumerate((one, other)):
                (line,) = (await daemon.agrees_with(sim, index=index))["lines"]
                assert line["first_arrivals"] > 500 and line["strays"] == 0


async def across_veth_pairs(place):
    """The daemon has a namespace of its own, a link for each line, and a source filter on each group."""
    with contextlib.ExitStack() as stack:
        holder = stack.enter_context(subprocess.Popen(["unshare", "-n", "cat"], stdin=subprocess.PIPE))
        await until(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        inside = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        for n in (1, 2):
            pair = f"link add out{n} type veth peer name feed{n} netns {holder.pid}"
            ip(pair, f"addr add 10.9.{n}.1/24 dev out{n}", f"link set out{n} up", f"route add 233.252.0.{n} dev out{n}")
            ip(f"addr add 10.9.{n}.2/24 dev feed{n}", f"link set feed{n} up", prefix=inside)
        ip("link set lo up")
        lossy = Faults(loss=0.2)
        async with (
            exchange(place, 1, ["233.252.0.1"], "10.9.1.1", services=["mold"]) as a,
            exchange(place, 1, ["233.252.0.2"], "10.9.2.1", services=["mold"]) as b,
        ):
            lines = ", ".join(
                f'{{ address = "233.252.0.{n}:18000", interface = "feed{n}", source = "10.9.{n}.1" }}' for n in (1, 2)
            )
            config = f'[[channel]]\nname = "x"\nfeed = "itto-4.0"\n[channel.mold]\nlines = [{lines}]\n'
            async with Daemon(place, config, prefix=inside) as daemon:

                async def both_heard():
                    return not any(line["silent"] for line in (await daemon.channel())["lines"])

                await until(both_heard)
                for step in range(20):  # The lines take turns at losing packets.
                    for sim in (a, b):
                        sim.set_faults(lossy if (sim is a) == step % 2 else Faults())
                        sim.publish(100)
                    await daemon.reaches("live", seq=a.seq)
                ip("link set out1 down")
                b.set_faults(Faults())
                b.publish(300)
                lines = (await daemon.agrees_with(b))["lines"]
                assert all(line["first_arrivals"] and line["lost"] for line in lines)


@pytest.mark.parametrize("scenario", [two_groups_on_one_port, across_veth_pairs], ids=lambda each: each.__name__)
def test_multicast(place, scenario):
    if (
        not all(map(shutil.which, ("unshare", "nsenter", "ip")))
        or subprocess.run(["unshare", "-rn", "true"]).returncode
    ):
        pytest.skip("it needs iproute2, and leave to make a network namespace")
    command = ["unshare", "-rn", sys.executable, "-m", "tests.live.test_multicast", scenario.__name__, place]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=100)
    assert (result.returncode, result.stdout.splitlines()[-1:]) == (0, ["passed"]), result.stdout + result.stderr


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "this is not a new namespace"
    asyncio.run(globals()[sys.argv[1]](Path(sys.argv[2])))
    print("passed")
