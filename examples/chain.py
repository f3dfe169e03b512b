"""Shows the nearest expiry of an option chain once a second, with calls on the left and puts on the right.

python examples/chain.py AAPL
"""

import argparse
import contextlib
import time
from decimal import Decimal

from ittod.client import Book, Mirror, subscribe


def prices(book: Book | None) -> str:
    if book is None:
        return ""
    if book.stale:
        return "stale"
    bid = f"{book.bid.price:.2f}" if book.bid else "-"
    ask = f"{book.ask.price:.2f}" if book.ask else "-"
    return f"{bid} / {ask}"


def show(mirror: Mirror) -> None:
    options = [option for option in mirror.instruments() if option.expiry]
    if not options:
        print("No options are listed yet.\n", flush=True)
        return
    expiry = min(option.expiry for option in options if option.expiry)
    rows: dict[Decimal, dict[str, str]] = {}
    for option in options:
        if option.expiry == expiry and option.strike and option.right:
            rows.setdefault(option.strike, {})[option.right] = prices(mirror.book(option.symbol))
    print(f"{'calls':>17} {expiry:^12} puts")
    for strike, row in sorted(rows.items()):
        print(f"{row.get('call', ''):>17} {strike:^12.2f} {row.get('put', '')}")
    print(flush=True)


def main(underlying: str) -> None:
    mirror = Mirror()
    with subscribe(["book", "instruments"], underlyings=underlying, depth=1) as subscription:
        while True:
            # Reading with a timeout keeps the display going, and marked stale, while the daemon is away.
            show_at = time.monotonic() + 1
            while (seconds_left := show_at - time.monotonic()) > 0:
                mirror.apply(subscription.read(timeout=seconds_left))
            show(mirror)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("underlying")
    with contextlib.suppress(KeyboardInterrupt):
        main(parser.parse_args().underlying)
