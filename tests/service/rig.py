"""What the service's tests share."""

import contextlib
import functools
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ittod.feeds import channel_feed
from ittod.sim import Simulator, market_day
from tests.harness import PATIENCE, ROOT, essentials, ittod, records, until
from tests.service.formats import last_seq

# A channel that hears nothing, on a port that the test chooses.
QUIET = '[[channel]]\nname = "x"\nfeed = "itto-4.0"\n[channel.mold]\nlines = [{{ address = "127.0.0.1:{port}" }}]\n'


def exchange(place, feed="itto-4.0", seed=5, instruments=16, **options):
    day = market_day(channel_feed(feed), seed=seed, instruments=instruments)
    return Simulator(day, **{"start": 1000, "heartbeat": 0.1, "password_file": place / "password"} | options)


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(socket.AF_INET, kind) as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def quiet_channel():
    return QUIET.format(port=free_port(socket.SOCK_DGRAM))


def recording(**settings):
    return '[record]\ndirectory = "state"\n' + "".join(f"{key} = {value}\n" for key, value in settings.items())


def journals(place):
    return sorted((place / "state" / "x").glob("*.journal"))


async def logs(daemon, event, count=1):
    """Waits until the log has that many of the event, and returns the last."""
    await until(lambda: len(daemon.logged(event)) >= count, f"{event} in the log")
    return daemon.logged(event)[-1]


class Systemd(contextlib.closing):
    """The other end of NOTIFY_SOCKET."""

    def __init__(self, address, watchdog_seconds=None):
        super().__init__(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
        self.thing.bind(str(address).replace("@", "\0", 1))
        self.env = {"NOTIFY_SOCKET": str(address)}
        if watchdog_seconds:
            self.env["WATCHDOG_USEC"] = str(int(watchdog_seconds * 1e6))
        self._heard = []

    def __enter__(self):
        return self

    def heard(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self._heard += self.thing.recv(4096).decode().splitlines()
        return self._heard


@functools.cache
def _may_unshare():
    with contextlib.suppress(FileNotFoundError):
        return subprocess.run(["unshare", "-rn", "ip", "link", "set", "lo", "up"], capture_output=True).returncode == 0


def in_own_network(scenario, place):
    """Runs an async function of tests.service.network in a new network namespace, where nothing can get out."""
    if not _may_unshare():
        pytest.skip("`unshare -rn` is not allowed here, or `ip` is missing")
    command = ["unshare", "-rn", sys.executable, "-m", "tests.service.network", scenario.__name__, place]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=3 * PATIENCE)
    assert result.returncode == 0, result.stdout + result.stderr


async def recorded(daemon, sim):
    """Waits until the daemon's journal has all that the simulator has sent, and returns it."""

    async def whole():
        # Until its writer has begun, what is on disk is an earlier run's: damaged, or about to be cut back.
        status = (await daemon.channel())["recording"]
        path = Path(status["journal"] or "")
        return status["bytes"] and "Z-" in path.name and last_seq(path) == sim.seq and path

    return await until(whole, "the journal")


def books_in(journal):
    result = ittod("book", journal, "--json")
    return result.returncode, essentials(records(result.stdout))
