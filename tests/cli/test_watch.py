"""The terminal view at 80 by 24, on real daemons."""

import contextlib
import re
import signal
from decimal import Decimal
from itertools import zip_longest

import pytest
from textual import events

from ittod.cli.watch import panels
from ittod.cli.watch.app import WatchApp
from ittod.cli.watch.health import health_of
from ittod.cli.watch.market import WatchedMarket
from ittod.cli.watch.overview import overview
from ittod.client import Channel
from ittod.feeds import FEEDS
from ittod.sim import file_day
from tests.cli.test_status import CHANNEL, LINE, source
from tests.client.venue import day, pair, venue
from tests.harness import ittod, until
from tests.plain_book import directory
from tests.venues.plant import running_plant, true_chain


@contextlib.asynccontextmanager
async def watching(place, *names, configured=()):
    """Gives the app, its keyboard, and a way to wait for a pattern on the screen."""
    app = WatchApp(WatchedMarket([place], [], list(names), configured=configured))

    def screen():
        return "\n".join(strip.text for strip in app.screen._compositor.render_strips())

    async def shows(pattern):
        await until(
            lambda: app.cursor.underlying is not None and re.search(pattern, screen()),
            lambda: f"{pattern} in\n{screen()}",
        )
        return screen()

    async with app.run_test(size=(80, 24)) as pilot:
        yield app, pilot.press, shows


def quote(book):
    (bid, bid_size, _), (ask, ask_size, _) = book["bids"][0], book["asks"][0]
    return rf"{bid_size:,} +{Decimal(bid):.2f} +{Decimal(ask):.2f} +{ask_size:,}"


async def test_a_chain_with_depth_trades_search_and_staleness(place):
    async with venue(place, today=day(instruments=150)) as (sim, daemon), watching(place) as (app, press, shows):
        sim.publish(1000)
        await shows(r"LIVE +x seq 2,000 .* A ok .* B ok")
        books = sim.reference.books()
        traded = (trade for trade in reversed(sim.reference.trades) if not trade["symbol"].startswith("AAPL"))
        trade = next(each for each in traded if books[each["symbol"]]["bids"] and books[each["symbol"]]["asks"])
        symbol = trade["symbol"]

        app.cursor.seek(symbol.lower())
        await shows(rf"(?s){quote(books[symbol])}.*─ {symbol} .*{quote(books[symbol])}")
        await shows(rf"\d\d:\d\d:\d\d +{Decimal(trade['price']):.2f} +{trade['size']} ")
        held = [book.symbol for book in app.market.quotes.mirror.books()]
        assert {each[:6] for each in held} == {symbol[:6]} and len(held) < len(books) / 4

        await press("slash", "a", "a", "enter", "right")
        await shows(r"─ AAPL  \d{6}P\d{8} \w+")  # The state comes with the book.
        app.cursor.seek("[b]\x1b[2J")
        await shows(re.escape(r"nothing is listed as [b]\x1b[2J"))

        await daemon.stop()
        assert "STALE" in (await shows("STALE DATA  x: ")).split("━ AAPL")[1]
        await press("q")
        assert app.return_code == 0


async def test_stocks_are_a_list_and_a_ticker_is_only_text(place):
    stocks = day("itch-5.0", instruments=4, messages=1500)
    renamed = (message.replace(b"AAPL    ", b"[/b]\x1b[J ") for message in stocks.messages)
    async with (
        venue(place, today=file_day(FEEDS["itch-5.0"], renamed)) as (sim, _),
        watching(place) as (_, press, shows),
    ):
        await shows(rf"SPY .*{quote(sim.reference.books()['SPY'])}")
        await press("end")
        assert "\x1b" not in await shows(re.escape(r"─ [/b]\x1b[J "))


async def test_search_reaches_past_the_given_symbols_and_a_wrong_one_is_named(place):
    async with (
        venue(place, today=day(instruments=300)) as (sim, _),
        watching(place, "AAPL", "SPU") as (app, _, shows),
    ):
        await shows(r"no instrument matches SPU; the nearest names are SPY")
        assert app.cursor.underlyings() == ["AAPL"]
        # All the keys arrive at once, and q, j and n are commands outside a search.
        for key in ["slash", "q", "j", "n", "ctrl+u", "s", "p", "x", "backspace", "enter", "right"]:
            app.post_message(events.Key(key, "/" if key == "slash" else key if len(key) == 1 else None))
        await shows(r"─ SPY   \d{6}P\d{8} \w+")
        other = next(symbol for symbol in sim.reference.books() if not symbol.startswith(("AAPL", "SPY")))
        app.cursor.seek(other)
        await shows(f"─ {other} ")
        assert len(app.cursor.underlyings()) == 3


