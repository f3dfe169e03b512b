"""The daemon as systemd sees it: notifications and signals."""

import asyncio
import os
import signal
import socket

import pytest

from ittod.sim import SoupSettings
from tests.harness import Daemon, until
from tests.service.rig import Systemd, exchange, logs, quiet_channel, recording


@pytest.mark.parametrize("abstract", [False, True])
async def test_it_is_ready_while_the_exchange_is_closed(place, abstract):
    with Systemd(f"@{place}" if abstract else place / "notify") as systemd:
        async with Daemon(place, quiet_channel(), env=systemd.env) as daemon:
            await until(lambda: "READY=1" in systemd.heard())
            assert (await daemon.channel())["state"] == "waiting"
        assert systemd.heard() == ["READY=1", "STATUS=x waiting", "STOPPING=1"]


async def test_the_status_line_follows_each_channel(place):
    with Systemd(place / "notify") as systemd:
        async with (
            exchange(place) as sim,
            Daemon(place, sim.channel_config("a") + quiet_channel(), env=systemd.env) as daemon,
        ):
            await until(lambda: "STATUS=a live, x waiting" in systemd.heard())
            sim.end_session()
            await until(lambda: systemd.heard()[-1] == "STATUS=a ended, x waiting")
            await until(lambda: daemon.logged("channel_state")[-1]["state"] == "ended")
            changes = daemon.logged("channel_state")
            assert [each["was"] for each in changes] == ["waiting", *(each["state"] for each in changes[:-1])]
            assert all(each["cause"] and each["channel"] == "a" for each in changes)


async def test_the_watchdog_is_fed_all_through_a_long_snapshot(place):
    enough = asyncio.Event()
    pieces = []

    async def endless_spin(reader, writer):
        await reader.read(100)
        writer.write(b"\x00\x1fA" + b"GLIMPSE   " + b"1".rjust(20))
        while not enough.is_set():
            writer.write(b"\x00\x06ST\x00\x00\x70\x80" * 30_000)  # GLIMPSE 3.0's seconds message
            await writer.drain()
            pieces.append(writer)
            await asyncio.sleep(0)
        writer.close()

    with Systemd(place / "notify", watchdog_seconds=0.15) as systemd:
        async with await asyncio.start_server(endless_spin, "127.0.0.1", 0) as server:
            glimpse = (
                f'servers = ["127.0.0.1:{server.sockets[0].getsockname()[1]}"]\nusername = "u"\npassword_env = "P"'
            )
            config = f"{quiet_channel()}[channel.glimpse]\n{glimpse}\n"
            async with Daemon(place, config, env=systemd.env | {"P": "p"}) as daemon:
                await until(lambda: len(pieces) > 50)  # More than the sockets' buffers hold, so it is being read.
                before = systemd.heard().count("WATCHDOG=1")
                await until(lambda: systemd.heard().count("WATCHDOG=1") >= before + 5)
                sent = len(pieces)
                await until(lambda: len(pieces) > sent)
                assert len(set(pieces)) == 1
                enough.set()
                await daemon.reaches("waiting")


async def test_another_process_s_watchdog_is_not_fed(place):
    with Systemd(place / "notify", watchdog_seconds=0.01) as systemd:
        async with Daemon(place, quiet_channel(), env=systemd.env | {"WATCHDOG_PID": str(os.getpid())}):
            pass
        assert "WATCHDOG=1" not in systemd.heard()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_stopping_logs_out_and_says_goodbye_despite_a_stalled_reader(place, number):
    async with (
        exchange(place, services=["soup"]) as sim,
        Daemon(place, recording() + sim.channel_config("x")) as daemon,
    ):
        await daemon.agrees_with(sim)
        reader = await daemon.subscribe()
        with socket.socket(socket.AF_UNIX) as stalled:
            stalled.connect(str(daemon.socket))
            stalled.sendall(b'{"op":"subscribe","streams":["orders","book"],"depth":0}\n' * 8)
            while not (await daemon.status())["daemon"]["queued_bytes"]:
                await sim.run(None, 200)
            await reader.catch_up()
            assert await daemon.stop(number) == 0
        last = await reader.read_to("shutdown")
        assert [record["stale"] for record in last if record["type"] == "channel"][-1]
        assert await reader.next() is None
        await until(lambda: sim.counters.soup.logouts == sim.counters.soup.logins)
        assert not daemon.socket.exists()


@pytest.mark.parametrize("stuck", ["restoring", "reloading"])
async def test_stopping_does_not_wait_for_a_disk_that_hangs(place, stuck):
    """Opening a pipe that has no writer never returns."""
    if stuck == "restoring":
        (place / "state" / "x").mkdir(parents=True)
        os.mkfifo(place / "state" / "x" / "20300101T000000.000000Z-A.journal")
    async with Daemon(place, recording() + quiet_channel()) as daemon:
        if stuck == "restoring":
            await daemon.reaches("waiting", reason="reading the state saved on disk")
        else:
            daemon.config.unlink()
            os.mkfifo(daemon.config)
            daemon.process.send_signal(signal.SIGHUP)
            await daemon.status()
        assert await daemon.stop() == 0


async def test_sighup_takes_a_new_password_and_log_level_and_a_bad_file_changes_nothing(place):
    async with exchange(place, services=["soup"], soup=SoupSettings(password="RightOne1")) as sim:
        (place / "password").write_text("WrongOne2\n")
        async with Daemon(place, '[log]\nlevel = "error"\n' + sim.channel_config("x")) as daemon:
            await logs(daemon, "soup_failed")
            assert (await daemon.channel())["services"]["soup"]["rejected"]
            good = daemon.config.read_text().replace('"error"', '"debug"')

            (place / "password").write_text("RightOne1\n")
            daemon.config.write_text(good + "misspelt = 1\n")
            daemon.process.send_signal(signal.SIGHUP)
            assert "misspelt" in (await logs(daemon, "reload_refused"))["reason"]
            assert (await daemon.channel())["services"]["soup"]["rejected"]
            assert not daemon.logged("reloaded")

            daemon.config.write_text(good)
            daemon.process.send_signal(signal.SIGHUP)
            await logs(daemon, "reloaded")
            await daemon.agrees_with(sim)
            assert not daemon.logged("restart_needed")
            assert sim.counters.soup.rejections == 1

            daemon.config.write_text(good + "[metrics]\n")
            daemon.process.send_signal(signal.SIGHUP)
            assert (await logs(daemon, "restart_needed"))["sections"] == ["metrics"]
            shown = str(await daemon.status()) + daemon.log_path.read_text()
            assert "RightOne1" not in shown
            assert "WrongOne2" not in shown
