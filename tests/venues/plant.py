"""The simulated plant with real daemons, and its true best prices."""

import asyncio
import contextlib
from decimal import Decimal

from ittod import client
from ittod.sim import Plant, plant_day
from ittod.sim.plant import CHANNELS
from tests.harness import Daemon, until

QUOTING = {"NOM": "nom", "BX": "bx-quotes", "ISE": "ise"}
HASTY = "[channel.limits]\nline_timeout = 1.5\nrebuild_min = 0.1\nrebuild_max = 0.5\nreconnect_max = 0.3\n"


def day(number=0, instruments=96, **options):
    """Options on AAPL, which has a stock, and on AMZN."""
    return plant_day(instruments=instruments, letters="A", number=number, **options)


@contextlib.asynccontextmanager
async def running_plant(place, today=None, start=3000, **apart):
    """Gives the plant and its daemons by name. `apart` names daemons with their channels, and "main" has the rest."""
    shares = apart | {"main": [name for name in CHANNELS if not any(name in each for each in apart.values())]}
    async with contextlib.AsyncExitStack() as stack:
        plant = Plant(today or day(), start=start, heartbeat=0.1, password_file=place / "password")
        await stack.enter_async_context(plant)
        daemons = {}
        for name, channels in shares.items():
            config = "".join(plant.channel_config(channel) + HASTY for channel in channels)
            daemons[name] = await stack.enter_async_context(Daemon(place, config, name))
        await caught_up(plant, place)
        yield plant, daemons


async def caught_up(plant, place, but=()):
    """Waits until the daemons have applied all that the plant has published."""

    async def has_all():
        channels = {each["channel"]: each for each in (await client.status_async(place)).channels}
        return all(
            [channels[name][key] for key in ("stale", "session", "seq")] == [False, sim.session.name, sim.seq]
            for name, sim in plant.simulators.items()
            if name not in but
        )

    await until(has_all, "the daemons to catch up")


def true_side(plant, symbol, side, channels):
    """The price, size and venues, from the simulator's plain books."""
    levels = {}
    for venue, name in channels.items():
        reference = plant.simulators[name].reference
        is_listed = any(book.symbol == symbol for book in reference.instruments.values())
        if is_listed and reference.is_firm(symbol, buy=side == "bid"):
            price, size, _ = reference.book(symbol, 1)[f"{side}s"][0]
            levels[venue] = Decimal(price), size
    best = (max if side == "bid" else min)((price for price, _ in levels.values()), default=None)
    venues = sorted(venue for venue, (price, _) in levels.items() if price == best)
    return best and float(best), sum(levels[venue][1] for venue in venues), venues


def true_chain(plant, without=(), stale=False, has_stock=True):
    """AAPL's rows by symbol, with the columns that change."""
    channels = {venue: name for venue, name in QUOTING.items() if venue not in without}
    symbols = {symbol for name in QUOTING.values() for symbol in plant.simulators[name].reference.books(1)}
    stock = [true_side(plant, "AAPL", side, {"NASDAQ": "stocks"})[0] if has_stock else None for side in ("bid", "ask")]
    return {
        symbol: (*true_side(plant, symbol, "bid", channels), *true_side(plant, symbol, "ask", channels), stale, *stock)
        for symbol in symbols
        if symbol.startswith("AAPL")
    }


COLUMNS = [
    "bid_price",
    "bid_size",
    "bid_venues",
    "ask_price",
    "ask_size",
    "ask_venues",
    "stale",
    "underlying_bid",
    "underlying_ask",
]


def rows_of(options):
    return {row["symbol"]: tuple(row[name] for name in COLUMNS) for row in client.table(options).to_pylist()}


def bests_of(mirror, symbols):
    def plain(value):
        return float(value) if isinstance(value, Decimal) else value

    bests = {symbol: mirror.best(symbol) for symbol in symbols}
    return {symbol: tuple(plain(getattr(best, name)) for name in COLUMNS) for symbol, best in bests.items() if best}


@contextlib.asynccontextmanager
async def opened(chain):
    """The first read waits for the daemons, and the plant must go on meanwhile."""
    with contextlib.closing(chain):
        await asyncio.to_thread(chain.read)
        yield chain
