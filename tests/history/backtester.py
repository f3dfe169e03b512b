"""NautilusTrader rebuilds books from our DBN, and Databento's client finds its symbols.

It is large, so `make backtester-test` gives it an environment of its own.
Usage: python backtester.py ITTOD VECTORS. Nothing of ittod is imported here.
"""

import contextlib
import json
import re
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from decimal import Decimal
from itertools import pairwise, product
from pathlib import Path

import databento
from nautilus_trader.adapters.databento.loaders import DatabentoDataLoader
from nautilus_trader.model.book import OrderBook
from nautilus_trader.model.data import OrderBookDelta, TradeTick
from nautilus_trader.model.enums import BookType


@contextlib.contextmanager
def exported(ittod, day, stream, *options):
    with tempfile.TemporaryDirectory() as place:
        path = Path(place) / f"{stream}.dbn.zst"
        date = ["--date", "2026-07-01"] if day.is_file() else []
        command = [ittod, "export", day, *date, "--stream", stream, "-o", path, *options]
        subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
        yield path


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the daemon has not recorded the day")
        time.sleep(0.2)


@contextlib.contextmanager
def journal_with_mended_gaps(ittod, day):
    """A daemon's record of the day, from lines that both lose some packets."""
    with tempfile.TemporaryDirectory() as name:
        place = Path(name)
        config = place / "ittod.toml"
        socket = place / "ittod.sock"
        summary = subprocess.run([ittod, "info", day, "--json"], capture_output=True, check=True).stdout
        last_seq = json.loads(summary)["channels"][0]["last_seq"]
        faults = "--shared-loss", "0.02", "--rate", str(last_seq // 10), "--no-glimpse"

        def has_all():
            status = subprocess.run([ittod, "status", "--socket", socket, "--json"], capture_output=True).stdout
            return re.search(rb'"seq": ?%d\b' % last_seq, status)

        with running(ittod, "simulate", day, *faults, "--config", config, "--socket", socket):
            wait_for(config.exists)
            config.write_text(config.read_text() + f'\n[record]\ndirectory = "{place / "record"}"\n')
            with running(ittod, "run", "-c", config):
                wait_for(has_all)
        yield place / "record"


def load(ittod, day, stream, *options):
    with exported(ittod, day, stream, *options) as path:
        if stream == "instruments":
            return DatabentoDataLoader().from_dbn_file(path)
        return DatabentoDataLoader().from_dbn_file(path, price_precision=4)


def levels(side):
    return [[level.price.as_decimal(), int(level.size()), len(level.orders())] for level in side]


def rebuilt(records):
    books = {}
    for delta in (record for record in records if isinstance(record, OrderBookDelta)):
        symbol = delta.instrument_id.symbol.value
        if symbol not in books:
            books[symbol] = OrderBook(delta.instrument_id, BookType.L3_MBO)
        books[symbol].apply_delta(delta)
    return {symbol: (levels(book.bids()), levels(book.asks())) for symbol, book in books.items()}


def check(ittod, folder, day, label):
    truth = {
        book["symbol"]: tuple([[Decimal(price), *rest] for price, *rest in book[side]] for side in ("bids", "asks"))
        for book in map(json.loads, (folder / "books.jsonl").read_text().splitlines())
    }
    results = {}
    for what, options in ("books", ()), ("books after a snapshot", ("--from", "09:30:05")):
        books = rebuilt(load(ittod, day, "orders", *options))
        results[what] = sum(books.get(symbol, ([], [])) == book for symbol, book in truth.items()), len(truth)

    quotes = {quote.instrument_id.symbol.value: quote for quote in load(ittod, day, "bbo")}
    both = {symbol: (bids[0][0], asks[0][0]) for symbol, (bids, asks) in truth.items() if bids and asks}
    agreeing = sum((quotes[symbol].bid_price, quotes[symbol].ask_price) == best for symbol, best in both.items())
    results["best prices"] = agreeing, len(both)

    lines = (folder / "trades.jsonl").read_text().splitlines()
    trades = [trade for trade in map(json.loads, lines) if trade["type"] == "trade"]
    wanted = Counter((trade["symbol"], Decimal(trade["price"]), trade["size"]) for trade in trades)
    ticks = [record for record in load(ittod, day, "trades") if isinstance(record, TradeTick)]
    found = Counter((tick.instrument_id.symbol.value, tick.price.as_decimal(), int(tick.size)) for tick in ticks)
    results["trades"] = (found & wanted).total(), max(found.total(), wanted.total())

    listed = {instrument.raw_symbol.value for instrument in load(ittod, day, "instruments")}
    results["instruments"] = len(listed & set(truth)), len(truth)
    return reported(label, results)


def reported(label, results):
    for what, (agreeing, total) in results.items():
        print(f"{label}: {agreeing} of {total} {what} agree")
    return all(agreeing == total > 0 for agreeing, total in results.values())


def check_journal(ittod, folder):
    with journal_with_mended_gaps(ittod, folder / "day.bin") as record:
        lines = subprocess.run([ittod, "export", record, "--stream", "orders"], capture_output=True, check=True).stdout
        received = [order["recv_ts"] for order in map(json.loads, lines.splitlines()) if order.get("recv_ts")]
        steps_back = sum(later < earlier for earlier, later in pairwise(received))
        print(f"{folder.name} journal: the receive time goes back {steps_back} times")
        return check(ittod, folder, record, f"{folder.name} journal") and steps_back > 0


def check_two_days(ittod):
    """The second day gives the first one's locates to other stocks, and both trade after 19:00 in New York."""
    wanted = []
    with tempfile.TemporaryDirectory() as place:
        for name, tickers in ("S120825-v50.txt", ["AAP", "AAPL"]), ("S120925-v50.txt", ["AAOI", "AAP", "AAPL"]):
            messages = [(b"S", 0, 3, b"O")]
            for locate, ticker in enumerate(tickers, 1):
                messages.append((b"R", locate, 3, ticker.ljust(8).encode() + b"QN\0\0\0\x64NCZ PNN1N\0\0\0\0N"))
            for hours, (locate, ticker) in product((10, 19.5), enumerate(tickers, 1)):
                terms = struct.pack(">QcI8sIQ", 0, b"B", 10, ticker.ljust(8).encode(), 10**6, len(messages))
                messages.append((b"P", locate, hours, terms))
                wanted.append(ticker)
            with Path(place, name).open("wb") as file:
                for letter, locate, hours, rest in messages:
                    head = struct.pack(">HcH2x", 11 + len(rest), letter, locate)
                    file.write(head + int(hours * 3600e9).to_bytes(6) + rest)
        with exported(ittod, Path(place), "trades") as path:
            found = databento.DBNStore.from_file(path).to_df()["symbol"].tolist()
    agreeing = sum(ours == theirs for ours, theirs in zip(wanted, found, strict=True))
    return reported("two days", {"symbols in Databento's client": (agreeing, len(wanted))})


if __name__ == "__main__":
    command = sys.argv[1]
    folders = [Path(sys.argv[2]) / feed for feed in ("itch-5.0", "itto-4.0")]
    verdicts = [check(command, folder, folder / "day.bin", folder.name) for folder in folders]
    verdicts += [check_journal(command, folder) for folder in folders]
    verdicts.append(check_two_days(command))
    sys.exit(0 if all(verdicts) else 1)
