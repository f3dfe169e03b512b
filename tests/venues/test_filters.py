"""Filters on venue, expiry and strike, and the warnings that stand in place of guesses."""

import datetime
import json
import random
import warnings
from decimal import Decimal

import pytest

from ittod import client
from ittod.feeds import FEEDS
from ittod.sim import Reference, file_day, market_day
from tests.client.venue import Listener, tape, venue
from tests.harness import essentials, ittod, records, until
from tests.plain_book import directory
from tests.publish.rig import Peer, Venue, bid
from tests.venues.plant import caught_up, running_plant, true_chain

ITTO = FEEDS["itto-4.0"]


def is_within(symbol, expiries, strikes):
    expiry = f"20{symbol[6:8]}-{symbol[8:10]}-{symbol[10:12]}"
    strike = Decimal(symbol[13:]) / 1000
    is_dated = (expiries[0] or "") <= expiry <= (expiries[1] or "9")
    return is_dated and Decimal(strikes[0] or 0) <= strike <= Decimal(strikes[1] or "inf")


def mirror_of(peer):
    mirror = client.Mirror()
    for frame in peer.frames():
        mirror.apply(client.decode(frame))
    return mirror


@pytest.mark.parametrize("names", [{}, {"underlyings": ["aapl"]}], ids=["all", "one underlying"])
@pytest.mark.parametrize("conflate", [True, False])
def test_changing_bounds_leaves_just_the_covered_books_and_orders_and_loses_no_trade(names, conflate):
    rng = random.Random(1)
    day = list(market_day(ITTO, instruments=48, messages=2400).messages)
    reference = Reference(ITTO, day[:400])
    exchange = Venue(*day[:400])
    peer = exchange.subscribe(streams=["book", "orders", "trades"], depth=0, conflate=conflate, **names)
    bounds = {"expiries": [None, None], "strikes": [None, None]}
    trades = []

    def is_covered(symbol):
        return (not names or symbol.startswith("AAPL")) and is_within(symbol, **bounds)

    for count, start in enumerate(range(400, 2400, 200), 1):
        change = rng.choice(
            [
                {"strikes": [str(rng.choice([220, 225.5, 230])), rng.choice([None, "235", "590.00"])]},
                {"expiries": rng.choice([["2027-01-16", None], [None, "2027-01-15"], [None, None]])},
            ]
        )
        bounds |= change
        peer.ask(op="update", id=1, **change)
        assert peer.of("updated")[-1] == {"type": "updated", "count": count, "id": 1}
        exchange.apply(*day[start : start + 200])
        for message in day[start : start + 200]:
            reference.apply(message)
        trades += [trade for trade in reference.trades if trade["seq"] > start and is_covered(trade["symbol"])]
        wanted = {symbol: book for symbol, book in reference.books().items() if is_covered(symbol)}
        held = {book["symbol"]: book for book in peer.of("book")}
        assert essentials(book for book in held.values() if "withdrawn" not in book) == wanted
        mirror = mirror_of(peer)
        assert {book.symbol for book in mirror.books()} == wanted.keys()
        for symbol in wanted:
            assert [each.ref for each in mirror.orders(symbol)] == [each["ref"] for each in reference.orders(symbol)]
    assert tape(peer.of("trade", "break")) == tape(trades) != []
    assert any("withdrawn" in book for book in peer.of("book"))


def test_bounds_outlast_new_books_and_a_binary_book_is_withdrawn_too():
    listing = [directory(1, strike=1_000_000), directory(2, strike=2_000_000), bid(1, 100, option=3)]
    exchange = Venue(*listing)
    peer = exchange.subscribe(format="binary", strikes=[100, 150.5])
    peer.ask(op="update", id=1, strikes=["100.001", None])
    exchange.new_day()
    exchange.apply(*listing)
    got = [(row["symbol"][-6:-3], row["flags"]) for row in peer.bests()]
    assert got == [(b"100", 0), (b"100", 9), (b"200", 0), (b"200", 0)]


def test_a_change_that_comes_while_another_is_half_done_reaches_every_instrument():
    exchange = Venue(*(directory(number, strike=number * 10_000) for number in range(1, 9001)))
    peer = exchange.subscribe(strikes=[1, 10])
    for strikes in [5000, 9000], [8990, None], [4090, 4100]:
        peer.connection.received(json.dumps({"op": "update", "id": 1, "strikes": strikes}).encode() + b"\n")
        peer.connection.take_turn()
    assert not peer.of("updated")
    exchange.flush()
    assert [record["count"] for record in peer.of("updated")] == [3]
    assert sorted(int(book.symbol[13:18]) for book in mirror_of(peer).books()) == list(range(4090, 4101))


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"strikes": ["240", "220"]}, "strikes: the lowest comes first"),
        ({"strikes": ["1e999", None]}, "is not a price"),
        ({"strikes": [-1, None]}, "is not a price"),
        ({"strikes": ["220"]}, "at least 2 items"),
        ({"expiries": ["2027-02-30", None]}, "is not a date"),
        ({"expiries": ["20270115", None]}, "is not a date"),
        ({"venues": ["BX"]}, "there is no venue 'BX'; the venues are x"),
        ({"op": "update", "id": 7}, "no subscription with that id"),
    ],
)
def test_a_wrong_filter_is_refused(request_, words):
    [error] = Peer(Venue(directory(1)), **{"op": "books"} | request_).of("error")
    assert words in error["message"]


