"""Logs: their forms, their limits, and what is never in them."""

import contextlib
import fcntl
import json
import os
import pty
import resource
import signal
import subprocess
import sys

import pytest

from ittod.service.journald import with_priority
from ittod.service.logs import BURST, REFILL
from ittod.sim import SoupSettings
from tests.harness import ITTOD, PATIENCE, Daemon, Reader, ittod, until
from tests.service.rig import exchange, logs, quiet_channel

# The daemon, with a fault in a function that has the password at hand.
BROKEN = """
from ittod.cli import main
from ittod.service.runner import Runner

def broken(self, *_):
    login = self.channel.sources.logins[0].login
    password = login.password
    raise {error}(login)

Runner.{method} = broken
main()
"""


@contextlib.contextmanager
def running(daemon, stderr, **env):
    process = daemon.process = subprocess.Popen(
        [*ITTOD, "run", "-c", daemon.config], stderr=stderr, env=os.environ | env
    )
    try:
        yield
    finally:
        process.kill()
        process.wait()


async def turn_away(daemon, count):
    for _ in range(count):
        with contextlib.closing(await Reader.open(daemon.socket)) as reader:
            await reader.read_to("error", code="too_many_connections")


async def test_repeats_are_held_back_and_counted(place):
    async with Daemon(place, "limits = { connections = 1 }\n" + quiet_channel()) as daemon:

        async def takes_the_only_place():
            reader = await daemon.connect()
            reader.send(op="status")
            with contextlib.suppress(OSError):
                return (record := await reader.next()) and record["type"] == "status" and (reader, record["daemon"])

        holder, before = await until(takes_the_only_place)
        await turn_away(daemon, 200)
        total = before["disconnects"]["too_many_connections"] + 200
        await until(
            lambda: sum(1 + each.get("suppressed", 0) for each in daemon.logged("client_disconnected")) == total
        )
        holder.send(op="status")
        seconds = (await holder.read_to("status"))[-1]["daemon"]["uptime_seconds"]
        assert BURST < len(daemon.logged("client_disconnected")) <= BURST + seconds / REFILL + 1


async def test_a_log_that_nobody_reads_does_not_hold_up_the_feed(place):
    async with exchange(place) as sim:
        daemon = Daemon(place, sim.channel_config("x"))
        out, into = os.pipe()
        os.write(into, bytes(fcntl.fcntl(into, fcntl.F_SETPIPE_SZ, 4096)))
        with open(out), open(into, "w"), running(daemon, into):
            await until(lambda: daemon.socket.exists() and daemon.socket.stat().st_mode & 0o060)
            await daemon.agrees_with(sim)
            assert await daemon.stop() == 0


def test_a_terminal_gets_text(place):
    ours, theirs = pty.openpty()
    with open(ours, "rb") as terminal, open(theirs), running(Daemon(place, quiet_channel()), theirs):
        line = next(line for line in terminal if b"ready" in line)
    assert b"\x1b[" in line
    assert not line.startswith(b"{")


async def test_journald_gets_each_line_s_priority(place):
    daemon = Daemon(place, quiet_channel())
    with daemon.log_path.open("wb") as log:
        stream = os.fstat(log.fileno())
        with running(daemon, log, JOURNAL_STREAM=f"{stream.st_dev}:{stream.st_ino}"):
            await until(lambda: "ready" in daemon.log_path.read_text())
            daemon.config.write_text("?")
            daemon.process.send_signal(signal.SIGHUP)
            await until(lambda: "reload_refused" in daemon.log_path.read_text())
    priorities = {json.loads(line[3:])["event"]: line[:3] for line in daemon.log_path.read_text().splitlines()}
    assert (priorities["ready"], priorities["reload_refused"]) == ("<6>", "<3>")


@pytest.mark.parametrize("command", ["run", "reload"])
def test_journald_gets_each_mistake_in_a_configuration_as_an_error(place, command):
    daemon = Daemon(place, "wrong = 1\nworse = 2\n" + quiet_channel())
    with daemon.log_path.open("wb") as log:
        stream = os.fstat(log.fileno())
        env = os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        assert subprocess.run([*ITTOD, command, "-c", daemon.config], stderr=log, env=env).returncode == 2
    assert [line[:10] for line in daemon.log_path.read_text().splitlines()] == ["<3>error: "] * 2


def test_each_line_of_a_traceback_has_the_priority():
    assert with_priority("error", "crashed\nTraceback\n  File") == "<3>crashed\n<3>Traceback\n<3>  File"


async def test_the_watchdog_s_signal_leaves_a_traceback_of_every_thread(place):
    daemon = Daemon(place, quiet_channel())
    await daemon.start()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_CORE, (0, 0))
    assert await daemon.stop(signal.SIGABRT) == -signal.SIGABRT
    log = daemon.log_path.read_text()
    assert "Fatal Python error: Aborted" in log
    assert 'service/daemon.py", line' in log
    assert 'service/logs.py", line' in log


@pytest.mark.parametrize(
    ("style", "method", "error"), [("text", "_ring", "RuntimeError"), ("json", "look_around", "OSError")]
)
async def test_a_crash_exits_1_and_shows_no_password(place, style, method, error):
    async with exchange(place, services=["soup"], soup=SoupSettings(password="Hush4Now")) as sim:
        daemon = Daemon(place, f'[log]\nformat = "{style}"\n' + sim.channel_config("x"))
    command = [sys.executable, "-c", BROKEN.format(method=method, error=error), "run", "-c", daemon.config]
    result = subprocess.run(command, capture_output=True, timeout=PATIENCE)
    assert result.returncode == 1
    assert b"crashed" in result.stderr
    assert f"{error}: Login(".encode() in result.stderr
    assert b"Hush4Now" not in result.stderr
    assert not daemon.socket.exists()


async def test_no_password_is_shown_or_stored(place):
    async with exchange(place, soup=SoupSettings(password="Hush4Now")) as sim:
        config = '[log]\nlevel = "debug"\n[record]\ndirectory = "state"\ncheckpoint_seconds = 0.1\n'
        async with Daemon(place, config + sim.channel_config("x")) as daemon:
            await daemon.agrees_with(sim)
            await logs(daemon, "checkpoint_taken")
            shown = [str(await daemon.status()).encode(), ittod("check", "-c", daemon.config).stdout]
    shown += [path.read_bytes() for path in (daemon.log_path, *place.glob("state/x/*"))]
    assert not any(b"Hush4Now" in each for each in shown)
