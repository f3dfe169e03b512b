"""Prints one instrument's one-minute bars from a recording, and plots them. It needs pyarrow and matplotlib.

python examples/bars.py 07012026.NASDAQ_ITCH50.gz AAPL bars.png
"""

import argparse

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ittod import history

MINUTE = 60_000_000_000  # in nanoseconds


def clock(minutes: float, _position: int | None = None) -> str:
    return f"{int(minutes) // 60:02}:{int(minutes) % 60:02}"


def main(recording: str, symbol: str, picture: str) -> None:
    bars = history.open(recording).table("bars", symbols=symbol, every="1min").to_pylist()
    if len({bar["symbol"] for bar in bars}) != 1:
        raise SystemExit(f"{symbol} must name one instrument that has traded")

    figure = Figure(figsize=(9, 5), layout="constrained")
    prices, volumes = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for bar in bars:
        minute = bar["ts"] // MINUTE  # `ts` counts from midnight in New York.
        figures = [bar[column] for column in ("open", "high", "low", "close", "volume")]
        print(clock(minute), *figures, "stale" if bar["stale"] else "")
        colour = "green" if bar["close"] >= bar["open"] else "red"
        if bar["stale"]:
            colour = "grey"
        prices.vlines(minute, bar["low"], bar["high"], color=colour)
        prices.bar(minute, bar["close"] - bar["open"], bottom=bar["open"], color=colour, edgecolor=colour)
        volumes.bar(minute, bar["volume"], color=colour)
    prices.set(title=f"{symbol}, one-minute bars", ylabel="dollars")
    volumes.set(xlabel="time in New York", ylabel="volume")
    volumes.xaxis.set_major_locator(MaxNLocator(integer=True))
    volumes.xaxis.set_major_formatter(clock)
    figure.savefig(picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "recording", "symbol", "picture":
        parser.add_argument(name)
    main(**vars(parser.parse_args()))
