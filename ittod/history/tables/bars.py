"""Sums up trades by instrument and interval."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from ittod.dates import DAY, SECOND
from ittod.history.tables.trades import Trades
from ittod.history.watchers.rows import Array, Rows, TradeKind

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
_MINUTE = 60 * SECOND
_OPEN = (9 * 60 + 30) * _MINUTE
_STOCKS_HOURS = (6 * 60 + 30) * _MINUTE
_CLOSING_CROSS = ord("C")


def _open_of(trades: Trades) -> int:
    return _OPEN + DAY if trades.rows.session.began_at_night else _OPEN


def regular_session(settled: Iterator[Trades], has_stocks: bool) -> Iterator[Trades]:
    """Leaves out the trades before the open, and a stock's after the close. Options trade in no later session.

    The closing cross is printed just after the close, so it is moved back into the last bar.
    """
    for trades in settled:
        array = trades.rows.array.copy()
        ts = array["ts"]
        is_inside = ts >= _open_of(trades)
        if has_stocks:
            # A short day's close is known from the exchange's own event, which comes a moment after the minute.
            close = min(trades.close - trades.close % _MINUTE, _open_of(trades) + _STOCKS_HOURS)
            is_closing_cross = (array["kind"] == TradeKind.CROSS) & (array["cross_type"] == _CLOSING_CROSS)
            ts[is_closing_cross & (ts >= close)] = close - 1
            is_inside &= ts < close
        yield replace(trades, rows=replace(trades.rows, array=array[is_inside]), broken=trades.broken[is_inside])


def bar_rows(settled: Iterator[Trades], every: int, from_open: bool = False) -> Iterator[Rows]:
    """In order of time and then of symbol. An interval without trades has no bar."""
    for _, parts in groupby(settled, lambda trades: trades.rows.day):
        bars = np.zeros(0, BAR_ROW)
        for trades in parts:
            origin = _open_of(trades) if from_open else 0
            newest = _bar_for_each_trade(trades.rows.array[~trades.broken], every, origin)
            if len(newest):
                # Timestamps can be slightly out of order, so a bar is kept until a whole batch lies after it.
                is_finished = bars["ts"] < newest["ts"].min()
                yield replace(trades.rows, array=_marked_stale(bars[is_finished], trades, every))
                bars = _merged(np.concatenate([bars[~is_finished], newest], dtype=BAR_ROW))
        yield replace(trades.rows, array=_marked_stale(bars, trades, every))


def _bar_for_each_trade(trades: Array, every: int, origin: int) -> Array:
    bars = np.zeros(len(trades), BAR_ROW)
    bars["ts"] = trades["ts"] - (trades["ts"] - origin) % every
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