async def test_the_client_filters_by_venue_and_bounds_and_a_mirror_does_not_guess(place):
    async with running_plant(place) as (plant, daemons):
        chain = true_chain(plant)
        found = await client.books_async(venues="bx", expiries=(None, datetime.date(2027, 1, 15)), socket=place)
        assert {(book.venue, book.channel, book.symbol[6:12]) for book in found} == {("BX", "bx-quotes", "270115")}
        assert {book["channel"] for book in await daemons["main"].books(venues=["ISE", "nasdaq"])} == {"ise", "stocks"}
        options = "--venue", "NOM", "--strikes", "230", "--expiries", "2027-03-01:", "--snapshot", "--socket", place
        printed = [each for each in records(ittod("subscribe", "AAPL", *options).stdout) if each["type"] == "book"]
        assert sorted(book["symbol"] for book in printed) == ["AAPL  270319C00230000", "AAPL  270319P00230000"]

        async with Listener("book", underlyings="AAPL", strikes=("225", 230), socket=place) as listener:
            mirror = listener.mirror

            def strikes():
                return {book.symbol[15:18] for book in mirror.books()}

            assert strikes() == {"225", "230", ""}  # The stock stays.
            staying = "AAPL  270115C00230000"
            before = len(listener.seen)
            listener.feed.update(strikes=(Decimal(230), 235.0))
            await listener.until(lambda: listener.of(client.UpdateEnd))
            assert strikes() == {"230", "235", ""}
            assert staying not in [getattr(record, "symbol", None) for record in listener.seen[before:]]
            # At no moment did a contract that was entering or leaving look fresh with only some of its venues.
            replayed = client.Mirror()
            for record in listener.seen:
                replayed.apply(record)
                for best in filter(None, map(replayed.best, chain)):
                    assert best.stale or (best.bid_size, best.bid_venues) == chain[best.symbol][1:3]

            with pytest.warns(client.FilterWarning, match="also on bx-quotes, ise, and nom answers"):
                assert mirror.book(staying).channel == "nom"
                mirror.apply(client.Reset("nom", "snapshot"))
                assert mirror.book(staying) is None
            with warnings.catch_warnings(action="error"):
                assert mirror.book(staying, venue="bx").channel == "bx-quotes"
                assert mirror.book("AAPL").channel == "stocks"

            await daemons["main"].stop()
            await daemons["main"].start()
            await caught_up(plant, place)
            await listener.until(lambda: len(listener.of(client.ResetEnd)) >= 5 and not mirror.stale())
            assert strikes() == {"230", "235", ""}


def test_a_lookup_moves_only_when_new_books_have_left_the_symbol_to_another_channel():
    mirror = client.Mirror()
    for name in "ab":
        mirror.apply(client.Channel(name, "live", False, "DAY", 1))
    mirror.apply(client.Book("a", 1, 1, False, "F", "trading", [], []))
    mirror.apply(client.SnapshotEnd())
    assert mirror.book("F").channel == "a"
    for record in client.Reset("a", "session"), client.ResetEnd("a"):
        mirror.apply(record)
    mirror.apply(client.Book("b", 1, 1, False, "F", "trading", [], []))
    assert mirror.book("F").channel == "b"


async def test_a_name_that_matches_nothing_gets_the_nearest_and_a_root_its_underlying(place):
    today = file_day(ITTO, [directory(1), directory(2, "NDXP", underlying="NDX")])
    typo = "no instrument matches APPL; the nearest names are AAPL"
    root = "no instrument matches NDXP; it is the root of options on NDX"
    async with venue(place, today=today):
        with pytest.warns(client.FilterWarning, match=typo):
            assert len(await client.books_async(underlyings=["APPL", "NDX"], socket=place)) == 1
        for opening in client.board(underlyings="NDXP", socket=place), client.chain("NDXP", socket=place):
            with pytest.warns(client.FilterWarning, match=root), opening:
                assert not len(opening.read())
        with pytest.warns(client.FilterWarning) as caught:
            async with Listener("trades", underlyings=["aapl", "APPL", "NDXP", "NDX"], socket=place):
                await until(lambda: len(caught) >= 2)
        assert [str(each.message).partition(",")[0] for each in caught] == [typo, root]
        assert root in ittod("subscribe", "NDXP", "--snapshot", "--socket", place).stderr.decode()
