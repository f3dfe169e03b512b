"""Sums up trades by instrument and interval."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from ittod.history.tables.trades import Trades
from ittod.history.watchers.rows import Array, Rows

BAR_ROW = np.dtype(
    [
        ("ts", "i8"),
        ("open", "i8"),
        ("high", "i8"),
        ("low", "i8"),
        ("close", "i8"),
        ("volume", "i8"),
        ("trades", "i8"),
        ("turnover", "f8"),  # the sum of price times size
        ("symbol", "S21"),
        ("stale", "?"),
    ],
    align=True,
)


def bar_rows(settled: Iterator[Trades], every: int) -> Iterator[Rows]:
    """In order of time and then of symbol. An interval without trades has no bar."""
    for day, parts in groupby(settled, lambda trades: trades.rows.day):
        bars = np.zeros(0, BAR_ROW)
        for trades in parts:
            newest = _bar_for_each_trade(trades.rows.array[~trades.broken], every)
            if len(newest):
                # Timestamps can be slightly out of order, so a bar is kept until a whole batch lies after it.
                is_finished = bars["ts"] < newest["ts"].min()
                yield Rows(_marked_stale(bars[is_finished], trades, every), day, trades.rows.date)
                bars = _merged(np.concatenate([bars[~is_finished], newest], dtype=BAR_ROW))
        yield Rows(_marked_stale(bars, trades, every), day, trades.rows.date)


def _bar_for_each_trade(trades: Array, every: int) -> Array:
    bars = np.zeros(len(trades), BAR_ROW)
    bars["ts"] = trades["ts"] - trades["ts"] % every
    bars["symbol"] = trades["symbol"]
    for name in "open", "high", "low", "close":
        bars[name] = trades["price"]
    bars["volume"] = trades["size"]
    bars["trades"] = 1
    bars["turnover"] = trades["price"].astype(np.float64) * trades["size"]
    return bars


def _merged(bars: Array) -> Array:
    """Joins the bars that share an interval and a symbol. The sort is stable, so they stay in the order of trading."""
    bars = bars[np.lexsort((bars["symbol"], bars["ts"]))]
    differs = (bars["ts"][1:] != bars["ts"][:-1]) | (bars["symbol"][1:] != bars["symbol"][:-1])
    firsts = np.flatnonzero(np.append(True, differs))
    lasts = np.flatnonzero(np.append(differs, True))
    merged: Array = bars[firsts]
    merged["close"] = bars["close"][lasts]
    merged["high"] = np.maximum.reduceat(bars["high"], firsts)
    merged["low"] = np.minimum.reduceat(bars["low"], firsts)
    for name in "volume", "trades", "turnover":
        merged[name] = np.add.reduceat(bars[name], firsts)
    return merged


def _marked_stale(bars: Array, trades: Trades, every: int) -> Array:
    """A bar is stale if trades may be missing from any part of its interval."""
    for first, last in trades.stale_spans:
        if first < last:
            bars["stale"] |= (bars["ts"] <= last) & (bars["ts"] + every > first)
    return bars
