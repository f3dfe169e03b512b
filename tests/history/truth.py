"""What the tables must hold, worked out from the simulator's plain book."""

import datetime
from collections import defaultdict
from functools import cache

from ittod import history
from ittod.feeds import FEEDS
from ittod.sim import Reference
from tests.files.making import day, plain, saved

ITCH = FEEDS["itch-5.0"]
DATE = datetime.date(2026, 7, 1)
MIDNIGHT = 1_782_878_400 * 10**9  # 04:00 UTC, since it is summer
SIZE = 2500
DEPTH = 3
EMPTY = (None, 0, 0)


def fixed(price):
    return int(price.replace(".", ""))


def opened(directory, data, **options):
    return history.open(saved(directory, data), **{"date": DATE} | options)


def opened_day(directory, feed):
    return opened(directory, plain(feed, day(feed, SIZE)), feed=feed.name)


def clock(ts):
    seconds, fraction = divmod(ts, 10**9)
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:09}"


def levels_in(book, depth):
    """The bids and the asks, each as `depth` triples of price, size and count."""
    sides = ([(fixed(price), size, count or 0) for price, size, count in book[side]] for side in ("bids", "asks"))
    return tuple(tuple((levels + [EMPTY] * depth)[:depth]) for levels in sides)


def levels_of(row, depth):
    endings = [""] if "bid_price" in row else [f"_{rank + 1}" for rank in range(depth)]
    return tuple(
        tuple((row[f"{side}_price{end}"], row[f"{side}_size{end}"], row[f"{side}_count{end}"] or 0) for end in endings)
        for side in ("bid", "ask")
    )


class Truth:
    def __init__(self, feed, messages):
        self.reference = Reference(feed)
        self.times = []  # of each message
        self._states = []  # seq, ts, symbol and book, whenever a message concerns a book
        for message in messages:
            self.reference.apply(message)
            self.times.append(self.reference.decoder.ts)
            for symbol in sorted(self.reference.touched) if feed.has_books else ():
                self._states.append((self.reference.seq, self.times[-1], symbol, self.reference.book(symbol, DEPTH)))
        self.trades = self.reference.trades

    def changes(self, depth):
        """Seq, ts, symbol and levels, for each change within `depth`."""
        latest = defaultdict(lambda: ((EMPTY,) * depth,) * 2)
        for seq, ts, symbol, book in self._states:
            if (levels := levels_in(book, depth)) != latest[symbol]:
                latest[symbol] = levels
                yield seq, ts, symbol, levels

    def broken_seqs(self):
        seqs = {trade["match"]: trade["seq"] for trade in self.trades if trade["type"] == "trade"}
        return {seqs[trade["match"]] for trade in self.trades if trade["type"] == "break"}

    def bars(self, every):
        broken = self.broken_seqs()
        groups = defaultdict(list)
        for trade in self.trades:
            if trade["type"] == "trade" and trade["seq"] not in broken:
                groups[trade["ts"] // every * every, trade["symbol"]].append((fixed(trade["price"]), trade["size"]))
        for (ts, symbol), trades in sorted(groups.items()):
            prices, sizes = zip(*trades, strict=True)
            yield {
                "ts": ts,
                "symbol": symbol,
                "open": prices[0],
                "high": max(prices),
                "low": min(prices),
                "close": prices[-1],
                "volume": sum(sizes),
                "trades": len(trades),
                "vwap": sum(price * size for price, size in trades) / sum(sizes),
            }


@cache
def truth_of(feed):
    return Truth(feed, day(feed, SIZE))


def changes_in(table, depth):
    rows = table.drop_columns("time").to_pylist()
    return sorted((row["seq"], row["ts"], row["symbol"], levels_of(row, depth)) for row in rows)
