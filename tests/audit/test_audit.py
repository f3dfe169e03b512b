"""`ittod audit` against a real daemon."""

import asyncio
import json
from itertools import groupby

import pytest

from ittod.feeds import channel_feed
from ittod.sim import Day, Simulator, market_day
from tests.harness import Daemon, essentials, ittod, until
from tests.plain_book import directory, message
from tests.service.rig import books_in, logs, recorded, recording

ITTO = channel_feed("itto-4.0")
AUDITED = "[channel.audit]\nevery = 3600\n[channel.limits]\nrebuild_min = 0.05\nrebuild_max = 0.2\nmax_delay = 20\n"


def exchange(place, feed=ITTO, seed=1, start=600, **options):
    day = market_day(feed, seed=seed, instruments=16, messages=20_000)
    return Simulator(day, start=start, heartbeat=0.1, password_file=place / "password", **options)


async def audit(daemon):
    """The exit status, and the one channel's result."""
    result = await asyncio.to_thread(ittod, "audit", "--json", "--socket", daemon.socket)
    (outcome,) = json.loads(result.stdout)["channels"]
    return result.returncode, outcome


@pytest.mark.parametrize(
    ("feed", "mold"), [("itto-4.0", True), ("itto-4.0", False), ("itch-5.0", True), ("options-top-2.1", True)]
)
async def test_a_pass_under_traffic_is_invisible_to_subscribers(place, feed, mold):
    async with (
        exchange(place, channel_feed(feed)) as sim,
        Daemon(place, sim.channel_config("x", mold=mold) + AUDITED) as daemon,
    ):
        await daemon.agrees_with(sim)
        reader = await daemon.subscribe(streams=["book", "trades"], depth=0)
        traffic = asyncio.create_task(sim.run(500))
        status, outcome = await audit(daemon)
        traffic.cancel()
        assert (status, outcome["result"], outcome["differing"]) == (0, "passed", 0)
        assert outcome["books"] >= 16 and outcome["seq"] > 600
        assert (await daemon.agrees_with(sim))["audit"]["passed"] == 1
        await reader.catch_up()
        assert not reader.of("reset", "missed")
        assert not any(record["stale"] for record in reader.of("book", "trade", "channel"))


# A daemon whose table reads a partial cancel as a delete: a wrong book rule, which no counter notices.
WRONG_RULE = """
from ittod.feeds.itto_4_0 import ITTO_4_0
from ittod.feeds.table import Action

cancel = ITTO_4_0.by_type["X"]
object.__setattr__(cancel, "action", Action.DELETE)
"""


async def test_a_wrong_book_rule_is_found_and_the_book_is_named_and_mended(place):
    (place / "sitecustomize.py").write_text(WRONG_RULE)
    messages = [directory(1), directory(2), message("a", 4, b"B", 1, 150, 10), message("a", 8, b"S", 2, 175, 9)]
    messages += [message("X", 8, 2), message("a", 12, b"B", 2, 160, 1)]
    day = Day(ITTO, "DAY1", iter(messages))
    async with Simulator(day, start=4, heartbeat=0.1, password_file=place / "password") as sim:
        config = recording() + sim.channel_config("x") + AUDITED
        async with Daemon(place, config, env={"PYTHONPATH": str(place)}) as daemon:
            await daemon.agrees_with(sim)
            reader = await daemon.subscribe(depth=0)
            sim.publish(2)
            await daemon.reaches("live", seq=6)
            right = sim.reference.books()
            (wrong,) = [symbol for symbol, book in essentials(await daemon.books()).items() if book != right[symbol]]

            status, outcome = await audit(daemon)
            difference = {"symbol": wrong, "what": "reference 8", "ours": None, "snapshot": "sell 7 at 1.7500"}
            assert (status, outcome["result"], outcome["differences"]) == (1, "failed", [difference])
            assert (await logs(daemon, "audit_failed"))["differences"] == [difference]
            assert (await daemon.agrees_with(sim))["audit"]["failed"] == 1
            await reader.catch_up()
            states = [state for state, _ in groupby(each["state"] for each in reader.of("channel"))]
            assert states == ["live", "degraded", "syncing", "live"]
            assert essentials(reader.books().values()) == right
            assert books_in(await recorded(daemon, sim))[1] == right
            assert (await audit(daemon))[0] == 0


@pytest.mark.parametrize("feed", ["itto-4.0", "itch-5.0"])
async def test_a_wrong_or_dead_server_is_no_difference(place, feed, monkeypatch):
    feed = channel_feed(feed)
    async with exchange(place, feed) as sim, Daemon(place, sim.channel_config("x") + AUDITED) as daemon:
        await daemon.agrees_with(sim)
        reader = await daemon.subscribe()
        other = exchange(place, feed, seed=7).session
        other.publish(sim.seq - other.seq)
        monkeypatch.setattr(sim.session, "spin", other.spin)
        status, outcome = await audit(daemon)
        assert (status, outcome["result"]) == (1, "unfinished")
        assert "its snapshot is of other" in outcome["reason"]
        sim.switch("glimpse", False)
        assert (await audit(daemon))[1]["result"] == "unfinished"
        assert (await daemon.agrees_with(sim))["audit"]["failed"] == 0
        await reader.catch_up()
        assert not reader.of("reset") and not any(each["stale"] for each in reader.of("channel"))


async def test_audits_come_on_a_timer_and_requests_for_them_are_paced(place):
    settings = "[channel.audit]\nevery = 0.5\n[channel.limits]\nrebuild_min = 0.5\nmax_delay = 20\n"
    async with exchange(place) as sim:
        async with Daemon(place, sim.channel_config("x") + settings) as daemon:
            await logs(daemon, "audit_passed", 2)
        settings = "[channel.audit]\n[channel.limits]\nrebuild_min = 0.5\nrebuild_max = 1000\nmax_delay = 20\n"
        async with Daemon(place, sim.channel_config("x") + settings, name="asked") as daemon:
            await daemon.agrees_with(sim)
            logins, began = sim.counters.glimpse.logins, asyncio.get_running_loop().time()
            reader = await daemon.connect()

            async def has_passed_four():
                reader.send(op="audit", channel="X")
                await reader.read_to("audit")
                return (await daemon.channel())["audit"]["passed"] >= 4

            await until(has_passed_four)
            assert asyncio.get_running_loop().time() - began >= 0.5 + 1 + 2
            assert sim.counters.glimpse.logins - logins <= 5


async def test_a_channel_with_no_snapshot_says_so(place):
    async with exchange(place, channel_feed("bx-top-2.2", "T")) as sim:
        async with Daemon(place, sim.channel_config("x")) as daemon:
            status, outcome = await audit(daemon)
            assert (status, outcome["result"]) == (1, "unfinished")
            assert "no snapshot" in outcome["reason"]
        refused = ittod("check", "-c", Daemon(place, sim.channel_config("x") + "[channel.audit]\n").config)
        assert (refused.returncode, b"no snapshot" in refused.stderr) == (2, True)
