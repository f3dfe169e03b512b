"""A position in `since` never swallows trades, and never has them sent twice."""

import asyncio
import signal
from dataclasses import replace

import pytest

from ittod import client
from ittod.client import Channel, Missed
from ittod.client.venues import Identity
from ittod.feeds import CHANNEL_FEEDS
from tests.client.venue import Listener, day, tape, tape_after, venue
from tests.simulation.days import truth_of

SOURCES = {"mold": ("mold", "requests", "soup"), "soup": ("soup",)}


def another_day(sim, seed, feed="itto-4.0"):
    """Other messages under the same session name."""
    return replace(day(feed, seed=seed), session=sim.session.name)


def trades_of(reader):
    return tape(reader.of("trade", "break"))


def missed_of(reader):
    return [(each["first"], each["last"]) for each in reader.of("missed")]


@pytest.mark.parametrize(("source", "feed"), [("mold", "itto-4.0"), ("soup", "itch-5.0")])
async def test_a_client_that_stays_up_gets_a_new_day_under_the_same_name(place, source, feed):
    async with (
        venue(place, today=day(feed), services=SOURCES[source]) as (sim, daemon),
        Listener("trades", socket=daemon.socket) as listener,
        Listener("trades", socket=daemon.socket, binary=True) as binary,
    ):
        sim.publish(1000)
        wanted = tape_after(sim, 1000)
        # The first new day is already longer than the position, and the second has yet to reach it.
        for days, (seed, length) in enumerate([(6, 2500), (7, 800)], 1):
            await listener.until(lambda wanted=wanted: listener.tape() == wanted)
            await daemon.stop(signal.SIGKILL)
            sim.new_day(another_day(sim, seed, feed), start=length)
            await daemon.start()
            wanted = wanted + tape_after(sim, 0)
            await listener.until(lambda days=days: len(listener.of(Missed)) == days)
        await listener.until(lambda: listener.tape() == wanted)
        await binary.until(lambda: sum(len(batch.records) for batch in binary.of(client.Batch)) == len(wanted))
        for each in listener, binary:
            assert [(missed.session, missed.last) for missed in each.of(Missed)] == [(sim.session.name, None)] * 2


async def test_positions_that_are_ahead_or_quote_other_trades(place):
    async def resumed(seq, **proof):
        since = {"x": {"session": sim.session.name, "seq": seq, **proof}}
        return await daemon.subscribe(streams=["trades"], since=since)

    async with venue(place) as (sim, daemon):
        await daemon.agrees_with(sim)
        trade = {key: sim.reference.trades[5][key] for key in ("seq", "ts", "match")}
        same = await resumed(trade["seq"], trades=[trade])
        assert (trades_of(same), missed_of(same)) == (tape_after(sim, trade["seq"]), [])

        unpadded = await resumed(500, session=sim.session.name.lstrip("0"))
        assert (trades_of(unpadded), missed_of(unpadded)) == (tape_after(sim, 500), [])

        for seq, proof in (
            (10**9, {}),
            (1001, {}),
            (trade["seq"], {"trades": [trade | {"ts": trade["ts"] + 1}]}),
            (999, {"trades": [trade | {"seq": 1}]}),
        ):
            other = await resumed(seq, **proof)
            assert (trades_of(other), missed_of(other)) == (tape_after(sim, 0), [(seq + 1, None)])

        # The subscriber's stream had no trade by message 900, and this one has.
        doubtful = await resumed(900, trades=[])
        assert (trades_of(doubtful), missed_of(doubtful)) == (tape_after(sim, 900), [(1, 900)])


async def test_a_position_is_judged_only_once_the_daemon_has_caught_up(place):
    async with venue(place) as (sim, daemon):
        await daemon.stop()
        for line in sim.lines:
            sim.switch(line, False)
        await daemon.start()
        ahead, behind = [
            await daemon.subscribe(streams=["trades"], since={"x": {"session": sim.session.name, "seq": seq}})
            for seq in (5000, 500)
        ]
        for line in sim.lines:
            sim.switch(line, True)
        for reader in ahead, behind:
            await reader.read_to(
                "trade", seq=[each for each in sim.reference.trades if each["type"] == "trade"][-1]["seq"]
            )
            await reader.catch_up()
        assert (trades_of(ahead), missed_of(ahead)) == (tape_after(sim, 0), [(5001, None)])
        assert (trades_of(behind), missed_of(behind)) == (tape_after(sim, 500), [])


