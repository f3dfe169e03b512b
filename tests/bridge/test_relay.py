"""Daemons, a bridge, a broker and a consumer, each of them real."""

import asyncio
import signal
from urllib.parse import unquote

from ittod.sim import Simulator
from tests.bridge.rig import Broker, Consumer, bridge, needs_server
from tests.client.venue import REPLAYING, day, tape, tape_after, venue
from tests.harness import essentials, until

pytestmark = needs_server


async def agrees(consumer, sim, name, depth=10):
    def same():
        books = consumer.books.get(name, {}).values()
        fresh = not any(each["stale"] for each in (*books, consumer.channels.get(name, {"stale": True})))
        return fresh and essentials(books) == wanted

    wanted = sim.reference.books(depth)
    await until(same, f"the books of {name}")


async def test_exact_books_and_every_trade_across_restarts_under_traffic(place):
    async def hears(kind, **facts):
        before = len(consumer.of(kind, **facts))
        await until(lambda: len(consumer.of(kind, **facts)) > before, f"a {kind} with {facts}")

    async with (
        Broker(place) as broker,
        venue(place, "a", day(letters="A")) as (sim_a, a),
        Consumer(broker.url) as consumer,
        bridge(place, "--server", broker.url, "--jetstream", "TRADES", "--depth", 0) as relay,
        venue(place, "b", day("itch-5.0", instruments=4)) as (sim_b, _),
    ):
        traffic = [asyncio.create_task(sim.run(300)) for sim in (sim_a, sim_b)]
        for name in "ab":
            await hears("trade", channel=name, stale=False)

        await a.stop(signal.SIGKILL)
        await until(lambda: consumer.channels["a"]["stale"])
        await hears("book", channel="b", stale=False)
        await a.start()
        await until(lambda: consumer.of("outage", channel="a", cause="daemon"))
        assert not consumer.of("outage", channel="b")

        assert await relay.stop() == 0
        await until(lambda: consumer.channels["b"]["reason"] == "the bridge has stopped")
        await relay.start()
        await hears("reset_end", channel="b")
        await hears("trade")

        # The bridge is held back, so that the consumer is there for the state that it sends again.
        await broker.stop(signal.SIGKILL)
        await relay.says("waiting_for_broker")
        relay.process.send_signal(signal.SIGSTOP)
        sim_a.publish(300)
        await broker.start()
        await until(lambda: consumer.client.stats["reconnects"] and consumer.client.is_connected)
        await consumer.client.flush()
        relay.process.send_signal(signal.SIGCONT)
        await until(lambda: len(consumer.of("outage", cause="broker")) == 2)
        await hears("trade")

        for task in traffic:
            task.cancel()
        sims = {"a": sim_a, "b": sim_b}
        stored = await consumer.stored(sum(len(sim.reference.trades) for sim in sims.values()))
        for name, sim in sims.items():
            await agrees(consumer, sim, name, depth=0)
            assert tape(each for each in stored if each["channel"] == name) == tape_after(sim, 0)
        assert not consumer.of("missed")


async def test_subjects_heartbeats_requests_and_missed_trades(place):
    async with Broker(place, "max_payload: 4096") as broker:
        await broker.stop()
        async with bridge(place, "--server", broker.url, "--stream", "book,trades,instruments") as relay:
            await relay.says("waiting_for_broker")
            await broker.start()
            async with Consumer(broker.url) as consumer:
                await until(lambda: consumer.of("heartbeat", channels=[]))
                assert (await consumer.ask(b""))[0][0]["code"] == "unreachable"
                async with venue(place, "x.y", services=("mold", "glimpse")) as (sim, daemon):
                    await until(lambda: consumer.of("reset_end"))
                    await sim.run(10_000, 500)
                    await agrees(consumer, sim, "x.y")
                    await check_requests(consumer, sim)
                    beats = len(consumer.of("channel"))
                    await until(lambda: len(consumer.of("channel")) > beats, "a heartbeat")

                    await daemon.stop()
                    sim.publish(500)
                    await daemon.start()
                    await until(lambda: consumer.of("missed", last=sim.seq))
                    await agrees(consumer, sim, "x.y")
    underlyings = {each["symbol"]: each["underlying"] for each in consumer.of("instrument")}
    streams = {"book": "book", "trade": "trades", "instrument": "instruments"}
    for subject, record in consumer.seen:
        if stream := streams.get(record["type"]):
            symbol = record["symbol"]
            assert list(map(unquote, subject.split("."))) == ["ittod", "x.y", stream, underlyings[symbol], symbol]


async def check_requests(consumer, sim):
    pages = await consumer.ask(b'{"depth":1}')
    *books, end = (record for page in pages for record in page)
    assert len(pages) > 1 and end == {"type": "snapshot_end"} and essentials(books) == sim.reference.books(1)
    symbol = books[0]["symbol"]
    assert [each.get("symbol") for each in (await consumer.ask(f'{{"symbols":["{symbol}"]}}'.encode()))[0]] == [
        symbol,
        None,
    ]
    for request, code in (
        (b"{", "bad_request"),
        (b'{"symbol":[]}', "bad_request"),
        (b'{"channels":["z"]}', "unknown_channel"),
    ):
        assert (await consumer.ask(request))[0][0]["code"] == code


async def test_a_channel_that_is_added_and_removed_leaves_the_other_alone(place):
    options = {"services": REPLAYING, "password_file": place / "b.password", "heartbeat": 0.1}
    async with (
        Broker(place) as broker,
        venue(place, "a") as (sim_a, daemon),
        Simulator(day(seed=6), start=1000, **options) as sim_b,
        Consumer(broker.url) as consumer,
        bridge(place, "--server", broker.url, "--jetstream", "TRADES"),
    ):
        await agrees(consumer, sim_a, "a")
        start = len(consumer.seen)
        alone = daemon.config.read_text()
        daemon.config.write_text(alone + sim_b.channel_config("b"))
        await daemon.reload()
        await agrees(consumer, sim_b, "b")
        trades = tape_after(sim_b, 0)
        stored = await consumer.stored(len(tape_after(sim_a, 0) + trades))
        assert tape(each for each in stored if each["channel"] == "b") == trades

        daemon.config.write_text(alone)
        await daemon.reload()
        await until(lambda: consumer.of("removed", channel="b") and consumer.of("heartbeat")[-1]["channels"] == ["a"])
        assert consumer.channels["b"]["stale"] and not consumer.books["b"]
        of_a = [record for _, record in consumer.seen[start:] if record.get("channel") == "a"]
        assert not [record for record in of_a if record.get("stale") or record["type"] in ("reset", "outage")]
