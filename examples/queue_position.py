"""Follows one order through the queue at its price, and says how much is ahead of it.

python examples/queue_position.py "AAPL 270115C00230000" --venue ISE

Without --ref it follows the order that is last in the queue at the best bid, and waits if there is none.

The place is by time, and that is not how every venue allocates a trade. Many fill customers first, and share the rest
in proportion to size. So this also says how much of the queue is customers', on a feed that tells.
"""

import argparse
import contextlib

from ittod.client import Mirror, Order, subscribe


def last_at_best_bid(orders: list[Order]) -> int | None:
    bids = [order for order in orders if order.side == "buy"]
    queue = [order for order in bids if order.price == bids[0].price]
    return queue[-1].ref if queue else None


def describe(mine: Order, orders: list[Order]) -> str:
    queue = [order for order in orders if order.side == mine.side and order.price == mine.price]
    ahead = queue[: queue.index(mine)]
    size_ahead = sum(order.size for order in ahead)
    customers = sum(order.size for order in queue if order.capacity == "customer")
    place = f"order {mine.ref}, {mine.size} at {mine.price}: place {len(ahead) + 1}, with {size_ahead} ahead"
    return f"{place}; customers have {customers}" if customers else place


def main(symbol: str, venue: str | None, ref: int | None) -> None:
    mirror = Mirror()
    shown = None
    with subscribe("orders", symbols=symbol, venues=venue) as subscription:
        for record in subscription:
            mirror.apply(record)
            if len({book.channel for book in mirror.books()}) > 1:
                raise SystemExit(f"{symbol} has a queue on several venues; choose one with --venue")
            orders = mirror.orders(symbol)
            if mirror.stale():
                if shown is None:
                    continue
                position = "stale: the position is not known"
            else:
                if ref is None:
                    ref = last_at_best_bid(orders)
                if ref is None:
                    continue
                mine = next((order for order in orders if order.ref == ref), None)
                if mine is None:
                    print(f"order {ref} has left the book")
                    return
                position = describe(mine, orders)
            if position != shown:
                print(position, flush=True)
                shown = position


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("symbol")
    parser.add_argument("--venue")
    parser.add_argument("--ref", type=int, help="the exchange's reference number of the order to follow")
    arguments = parser.parse_args()
    with contextlib.suppress(KeyboardInterrupt):
        main(arguments.symbol, arguments.venue, arguments.ref)
