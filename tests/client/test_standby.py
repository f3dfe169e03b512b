"""Two daemons with one channel: the client follows one that is fresh, and loses or doubles no trade."""

import asyncio
import signal
from functools import partial

import pytest

from ittod import client
from ittod.client import Channel, Missed, Reset, ResetEnd, standby
from ittod.client.positions import Positions
from ittod.client.standby import ChannelOffer, Followed
from ittod.client.venues import Identity
from ittod.sim import Simulator
from tests.client.venue import Listener, day, on_one_line, pair, plain, tape_after
from tests.harness import Daemon, essentials, until
from tests.service.rig import quiet_channel


async def subscriptions(daemon):
    return (await daemon.status())["daemon"]["subscriptions"]


async def has_everything(listener, sim):
    await listener.agrees_with(sim)
    await listener.until(lambda: len(listener.tape()) >= len(tape_after(sim, 1000)))
    assert listener.tape() == tape_after(sim, 1000) and not listener.of(Missed)


async def test_it_moves_when_a_daemon_goes_stale_hangs_or_dies(place):
    async def has_moved(times):
        await listener.until(lambda: listener.of(ResetEnd).count(ResetEnd("x")) == times)
        assert not listener.mirror.stale("x")

    async with (
        Simulator(day(letters="S"), start=500, services=("mold", "requests"), heartbeat=0.1) as other,
        pair(place, other.channel_config("y")) as (sim, a, b),
    ):
        await b.reaches("live", 1)
        async with Listener("book", "trades", depth=0, socket=place, timeout=2.5) as listener:
            traffic = asyncio.create_task(sim.run(400))
            sim.switch("A", False)
            await has_moved(1)
            assert not any(book.stale for book in await client.books_async(socket=place))
            sim.switch("A", True)
            await a.reaches("live")
            assert len(listener.of(Reset)) == 1  # It has not gone back, and the other channel was left alone.

            b.process.send_signal(signal.SIGSTOP)
            try:
                await has_moved(2)
            finally:
                b.process.send_signal(signal.SIGCONT)
            await listener.agrees_with(other, "y")
            await b.reaches("live")

            await a.stop(signal.SIGKILL)
            await has_moved(3)
            traffic.cancel()
            await has_everything(listener, sim)
            books = await client.books_async(channels="x", depth=0, socket=place)
            assert essentials(plain(books)) == sim.reference.books()


async def test_the_standby_supplies_the_trades_that_a_degraded_daemon_lost(place):
    options = {"services": ("mold", "requests"), "heartbeat": 0.1}
    async with (
        Simulator(day(), **options) as sim,
        Daemon(place, on_one_line(sim, "A", requests=False), "a") as a,
        Daemon(place, on_one_line(sim, "B"), "b") as b,
    ):
        await sim.run(10_000, 1000)
        for daemon in a, b:
            await daemon.agrees_with(sim)
        async with Listener("book", "trades", depth=0, socket=place) as listener:
            assert await subscriptions(a) == 1
            sim.publish(400, lost_on="A")
            await sim.run(10_000, 400)
            await a.reaches("degraded")
            await has_everything(listener, sim)


async def test_a_standby_that_appears_later_takes_over_an_idle_filter(place):
    """This is an upgrade. The standby joined by a snapshot, so it has none of the trades from before its start."""
    options = {"password_file": place / "x.password", "heartbeat": 0.1}
    async with (
        Simulator(day(), start=1000, **options) as sim,
        Daemon(place, on_one_line(sim, "A"), "a") as a,
    ):
        await a.reaches("live")
        async with Listener("trades", symbols="#0", socket=place) as listener:
            sim.publish(500)
            async with Daemon(place, on_one_line(sim, "B"), "b") as b:
                await b.reaches("live")
                sim.publish(500)
                positions = listener.feed._feed._positions
                await until(lambda: positions.since()["x"][1] == sim.seq)
                await a.stop()
                await listener.until(lambda: listener.of(ResetEnd) and not listener.mirror.stale())
        assert not listener.of(Missed)


def offered(*facts):
    return ChannelOffer(*facts, Identity("x", "itto-4.0", None, "x"))


def followed(state, stale):
    channel = Followed(Channel("x", "live", False, "TODAY", 5), 5, "a")
    channel.update(Channel("x", state, stale, "TODAY", 5), now=100)
    return channel


@pytest.mark.parametrize(
    ("state", "stale", "offer", "moves"),
    [
        ("recovering", True, offered("b", "live", False, "TODAY", 100.6), True),
        ("recovering", True, offered("b", "live", False, "TODAY", 100.1), False),
        ("recovering", True, offered("b", "syncing", True, "TODAY", 110), False),
        ("waiting", True, offered("b", "ended", False, "TODAY", 101), True),
        ("waiting", True, offered("b", "ended", False, "YESTERDAY", 101), False),
        ("ended", False, offered("b", "live", False, "TODAY", 101), False),
        ("ended", False, offered("b", "live", False, "TOMORROW", 110), True),
        ("ended", False, offered("b", "ended", False, "TODAY", 110), False),
        ("live", False, offered("b", "live", False, "TODAY", 110), False),
    ],
)
def test_when_a_daemon_that_answers_is_left(state, stale, offer, moves):
    assert standby.has_better([offer], followed(state, stale)) == moves


def test_yesterdays_closing_books_do_not_replace_a_lost_daemon():
    yesterday, today = offered("b", "ended", False, "YESTERDAY", 0), offered("c", "live", False, "TODAY", 0)
    assert standby.choose([yesterday], followed("waiting", True)) is None
    assert standby.choose([yesterday, today], None) == today


def test_leaving_a_degraded_daemon_names_the_trades_in_doubt():
    positions = Positions()
    positions.note(Channel("x", "live", False, "S", 10, "itto-4.0"))
    positions.note(Channel("x", "degraded", True, "S", 20, "itto-4.0"))
    positions.advance("x", 30)
    assert positions.leave("x") == Missed("x", "S", 11, 30)
    assert positions.leave("x") is None


async def test_a_channel_is_gone_only_when_its_standby_has_removed_it_too(place):
    async with (
        pair(place) as (sim, first, standby),
        Listener("book", "trades", socket=place) as any_channel,
        Listener("book", channels="x", socket=place) as named,
    ):
        original = first.config.read_text()
        for daemon in first, standby:
            assert not any_channel.of(client.Removed)
            sim.publish(200)
            await any_channel.agrees_with(sim)
            other = quiet_channel().replace('"x"', f'"only-{daemon.socket.stem}"')
            daemon.config.write_text(daemon.config.read_text().partition("[[channel]]")[0] + other)
            await daemon.reload()
        for listener in any_channel, named:
            await listener.until(partial(listener.of, client.Removed))
            assert not list(listener.mirror.books())
        assert "x" not in any_channel.mirror.channels and named.mirror.channels["x"].stale

        sim.publish(200)
        first.config.write_text(original)
        await first.reload()
        await named.agrees_with(sim)
        await any_channel.agrees_with(sim)
        await any_channel.until(lambda: any_channel.tape() == tape_after(sim, 1000))
