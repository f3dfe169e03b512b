"""The socket's protocol and limits, through the real daemon."""

import asyncio
import contextlib
import json
import socket

import pytest

from ittod.feeds import FEEDS, channel_feed
from ittod.sim import Simulator, market_day
from tests.harness import Daemon, Reader, essentials, until

ITTO = FEEDS["itto-4.0"]


@contextlib.asynccontextmanager
async def market(place, limits="", instruments=40, start=1000):
    day = market_day(ITTO, instruments=instruments)
    async with Simulator(day, start=start, services=("mold", "requests"), heartbeat=0.1) as sim:
        async with Daemon(place, f"[publish.limits]\n{limits}\n{sim.channel_config('nom')}") as daemon:
            await daemon.agrees_with(sim)
            yield sim, daemon


async def test_a_subscription_from_hello_to_unsubscribe(place):
    async with market(place) as (sim, daemon):
        reader = await daemon.subscribe(underlyings=["aapl"], depth=2)
        hello, subscribed, channel, *books, end = reader.seen
        assert (hello["protocol"], subscribed, end) == (
            1,
            {"type": "subscribed", "id": 1},
            subscribed | {"type": "snapshot_end"},
        )
        wanted = {"type": "channel", "channel": "nom", "state": "live", "stale": False, "seq": 1000}
        assert channel.items() >= (wanted | {"session": sim.session.name}).items()

        def apple():
            return {symbol: book for symbol, book in sim.reference.books(2).items() if symbol.startswith("AAPL")}

        assert essentials(books) == apple() != sim.reference.books(2)
        await sim.run(20_000, 2000)
        await daemon.agrees_with(sim)
        await reader.catch_up()
        assert essentials(reader.books().values()) == apple()
        await reader.read_to("heartbeat")

        reader.send(op="unsubscribe", id=1)
        await reader.read_to("unsubscribed", id=1)
        await sim.run(20_000, 500)
        await daemon.agrees_with(sim)
        reader.send(op="status")
        assert (await reader.next())["type"] == "status"


REFUSED = [
    (b"not json", "bad_json"),
    (b'{"op":"\xff"}', "bad_json"),
    (b"[]", "unknown_op"),
    (b'{"op":["status"]}', "unknown_op"),
    (b'{"op":"subscribe","symbol":["AAPL"]}', "bad_request"),
    (b'{"op":"subscribe","symbols":"AAPL"}', "bad_request"),
    (b'{"op":"subscribe","streams":["quotes"]}', "bad_request"),
    (b'{"op":"subscribe","streams":[]}', "bad_request"),
    (b'{"op":"subscribe","depth":-1}', "bad_request"),
    (b'{"op":"subscribe","depth":1e99}', "bad_request"),
    (b'{"op":"subscribe","depth":true}', "bad_request"),
    (b'{"op":"subscribe","depth":' + b"9" * 9000 + b"}", "bad_json"),
    (b'{"op":"subscribe","format":"binary","streams":["stats"]}', "bad_request"),
    (b'{"op":"subscribe","format":"binary","depth":5}', "bad_request"),
    (b'{"op":"subscribe","\\ud800":1}', "bad_request"),
    (b'{"op":"books","channels":["nowhere\\ud800"]}', "unknown_channel"),
    (b'{"op":"subscribe","since":{"nowhere":{"session":"A","seq":1}}}', "unknown_channel"),
    (b'{"op":"unsubscribe","id":9}', "unknown_id"),
    (b"[" * 100_000, "too_large"),
    (b'{"op":"books","symbols":["' + b"A" * 3_000_000 + b'"]}', "too_large"),
]


async def test_each_wrong_request_gets_one_error_and_the_connection_stays_open(place):
    async with market(place) as (_, daemon):
        reader = await daemon.connect()
        for request, code in REFUSED:
            reader.writer.write(request + b'\n\n\xef\xbb\xbf{"op":"status"}\r\n')
            error, _ = await reader.read_to("status")
            assert (error["type"], error["code"]) == ("error", code), request[:60]
            assert 0 < len(error["message"]) < 200


