"""A read of one option chain across four venues, from the boards of a real daemon."""

import asyncio
import contextlib
import statistics
import timeit
from pathlib import Path

from benchmarks.measuring import ITTOD, report
from benchmarks.rig import process
from ittod import client
from ittod.feeds import channel_feed
from ittod.sim import Simulator, market_day
from ittod.sim.config import toml_table

_CONTRACTS = 500
_FEEDS = {
    "NOM": ("itto-4.0",), "BX": ("bx-top-2.2", "Q"), "ISE": ("options-depth-2.1",), "MRX": ("options-top-2.1",),
    "NASDAQ": ("itch-5.0",),
}  # fmt: skip
_LISTED = 6000  # The simulator lists twelve underlyings, each with a twelfth of these.
_STOCK_MESSAGES = 110  # Every stock is then quoted, and none is halted yet.
_READS = 5000
_AIM = 200e-6


def _check(rows: list[dict[str, object]], simulators: dict[str, Simulator]) -> None:
    references = [simulator.reference for venue, simulator in simulators.items() if venue != "NASDAQ"]
    for row in rows:
        symbol = str(row["symbol"])
        bids = [each.book(symbol, 1)["bids"][0] for each in references if each.is_firm(symbol, buy=True)]
        if (
            row["stale"]
            or not row["underlying_bid"]
            or row["bid_price"] != max((float(price) for price, *_ in bids), default=None)
        ):
            raise AssertionError(f"the chain is wrong: {row}")


def _read_times(socket: Path, simulators: dict[str, Simulator]) -> dict[int, float]:
    """The median, by the number of rows."""
    times = {}
    for choice in {}, {"expiries": 2, "strikes": 10}:
        with client.chain("SPY", socket=socket, **choice) as options:  # type: ignore[arg-type]
            _check(client.table(options).to_pylist(), simulators)
            times[len(options.read())] = statistics.median(timeit.repeat(options.read, number=1, repeat=_READS))
            _check(client.table(options).to_pylist(), simulators)
    return times


async def _measure(place: Path) -> dict[int, float]:
    socket = place / "chain.sock"
    config = [toml_table("[publish]", {"socket": str(socket)}), toml_table("[log]", {"level": "warning"})]
    simulators = {}
    async with contextlib.AsyncExitStack() as stack:
        for venue, feed in _FEEDS.items():
            day = market_day(channel_feed(*feed), instruments=20 if venue == "NASDAQ" else _LISTED)
            simulator = Simulator(
                day,
                start=_STOCK_MESSAGES if venue == "NASDAQ" else 6 * _LISTED,
                heartbeat=0.1,
                password_file=place / "chain.password",
            )
            simulators[venue] = await stack.enter_async_context(simulator)
            config.append(simulator.channel_config(venue))
        (place / "chain.toml").write_text("\n".join(config))
        stack.enter_context(process(*ITTOD, "run", "-c", place / "chain.toml"))
        async with asyncio.timeout(120):
            while not await _is_fresh(socket):
                await asyncio.sleep(0.1)
        return await asyncio.to_thread(_read_times, socket, simulators)


async def _is_fresh(socket: Path) -> bool:
    with contextlib.suppress(client.UnreachableError):
        return not any(channel["stale"] for channel in (await client.status_async(socket)).channels)
    return False


def chain(place: Path) -> None:
    """A read of a chain of 500 contracts on four venues, with the stock's price"""
    times = asyncio.run(_measure(place))
    figures = "; ".join(f"{seconds * 1e6:.0f} µs for {rows} contracts" for rows, seconds in times.items())
    report("A chain on four venues", figures, times[_CONTRACTS] < _AIM)
