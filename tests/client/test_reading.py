"""Reading with a timeout, warnings about filters, and books as a table."""

import asyncio
import datetime
import warnings

import pytest

from ittod import client
from ittod.client import Book, Channel, FilterWarning, Instrument, Level, SnapshotEnd
from tests.client.venue import Listener, day, plain, tape, tape_after, venue


async def test_a_read_times_out_while_the_daemon_is_away(place):
    with client.subscribe(socket=place, wait=True) as feed:
        assert feed.read(0.05) is None and await feed.read_async(0) is None and not feed.closed
        async with venue(place):
            assert isinstance(await feed.read_async(30), Channel)
    assert feed.closed and feed.read() is None


async def test_a_loop_can_end_with_the_day(place):
    async with venue(place) as (sim, _), client.subscribe(["book", "trades"], socket=place, until_end=True) as feed:
        while not isinstance(await anext(feed), SnapshotEnd):
            pass
        sim.publish(1000)
        sim.end_session()
        seen = [record async for record in feed]
        late = [record async for record in client.subscribe(socket=place, until_end=True) if isinstance(record, Book)]
    trades = [record for record in seen if isinstance(record, client.Trade | client.Break)]
    assert tape(plain(trades)) == tape_after(sim, 1000) and len(late) == len(sim.reference.books())


@pytest.mark.parametrize("empty", [{"symbols": []}, {"underlyings": ()}, {"symbols": set()}, {"channels": iter([])}])
def test_an_empty_filter_is_warned_of_at_the_callers_line(place, empty):
    with pytest.warns(FilterWarning, match=f"{next(iter(empty))} is empty") as caught:
        client.subscribe(socket=place, **empty).close()
    assert caught[0].filename == __file__


async def test_an_underlying_given_as_a_symbol_is_warned_of_only_on_options(place):
    async with venue(place) as (sim, options), venue(place, "y", day("itch-5.0", instruments=4)) as (_, stocks):
        with pytest.warns(FilterWarning, match="underlyings='AAPL'"):
            assert await client.books_async(symbols="AAPL", socket=options.socket) == []
        with pytest.warns(FilterWarning, match="underlyings='aapl'"):
            async with Listener("book", symbols="aapl", channels="x", socket=place):
                pass
        with warnings.catch_warnings():
            warnings.simplefilter("error", FilterWarning)
            for filters in (
                {"symbols": "AAPL", "socket": stocks.socket},
                {"symbols": "AAPL", "socket": place},
                {"symbols": next(iter(sim.reference.books())), "socket": options.socket},
                {"symbols": [], "underlyings": "AAPL", "socket": options.socket},
            ):
                assert await client.books_async(**filters)


async def test_books_and_a_mirror_give_the_same_chain(place):
    pytest.importorskip("pyarrow")
    async with venue(place) as (sim, daemon), Listener("book", "instruments", depth=0, socket=place) as listener:
        await listener.agrees_with(sim)
        of_books = client.table(await asyncio.to_thread(client.books, socket=place))
        assert client.table(listener.mirror).drop_columns("underlying") == of_books.drop_columns("underlying")
        await daemon.stop()
        await listener.until(listener.mirror.stale)
        assert all(client.table(listener.mirror)["stale"].to_pylist())
    truth = sim.reference.books(1)
    entries = {entry.symbol: entry for entry in listener.of(Instrument)}
    assert sorted(of_books["symbol"].to_pylist()) == sorted(truth)
    for row in of_books.to_pylist():
        entry = entries[row["symbol"]]
        assert (str(row["expiry"]), row["right"], row["strike"]) == (entry.expiry, entry.right, float(entry.strike))
        for side in "bid", "ask":
            price, size, _ = next(iter(truth[row["symbol"]][f"{side}s"]), (None, 0, None))
            assert (row[f"{side}_price"], row[f"{side}_size"]) == (price and float(price), size)


def test_the_terms_of_stocks_odd_roots_and_unnamed_options():
    pytest.importorskip("pyarrow")
    weekly = "SPXW  270115P05000500"
    names = weekly, "BRK.B", "#7", "X     270230C00001000"
    books = [Book("x", 1, 2, False, name, "trading", [Level(1, 2, None)], []) for name in names]
    entry = Instrument("x", 1, 2, False, symbol=weekly, id=1, underlying="SPX")
    rows = client.table([*books, entry]).select(["underlying", "expiry", "right", "strike"]).to_pylist()
    assert [tuple(row.values()) for row in rows] == [
        ("BRK.B", None, None, None),
        ("SPX", datetime.date(2027, 1, 15), "put", 5000.5),
        ("X", None, "call", 1.0),
        (None, None, None, None),
    ]
    assert client.table([]).schema == client.table(books).schema


@pytest.mark.parametrize("feed", ["itto-4.0", "itch-5.0", "bx-top-2.2"])
async def test_a_board_gives_the_same_table_as_a_mirror(place, feed):
    pytest.importorskip("pyarrow")

    def of_the_board():
        with client.board(socket=place) as best:
            assert client.table(best.read()).num_rows
            return client.table(best)

    async with (
        venue(place, today=day(feed)) as (sim, _),
        Listener("book", "instruments", depth=0, socket=place) as listener,
    ):
        await listener.agrees_with(sim)
        rows = (await asyncio.to_thread(of_the_board)).to_pylist()
        assert rows == client.table(listener.mirror).to_pylist() != []