async def test_a_daemon_that_is_a_little_behind_repeats_no_trade(place):
    async with venue(place) as (sim, daemon):
        await daemon.agrees_with(sim)
        known = {key: sim.reference.trades[-1][key] for key in ("seq", "ts", "match")}
        position = {"session": sim.session.name, "seq": 1300}
        proven = await daemon.subscribe(streams=["trades"], since={"x": position | {"trades": [known]}})
        bare = await daemon.connect()
        bare.send(op="subscribe", streams=["trades"], since={"x": position})
        await bare.read_to("channel")
        sim.publish(1000)
        for reader in proven, bare:
            while len(trades_of(reader)) < len(tape_after(sim, 1300)):
                await reader.next()
            assert trades_of(reader) == tape_after(sim, 1300)
        assert missed_of(proven) == []
        assert missed_of(bare) == [(1, 1300)]  # Nothing shows that it was not a new day that passed the number.


async def test_a_snapshot_cannot_vouch_for_the_trades_before_it(place):
    async with (
        venue(place, services=("mold", "glimpse")) as (sim, daemon),
        Listener("trades", socket=daemon.socket) as listener,
    ):
        sim.publish(500)
        await listener.until(lambda: len(listener.tape()) == len(tape_after(sim, 1000)))
        await daemon.stop()
        sim.new_day(another_day(sim, 6), start=2500)
        await daemon.start()
        await listener.until(
            lambda: (
                {seq for each in listener.of(Missed) for seq in range(each.first, each.last + 1)} == {*range(1, 2501)}
            )
        )


async def test_names_in_any_case_and_the_last_number_seen(place):
    async with venue(place, "One") as (sim, daemon):
        await daemon.agrees_with(sim)
        with pytest.warns(client.FilterWarning, match="since names the channel 'two'"):
            async with Listener("trades", socket=place, since={"two": ("S", 1)}):
                pass
        async with (
            Listener("trades", socket=place, channels="one", since={"ONE": (sim.session.name, 500)}) as trades,
            Listener("book", socket=place, depth=0) as books,
            Listener("orders", socket=place, binary=True) as orders,
        ):
            assert trades.tape("One") == tape_after(sim, 500) != []
            sim.publish(500)
            await books.agrees_with(sim, "One")
            await trades.until(lambda: trades.tape("One") == tape_after(sim, 500))
            await daemon.stop(signal.SIGKILL)
            await asyncio.gather(*(each.until(each.mirror.stale) for each in (trades, books, orders)))
        assert books.of(Channel)[-1].seq == books.of(client.Book)[-1].seq > 1400
        assert orders.of(Channel)[-1].seq == orders.of(client.Batch)[-1].records["seq"][-1] > 1400
        assert trades.of(client.Trade)[-1].seq <= trades.of(Channel)[-1].seq <= 1500


@pytest.mark.parametrize("is_degraded", [False, True], ids=["live", "degraded"])
async def test_only_events_can_be_missed_on_a_channel_that_has_no_trades(place, is_degraded):
    async with (
        venue(place, today=day("bx-top-2.2"), services=("mold", "glimpse")) as (sim, daemon),
        Listener("trades", socket=daemon.socket) as trades,
        Listener("trades", "events", socket=daemon.socket) as events,
    ):
        await daemon.agrees_with(sim)
        if is_degraded:
            sim.switch("glimpse", False)
            sim.publish(50, lost_on=sim.lines)
            await trades.until(lambda: trades.of(Channel)[-1].state == "degraded")
        sim.publish(200)
        await daemon.stop(signal.SIGKILL)
        sim.switch("glimpse", True)
        sim.publish(200)
        await daemon.start()
        await events.until(lambda: events.of(Missed))
        await trades.until(lambda: (trades.of(Channel)[-1].state, trades.of(Channel)[-1].seq) == ("live", sim.seq))
        assert trades.of(Missed) == []


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_the_client_knows_which_channels_have_trades(feed):
    has_trades = bool(truth_of(feed, 1, 0).trades)
    assert Identity("x", feed.name, feed.group, "x").may_have_trades == feed.has_trades == has_trades