async def test_a_client_may_close_its_sending_half(place):
    async with market(place) as (sim, daemon):
        asker = await daemon.connect()
        subscriber = await daemon.connect()
        asker.writer.write(b'{"op":"books","depth":0}\n{"op":"status"}')
        subscriber.send(op="subscribe", streams=["trades"])
        for reader in (asker, subscriber):
            reader.writer.write_eof()
        *books, end, _ = await asker.read_to("status")
        assert (essentials(books), end, await asker.next()) == (sim.reference.books(), {"type": "snapshot_end"}, None)
        await subscriber.read_to("snapshot_end")
        await sim.run(20_000, 1000)
        await subscriber.read_to("trade", seq=[each for each in sim.reference.trades if "kind" in each][-1]["seq"])


async def test_subscriptions_and_connections_have_limits(place):
    async with market(place, "subscriptions = 2\nconnections = 3") as (_, daemon):
        reader = await daemon.connect()
        for _ in range(3):
            reader.send(op="subscribe", streams=["events"])
        assert (await reader.read_to("error"))[-1]["code"] == "too_many_subscriptions"
        others = [await daemon.connect() for _ in range(3)]
        assert [(await others[-1].next())["code"], await others[-1].next()] == ["too_many_connections", None]
        for other in others:
            other.close()

        async def connections():
            reader.send(op="status")
            return (await reader.read_to("status"))[-1]["daemon"]["connections"] == 1

        await until(connections)


def deaf(daemon, **request):
    """A subscriber that does not read."""
    sock = socket.socket(socket.AF_UNIX)
    sock.connect(str(daemon.socket))
    sock.sendall(json.dumps({"op": "subscribe", **request}).encode() + b"\n")
    return sock


async def listen_at_last(sock):
    return Reader(*await asyncio.open_unix_connection(sock=sock, limit=1 << 20))


async def subscriptions(daemon, count):
    async def counted():
        return (await daemon.status())["daemon"]["subscriptions"] == count

    await until(counted, f"{count} subscriptions")


@pytest.mark.parametrize("limit", ["queue_bytes", "total_queue_bytes"])
async def test_a_slow_reader_of_events_loses_nothing_until_it_is_told(place, limit):
    async with market(place, f"{limit} = 300_000") as (sim, daemon):
        prompt = await daemon.subscribe(streams=["orders"])
        slow = deaf(daemon, streams=["orders"])
        await subscriptions(daemon, 2)
        while not daemon.logged("client_disconnected"):
            sim.publish(100)
            await daemon.reaches("live", seq=sim.seq)
            await prompt.catch_up()
        reader = await listen_at_last(slow)
        assert ((await reader.read_to("error"))[-1]["code"], await reader.next()) == ("too_slow", None)
        had = reader.of("order")
        assert len(had) > 800 and had == prompt.of("order")[: len(had)]
        reader.close()


async def test_fifty_subscribers_of_whom_ten_never_read(place):
    async with market(place, "queue_bytes = 1_000_000", instruments=150, start=2000) as (sim, daemon):
        before = (await daemon.status())["daemon"]["resident_bytes"]
        stalled = [deaf(daemon, streams=["book", "orders"][: 1 + number % 2], depth=0) for number in range(10)]
        depths = [0, 1, 3, 10] * 10
        sockets = [deaf(daemon, depth=depth) for depth in depths]
        streams = [await asyncio.open_unix_connection(sock=sock) for sock in sockets]
        reading = [asyncio.create_task(reader.read()) for reader, _ in streams]
        await subscriptions(daemon, 50)
        await sim.run(10_000, 12_000)
        channel = await daemon.agrees_with(sim)
        await subscriptions(daemon, 45)
        status = (await daemon.status())["daemon"]

        assert (sum(channel["gaps"].values()), [line["kernel_drops"] for line in channel["lines"]]) == (0, [0, 0])
        assert status["conflations"] > 0 and status["disconnects"]["too_slow"] == 5
        assert status["resident_bytes"] - before < 64 << 20
        for sock in stalled:  # They vanish in mid-write.
            sock.close()
        await subscriptions(daemon, 40)
        assert (await daemon.status())["daemon"]["queued_bytes"] == 0
        for _, writer in streams:
            writer.write(b'{"op":"status"}\n{"op":"unsubscribe","id":1}\n')
            writer.write_eof()
        for depth, data in zip(depths, await asyncio.gather(*reading), strict=True):
            newest = {line[:70].partition(b',"seq"')[0]: line for line in data.splitlines() if line[9:13] == b"book"}
            books = list(map(json.loads, newest.values()))
            assert essentials(books) == sim.reference.books(depth) and not any(book["stale"] for book in books)


