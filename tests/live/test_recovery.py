"""The main faults again, against the real process over real sockets."""

import contextlib
import socket

import pytest

from ittod.feeds import FEEDS, channel_feed
from ittod.sim import Simulator, market_day
from tests.channel.stage import packet
from tests.harness import Daemon, essentials

ITTO = FEEDS["itto-4.0"]
HASTY = "[channel.limits]\nrequest_timeout = 0.4\nrebuild_min = 0.1\nrebuild_max = 0.5\nreconnect_max = 0.3\n"


@contextlib.asynccontextmanager
async def running(place, limits="", feed=ITTO, start=500, **sources):
    day = market_day(feed, instruments=16, messages=3000)
    async with Simulator(day, start=start, heartbeat=0.1, password_file=place / "password") as sim:
        async with Daemon(place, sim.channel_config("x", **sources) + HASTY + limits) as daemon:
            await daemon.agrees_with(sim)
            yield sim, daemon, await daemon.subscribe(depth=0)


async def holds_the_books(reader, sim):
    await reader.catch_up()
    assert essentials(reader.books().values()) == sim.reference.books()
    assert not any(book["stale"] for book in reader.books().values())


async def test_each_rung_of_the_ladder_in_turn(place):
    async with running(place) as (sim, daemon, reader):
        for rung, service in ("requests", "requests"), ("replay", "soup"), ("snapshot", "glimpse"):
            before = (await daemon.channel())["gaps"][rung]
            sim.publish(200, lost_on="AB")
            assert (await daemon.agrees_with(sim))["gaps"][rung] > before
            await holds_the_books(reader, sim)
            sim.switch(service, False)
        sim.publish(200, lost_on="AB")
        sim.publish(200)
        await daemon.reaches("degraded", seq=sim.seq)
        assert all(book["stale"] for book in await daemon.books())
        sim.switch("soup", True)
        await daemon.agrees_with(sim)
        await holds_the_books(reader, sim)
        assert [reset["reason"] for reset in reader.of("reset")] == ["snapshot", "replay"]
        assert {"recovering", "syncing", "degraded", "live"} <= {each["state"] for each in reader.of("channel")}


async def test_silence_strays_and_rubbish(place):
    async with running(place, "line_timeout = 1.5\n") as (sim, daemon, reader):
        with socket.socket(type=socket.SOCK_DGRAM) as stray:
            for data in (b"", b"x" * 60_000, packet("OTHER", 1, [b"S"]), packet(sim.session.name, 1 << 60, [b"S"])):
                stray.sendto(data, sim.addresses["A"])
        sim.publish(100)
        line = (await daemon.agrees_with(sim))["lines"][0]
        assert (line["malformed"], line["strays"]) == (2, 2)
        for line in "AB":
            sim.switch(line, False)
        sim.publish(100)
        await reader.read_to("channel", state="waiting", stale=True)
        sim.switch("B", True)
        await daemon.agrees_with(sim)
        await holds_the_books(reader, sim)
        assert reader.of("reset") == []


@pytest.mark.parametrize("mold", [True, False], ids=["mold", "soup"])
async def test_days_follow_one_another_with_or_without_an_end(place, mold):
    async with running(place, mold=mold) as (sim, daemon, reader):
        sim.publish(10_000, lost_on="AB")
        sim.end_session()
        await daemon.agrees_with(sim, "ended")
        await holds_the_books(reader, sim)
        for number in (1, 2):
            sim.switch("soup", False)
            sim.new_day(market_day(ITTO, instruments=12, number=number), start=400)
            sim.switch("soup", True)
            await daemon.agrees_with(sim)
            await holds_the_books(reader, sim)
        assert [reset["reason"] for reset in reader.of("reset")] == ["session", "session"]


@pytest.mark.parametrize(
    ("served", "configured"),
    [
        (("itto-4.0",), ("itto-3.2",)),
        (("itch-4.1",), ("itch-4.0",)),
        (("itch-5.0",), ("itto-4.0",)),
        (("itto-2.1",), ("itto-4.0",)),
        (("options-depth-2.1",), ("options-top-2.1",)),
        (("bx-top-2.2", "T"), ("bx-top-2.2", "Q")),
    ],
    ids=" ".join,
)
async def test_the_wrong_feed_is_named_and_gives_no_fresh_book(place, served, configured):
    day = market_day(channel_feed(*served), instruments=8)
    async with Simulator(day, start=300, heartbeat=0.1, services=("mold", "requests")) as sim:
        config = sim.channel_config("x")
        for right, wrong in zip(served, configured, strict=True):
            config = config.replace(f'"{right}"', f'"{wrong}"')
        async with Daemon(place, config) as daemon:
            reader = await daemon.subscribe()
            await daemon.reaches("degraded")
            await sim.run(10_000, 300)
            channel = await daemon.channel()
            await reader.catch_up()
            assert "wrong feed" in channel["reason"] and day.feed.label in channel["reason"]
            assert all(book["stale"] for book in reader.of("book") + await daemon.books())
            assert any(day.feed.label in entry["cause"] for entry in daemon.logged("channel_state"))
