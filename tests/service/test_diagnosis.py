"""Real multicast, and what the daemon says when a line is not as it should be."""

import signal
import socket

import pytest

from tests.harness import Daemon, ittod, until
from tests.service import network
from tests.service.rig import QUIET, free_port, in_own_network, logs


@pytest.mark.parametrize(
    "scenario",
    [
        network.groups_on_one_port_stay_apart,
        network.a_silent_group_gets_a_hint,
        network.a_line_that_cannot_open_is_explained,
        network.a_line_follows_an_interface_that_comes_and_is_made_anew,
        network.a_small_buffer_names_the_sysctl,
    ],
)
def test_in_a_network_of_its_own(place, scenario):
    in_own_network(scenario, place)


def test_a_port_in_use_is_named(place):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        result = ittod("run", "-c", Daemon(place, QUIET.format(port=port)).config)
    assert result.returncode == 1
    assert f"channel x: cannot listen on 127.0.0.1:{port}: another program has that port" in result.stderr.decode()


async def test_what_the_kernel_drops_is_counted(place):
    port = free_port(socket.SOCK_DGRAM)
    async with Daemon(place, QUIET.format(port=port) + "receive_buffer = 4096\n") as daemon:
        daemon.process.send_signal(signal.SIGSTOP)
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for _ in range(500):
                sender.sendto(b"not a packet", ("127.0.0.1", port))
        daemon.process.send_signal(signal.SIGCONT)

        async def all_accounted_for():
            line = (await daemon.channel())["lines"][0]
            return line["kernel_drops"] + line["malformed"] == 500 and line

        dropped = (await until(all_accounted_for))["kernel_drops"]
        assert (await logs(daemon, "kernel_drops"))["total"] == dropped > 0
