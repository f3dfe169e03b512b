"""Daemons that are absent, stop, hang, send a reader away, or come in numbers."""

import asyncio
import signal

import pytest

from ittod import client
from ittod.client import Channel, Missed, Reset, ResetEnd, SnapshotEnd
from ittod.sim import Simulator
from tests.client.venue import Listener, day, plain, tape, tape_after, venue
from tests.harness import Daemon, essentials


async def read_to(feed, kind):
    seen = [await anext(feed)]
    while not isinstance(seen[-1], kind):
        seen.append(await anext(feed))
    return seen


def tape_of(records):
    return tape(plain(each for each in records if isinstance(each, client.Trade | client.Break)))


async def test_a_killed_daemon_is_stale_and_then_no_trade_is_lost_or_doubled(place):
    async with venue(place) as (sim, daemon), Listener("book", "trades", depth=0, socket=daemon.socket) as listener:
        await sim.run(10_000, 1000)
        await daemon.stop(signal.SIGKILL)
        await listener.until(listener.mirror.stale)
        assert all(book.stale for book in listener.mirror.books())
        assert list(listener.feed.unreachable) == [str(daemon.socket)]
        lost_at = len(listener.seen)
        sim.publish(1000)
        await daemon.start()
        await sim.run(10_000, 500)
        await listener.agrees_with(sim)
        await listener.until(lambda: listener.tape() == tape_after(sim, 1000))
        assert listener.seen[lost_at] == Reset("x", "reconnect")
        assert listener.of(ResetEnd) and len(listener.of(SnapshotEnd)) == 1 and not listener.of(Missed)

        # A day that ends while the client is away.
        first_day, session = listener.tape(), sim.session.name
        await daemon.stop()
        sim.new_day(day(number=1), start=1500)
        await daemon.start()
        await listener.agrees_with(sim)
        await listener.until(lambda: listener.tape() == first_day + tape_after(sim, 0))
        assert [(each.session, each.last) for each in listener.of(Missed)] == [(session, None)]


async def test_no_trade_is_lost_when_the_day_begins_while_the_client_is_away(place):
    async with Simulator(day(), services=("mold", "requests"), heartbeat=0.1) as sim:
        for line in sim.lines:
            sim.switch(line, False)
        async with Daemon(place, sim.channel_config("x")) as daemon, client.subscribe("trades", socket=place) as feed:
            assert (await anext(feed)).session is None
            await daemon.stop()
            for line in sim.lines:
                sim.switch(line, True)
            await daemon.start()
            sim.publish(1000)
            await daemon.agrees_with(sim)
            seen = await read_to(feed, ResetEnd)
    assert tape_of(seen) == tape_after(sim, 0) != [] and not any(isinstance(each, Missed) for each in seen)


async def test_a_daemon_that_hangs_is_noticed(place):
    async with venue(place) as (sim, daemon), Listener("book", depth=0, socket=daemon.socket, timeout=2) as listener:
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            await listener.until(listener.mirror.stale)
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        assert "said nothing" in listener.mirror.channels["x"].reason
        sim.publish(100)
        await listener.agrees_with(sim)


async def test_a_reader_sent_away_for_being_slow_loses_no_trade(place):
    async with venue(place, more="[publish.limits]\nqueue_bytes = 100000\n") as (sim, daemon):
        with client.subscribe(["trades", "orders"], socket=daemon.socket) as feed:
            await read_to(feed, SnapshotEnd)
            while not (await daemon.status())["daemon"]["disconnects"]["too_slow"]:
                await sim.run(20_000, 1000)
            await daemon.agrees_with(sim)
            seen = await read_to(feed, ResetEnd)
        assert tape_of(seen) == tape_after(sim, 1000)
        assert any(isinstance(each, Channel) and each.stale and "behind" in each.reason for each in seen)


async def test_a_directory_of_daemons_is_one_feed(place):
    async with (
        venue(place, "a", day(letters="A")) as (sim_a, a),
        Listener("book", depth=0, socket=place) as early,
        venue(place, "b", day(letters="S")) as (sim_b, b),
        Listener("book", depth=0, socket=[a.socket, place]) as both,
        Listener("book", depth=0, socket=place, channels="B") as only_b,
    ):
        every = sim_a.reference.books() | sim_b.reference.books()
        assert len(both.of(client.Book)) == len(every)
        assert essentials(plain(await client.books_async(depth=0, socket=place))) == every
        assert essentials(plain(only_b.mirror.books())) == sim_b.reference.books()
        await early.agrees_with(sim_b, "b")
        found = await asyncio.to_thread(client.status, place)
        assert [(each["channel"], each["socket"]) for each in found.channels] == [
            ("a", str(a.socket)),
            ("b", str(b.socket)),
        ]
        with pytest.raises(client.RefusedError, match="the channels are"):  # once the slower daemon has answered
            await read_to(client.subscribe(channels=["a", "c"], socket=place), SnapshotEnd)

        await b.stop(signal.SIGKILL)
        await both.until(lambda: both.mirror.stale("b"))
        sim_a.publish(200)
        await both.agrees_with(sim_a, "a")
        assert len(await asyncio.to_thread(client.books, channels="a", socket=place)) == len(sim_a.reference.books())
        with pytest.raises(client.UnreachableError):
            await client.books_async(socket=place)
        async with Listener("book", socket=place, channels=["a", "b"]) as late:
            assert late.mirror.stale("b") and list(late.of(SnapshotEnd)[0].unreachable) == [str(b.socket)]

        await b.start()
        await both.agrees_with(sim_b, "b")
        assert len(both.of(SnapshotEnd)) == 1 and {reset.channel for reset in both.of(Reset)} == {"b"}


def test_no_daemon_is_an_error_unless_asked_to_wait(place, monkeypatch):
    monkeypatch.setenv("ITTOD_SOCKET", str(place / "none.sock"))
    for ask in client.status, client.books, lambda: next(client.subscribe()):
        with pytest.raises(client.UnreachableError, match=r"none\.sock: no such file"):
            ask()
    with client.subscribe(socket=place, wait=True) as feed:
        assert feed.lines(0.1) == [] and feed.unreachable == {str(place): "the directory has no *.sock"}
    assert list(feed) == []


@pytest.mark.parametrize("greeting", [b"220 ready\n", b'{"type":"hello","protocol":2,"version":""}\n'])
async def test_another_kind_of_server_is_not_a_daemon(place, greeting):
    async def greet(reader, writer):
        writer.write(greeting)
        await reader.readline()
        writer.close()

    async with await asyncio.start_unix_server(greet, place / "other.sock"):
        with pytest.raises(client.UnreachableError, match="protocol"):
            await client.status_async(place)