async def test_it_goes_on_with_the_standby(place):
    async with pair(place) as (sim, first, _), watching(place) as (app, _, shows):
        await shows(r"LIVE +x seq 1,000")
        await first.stop(signal.SIGKILL)
        sim.publish(500)
        await shows(r"LIVE +x seq 1,500.*\n no daemon at")
        await until(
            lambda: any(x.seq == 1500 and not app.market.quotes.is_stale(x) for x in app.market.quotes.mirror.books())
        )
        assert not panels.alarm(app.market)


async def test_the_chain_is_across_venues_until_one_is_chosen(place):
    async with running_plant(place, start=0) as (plant, _), watching(place) as (app, press, shows):
        plant.publish(3000)
        chain = true_chain(plant)
        ise = plant.simulators["ise"].reference
        traded = (trade["symbol"] for trade in ise.trades if trade["symbol"] in chain)
        symbol = next(each for each in traded if ise.is_firm(each, True) and ise.is_firm(each, False))
        bid, bid_size, bid_venues, ask, ask_size, ask_venues, _, stock_bid, stock_ask = chain[symbol]
        bid_at, ask_at = ("".join(venue[0] for venue in venues) for venues in (bid_venues, ask_venues))
        await shows(rf"best firm prices on B=BX I=ISE N=NOM +stock {stock_bid:.2f} x {stock_ask:.2f} on NASDAQ")
        app.cursor.seek(symbol)
        await shows(rf" {bid_at} +{bid_size} +{bid:.2f} +{ask:.2f} +{ask_size} +{ask_at} ")
        await shows(rf"(?s){symbol} each venue.*trades on all venues.*ISE +{quote(ise.book(symbol))}")
        await shows(r":\d\d +[\d.]+ +\d+ ISE ")
        await press("v", "v")
        screen = await shows(rf"(?s)prices on ISE.*{quote(ise.book(symbol))}.*{symbol} \w+ ISE.*trades on ISE")
        assert "NOM" not in screen.partition("prices on")[2]


async def test_a_search_for_a_root_finds_its_options(place):
    today = file_day(FEEDS["itto-4.0"], [directory(1), directory(2, "BRKB", underlying="BRK.B")])
    async with venue(place, today=today), watching(place) as (app, _, shows):
        await shows("─ AAPL")
        app.cursor.seek("brkb")
        await shows(r"(?s) BRK\.B .*─ BRKB  270115")


def test_it_needs_a_terminal(place):
    result = ittod("watch", "--socket", place)
    assert result.returncode == 2 and b"needs a terminal" in result.stderr


@pytest.mark.parametrize("unwell", [1, 20, 23, 24])
def test_the_overview_fits_two_dozen_channels_with_a_dead_server_first(unwell):
    names = [f"gemx-depth-{number}" for number in range(24)]
    states = [Channel(name, "live", False, "S1", 1, "itto-4.0") for name in names]
    dead = [source("glimpse", "unreachable", "refused")] * unwell
    statuses = [CHANNEL | {"channel": name} | facts for name, facts in zip_longest(names[::-1], dead, fillvalue={})]
    lines = [line.plain[:80] for line in overview(health_of(states, statuses, []), ["a note"], 80, 24)]
    rows = [line for line in lines if "LIVE" in line]
    assert len(lines) <= 24 and sorted(re.findall(r"gemx-depth-\d+", "".join(rows))) == sorted(names)
    assert all("GLIMPSE server at 10.0.0.1:1 is unreachable" in row for row in rows[:unwell])


def test_a_standby_s_dead_line_shows_too():
    standby = CHANNEL | {"socket": "/b", "lines": [LINE | {"silent": True, "silent_seconds": 9.0}]}
    channels = health_of([Channel("x", "live", False, "S1", 1, "itto-4.0")], [CHANNEL, standby], [])
    assert panels.impairment(channels) == ["x: At /b: Line A at 233.54.12.1:18000 has been silent for 9.0 s"]
