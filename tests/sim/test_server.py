import asyncio
import json
import signal
import socket
import struct
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from ittod.cli.simulate import simulate
from ittod.feeds import FEEDS, find_feed
from ittod.sim import Faults, Lags, LoginRules, Reference, SecondLogin, Simulator, SoupSettings, market_day

ITTO = FEEDS["itto-4.0"]
ROOT = Path(__file__).parents[2]
LOGIN = b"\0\x2fLSIMUSRsimulated " + b" " * 29 + b"1"


def day(feed=ITTO, messages=400, number=0):
    return market_day(feed, instruments=8, messages=messages, number=number)


def udp(address=("127.0.0.1", 0)):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setblocking(False)
    sock.bind(address)
    return sock


async def read_mold(sock):
    data = await asyncio.get_running_loop().sock_recv(sock, 2048)
    name, seq, count = struct.unpack_from(">10sQH", data)
    at = 20
    messages = {}
    while at < len(data):
        end = at + 2 + int.from_bytes(data[at : at + 2])
        messages[seq + len(messages)] = data[at + 2 : end]
        at = end
    return name, seq, count, messages


async def log_in(address):
    reader, writer = await asyncio.open_connection(*address)
    writer.write(LOGIN)
    assert (await read_soup(reader))[:1] == b"A"
    return reader, writer


async def read_soup(reader):
    return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))


async def read_messages_until(reader, last):
    messages = []
    while not (packet := await read_soup(reader)).startswith(last):
        if packet.startswith(b"S"):
            messages.append(packet[1:])
    return [*messages, packet[1:]]


async def test_a_late_join_over_a_lossy_line_ends_with_the_days_books():
    async with Simulator(day(), start=150, faults=Faults(0.3, 0.1, 0.1, 0.1), heartbeat=0.01) as sim:
        with udp(sim.addresses["A"]) as line, udp() as asker:
            reader, writer = await log_in(sim.addresses["glimpse"])
            books = Reference.from_spin(ITTO, await read_messages_until(reader, b"SM"), FEEDS["glimpse-3.0"])
            writer.close()
            assert books.seq == 150
            await sim.run()
            sim.end_session()
            heard = {}
            count = 0
            while count != 0xFFFF:
                name, end, count, messages = await read_mold(line)
                heard |= messages
            while (wanted := books.seq + 1) < end:
                if wanted not in heard:
                    asker.sendto(struct.pack(">10sQH", name, wanted, 10), sim.addresses["requests"])
                    heard |= (await read_mold(asker))[3]
                books.apply(heard[wanted])
    assert sim.counters.requests > 0
    assert books.books() == Reference(ITTO, day().messages).books()


async def test_soup_carries_a_paced_day_and_then_the_next():
    async with Simulator(day(), start=10) as sim:
        reader, writer = await log_in(sim.addresses["soup"])
        began = asyncio.get_running_loop().time()
        assert await sim.run(2000, 101) == 101
        assert asyncio.get_running_loop().time() - began > 0.045
        names = []
        await sim.run_days(None, [day(number=1)], 0, lambda: names.append(sim.session.name))
        assert (await read_messages_until(reader, b"Z"))[:-1] == list(day().messages)
        assert await reader.read() == b""
        writer.close()
        assert names == ["000100000B", "000100001B"]


async def test_a_lost_tail_shows_in_the_heartbeat():
    async with Simulator(day(), heartbeat=0.01) as sim:
        with udp(sim.addresses["A"]) as a, udp(sim.addresses["B"]) as b:
            sim.publish(1, lost_on="A")
            assert (await read_mold(a))[1:3] == (2, 0)
            assert (await read_mold(b))[1:3] == (1, 1)


async def test_services_switch_off_and_on():
    async with Simulator(day(), start=5) as sim:
        reader, writer = await log_in(sim.addresses["soup"])
        await read_messages_until(reader, b"SR")
        with udp() as asker:
            asker.connect(sim.addresses["requests"])
            request = struct.pack(">10sQH", b"000100000B", 1, 1)
            for name in "soup", "requests":
                sim.switch(name, False)
            await reader.read()
            writer.close()
            with pytest.raises(ConnectionRefusedError):
                await log_in(sim.addresses["soup"])
            asker.send(request)
            with pytest.raises(ConnectionRefusedError):
                await read_mold(asker)
            for name in "soup", "requests":
                sim.switch(name, True)
            asker.send(request)
            assert (await read_mold(asker))[1:3] == (1, 1)
        sim.set_faults(Faults(disconnect_every=0.1))
        reader, writer = await log_in(sim.addresses["soup"])
        await reader.read()
        writer.close()
        assert (sim.counters.soup.logins, sim.counters.soup.timeouts, sim.counters.requests) == (2, 0, 1)


