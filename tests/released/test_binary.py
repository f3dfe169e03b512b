"""The released binary structs say what the JSON records say."""

import asyncio
import json

from tests.harness import PATIENCE, Daemon
from tests.released import structs
from tests.released.internals import exchange
from tests.released.structs import BATCH, KINDS, as_best, as_order, as_trade, padded

BEST, TRADE, ORDER = 1, 2, 3
READERS = {BEST: structs.unpack_best, TRADE: structs.TRADE.unpack_from, ORDER: structs.ORDER.unpack_from}
STREAMS = ["book", "trades", "orders"]


async def read_batches(stream):
    """The records of each kind, up to the end of the snapshot."""
    found = {kind: [] for kind in READERS}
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
        if kind in READERS:
            found[kind] += [READERS[kind](data[at : at + size]) for at in range(0, length, size)]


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
