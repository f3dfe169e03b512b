"""The programs in examples/, run as a user runs them and checked against the simulator's own books."""

import asyncio
import contextlib
import json
import os
import runpy
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from decimal import Decimal
from pathlib import Path

import pytest
import pytest_asyncio

from ittod import history
from ittod.client import Book, Level
from ittod.feeds import channel_feed
from ittod.sim import Reference, plant_day
from tests.client.venue import day, tape, tape_after
from tests.docs.shell import Shell
from tests.files.making import command
from tests.harness import PATIENCE, ROOT, body, until
from tests.venues.plant import QUOTING, caught_up, running_plant, true_chain

EXAMPLES = ROOT / "examples"
on_the_shared_loop = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def market():
    """The plant and its daemon. The market moves only when a test publishes."""
    with tempfile.TemporaryDirectory(prefix="ittod-") as name:
        async with running_plant(Path(name), plant_day(instruments=176, letters="A"), 0) as (plant, daemons):
            plant.publish(5000)
            yield plant, daemons["main"]


@pytest_asyncio.fixture(loop_scope="module")
async def settled(market):
    plant, daemon = market
    await caught_up(plant, daemon.socket)
    return market


@contextlib.asynccontextmanager
async def running(name, *arguments, daemon):
    """Gives a function that reads the program's next line."""
    interpreter = "node" if name.endswith(".js") else sys.executable
    environment = os.environ | {"ITTOD_SOCKET": str(daemon.socket)}
    process = await asyncio.create_subprocess_exec(
        interpreter, EXAMPLES / name, *arguments, stdout=subprocess.PIPE, env=environment
    )

    deadline = time.monotonic() + 2 * PATIENCE

    async def next_line():
        assert time.monotonic() < deadline, f"{name} has not printed what was awaited"
        line = await asyncio.wait_for(process.stdout.readline(), PATIENCE)
        assert line, f"{name} has ended"
        return line.decode().rstrip()

    try:
        yield next_line
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


def apple_books(sim):
    return {symbol: book for symbol, book in sim.reference.books(1).items() if symbol.startswith("AAPL")}


def best_prices(book):
    return [book[side][0][0] if book[side] else "-" for side in ("bids", "asks")]


async def prints_every_best_price(next_line, plant):
    wanted = {
        " ".join([venue, symbol, *best_prices(book), "fresh"])
        for venue, name in (QUOTING | {"NASDAQ": "stocks"}).items()
        for symbol, book in apple_books(plant.simulators[name]).items()
    }
    assert wanted
    printed = set()
    while printed != wanted:
        line = await next_line()
        if line.endswith("fresh"):
            assert line in wanted
            printed.add(line)