async def test_a_login_on_the_backup_evicts_the_one_on_the_primary_but_not_glimpses(tmp_path):
    settings = SoupSettings(logins=LoginRules(SecondLogin.EVICT, delay_seconds=0.03))
    async with Simulator(day(), start=5, soup=settings, backups=True, password_file=tmp_path / "password") as sim:
        connections = [await log_in(sim.addresses[name]) for name in ("glimpse", "soup", "soup-backup")]
        await connections[1][0].read()
        for _, writer in connections:
            writer.close()
        assert (sim.counters.soup.evictions, sim.counters.glimpse.evictions) == (1, 0)
        [channel] = tomllib.loads(sim.channel_config("x"))["channel"]
        assert len(set(channel["soup"]["servers"] + channel["glimpse"]["servers"])) == 4


async def test_the_servers_and_line_b_are_behind_line_a():
    async with Simulator(day(), start=100, lags=Lags(servers=60, line=0.1)) as sim:
        with udp(sim.addresses["A"]) as a, udp(sim.addresses["B"]) as b, udp() as asker:
            began = asyncio.get_running_loop().time()
            sim.publish(1)
            assert (await read_mold(a))[1:3] == (101, 1)
            assert [(await read_mold(b))[1:3] for _ in range(2)] == [(101, 0), (101, 1)]
            assert asyncio.get_running_loop().time() - began >= 0.1
            asker.sendto(struct.pack(">10sQH", b"000100000B", 100, 2), sim.addresses["requests"])
            assert (await read_mold(asker))[1:3] == (100, 1)
        reader, writer = await log_in(sim.addresses["glimpse"])
        assert int((await read_messages_until(reader, b"SM"))[-1][1:]) == 101
        writer.close()


async def test_the_configuration_names_what_the_feed_has(tmp_path):
    secret = tmp_path / "password"
    trades = day(find_feed("bx-top-2.2", "T"))
    async with Simulator(trades, soup=SoupSettings(compressed=True), password_file=secret) as sim:
        at = {name: f"127.0.0.1:{port}" for name, (_, port) in sim.addresses.items()}
        [channel] = tomllib.loads(sim.channel_config("bx"))["channel"]
    assert channel == {
        "name": "bx",
        "feed": "bx-top-2.2",
        "group": "T",
        "mold": {"lines": [{"address": at["A"]}, {"address": at["B"]}], "request_servers": [at["requests"]]},
        "soup": {"servers": [at["soup"]], "username": "SIMUSR", "password_file": str(secret), "compressed": True},
    }
    assert (secret.read_text(), secret.stat().st_mode & 0o777) == ("simulated", 0o600)


MULTICAST = """
import asyncio, socket
from ittod.feeds import FEEDS
from ittod.sim import Simulator, market_day

async def main():
    group = "239.1.2.3", 18000
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(group)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, bytes([239, 1, 2, 3, 127, 0, 0, 1]))
        sock.settimeout(5)
        async with Simulator(market_day(FEEDS["itto-4.0"]), lines=[group], interface="127.0.0.1") as sim:
            print(sock.recv(10), sim.channel_config("x", glimpse=False, soup=False))

asyncio.run(main())
"""


def test_multicast_inside_a_network_namespace():
    if subprocess.run("unshare -rn ip link set lo up", shell=True, capture_output=True).returncode:
        pytest.skip("no network namespaces here")
    command = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$0" -c "$1"', sys.executable, MULTICAST]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "000100000B" in output
    assert '{ address = "239.1.2.3:18000", interface = "127.0.0.1" }' in output


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_command_plays_its_days_and_stops_cleanly(tmp_path, stop):
    script = "import typer; from ittod.cli.simulate import simulate; typer.run(simulate)"
    options = ["--instruments", "8", "--messages", "400", "--days", "2", "--pause", "0", "--rate", "0"]
    files = ["--config", tmp_path / "sim.toml", "--books", tmp_path / "books.jsonl"]
    command = [sys.executable, "-c", script, *options, *files]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as process:
        finished = any("last day" in line for line in process.stderr)
        process.send_signal(stop)
        assert (finished, process.wait()) == (True, 0)
    assert tomllib.loads((tmp_path / "sim.toml").read_text())["publish"] == {"socket": str(tmp_path / "sim.sock")}
    books = [json.loads(line) for line in (tmp_path / "books.jsonl").read_text().splitlines()]
    assert books == list(Reference(ITTO, day(number=1).messages).books().values())


@pytest.mark.parametrize(
    "options",
    [
        "--feed nope",
        "--feed glimpse-3.0",
        "--days 2",
        "--line 127.0.0.1",
        "--feed options-top-2.1 --no-mold",
        "--feed itch-5.0 --glimpse-feed glimpse-3.0",
        "--snapshot spin.bin",
        "--letters 9",
        "--second-login maybe",
        "--server-lag inf",
        "--line-lag 1 --no-mold",
        "--login-delay 1 -o day.bin",
        "--config missing/sim.toml",
    ],
)
def test_wrong_usage_exits_2(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    app = typer.Typer()
    app.command()(simulate)
    assert CliRunner().invoke(app, options).exit_code == 2
