"""NautilusTrader rebuilds books from our DBN.

It is large, so `make backtester-test` gives it an environment of its own.
Usage: python backtester.py ITTOD VECTORS. Nothing of ittod is imported here.
"""

import json
import subprocess
import sys
import tempfile
from collections import Counter
from decimal import Decimal
from pathlib import Path

from nautilus_trader.adapters.databento.loaders import DatabentoDataLoader
from nautilus_trader.model.book import OrderBook
from nautilus_trader.model.data import OrderBookDelta, TradeTick
from nautilus_trader.model.enums import BookType


def load(ittod, day, stream, *options):
    with tempfile.TemporaryDirectory() as place:
        path = Path(place) / f"{stream}.dbn.zst"
        command = [ittod, "export", day, "--date", "2026-07-01", "--stream", stream, "-o", path, *options]
        subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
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


def check(ittod, folder):
    day = folder / "day.bin"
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
    for what, (agreeing, total) in results.items():
        print(f"{folder.name}: {agreeing} of {total} {what} agree")
    return all(agreeing == total > 0 for agreeing, total in results.values())


if __name__ == "__main__":
    verdicts = [check(sys.argv[1], Path(sys.argv[2]) / feed) for feed in ("itch-5.0", "itto-4.0")]
    sys.exit(0 if all(verdicts) else 1)
