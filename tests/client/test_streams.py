"""What a client builds from the streams is what the daemon and the simulator hold."""

from decimal import Decimal

import pytest

from ittod import client
from ittod.client import Batch, Book, Break, Order, Reset, Trade
from tests.client.venue import Listener, day, plain, tape_after, venue

STREAMS = ("book", "stats", "instruments", "imbalances", "trades", "orders", "events")


def levels(books):
    return {book["symbol"]: (book["bids"], book["asks"]) for book in books if book["bids"] or book["asks"]}


async def test_orders_give_the_daemons_levels_across_a_resync_and_a_new_day(place):
    async def check():
        await daemon.agrees_with(sim)
        wanted = levels(await daemon.books())
        await listener.until(lambda: not mirror.stale() and levels(plain(mirror.books())) == wanted)
        for symbol in sim.reference.books():
            assert [each.ref for each in mirror.orders(symbol)] == [
                each["ref"] for each in sim.reference.orders(symbol)
            ]

    async with (
        venue(place, services=("mold", "glimpse")) as (sim, daemon),
        Listener("orders", socket=daemon.socket) as listener,
    ):
        mirror = listener.mirror
        await sim.run(10_000, 1500)
        await check()
        sim.publish(200, lost_on="AB")
        await sim.run(10_000, 500)
        await check()
        sim.end_session()
        sim.new_day(day(number=1))
        await sim.run(10_000, 1500)
        await check()
        assert {"snapshot", "session"} <= {reset.reason for reset in listener.of(Reset)}


def rows(listener, kind):
    return [row for batch in listener.of(Batch) if batch.kind == kind for row in batch.records]


def dollars(price):
    return Decimal(int(price)) / 10_000


async def test_the_binary_and_json_forms_agree_across_a_restart(place):
    def trades_agree():
        kinds = (None, "execution", "hidden", "cross", "report", "break")
        return [
            (row["seq"], row["ts"], row["symbol"].decode(), dollars(row["price"]), row["size"], kinds[row["kind"]])
            for row in rows(binary, "trade")
        ] == [
            (each.seq, each.ts, each.symbol, each.price, each.size, getattr(each, "kind", "break"))
            for each in text.of(Trade, Break)
        ]

    def orders_agree():
        actions, sides = (None, "add", "change", "delete"), {b"B": "buy", b"S": "sell"}
        return [
            (row["seq"], row["ref"], row["symbol"].decode(), dollars(row["price"]), row["size"], row["priority"],
             actions[row["action"]], sides[row["side"]], row["flags"] & 1)
            for row in rows(binary, "order")
        ] == [
            (each.seq, each.ref, each.symbol, each.price, each.size, each.priority, each.action, each.side, each.stale)
            for each in text.of(Order)
        ]  # fmt: skip

    def bests_agree():
        def best(row, side):
            size = row[f"{side}_size"]
            return client.Level(dollars(row[f"{side}_price"]), int(size), int(row[f"{side}_count"])) if size else None

        got = {row["symbol"].decode(): (best(row, "bid"), best(row, "ask")) for row in rows(binary, "best")}
        return got == {book.symbol: (book.bid, book.ask) for book in text.of(Book)}

    async with (
        venue(place) as (sim, daemon),
        Listener("book", "trades", "orders", depth=0, socket=daemon.socket) as text,
        Listener("book", "trades", "orders", binary=True, socket=daemon.socket) as binary,
    ):
        await sim.run(10_000, 2000)
        await text.agrees_with(sim)
        await text.until(lambda: trades_agree() and orders_agree() and bests_agree())
        await daemon.stop()
        sim.publish(1000)
        await daemon.start()
        await text.until(lambda: text.tape() == tape_after(sim, 1000) and trades_agree())
        assert len(text.tape()) > 20


@pytest.mark.parametrize("feed", ["itto-2.1", "itch-5.0", "bx-top-2.2", "options-depth-2.1", "options-trade-2.1"])
async def test_every_stream_decodes(place, feed):
    async with (
        venue(place, today=day(feed)) as (sim, daemon),
        Listener(*STREAMS, depth=0, socket=daemon.socket) as listener,
    ):
        await sim.run(20_000, 2500)
        await listener.until(lambda: listener.tape() == tape_after(sim, 1000))
        if sim.session.feed.has_books:
            await listener.agrees_with(sim)
        assert listener.of(client.Instrument) and listener.of(client.Event)