def test_every_example_is_listed_and_tested():
    tests = Path(__file__).read_text() + (ROOT / "tests" / "client" / "test_board.py").read_text()
    for example in [*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*.js"), *EXAMPLES.glob("*.c")]:
        assert f"({example.name})" in (EXAMPLES / "README.md").read_text()
        assert f'"{example.name}"' in tests


@on_the_shared_loop
async def test_the_chain(settled):
    plant, daemon = settled
    wanted = {}
    for symbol, row in true_chain(plant).items():
        if symbol[6:12] == "270115":
            bid, ask = (
                f"{price:.2f} {','.join(venues)}" if size else "-" for price, size, venues in (row[:3], row[3:6])
            )
            wanted.setdefault(int(symbol[13:]) / 1000, {})[symbol[12]] = f"{bid} / {ask}"
    rows = [f"{row.get('C', '')} {strike:.2f} {row.get('P', '')}".split() for strike, row in sorted(wanted.items())]
    async with running("chain.py", "AAPL", daemon=daemon) as next_line:
        assert (await next_line()).endswith("puts of 2027-01-15")
        assert [(await next_line()).split() for _ in rows] == rows


@on_the_shared_loop
async def test_the_greeks_find_the_volatility_that_the_simulator_prices_with(settled):
    pytest.importorskip("QuantLib")
    async with running("greeks.py", "AAPL", "--today", "2026-12-21", daemon=settled[1]) as next_line:
        lines = [await next_line() for _ in range(41)][1:]
    figures = {line[:21]: list(map(float, line[21:].split())) for line in lines if line[21:]}
    assert statistics.median(each[0] for each in figures.values()) == pytest.approx(0.27, abs=0.005)
    for symbol, (_, delta, gamma, vega, theta) in figures.items():
        assert (0 < delta < 1 if symbol[12] == "C" else -1 < delta < 0) and theta < 0 < min(gamma, vega)


@on_the_shared_loop
async def test_the_quoter_is_short_and_pulls_its_quotes_while_a_venue_is_deaf(settled):
    plant, daemon = settled
    assert len((EXAMPLES / "quoter.py").read_text().splitlines()) < 30
    chain = {symbol: row for symbol, row in true_chain(plant).items() if symbol[6:12] == "270115"}
    stock = sum(next(iter(chain.values()))[-2:]) / 2
    strikes = sorted({symbol[13:] for symbol in chain}, key=lambda strike: abs(int(strike) / 1000 - stock))[:10]
    quoted = {symbol: row for symbol, row in chain.items() if symbol[13:] in strikes and row[1] and row[4]}
    quotes = {f"quote {symbol} {row[0]} {row[3]}" for symbol, row in quoted.items()}
    assert len(quotes) > 15
    async with running("quoter.py", "AAPL", *QUOTING, daemon=daemon) as next_line:
        assert {await next_line() for _ in quotes} == quotes
        for is_on, wanted in (False, {f"pull {symbol}" for symbol in quoted}), (True, quotes):
            for line in "AB":
                plant.simulators["ise"].switch(line, is_on)
            assert {await next_line() for _ in wanted} == wanted


def true_position(sim, symbol, ref):
    orders = sim.reference.orders(symbol)
    mine = next((order for order in orders if order["ref"] == ref), None)
    if mine is None:
        return f"order {ref} has left the book"
    earlier = orders[: orders.index(mine)]
    ahead = [order["size"] for order in earlier if (order["side"], order["price"]) == (mine["side"], mine["price"])]
    return f"order {ref}, {mine['size']} at {mine['price']}: place {len(ahead) + 1}, with {sum(ahead)} ahead"


@on_the_shared_loop
async def test_the_queue_position_is_right_at_each_step_until_the_order_leaves(settled):
    plant, daemon = settled
    sim = plant.simulators["ise"]
    best_bids = {symbol: book["bids"][0] for symbol, book in apple_books(sim).items() if book["bids"]}
    symbol = max(best_bids, key=lambda symbol: best_bids[symbol][2])
    orders_at_best_bid = best_bids[symbol][2]
    ref = sim.reference.orders(symbol)[orders_at_best_bid - 1]["ref"]
    positions = []
    async with running("queue_position.py", symbol, "--venue", "ISE", daemon=daemon) as next_line:
        while not positions or "has left" not in positions[-1]:
            position = true_position(sim, symbol, ref)
            if position not in positions[-1:]:
                positions.append(position)
                while (await next_line()).partition(";")[0] != position:
                    pass
            plant.publish(1)
    assert len(positions) > 2


@pytest.mark.skipif(not shutil.which("node"), reason="Node.js is not installed")
@on_the_shared_loop
async def test_the_javascript_client(settled):
    plant, daemon = settled
    async with running("best_prices.js", "AAPL", daemon=daemon) as next_line:
        await prints_every_best_price(next_line, plant)


@on_the_shared_loop
async def test_the_nats_consumer_joins_late_and_notices_a_dead_bridge(settled, place):
    from tests.bridge import rig  # Importing it skips the test if nats-py is missing.

    if not rig.SERVER:
        pytest.skip("nats-server is not installed")
    plant, daemon = settled
    async with (
        rig.Broker(place, jetstream=False) as broker,
        rig.Consumer(broker.url) as witness,
        rig.bridge(place, "--socket", daemon.socket, "--server", broker.url) as bridge,
    ):
        await until(lambda: len(witness.of("reset_end")) >= len(plant.simulators))
        async with running("nats_consumer.py", "aapl", "--server", broker.url, daemon=daemon) as next_line:
            await prints_every_best_price(next_line, plant)
            await bridge.stop(signal.SIGKILL)
            while await next_line() != "nom is silent (stale)":
                pass


@on_the_shared_loop
async def test_the_trade_log_has_each_trade_once_after_a_crash_in_mid_line(settled, place):
    plant, daemon = settled
    starts = {name: sim.seq for name, sim in plant.simulators.items()}
    log = place / "trades.jsonl"

    def wanted():
        return [
            [name, *row]
            for name, sim in sorted(plant.simulators.items())
            for row in tape_after(sim, starts[name])
            if row[1].startswith("AAPL")
        ]

    async def log_some_more():
        async with running("trade_log.py", "AAPL", log, daemon=daemon) as next_line:
            for _ in starts:
                assert "is live" in await next_line()
            plant.publish(1500)
            await until(lambda: log.read_text().count("\n") >= len(wanted()))

    await log_some_more()
    log.write_bytes(log.read_bytes()[:-20])
    plant.publish(1500)
    await log_some_more()
    logged = sorted(map(json.loads, log.read_text().splitlines()), key=lambda row: row["channel"])
    assert [[each["channel"], *row] for each, row in zip(logged, tape(logged), strict=True)] == wanted() != []


def recorded_stocks(place):
    """Writes a day with over a minute of trading. Gives its path and its messages."""
    messages = list(day("itch-5.0", instruments=4, messages=8000).messages)
    recording = place / "07012026.NASDAQ_ITCH50"
    recording.write_bytes(body(*messages))
    return recording, messages


def test_the_bars_are_those_of_the_trades_that_stand(place, capsys):
    for library in "pyarrow", "matplotlib":
        pytest.importorskip(library)
    recording, messages = recorded_stocks(place)
    trades = [trade for trade in Reference(channel_feed("itch-5.0"), messages).trades if trade["symbol"] == "AAPL"]
    broken = {trade["match"] for trade in trades if trade["type"] == "break"}
    by_minute = {}
    for trade in trades:
        if trade["match"] not in broken:
            by_minute.setdefault(trade["ts"] // (60 * 10**9), []).append(trade)
    wanted = []
    for minute, standing in by_minute.items():
        prices = [float(trade["price"]) for trade in standing]
        figures = [prices[0], max(prices), min(prices), prices[-1], sum(trade["size"] for trade in standing)]
        wanted.append([f"{minute // 60:02}:{minute % 60:02}", *map(str, figures)])

    runpy.run_path(EXAMPLES / "bars.py")["main"](str(recording), "AAPL", place / "bars.png")
    assert broken and len(wanted) > 1
    assert [line.split() for line in capsys.readouterr().out.splitlines()] == wanted
    assert (place / "bars.png").read_bytes().startswith(b"\x89PNG")


def test_the_backtest_pays_the_spread_and_passes_over_stale_books():
    def book(bid, bid_size, ask, ask_size, stale=False):
        bids, asks = [Level(Decimal(bid), bid_size, 1)], [Level(Decimal(ask), ask_size, 1)]
        return Book("x", 1, 1, stale, "AAPL", "trading", bids, asks, bid_firm=True, ask_firm=True)

    books = [book(1, 9, 2, 1, stale=True), book(10, 9, 11, 1), book(20, 1, 21, 1), book(14, 1, 15, 9)]
    assert runpy.run_path(EXAMPLES / "backtest.py")["backtest"](books) == (1, 3)


def true_books(messages):
    """AAPL's best prices after each message that concerns it, by the simulator's own books."""
    reference = Reference(channel_feed("itch-5.0"))
    for message in messages:
        reference.apply(message)
        if "AAPL" in reference.touched:
            book = reference.book("AAPL", 1)
            bids = [Level(Decimal(price), size, count) for price, size, count in book["bids"]]
            asks = [Level(Decimal(price), size, count) for price, size, count in book["asks"]]
            firm = {"bid_firm": reference.is_firm("AAPL", True), "ask_firm": reference.is_firm("AAPL", False)}
            yield Book("x", reference.seq, 0, False, "AAPL", book["state"], bids, asks, **firm)


def test_the_backtest_over_a_replay_sees_every_true_book(place):
    recording, messages = recorded_stocks(place)
    round_trips, profit = runpy.run_path(EXAMPLES / "backtest.py")["backtest"](true_books(messages))
    with contextlib.closing(Shell(place)) as shell:
        shell.run_commands(f"ittod replay {recording} --socket replay.sock --speed 0 --wait 1 --exit &")
        shell.run_commands(f"python {EXAMPLES / 'backtest.py'} AAPL --socket replay.sock")
    assert round_trips > 0
    assert shell.output == f"{round_trips} round trips made {profit} dollars\n"


def test_a_dask_cluster_gives_the_table_that_one_process_does(tmp_path):
    pyarrow = pytest.importorskip("pyarrow")
    pytest.importorskip("distributed")
    options = "--days", 3, "--messages", 800, "--instruments", 8, "--letters", "A"
    assert command("simulate", "--plant", *options, "-o", tmp_path / "month").status == 0
    arguments = [sys.executable, EXAMPLES / "month.py", tmp_path / "month", "--workers", "2"]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    printed = subprocess.run(arguments, capture_output=True, text=True, check=True, env=environment).stdout
    spread = runpy.run_path(str(EXAMPLES / "month.py"))["effective_spread"]
    alone = pyarrow.concat_tables(map(spread, history.open(tmp_path / "month").parts())).to_pylist()
    assert printed.splitlines() == ["\t".join(map(str, row.values())) for row in alone]
    assert len({(row["date"], row["venue"]) for row in alone if row["spread_mean"]}) == 3 * 4
