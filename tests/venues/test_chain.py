"""`client.chain` and `Mirror.best` on the plant, against the simulator's own books."""

import asyncio
import datetime
import os
import signal
import tempfile
from collections import Counter
from itertools import islice

import pyarrow
import pytest

from ittod import client
from ittod.client.board_memory import MappedBoard
from ittod.client.chain_listing import ChainListing
from ittod.client.venues import Identity
from ittod.feeds import FEEDS
from ittod.sim import market_day
from tests.client.venue import Listener
from tests.harness import Daemon, until
from tests.publish.rig import Peer, Venue
from tests.venues.plant import (
    HASTY,
    QUOTING,
    bests_of,
    caught_up,
    day,
    opened,
    rows_of,
    running_plant,
    true_chain,
    true_side,
)


def reasons_for_not_being_firm(plant):
    for name in QUOTING.values():
        reference = plant.simulators[name].reference
        for symbol, book in reference.books(1).items():
            if symbol.startswith("AAPL") and book["bids"] and book["asks"]:
                yield book["state"]
                yield reference.top(symbol).get("condition")


async def test_it_is_exact_or_stale_through_halts_a_deaf_venue_a_killed_daemon_and_a_new_day(place):
    async with (
        running_plant(place, day(seed=2), start=1200, ise=["ise"]) as (plant, daemons),
        opened(client.chain("aapl", socket=place)) as options,
        Listener("book", underlyings="AAPL", depth=1, socket=place) as listener,
    ):

        async def both_give(wanted):
            await until(lambda: rows_of(options) == wanted, lambda: f"{wanted}, and not {rows_of(options)}")
            await listener.until(lambda: bests_of(listener.mirror, wanted) == wanted)

        seen = Counter()
        for _ in range(16):
            plant.publish(150)
            await caught_up(plant, place)
            wanted = true_chain(plant)
            assert rows_of(options) == wanted
            await both_give(wanted)
            seen.update(reasons_for_not_being_firm(plant))
        assert {"halted", "buy_suspended", "sell_suspended", "X", "Y"} <= seen.keys()

        # A venue's trades have no part in its prices.
        for name in "bx-trades", "bx-quotes":
            for line in "AB":
                plant.simulators[name].switch(line, False)
        plant.publish(300)
        await both_give(true_chain(plant, without=["BX"], stale=True))
        assert options.waiting_for == ["bx-quotes"]
        for line in "AB":
            plant.simulators["bx-quotes"].switch(line, True)
        await both_give(true_chain(plant))

        await daemons["ise"].stop(signal.SIGKILL)
        plant.publish(300)
        await both_give(true_chain(plant, without=["ISE"], stale=True))
        with client.chain("AAPL", socket=place) as late:  # It cannot learn what the dead daemon had.
            assert rows_of(late) == true_chain(plant, without=["ISE"], stale=True)
            assert late.waiting_for == [str(daemons["ise"].socket)]
        with client.chain("AAPL", venues=["nom", "bx"], socket=place) as others:
            assert rows_of(others) == true_chain(plant, without=["ISE"])
        async with Listener("book", underlyings="AAPL", socket=place) as late_listener:
            wanted = true_chain(plant, without=["ISE"], stale=True)
            assert bests_of(late_listener.mirror, wanted) == wanted
            await daemons["ise"].start()
            wanted = true_chain(plant)
            await late_listener.until(lambda: bests_of(late_listener.mirror, wanted) == wanted)
        await both_give(wanted)

        # NOM hears the day end, and is deaf to the next. Its closing books are still fresh, but are not today's.
        plant.end_session()
        await daemons["main"].reaches("ended")
        nom = plant.simulators["nom"]
        for part in nom.addresses:
            nom.switch(part, False)
        yesterday = wanted.keys()
        plant.new_day(day(number=1, seed=2), start=2000)
        await caught_up(plant, place, but=["nom", "bx-trades"])
        wanted = true_chain(plant, without=["NOM"], stale=True)
        await until(lambda: [rows_of(options).get(symbol) for symbol in wanted] == list(wanted.values()))
        assert options.waiting_for == ["nom"]
        for part in nom.addresses:
            nom.switch(part, True)
        await both_give(true_chain(plant))
        assert rows_of(options).keys() != yesterday and not options.stale


def nearest_strikes(plant, price, count):
    strikes = {int(symbol[13:]) / 1000 for symbol in true_chain(plant) if symbol[6:12] == "270115"}
    return sorted(sorted(strikes, key=lambda strike: abs(strike - price))[:count])


