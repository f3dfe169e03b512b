"""The terminal view at 80 by 24, on real daemons."""

import contextlib
import re
import signal
from decimal import Decimal

from textual import events

from ittod.cli.watch import panels
from ittod.cli.watch.app import WatchApp
from ittod.cli.watch.market import WatchedMarket
from ittod.feeds import FEEDS
from ittod.sim import file_day
from tests.client.venue import day, pair, venue
from tests.harness import ittod, until


@contextlib.asynccontextmanager
async def watching(place, *names):
    """Gives the app, its keyboard, and a way to wait for a pattern on the screen."""
    app = WatchApp(WatchedMarket([place], [], list(names)))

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
        assert {each[:6] for each in app.market.books} == {symbol[:6]} and len(app.market.books) < len(books) / 4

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
            lambda: any(book.seq == 1500 and not app.market.is_stale(book) for book in app.market.books.values())
        )
        assert not panels.alarm(app.market)


def test_it_needs_a_terminal(place):
    result = ittod("watch", "--socket", place)
    assert result.returncode == 2 and b"needs a terminal" in result.stderr
