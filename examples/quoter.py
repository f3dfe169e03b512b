"""Joins the best prices of ten strikes round the money on three venues, and pulls its quotes when they are stale.

python examples/quoter.py AAPL NOM BX ISE
"""

import sys
import time

from ittod import client

quotes: dict[str, tuple[float, float]] = {}
with client.chain(sys.argv[1], expiries=1, strikes=10, venues=sys.argv[2:], wait=True) as options:
    while True:
        rows = options.read()
        rows = rows[~rows["stale"] & (rows["bid_size"] > 0) & (rows["ask_size"] > 0)]
        wanted = {row["symbol"].decode(): (row["bid_price"] / 10_000, row["ask_price"] / 10_000) for row in rows}
        for symbol in quotes.keys() - wanted.keys():
            print("pull", symbol, flush=True)  # Send your orders here, and below.
        for symbol, (bid, ask) in wanted.items() - quotes.items():
            print("quote", symbol, bid, ask, flush=True)
        quotes = wanted
        time.sleep(0.01)
