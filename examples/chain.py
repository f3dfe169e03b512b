"""Shows the nearest expiry of an option chain once a second, with the best firm prices across venues.

python examples/chain.py AAPL
"""

import argparse
import contextlib
import time

import numpy

from ittod import client


def side(row: numpy.void, name: str) -> str:
    if not row[f"{name}_size"]:
        return "-"
    return f"{row[f'{name}_price'] / 10_000:.2f} {row[f'{name}_venues'].decode()}"


def main(underlying: str) -> None:
    with client.chain(underlying, expiries=1) as options:
        while True:
            rows = options.read()
            by_strike: dict[float, dict[bytes, str]] = {}
            for row in rows:
                prices = f"{side(row, 'bid')} / {side(row, 'ask')}"
                by_strike.setdefault(row["strike"] / 10_000, {})[row["right"]] = prices
            warning = f", STALE without {' and '.join(options.waiting_for)}" if options.stale else ""
            print(f"{'calls':>35} {'strike':^10} puts of {rows['expiry'][0] if len(rows) else 'no expiry'}{warning}")
            for strike, sides in by_strike.items():
                print(f"{sides.get(b'C', ''):>35} {strike:^10.2f} {sides.get(b'P', '')}")
            print(flush=True)
            time.sleep(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("underlying")
    with contextlib.suppress(KeyboardInterrupt):
        main(parser.parse_args().underlying)
