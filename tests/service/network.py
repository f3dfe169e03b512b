"""Scenarios that need interfaces of their own. `rig.in_own_network` runs each in a new network namespace."""

import asyncio
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

from tests.channel.stage import packet
from tests.harness import Daemon, until
from tests.plain_book import directory
from tests.service.rig import exchange, logs

FEED0 = "192.0.2.1"
FEED1 = "198.51.100.1"


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def make_interface(name, address):
    commands = [f"link add {name} type veth peer name far-{name}", f"address add {address}/24 dev {name}"]
    return [*commands, f"link set {name} up", f"link set far-{name} up"]


def wire_up():
    assert not subprocess.check_output(["ip", "-oneline", "address"]), "this is not a new network namespace"
    ip("link set lo up", *make_interface("feed0", FEED0), *make_interface("feed1", FEED1))


def channel(name, line):
    mold = f"[channel.mold]\nlines = [{{ {line} }}]\n"
    return f'[[channel]]\nname = "{name}"\nfeed = "itto-4.0"\nlimits = {{ line_timeout = 0.5 }}\n{mold}'


async def groups_on_one_port_stay_apart(place):
    options = {"start": 0, "services": ("mold", "requests")}
    async with (
        exchange(place, seed=1, lines=[("233.252.0.1", 18000)], interface=FEED0, **options) as one,
        exchange(place, seed=2, lines=[("233.252.0.2", 18000)], interface=FEED0, **options) as other,
    ):
        by_name = other.channel_config("other").replace(f'"{FEED0}"', f'"feed0", source = "{FEED0}"')
        deaf = [
            channel("wrong-interface", 'address = "233.252.0.3:18000", interface = "feed1"'),
            channel("wrong-source", 'address = "233.252.0.1:18000", interface = "feed0", source = "192.0.2.99"'),
        ]
        right = channel("right-interface", 'address = "233.252.0.3:18000", interface = "feed0"')
        async with (
            exchange(place, seed=3, lines=[("233.252.0.3", 18000)], interface=FEED0, **options) as third,
            Daemon(place, "\n".join([one.channel_config("one"), by_name, *deaf, right])) as daemon,
        ):
            for sim in one, other, third:
                await sim.run(10_000, 500)
            for index, sim in enumerate((one, other)):
                line = (await daemon.agrees_with(sim, index=index))["lines"][0]
                assert line["first_arrivals"] > 0
                assert line["strays"] == 0
            await daemon.reaches("live", 4, seq=third.seq)
            assert [(await daemon.channel(index))["lines"][0]["packets"] for index in (2, 3)] == [0, 0]


async def a_silent_group_gets_a_hint(place):
    async with Daemon(place, channel("x", 'address = "233.252.0.1:18000", interface = "feed0"')) as daemon:
        hint = (await logs(daemon, "line_silent"))["hint"]
        assert all(cause in hint for cause in ("interface", "route", "rp_filter", "firewall"))
        async with exchange(place, start=0, lines=[("233.252.0.1", 18000)], interface=FEED0, services=["mold"]):
            await logs(daemon, "line_heard")


async def a_line_that_cannot_open_is_explained(place):
    problems = {
        'address = "233.252.0.1:18000", interface = "feed9"': "no interface 'feed9'; this host has ",
        'address = "233.252.0.2:18000", interface = "192.0.2.9"': "no interface '192.0.2.9'",
        'address = "233.252.0.3:18000"': "no route covers the group; set `interface`",
        'address = "192.0.2.9:18000"': "neither a multicast group nor an address of this host",
    }
    config = "".join(channel(f"x{index}", line) for index, line in enumerate(problems))
    async with Daemon(place, config) as daemon:
        await logs(daemon, "line_unavailable", len(problems))
        logged = {entry["channel"]: entry["reason"] for entry in daemon.logged("line_unavailable")}
        for index, words in enumerate(problems.values()):
            assert words in logged[f"x{index}"]
            (source,) = (await daemon.reaches("waiting", index))["sources"]
            assert (source["verdict"], words in source["reason"]) == ("unreachable", True)


async def a_line_follows_an_interface_that_comes_and_is_made_anew(place):
    ip("link delete feed1")
    async with Daemon(place, channel("x", 'address = "233.252.0.1:18000", interface = "feed1"')) as daemon:
        await logs(daemon, "line_unavailable")
        for seq in 1, 2:
            ip(*make_interface("feed1", FEED1))
            await until(partial(is_heard, daemon, seq), f"message {seq}")
            ip("link delete feed1")


async def is_heard(daemon, seq):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(FEED1))
        sock.sendto(packet("000000001B", seq, [directory(seq)]), ("233.252.0.1", 18000))
    await asyncio.sleep(0.1)
    return (await daemon.channel())["seq"] == seq


async def a_small_buffer_names_the_sysctl(place):
    """Root in a user namespace may no more force a buffer's size than the unit's user may."""
    config = channel("x", 'address = "127.0.0.1:18000"') + f"receive_buffer = {1 << 29}\n"
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 29)
        most = probe.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2
    async with Daemon(place, config) as daemon:
        await logs(daemon, "ready")
        warnings = [(each["granted"], each["fix"].split()[-1]) for each in daemon.logged("small_receive_buffer")]
        assert warnings == ([(most, f"net.core.rmem_max={1 << 29}")] if most < 1 << 29 else [])


if __name__ == "__main__":
    wire_up()
    asyncio.run(globals()[sys.argv[1]](Path(sys.argv[2])))