async def test_a_stalled_reader_of_states_gets_the_newest_when_it_wakes(place):
    async with market(place, instruments=2500, start=9000) as (sim, daemon):
        slow = deaf(daemon, streams=["book", "instruments", "trades"], depth=0)
        await subscriptions(daemon, 1)
        await sim.run(20_000, 8000)
        await daemon.agrees_with(sim)
        reader = await listen_at_last(slow)
        snapshot = await reader.read_to("snapshot_end")
        await reader.catch_up()
        assert len({book["seq"] for book in snapshot if book["type"] == "book"}) > 1  # It went out in slices.
        assert not any(record["type"] == "trade" for record in snapshot)
        assert essentials(reader.books().values()) == sim.reference.books()
        assert {entry["symbol"] for entry in reader.of("instrument")} == set(sim.reference.books())
        traded = [trade["seq"] for trade in sim.reference.trades if trade["seq"] > 9000]
        assert [trade["seq"] for trade in reader.of("trade", "break")] == traded
        reader.close()


async def test_since_resumes_trades_and_names_what_it_cannot_give(place):
    async with market(place, start=3000) as (sim, daemon):
        seqs = [trade["seq"] for trade in sim.reference.trades]
        reader = await daemon.subscribe(
            streams=["trades"], since={"NOM": {"session": sim.session.name, "seq": seqs[9]}}
        )
        assert ([trade["seq"] for trade in reader.of("trade", "break")], reader.of("missed")) == (seqs[10:], [])
        reader = await daemon.subscribe(streams=["trades"], since={"nom": {"session": "YESTERDAY", "seq": 77}})
        assert [trade["seq"] for trade in reader.of("trade", "break")] == seqs
        assert [(each["session"], each["first"], each["last"]) for each in reader.of("missed")] == [
            ("YESTERDAY", 78, None)
        ]


async def test_an_underlying_gets_its_quotes_and_trades_from_whichever_channels_carry_them(place):
    async with contextlib.AsyncExitStack() as stack:
        sims = {}
        for name, group, letters in (
            ("q-al", "Q", "ABCDEFGHIJKL"),
            ("q-mz", "Q", "MNOPQRST"),
            ("t-al", "T", "ABCDEFGHIJKL"),
        ):
            day = market_day(channel_feed("bx-top-2.2", group), instruments=40, letters=letters)
            sims[name] = await stack.enter_async_context(
                Simulator(day, start=300, heartbeat=0.1, password_file=place / "pw")
            )
        config = "\n".join(sim.channel_config(name, glimpse=False) for name, sim in sims.items())
        daemon = await stack.enter_async_context(Daemon(place, config))
        for index, sim in enumerate(sims.values()):
            await daemon.agrees_with(sim, index=index)
        reader = await daemon.subscribe(streams=["book", "trades"], underlyings=["AAPL"])
        for index, sim in enumerate(sims.values()):
            await sim.run(20_000, 500)
            await daemon.agrees_with(sim, index=index)
        await reader.catch_up()

        books = {symbol: book for symbol, book in sims["q-al"].reference.books().items() if symbol.startswith("AAPL")}
        trades = [t["seq"] for t in sims["t-al"].reference.trades if t["seq"] > 300 and t["symbol"].startswith("AAPL")]
        assert essentials(reader.books().values()) == books
        assert [(each["channel"], each["seq"]) for each in reader.of("trade", "break")] == [("t-al", s) for s in trades]
        assert trades
        # A channel checks its replay again once live messages have come, and that login may still be open.
        servers = [sim.counters.soup for sim in sims.values()]
        await until(lambda: all(server.logouts == server.logins for server in servers), "every Soup logout")
