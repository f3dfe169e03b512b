"""`ittod simulate` on files. It sends only to its own loopback ports, whatever addresses a capture holds."""

import contextlib
import gzip
import signal
import subprocess

import pytest

from ittod.entries import Rewind, Session
from ittod.feeds import FEEDS, find_feed
from ittod.sim import Reference, take_spin
from tests.files.making import ITTO, command, day, frames, journal_of, line, pcap, plain, run_of, saved, zeroed
from tests.harness import ITTOD, PATIENCE, Daemon, body, essentials, records, until

DAY, TEXT, TRADES = day(), FEEDS["itto-2.1"], find_feed("bx-top-2.2", "T")
TWO_CHANNELS = line(day(seed=2), ("127.0.0.1", 1)) + line(DAY, ("127.0.0.1", 2))


@pytest.fixture(autouse=True)
def kept_signals():
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)


@contextlib.asynccontextmanager
async def simulating(place, data, *options, said="last day"):
    arguments, log = [*ITTOD, "simulate", "-", "--books", "books", *options], place / "log"
    with (
        saved(place, data).open("rb") as file,
        log.open("wb") as err,
        subprocess.Popen(arguments, cwd=place, stdin=file, stderr=err) as process,
    ):
        try:
            await until(lambda: said in log.read_text() or process.poll() is not None)
            yield process
            process.terminate()
            process.wait(PATIENCE)
        finally:
            process.kill()
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize(
    ("feed", "data", "options", "status"),
    [
        pytest.param(ITTO, gzip.compress(zeroed(DAY)), [], 0, id="zeroed"),
        pytest.param(ITTO, body(*DAY) + b"\0\x20a", [], 1, id="cut"),
        pytest.param(ITTO, pcap(frames(TWO_CHANNELS)), ["--channel", "127.0.0.1:2"], 0, id="capture"),
        pytest.param(
            ITTO, journal_of(ITTO, Session("S"), run_of(DAY, 1, 99), Rewind(), run_of(DAY, 1, 999)), [], 0, id="journal"
        ),
        pytest.param(TEXT, plain(TEXT, day(TEXT)), [], 0, id="text"),
        pytest.param(TRADES, body(*day(TRADES)), [], 0, id="group"),
    ],
)
async def test_each_kind_of_file_is_served(place, feed, data, options, status):
    async with simulating(place, data, "--rate", "0", *options) as process:
        log = (place / "log").read_text()
    assert f"Serving {feed.label}" in log
    assert f"ended after {len(day(feed))} messages" in log
    assert essentials(records((place / "books").read_text())) == Reference(feed, day(feed)).books()
    assert process.returncode == status


async def test_the_daemon_joins_a_file_from_its_snapshot(place):
    saved(place, body(*take_spin(Reference(ITTO, DAY[:300]))), "spin")
    options = "--snapshot", "spin", "--start", "400", "--rate", "0.001"
    async with simulating(place, body(*DAY), *options, said="Try:"):
        config = (place / "ittod-sim.toml").read_text()
        async with Daemon(place, config[config.index("[[channel]]") :]) as daemon:
            await daemon.reaches("live", seq=401)
            assert essentials(await daemon.books()) == Reference(ITTO, DAY[:401]).books()


@pytest.mark.parametrize(
    "arguments", ["--rate nan", "--loss nan", "--pause inf", "--channel 1", "- --days 2", "--snapshot x"]
)
def test_wrong_usage(place, arguments):
    assert command("simulate", *arguments.split(), "--config", place / "sim.toml").status == 2
    assert not (place / "sim.toml").exists()
