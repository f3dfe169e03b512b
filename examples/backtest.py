"""Tries a toy strategy on a replayed day. The same program runs unchanged against a live daemon.

ittod replay 07012026.NASDAQ_ITCH50.gz --socket replay.sock --speed 0 --wait 1 --exit &
python examples/backtest.py AAPL --socket replay.sock

It buys one share when the best bid is much larger than the best ask, and sells it when the reverse is true. It assumes
that every order fills at once at the displayed price, with no fees, which flatters any strategy.
"""

import argparse
from collections.abc import Iterable
from decimal import Decimal

from ittod.client import Book, Record, subscribe

RATIO = 3


def backtest(records: Iterable[Record]) -> tuple[int, Decimal]:
    """Returns the number of round trips and their profit. A share that is still held at the end is left out."""
    round_trips = 0
    profit = Decimal(0)
    bought_at = None
    channel = None
    for book in records:
        if not isinstance(book, Book):
            continue
        channel = channel or book.channel
        if book.channel != channel:
            raise SystemExit(f"{book.symbol} is on several venues; choose one with --venue")
        if book.stale or not (book.bid and book.ask and book.bid_firm and book.ask_firm):
            continue
        if bought_at is None and book.bid.size >= RATIO * book.ask.size:
            bought_at = book.ask.price
        elif bought_at is not None and book.ask.size >= RATIO * book.bid.size:
            round_trips += 1
            profit += book.bid.price - bought_at
            bought_at = None
    return round_trips, profit


def main(symbol: str, venue: str | None, socket: str | None) -> None:
    # With every change and none skipped, each run over one recording gives the same result.
    with subscribe(
        symbols=symbol, venues=venue, depth=1, socket=socket, conflate=False, until_end=True, wait=True
    ) as subscription:
        round_trips, profit = backtest(subscription)
    print(f"{round_trips} round trips made {profit} dollars")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("symbol")
    parser.add_argument("--venue")
    parser.add_argument("--socket")
    main(**vars(parser.parse_args()))
