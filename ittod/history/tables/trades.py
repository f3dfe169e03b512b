"""Finds which trades are broken, and over what times trades may be missing. Both need the whole recording."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ittod.files.recording import Recording
from ittod.history.moments import Window
from ittod.history.query import Query
from ittod.history.spool import Spool
from ittod.history.watchers.rows import EVENT_ROW, Array, Note, Rows, RowStream, TradeKind
from ittod.history.watchers.watching import trade_rows

_END_OF_DAY = np.iinfo(np.int64).max
_END_OF_MARKET_HOURS = ord("M")


@dataclass(frozen=True)
class Trades:
    rows: Rows
    broken: Array  # for each row: whether it is a break, or a trade that is broken later
    stale_spans: list[tuple[int, int]]  # the first and last `ts` of each time of this day when the books were stale
    close: int = _END_OF_DAY  # when the exchange said that this day's market hours were over


def settled_trades(recording: Recording, query: Query) -> Iterator[Trades]:
    # A break can come after the window's end, so the playback runs on and the rows are cut afterwards.
    whole_days = replace(query, window=Window(start=query.window.start))
    with contextlib.closing(Spool()) as spool:
        days: list[Rows] = []  # each part in the spool, without its rows
        closes: dict[int, int] = {}
        breaks: dict[int, set[int]] = defaultdict(set)  # each day's match numbers
        spans: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for rows in trade_rows(recording, whole_days):
            is_note = rows.array["stream"] == RowStream.NOTES
            notes = rows.array[is_note]
            _extend_spans(spans[rows.day], notes[notes["kind"] == Note.STALENESS])
            for ts in notes["ts"][(notes["kind"] == Note.PHASE) & (notes["code"] == _END_OF_MARKET_HOURS)].tolist():
                closes.setdefault(rows.day, ts)
            trades = rows.where(~is_note)
            breaks[rows.day].update(trades.array["number"][trades.array["kind"] == TradeKind.BREAK].tolist())
            spool.add(trades.array.tobytes())
            days.append(replace(rows, array=np.zeros(0, EVENT_ROW)))

        def spooled() -> Iterator[Rows]:
            return (replace(day, array=np.frombuffer(part, EVENT_ROW)) for part, day in zip(spool, days, strict=True))

        broken = _broken_seqs(spooled(), breaks) if any(breaks.values()) else {}
        for rows in spooled():
            end = query.window.on(rows.date, rows.session.began_at_night).stop
            inside = rows.where(rows.array["ts"].view(np.uint64) < end)
            is_break = inside.array["kind"] == TradeKind.BREAK
            is_broken = is_break | np.isin(inside.array["seq"], broken.get(rows.day, []))
            yield Trades(inside, is_broken, spans[rows.day], closes.get(rows.day, _END_OF_DAY))


def _extend_spans(spans: list[tuple[int, int]], notes: Array) -> None:
    for ts, stale in notes[["ts", "stale"]].tolist():
        is_open = bool(spans) and spans[-1][1] == _END_OF_DAY
        if stale and not is_open:
            spans.append((ts, _END_OF_DAY))
        elif is_open and not stale:
            spans[-1] = spans[-1][0], ts


class _StandingTrade(NamedTuple):
    seq: int
    symbol: bytes
    price: int
    size: int


def _broken_seqs(parts: Iterator[Rows], breaks: dict[int, set[int]]) -> dict[int, list[int]]:
    """A break undoes the latest standing trade with its match number, and with its terms if it has them.

    The core's own verdict would not do, since it forgets the trades that came before a snapshot.
    """
    standing: dict[tuple[int, int], list[_StandingTrade]] = defaultdict(list)
    broken: dict[int, list[int]] = defaultdict(list)
    for rows in parts:
        named = rows.array[np.isin(rows.array["number"], list(breaks[rows.day]))]
        fields = named[["seq", "kind", "number", "symbol", "price", "size"]]
        for seq, kind, match, symbol, price, size in fields.tolist():
            trades = standing[rows.day, match]
            if kind != TradeKind.BREAK:
                trades.append(_StandingTrade(seq, symbol, price, size))
                continue
            has_terms = bool(symbol)
            fitting = [trade for trade in trades if not has_terms or (trade.price, trade.size) == (price, size)]
            # An instrument can have been renamed since the trade, so another symbol does not rule it out.
            fitting = [trade for trade in fitting if trade.symbol == symbol] or fitting
            if fitting:
                trades.remove(fitting[-1])
                broken[rows.day].append(fitting[-1].seq)
    return broken
