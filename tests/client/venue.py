"""A simulated channel with its real daemon, and a subscriber that reads in the background."""

import asyncio
import contextlib
import json
import re

import msgspec

from ittod import client
from ittod.feeds import channel_feed
from ittod.sim import Simulator, market_day
from tests.harness import Daemon, essentials, until

REPLAYING = ("mold", "requests", "soup")  # With no GLIMPSE, a restarted daemon has the day's trades.
_TRADE_KEYS = ("type", "symbol", "seq", "price", "size", "match")


def day(feed="itto-4.0", **options):
    return market_day(channel_feed(feed), **{"seed": 5, "instruments": 24} | options)


@contextlib.asynccontextmanager
async def venue(place, name="x", today=None, services=REPLAYING, more=""):
    """Gives the simulator and the daemon, once that is live."""
    options = {"services": services, "password_file": place / f"{name}.password", "heartbeat": 0.1}
    async with (
        Simulator(today or day(), start=1000, **options) as sim,
        Daemon(place, more + sim.channel_config(name), name) as daemon,
    ):
        await daemon.reaches("live")
        yield sim, daemon


def plain(records):
    return [{"open": None} | json.loads(msgspec.json.encode(record)) for record in records]


def tape(trades):
    return [[trade[key] for key in _TRADE_KEYS] for trade in trades]


def tape_after(sim, seq):
    return tape(trade for trade in sim.reference.trades if trade["seq"] > seq)


class Listener:
    def __init__(self, *streams, **options):
        self.feed = client.subscribe(streams, **options)
        self.mirror = client.Mirror()
        self.seen = []

    async def __aenter__(self):
        self._task = asyncio.create_task(self._listen())
        await self.until(lambda: self.of(client.SnapshotEnd))
        return self

    async def __aexit__(self, *_):
        self.feed.close()
        await self._task

    async def _listen(self):
        async for record in self.feed:
            self.seen.append(record)
            self.mirror.apply(record)

    async def until(self, condition):
        await until(lambda: self._task.result() if self._task.done() else condition(), lambda: self.seen[-3:])

    def of(self, *kinds):
        return [record for record in self.seen if isinstance(record, kinds)]

    def tape(self, channel="x"):
        return tape(plain(each for each in self.of(client.Trade, client.Break) if each.channel == channel))

    async def agrees_with(self, sim, channel="x"):
        def agrees():
            books = plain(self.mirror.books(channel))
            fresh = not self.mirror.stale(channel) and not any(book["stale"] for book in books)
            return fresh and essentials(books) == wanted

        wanted = sim.reference.books()
        await self.until(agrees)


def on_one_line(sim, line, name="x", **services):
    """A channel that hears only that line, so that two daemons on one host can share a simulator."""
    address = "{}:{}".format(*sim.addresses[line])
    config = sim.channel_config(name, **services)
    config, count = re.subn(r"(?ms)^lines = \[.*?\]$", f'lines = [{{ address = "{address}" }}]', config)
    assert count == 1
    return f"{config}\n[channel.limits]\nline_timeout = 1\n"


@contextlib.asynccontextmanager
async def pair(place, more="", **services):
    """Gives a simulator, a daemon on its line A, and a standby on line B whose configuration ends with `more`."""
    options = {"services": REPLAYING, "password_file": place / "x.password", "heartbeat": 0.1}
    async with (
        Simulator(day(), start=1000, **options) as sim,
        Daemon(place, on_one_line(sim, "A", **services), "a") as first,
        Daemon(place, on_one_line(sim, "B") + more, "b") as standby,
    ):
        await first.reaches("live")
        await standby.reaches("live")
        yield sim, first, standby
