"""The binary structs of release 0.1.0, spelt out here, say what the JSON records say."""

import asyncio
import json
import struct
from decimal import Decimal

from tests.harness import PATIENCE, Daemon
from tests.service.rig import exchange

BATCH = struct.Struct("<BBHIII32s")
BEST, TRADE, ORDER = 1, 2, 3
STRUCTS = {
    BEST: struct.Struct("<QQqQqQII21sBcc"),
    TRADE: struct.Struct("<QQqQQIBccx21sB2x"),
    ORDER: struct.Struct("<QQQqII4sBcBx21sB2x"),
}
KINDS = [None, "execution", "hidden", "cross", "report", "break"]
ACTIONS = [None, "add", "change", "delete"]
CAUSES = ["snapshot", "add", "execute", "cancel", "replace", "update", "delete", "directory"]
SIDES = {"buy": b"B", "sell": b"S", None: b"\0"}
STREAMS = ["book", "trades", "orders"]


def fixed(price):
    return int(Decimal(price or 0) * 10_000)


def padded(text, size):
    return (text or "").encode().ljust(size, b"\0")


def as_best(book):
    (bid, bid_size, bid_count), (ask, ask_size, ask_count) = ((book[key] or [(0, 0, 0)])[0] for key in ("bids", "asks"))
    flags = book["stale"] | {True: 2, False: 4, None: 0}[book["open"]]
    return (
        book["seq"], book["ts"], fixed(bid), bid_size, fixed(ask), ask_size, bid_count, ask_count,
        padded(book["symbol"], 21), flags, padded(book["state_code"], 1), b"\0",
    )  # fmt: skip


def as_trade(trade):
    return (
        trade["seq"], trade["ts"], fixed(trade["price"]), trade["size"], trade["match"], trade.get("cross", 0),
        KINDS.index(trade["kind"]), SIDES[trade["side"]], b"\0", padded(trade["symbol"], 21), trade["stale"],
    )  # fmt: skip


def as_order(order):
    return (
        order["seq"], order["ts"], order["ref"], fixed(order["price"]), order["size"], order["priority"],
        padded(order.get("attribution"), 4), ACTIONS.index(order["action"]), SIDES[order["side"]],
        CAUSES.index(order["cause"]), padded(order["symbol"], 21), order["stale"],
    )  # fmt: skip


async def read_batches(stream):
    """The records of each kind, up to the end of the snapshot."""
    found = {kind: [] for kind in STRUCTS}
    while True:
        first = await stream.readexactly(1)
        if first == b"{":
            if json.loads(first + await stream.readline())["type"] == "snapshot_end":
                return found
            continue
        head = first + await stream.readexactly(BATCH.size - 1)
        magic, version, kind, size, length, subscription, channel = BATCH.unpack(head)
        assert (magic, version, subscription, channel) == (0xB1, 1, 1, padded("x", 32))
        data = await stream.readexactly(length)
        if kind in STRUCTS:
            assert size >= STRUCTS[kind].size
            found[kind] += [STRUCTS[kind].unpack_from(data, at) for at in range(0, length, size)]


async def test_each_field_is_where_the_release_had_it(place):
    async with exchange(place, start=0) as sim, Daemon(place, sim.channel_config("x")) as daemon:
        sim.publish(1000)
        await daemon.agrees_with(sim)
        request = {"streams": STREAMS, "depth": 1, "since": {"x": {"session": sim.session.name, "seq": 0}}}
        plain = await daemon.subscribe(**request)
        binary = await daemon.connect()
        binary.send(op="subscribe", format="binary", **request)
        found = await asyncio.wait_for(read_batches(binary.reader), PATIENCE)
    assert all(found.values())
    assert found[BEST] == list(map(as_best, plain.of("book")))
    assert found[ORDER] == list(map(as_order, plain.of("order")))
    trades = [trade for trade in found[TRADE] if KINDS[trade[6]] != "break"]
    assert trades == list(map(as_trade, plain.of("trade")))
    assert len(found[TRADE]) - len(trades) == len(plain.of("break"))
