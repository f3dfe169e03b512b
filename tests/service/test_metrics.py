"""The Prometheus endpoint, and the health check."""

import asyncio
import contextlib
import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import PATIENCE, ROOT, Daemon, ittod, until
from tests.service.rig import exchange, free_port, quiet_channel, recorded, recording

RULES = ROOT / "config" / "alerts.yml"
MANUAL = ROOT / "docs" / "operate/monitoring.md"
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")


async def exchange_bytes(port, request):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        writer.write(request)
        return await asyncio.wait_for(reader.read(), PATIENCE)
    return b""


async def get(port, path, method="GET"):
    head, _, body = (await exchange_bytes(port, f"{method} {path} HTTP/1.1\r\n\r\n".encode())).partition(b"\r\n\r\n")
    return int(head[9:12] or 0), body.decode()


def samples(text):
    found = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {(each.name, *(each.labels[key] for key in sorted(each.labels))): each.value for each in found}


def keys_of(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_of, value.values()))
    return set().union(*map(keys_of, value)) if isinstance(value, list) else set()


@pytest.fixture
async def scraped(place):
    """The metrics and the status of a daemon with every part in use, just after a gap that both lines had."""
    port = free_port()
    config = f"[metrics]\naddress = {port}\n{recording()}"
    async with exchange(place) as sim, Daemon(place, config + sim.channel_config("x")) as daemon:
        await daemon.agrees_with(sim)
        reader = await daemon.subscribe()
        sim.publish(20)
        sim.publish(7, lost_on="AB")
        sim.publish(20)
        await daemon.agrees_with(sim)
        await reader.catch_up()
        code, text = await get(port, "/metrics")
        assert code == 200
        return text, await daemon.status(), sim


async def test_the_metrics_tell_what_happened_and_are_all_documented(scraped):
    text, status, sim = scraped
    values = samples(text)
    assert values["ittod_channel_sequence", "x"] == sim.seq
    assert values["ittod_channel_instruments", "x"] == len(sim.reference.books())
    assert values["ittod_channel_messages_total", "x"] == 47
    assert values["ittod_channel_lag_messages", "x"] == 0
    assert values["ittod_channel_stale_seconds_total", "x"] > 0
    assert values["ittod_channel_gaps_total", "x", "requests"] == 1
    assert values["ittod_channel_anomalies_total", "x", "unknown_reference"] == 0
    assert values["ittod_line_lost_messages_total", "x", "A"] == values["ittod_line_lost_messages_total", "x", "B"] == 7
    assert sum(values["ittod_line_first_arrivals_total", "x", line] for line in "AB") == 40
    assert values["ittod_soup_logins_total", "x", "glimpse"] == sim.counters.glimpse.logins
    assert values["ittod_subscriptions",] == 1
    assert sum(value for key, value in values.items() if key[0] == "ittod_channel_state") == 1

    names = {key[0] for key in values}
    manual = MANUAL.read_text() + (ROOT / "docs" / "book-rules.md").read_text()
    assert set(re.findall(r"\bittod_(?!bridge_)\w+", RULES.read_text())) <= names
    assert not {name for name in names if f"`{name.removeprefix('ittod_')}`" not in manual}
    assert not {key for key in keys_of(status) - {"type"} if f"`{key}`" not in manual}


def test_each_alert_links_to_its_row_in_the_manual():
    for rule in RULES.read_text().split("- alert: ")[1:]:
        page, anchor = re.search(r"runbook_url: (\S+)#(\w+)", rule).groups()
        assert re.search(rf'^\| [^|]*<a id="{anchor}"></a>`{rule.split()[0]}`', (ROOT / page).read_text(), re.M)


@needs_promtool
async def test_promtool_accepts_the_metrics(scraped):
    subprocess.run(["promtool", "check", "metrics"], input=scraped[0], text=True, check=True)


async def test_the_market_s_phase_comes_through_a_snapshot_and_a_restart(place):
    port = free_port()
    config = f"[metrics]\naddress = {port}\n{recording(checkpoint_seconds=0.1)}"
    async with exchange(place) as sim, Daemon(place, config + sim.channel_config("x")) as daemon:
        channel = await daemon.agrees_with(sim)
        assert (channel["messages"], channel["market_phase"]) == (0, "open")
        await until((await recorded(daemon, sim)).with_suffix(".checkpoint").exists)
        await daemon.stop()
        await daemon.start()
        assert (await daemon.agrees_with(sim))["market_phase"] == "open"
        assert daemon.logged("saved_state_read")[0]["checkpoint_seq"] == sim.seq
        values = samples((await get(port, "/metrics"))[1])
        assert [key[2] for key in values if key[0] == "ittod_channel_market_phase" and values[key]] == ["open"]


async def test_health_follows_staleness_on_loopback_alone(place):
    port = free_port()
    async with exchange(place) as sim:
        config = f"[metrics]\naddress = {port}\n{sim.channel_config('x')}[channel.limits]\nline_timeout = 1\n"
        async with Daemon(place, config) as daemon:

            async def answers(expected):
                return await get(port, "/health") == expected

            await until(lambda: answers((200, "x live\n")))
            for line in "AB":
                sim.switch(line, False)
            await until(lambda: answers((503, "x waiting stale\n")))
            table = [row.split() for row in Path(f"/proc/{daemon.process.pid}/net/tcp").read_text().splitlines()]
            assert [row[1] for row in table if row[1].endswith(f":{port:04X}") and row[3] == "0A"] == [
                f"0100007F:{port:04X}"
            ]


async def test_wrong_and_idle_clients_do_no_lasting_harm(place):
    port = free_port()
    async with Daemon(place, f"[metrics]\naddress = {port}\n{quiet_channel()}"):
        assert (await get(port, "/"))[0] == 404
        assert (await get(port, "/metrics", "POST"))[0] == 405
        assert await get(port, "/metrics?a=b", "HEAD") == (200, "")
        assert await exchange_bytes(port, b"x" * 20_000) == b""
        with contextlib.ExitStack() as idlers:
            for _ in range(30):
                idlers.enter_context(socket.create_connection(("127.0.0.1", port)))
            assert (await get(port, "/metrics"))[0] in (0, 200)

        async def serves():
            return (await get(port, "/metrics"))[0] == 200

        await until(serves)


def test_a_metrics_port_in_use_is_explained(place):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = ittod("run", "-c", Daemon(place, f"[metrics]\naddress = {port}\n{quiet_channel()}").config)
    assert result.returncode == 1
    assert f"cannot serve metrics on 127.0.0.1:{port}: address already in use" in result.stderr.decode()
