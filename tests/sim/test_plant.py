"""One market on five channels."""

import asyncio
import json
import signal
import statistics
import subprocess
import tomllib
from decimal import Decimal

import pytest

from ittod.sim import Plant, Reference, plant_day
from ittod.sim.cuts import apply_cuts
from ittod.sim.plant import CHANNELS
from tests.harness import ITTOD, essentials, ittod, records, wait_for

QUOTING = "nom", "bx-quotes", "ise"


def test_the_venues_share_a_clock_never_cross_and_follow_the_stock():
    day = plant_day(instruments=40, messages=12_000, letters="A")
    references = {name: Reference(channel.feed) for name, channel in CHANNELS.items()}
    clock = 0
    prices = []  # of the stock, and of a call less its put
    while counts := day.counts_for(100):
        times = []
        for name, count in counts.items():
            for _ in range(count):
                references[name].apply(next(day.channels[name].messages))
                times.append(references[name].decoder.ts)
        assert min(times) > clock
        clock = max(times)
        books = [references[name].books(1) for name in QUOTING]
        mids = {}
        for symbol in set.intersection(*map(set, books)):
            bids, asks = (
                [Decimal(x[symbol][side][0][0]) for x in books if x[symbol][side]] for side in ("bids", "asks")
            )
            if bids and asks:
                assert max(bids) < min(asks)
                mids[symbol] = (max(bids) + min(asks)) / 2
        call, put = (mids.get(f"AAPL  270115{right}00230000") for right in "CP")
        if call and put and (stock := references["stocks"].book("AAPL", 1)["bids"]):
            prices.append((Decimal(stock[0][0]), 230 + call - put))
    assert max(prices)[0] - min(prices)[0] > 1
    assert statistics.median(abs(stock - implied) for stock, implied in prices) < Decimal("0.1")
    assert not any(reference.faults for reference in references.values())
    assert all(reference.events[-1] == "C" for reference in references.values())
    assert references["bx-trades"].trades and not references["bx-quotes"].trades
    quotes, trades = (references[name].books() for name in ("bx-quotes", "bx-trades"))
    assert [book["state"] for book in quotes.values()] == [book["state"] for book in trades.values()]


async def test_cuts_name_a_channel_or_its_parts_and_a_wrong_one_changes_nothing():
    async with Plant(plant_day(instruments=8)) as plant:
        assert apply_cuts("NOM a, Glimpse\r\n\r\nbx-trades\r\n", plant.simulators)[:2] == [
            "Cut nom A",
            "Cut nom glimpse",
        ]
        with pytest.raises(ConnectionRefusedError):
            await asyncio.open_connection(*plant.simulators["nom"].addresses["glimpse"])
        for text, words in ("mrx", "there is no channel 'mrx'"), ("nom D", "nom has no 'D'; it has A, B"):
            with pytest.raises(ValueError, match=words):
                apply_cuts(text, plant.simulators)
        assert plant.simulators["bx-trades"].switched_off == {"A", "B", "requests", "soup"}
        assert apply_cuts("nom A\nbx-trades", plant.simulators) == ["Restored nom glimpse"]


def test_the_command_writes_one_configuration_and_follows_the_file_of_cuts(place):
    log = place / "log"
    with log.open("wb") as file:
        process = subprocess.Popen([*ITTOD, "simulate", "--plant", "--instruments", "8"], cwd=place, stderr=file)
    try:
        wait_for(lambda: "Try:" in log.read_text(), "the start")
        (place / "ittod-sim.cut").write_text("ise B\n", encoding="utf-8-sig")
        wait_for(lambda: "Cut ise B" in log.read_text(), "the cut")
        (place / "ittod-sim.cut").unlink()
        wait_for(lambda: "Restored ise B" in log.read_text(), "the repair")
    finally:
        process.send_signal(signal.SIGTERM)
    assert process.wait() == 0
    channels = tomllib.loads((place / "ittod-sim.toml").read_text())["channel"]
    assert [each["venue"] for each in channels] == ["NOM", "BX", "BX", "ISE", "NASDAQ"]


def test_its_files_give_its_books(place):
    options = "--instruments", 12, "--messages", 2500, "--loss", 0.05, "--books", place / "books"
    assert ittod("simulate", "--plant", *options, "-o", place / "day").returncode == 0
    assert sorted(path.stem for path in (place / "day").iterdir()) == sorted(CHANNELS)
    truth = [json.loads(line) for line in (place / "books").read_text().splitlines()]
    for name in "ise", "stocks":
        books = records(ittod("book", place / "day" / f"{name}.pcap", "--json", "--depth", 0).stdout)
        assert essentials(books) == essentials(book for book in truth if book["channel"] == name) != {}