async def test_the_nearest_strikes_follow_the_stock_or_else_the_options_own_prices(place):
    async with (
        running_plant(place, day(seed=2)) as (plant, _),  # Its stock soon rises through 232.50.
        opened(client.chain("AAPL", expiries=1, strikes=3, socket=place)) as options,
        opened(client.chain("AAPL", expiries=1, strikes=3, channels=QUOTING.values(), socket=place)) as no_stock,
    ):
        windows = set()
        for _ in range(4):
            plant.publish(1000)
            await caught_up(plant, place)
            bid, ask = (true_side(plant, "AAPL", side, {"NASDAQ": "stocks"})[0] for side in ("bid", "ask"))
            if bid and ask:
                table = client.table(options)
                assert set(table["expiry"].to_pylist()) == {datetime.date(2027, 1, 15)}
                assert table["strike"].to_pylist()[::2] == nearest_strikes(plant, (bid + ask) / 2, 3)
                wanted = true_chain(plant)
                assert all(row == wanted[symbol] for symbol, row in rows_of(options).items())
                windows.add(table["strike"][0].as_py())
                implied = client.table(no_stock)
                assert implied["underlying_bid"].null_count == len(implied) == 6
                assert abs(implied["strike"][2].as_py() - bid) < 3
        assert len(windows) == 2
        assert table.schema.field("bid_venues").type == pyarrow.list_(pyarrow.string())
        assert table["right"].to_pylist()[:2] == ["call", "put"]


async def test_venues_and_channels_that_are_wrong_missing_doubled_or_namesakes(place):
    async with running_plant(place, ise=["ise"]) as (plant, daemons):
        with pytest.raises(client.RefusedError, match="there is no venue 'MRX'; the venues are"):
            client.chain("AAPL", venues=["NOM", "MRX"], socket=place).read()
        with client.chain("AAPL", venues=["NOM", "MRX"], socket=place, wait=True) as options:
            assert rows_of(options) == true_chain(plant, without=["BX", "ISE"], stale=True)
            assert options.waiting_for == ["MRX"]
        async with Listener("book", venues=["nom", "MRX"], socket=place, wait=True) as listener:
            assert {book.venue for book in listener.mirror.books()} == {"NOM"}
            assert listener.mirror.best(next(iter(true_chain(plant)))).stale

        # Another daemon calls ISE's feed "nom", and gives it NOM as its venue.
        await daemons["ise"].stop()
        config = plant.simulators["ise"].channel_config("nom", venue="NOM") + HASTY
        async with Daemon(place, config, "other") as other:
            await other.reaches("live")
            with pytest.warns(client.FilterWarning, match="neither is a standby") as caught:
                async with (
                    opened(client.chain("AAPL", socket=place)) as options,
                    Listener("book", channels="nom", socket=place) as listener,
                ):
                    assert rows_of(options) == true_chain(plant, without=["ISE"])  # A venue counts once.
                    await daemons["main"].stop()
                    await listener.until(listener.mirror.stale)
                    await asyncio.sleep(1)  # twice as long as a move to a standby takes
                    assert listener.mirror.stale()
                    assert {each.feed for each in listener.of(client.Channel)} == {"itto-4.0"}
            assert len(caught) == 2


def test_a_board_of_release_0_2_gives_its_rows_but_no_firm_prices():
    boards = []
    for feed in "itto-4.0", "itch-5.0":
        exchange = Venue(*islice(market_day(FEEDS[feed], instruments=4).messages, 30), feed=FEEDS[feed])
        [file] = Peer(exchange, op="board").files
        exchange.hub.tick()
        with open(file, "rb") as shared, tempfile.TemporaryFile() as older:
            header, rows = bytearray(shared.read(4096)), shared.read(136 * 8)
            header[16:24] = (128).to_bytes(8, "little")
            older.write(header + b"".join(rows[at : at + 128] for at in range(0, len(rows), 136)))
            older.truncate(os.fstat(file).st_size)
            boards.append(MappedBoard(older.fileno(), Identity(feed, feed, None, None), [], ["AAPL"], 60))
    assert not any(board.stale for board in boards)
    rows, waiting_for = ChainListing(boards, [], None, 2, None).read()
    assert len(rows) and waiting_for == ["itto-4.0"]
    assert not (rows["bid_size"].any() or rows["underlying_bid"].any())


@pytest.mark.parametrize("wrong", [{"strikes": 0}, {"expiries": "2"}, {"strikes": ("220", "240")}])
def test_a_count_that_is_none_is_refused(wrong):
    with pytest.raises(ValueError, match="is how many of the nearest"):
        client.chain("AAPL", **wrong)


async def test_a_reload_takes_a_venue_out_of_the_chain_and_puts_it_back(place):
    async with (
        running_plant(place) as (plant, daemons),
        opened(client.chain("AAPL", socket=place)) as options,
        opened(client.chain("AAPL", venues=["ISE", "NOM"], socket=place)) as named,
    ):
        daemon = daemons["main"]
        whole = daemon.config.read_text()
        for config, without in (whole.replace(plant.channel_config("ise") + HASTY, ""), ["ISE"]), (whole, []):
            daemon.config.write_text(config)
            await daemon.reload()
            await until(lambda without=without: rows_of(options) == true_chain(plant, without))
            await until(lambda without=without: len(named.read()) and named.waiting_for == without)
