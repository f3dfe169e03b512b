"""The bridge as a service: trouble with storage, a standby, metrics, the watchdog and SIGHUP."""

import asyncio
import json
import re
import signal
import urllib.request
from dataclasses import replace

import pytest

from ittod.bridge import backlog
from ittod.client import Missed
from tests.bridge.rig import Broker, Consumer, bridge, needs_server
from tests.bridge.test_relay import agrees
from tests.client.venue import day, pair, tape, tape_after, venue
from tests.harness import PATIENCE, ROOT, until
from tests.service.rig import Systemd, free_port

pytestmark = needs_server
SUBJECTS = ["ittod.*.trades.>", "ittod.*.missed"]


async def metrics(port):
    def fetch():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/metrics", timeout=PATIENCE) as answer:
            return answer.read().decode()

    lines = (await asyncio.to_thread(fetch)).splitlines()
    return {line.split()[0].removeprefix("ittod_bridge_"): float(line.split()[1]) for line in lines if line[0] != "#"}


async def hears_every_trade_once(consumer, sim, after):
    def heard():
        return tape(record for _, record in consumer.seen if record["type"] in ("trade", "break"))

    await until(lambda: len(heard()) >= len(tape_after(sim, after)), "the trades")
    assert heard() == tape_after(sim, after)


@pytest.mark.parametrize("trouble", ["full", "deaf"])
async def test_storage_trouble_leaves_the_live_subjects_alone_and_the_stream_catches_up(place, trouble):
    async def configure(verb, **settings):
        config = {"name": "TRADES", "subjects": SUBJECTS, "discard": "new", **settings}
        answer = await consumer.client.request(f"$JS.API.STREAM.{verb}.TRADES", json.dumps(config).encode(), PATIENCE)
        assert "error" not in json.loads(answer.data)

    port = free_port()
    async with Broker(place) as broker, venue(place) as (sim, _), Consumer(broker.url) as consumer:
        await configure("CREATE", **{"max_msgs": 5} if trouble == "full" else {"no_ack": True, "max_msgs": 5})
        async with bridge(place, "--server", broker.url, "--jetstream", "TRADES", "--metrics", port) as relay:
            await relay.says("storage_failed")
            await sim.run(5000, 1500)
            await agrees(consumer, sim, "x")
            await hears_every_trade_once(consumer, sim, 0)
            seen = await metrics(port)
            assert (seen["connected"], seen["storage_ok"], seen['channel_stale{channel="x"}']) == (1, 0, 0)
            alerted = set(re.findall(r"ittod_bridge_(\w+)", (ROOT / "config" / "alerts.yml").read_text()))
            assert alerted and alerted <= set(seen)
            assert seen["storage_backlog"] >= len(sim.reference.trades) - 5

            traffic = asyncio.create_task(sim.run(1000))
            await configure("UPDATE")
            await relay.says("storage_resumed")
            traffic.cancel()
            await sim.run(5000, 500)
            await hears_every_trade_once(consumer, sim, 0)
            assert tape(await consumer.stored(len(sim.reference.trades))) == tape_after(sim, 0)
            assert len(consumer.of("reset")) == 1 and not consumer.of("outage") and not consumer.of("missed")
            assert (await metrics(port))["storage_ok"] == 1


async def test_a_bridge_that_starts_without_jetstream_stores_the_day_when_it_comes(place):
    async with (
        Broker(place, jetstream=False) as broker,
        venue(place) as (sim, _),
        Consumer(broker.url) as consumer,
        bridge(place, "--server", broker.url, "--jetstream", "TRADES") as relay,
    ):
        await agrees(consumer, sim, "x")
        await sim.run(5000, 500)
        await hears_every_trade_once(consumer, sim, 1000)
        await broker.stop()
        (place / "nats.conf").write_text(f'jetstream {{ store_dir: "{place}" }}\n')
        await broker.start()
        await relay.says("storage_resumed")
        await until(lambda: consumer.client.is_connected)
        assert tape(await consumer.stored(len(sim.reference.trades))) == tape_after(sim, 0)


async def test_a_new_day_under_the_same_name_is_not_taken_for_repeats(place):
    async with (
        Broker(place) as broker,
        venue(place) as (sim, daemon),
        Consumer(broker.url) as consumer,
        bridge(place, "--server", broker.url, "--jetstream", "TRADES"),
    ):
        sim.publish(1000)
        await hears_every_trade_once(consumer, sim, 0)
        first_day = tape_after(sim, 0)
        await daemon.stop()
        sim.new_day(replace(day(seed=6), session=sim.session.name), start=2500)
        await daemon.start()
        second_day = tape_after(sim, 0)
        assert {trade[2] for trade in first_day} & {trade[2] for trade in second_day}, "no number is used twice"
        stored = await consumer.stored(len(first_day) + 1 + len(second_day))
        assert stored.pop(len(first_day))["type"] == "missed" and tape(stored) == first_day + second_day


def test_a_full_backlog_names_what_it_dropped(monkeypatch):
    monkeypatch.setattr(backlog, "MOST_RECORDS", 3)
    held = backlog.BridgeBacklog()
    for seq in range(10, 70, 10):
        held.add(backlog.TradeRecord("subject", b"", "x", "S", seq, seq, str(seq)))
    assert held.take_dropped_ranges() == [Missed("x", "S", 10, 30)]
    held.remove_up_to("x", "S", 40)
    assert [record.first for _, record in held.oldest(9)] == [50, 60]


async def test_it_follows_the_standby_and_answers_to_systemd_and_sighup(place):
    password = place / "nats.password"
    password.write_text("old")
    login = 'authorization { users: [{ user: "me", password: "new" }] }'
    with Systemd(str(place / "notify"), watchdog_seconds=0.3) as systemd:
        async with Broker(place, login) as broker, pair(place) as (sim, first, _):
            options = "--server", broker.url, "--user", "me", "--password-file", password
            async with (
                Consumer(broker.url.replace("//", "//me:new@")) as consumer,
                bridge(place, *options, env=systemd.env) as relay,
            ):
                await relay.says("Authorization Violation")
                await until(lambda: "READY=1" in systemd.heard() and systemd.heard().count("WATCHDOG=1") >= 3)
                password.write_text("")
                relay.process.send_signal(signal.SIGHUP)
                await relay.says("reload_refused")
                password.write_text("new")
                relay.process.send_signal(signal.SIGHUP)
                await agrees(consumer, sim, "x")

                traffic = asyncio.create_task(sim.run(1000))
                await until(lambda: consumer.of("trade"))
                await first.stop(signal.SIGKILL)
                await until(lambda: len(consumer.of("reset_end")) == 2)
                traffic.cancel()
                await sim.run(5000, 500)
                await agrees(consumer, sim, "x")
                await hears_every_trade_once(consumer, sim, 1000)
                assert not consumer.of("missed")
