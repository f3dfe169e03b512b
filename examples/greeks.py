"""Prints an option chain with implied volatilities and greeks, from the middle of the best prices. It needs QuantLib.

python examples/greeks.py AAPL

The model is Black-Scholes with no dividends. It ignores early exercise, which most stock options allow.
"""

import argparse
import datetime
import math

import numpy
import QuantLib

from ittod import client


def greeks(row: numpy.void, years: float, rate: float) -> str:
    if not (row["bid_size"] and row["ask_size"] and years > 0):
        return ""
    spot = (row["underlying_bid"] + row["underlying_ask"]) / 20_000
    price = (row["bid_price"] + row["ask_price"]) / 20_000
    strike = row["strike"] / 10_000
    right = QuantLib.Option.Call if row["right"] == b"C" else QuantLib.Option.Put
    discount = math.exp(-rate * years)
    try:
        deviation = QuantLib.blackFormulaImpliedStdDev(right, strike, spot / discount, price, discount)
    except RuntimeError:  # No volatility gives a price that is below the option's value if exercised now.
        return ""
    model = QuantLib.BlackCalculator(QuantLib.PlainVanillaPayoff(right, strike), spot / discount, deviation, discount)
    figures = model.delta(spot), model.gamma(spot), model.vega(years) / 100, model.thetaPerDay(spot, years)
    return "".join(f"{figure:8.3f}" for figure in (deviation / math.sqrt(years), *figures))


def main(underlying: str, rate: float, today: datetime.date) -> None:
    with client.chain(underlying, expiries=2, strikes=10) as options:
        rows = options.read()
    if options.stale:
        raise SystemExit(f"the chain is stale without {' and '.join(options.waiting_for)}")
    if not len(rows) or not (rows["underlying_bid"][0] and rows["underlying_ask"][0]):
        raise SystemExit(f"{underlying} needs listed options, and a price from a stock channel")
    print(f"{'symbol':<21}" + "".join(f"{name:>8}" for name in ("vol", "delta", "gamma", "vega", "theta")))
    for row in rows:
        years = (row["expiry"].item() - today).days / 365
        print(row["symbol"].decode() + greeks(row, years, rate))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("underlying")
    parser.add_argument("--rate", type=float, default=0.0, help="the yearly interest rate, such as 0.04")
    parser.add_argument("--today", type=datetime.date.fromisoformat, default=datetime.date.today())
    main(**vars(parser.parse_args()))
