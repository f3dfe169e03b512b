"""Each table of a recording, as batches of columns."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ittod.feeds.table import CAPACITY_WORDS, Action
from ittod.files.recording import Recording
from ittod.history.lines import JsonLines, stream_lines
from ittod.history.query import Query
from ittod.history.sessions import SessionFacts
from ittod.history.tables.bars import BAR_ROW, bar_rows, regular_session
from ittod.history.tables.cells import LineCutter
from ittod.history.tables.columns import (
    Batch,
    Column,
    cut_column,
    flag_column,
    letter_column,
    number_column,
    padded_text,
    repeated_column,
    text_column,
    time_column,
    word_column,
)
from ittod.history.tables.contracts import contract_columns, stock_columns, terms_of
from ittod.history.tables.schemas import later_columns, record_columns
from ittod.history.tables.trades import settled_trades
from ittod.history.watchers.rows import (
    ASK_FIRM,
    BID_FIRM,
    CAPACITY_BITS,
    EVENT_ROW,
    FROM_QUOTE,
    IMPLIED,
    Array,
    Note,
    OrderAction,
    OrderCause,
    Rows,
    RowStream,
    TradeKind,
    quote_row,
)
from ittod.history.watchers.watching import order_rows, quote_rows

_LINES_BYTES = 4 << 20  # of JSON in one batch
_MOST_ROWS = 1 << 16


def channel_batches(recording: Recording, query: Query) -> Iterator[Batch]:
    """The first batch has no rows. It gives the columns, and comes before anything is read."""
    return _BUILDERS.get(query.table, _records)(recording, query)


def _labelled(recording: Recording, batch: Batch, session: SessionFacts, symbols: Array | None = None) -> Batch:
    """Adds those of the channel, the venue and the contract that the table does not have already."""
    rows = len(batch["ts"])
    labels = {"channel": repeated_column(recording.channel, rows), "venue": repeated_column(recording.venue, rows)}
    if recording.has_stocks:
        labels |= stock_columns(batch["symbol"])
    else:
        symbols = padded_text(batch["symbol"]) if symbols is None else symbols
        labels |= contract_columns(terms_of(symbols, session))
    return batch | {name: column for name, column in labels.items() if name not in batch}


def _quotes(recording: Recording, query: Query) -> Iterator[Batch]:
    counted = Action.TOP not in recording.feed.actions
    for rows in chain([Rows(np.zeros(0, quote_row(query.depth)))], quote_rows(recording, query)):
        for start in range(0, len(rows.array) or 1, _MOST_ROWS):
            some = replace(rows, array=rows.array[start : start + _MOST_ROWS])
            yield _labelled(recording, _quote_batch(some, query, counted), rows.session, some.array["symbol"])


def _quote_batch(rows: Rows, query: Query, counted: bool) -> Batch:
    array = rows.array
    ts = number_column("signed", array["ts"])
    batch = {
        "time": time_column(ts, rows.date),
        "symbol": text_column(array["symbol"]),
        "seq": number_column("signed", array["seq"]),
        "ts": ts,
        "stale": flag_column(array["stale"]),
    }
    has_count = None if counted else np.zeros(len(array), np.bool_)
    for side in "bid", "ask":
        for rank in range(query.depth):
            level = array[side][:, rank]
            ending = "" if query.table == "bbo" else f"_{rank + 1}"
            size = number_column("signed", level["size"])
            batch[f"{side}_price{ending}"] = number_column("price", level["price"], size.values != 0)
            batch[f"{side}_size{ending}"] = size
            batch[f"{side}_count{ending}"] = number_column("signed", level["count"], has_count)
    return batch | {
        "recv_ts": _recv_ts(array),
        "bid_firm": flag_column(array["traits"] & BID_FIRM),
        "ask_firm": flag_column(array["traits"] & ASK_FIRM),
    }


def _recv_ts(array: Array) -> Column:
    values = np.ascontiguousarray(array["recv_ts"])
    return Column("signed", values, values != 0)


def _bars(recording: Recording, query: Query) -> Iterator[Batch]:
    trades = settled_trades(recording, query)
    if query.is_regular:
        trades = regular_session(trades, recording.has_stocks)
    for rows in chain([Rows(np.zeros(0, BAR_ROW))], bar_rows(trades, query.every, query.is_regular)):
        yield _labelled(recording, _bar_batch(rows, query), rows.session, rows.array["symbol"])


def _bar_batch(rows: Rows, query: Query) -> Batch:
    array = rows.array
    ts = number_column("signed", array["ts"])
    has_volume = array["volume"] > 0
    vwap = array["turnover"] / np.where(has_volume, array["volume"], 1)
    batch = {"time": time_column(ts, rows.date), "symbol": text_column(array["symbol"])}
    batch |= {name: number_column("price", array[name]) for name in ("open", "high", "low", "close")}
    batch |= {name: number_column("signed", array[name]) for name in ("volume", "trades")}
    if query.prices == "float":
        batch["vwap"] = Column("real", vwap / 10_000, has_volume)
    else:
        batch["vwap"] = number_column("price", np.rint(vwap), has_volume)
    return batch | {"ts": ts, "stale": flag_column(array["stale"])}


def _event_head(recording: Recording, array: Array, types: Column, is_record: Array | None = None) -> Batch:
    return {
        "type": types,
        "channel": repeated_column(recording.channel, len(array)),
        "symbol": text_column(array["symbol"]),
        "seq": number_column("integer", array["seq"], is_record),
        "ts": number_column("integer", array["ts"], is_record),
        "stale": flag_column(array["stale"], is_record),
    }


def _side(array: Array, has_side: Array) -> Column:
    codes = (array["side"] == b"B") + 2 * (array["side"] == b"S")
    return word_column(["", "buy", "sell"], codes * has_side)


def _trades(recording: Recording, query: Query) -> Iterator[Batch]:
    yield trade_batch(recording, Rows(np.zeros(0, EVENT_ROW)), np.zeros(0, np.bool_))
    for trades in settled_trades(recording, query):
        yield trade_batch(recording, trades.rows, trades.broken)


def trade_batch(recording: Recording, rows: Rows, broken: Array) -> Batch:
    array = rows.array
    is_trade = array["kind"] != TradeKind.BREAK
    has_terms = array["symbol"] != b""
    batch = _event_head(recording, array, word_column(["break", "trade"], is_trade.view(np.uint8)))
    batch |= {
        "price": number_column("price", array["price"], has_terms),
        "size": number_column("integer", array["size"], has_terms),
        "kind": word_column(["", *(kind.name.lower() for kind in TradeKind)], array["kind"] * is_trade),
        "side": _side(array, is_trade),
        "match": number_column("integer", array["number"]),
        "cross": number_column("integer", array["serial"], array["serial"] != 0),
        "condition": letter_column(array["code"]),
        "cross_type": letter_column(array["cross_type"] * (array["kind"] == TradeKind.CROSS)),
        "broken": flag_column(broken),
        "recv_ts": _recv_ts(array),
        "time": time_column(batch["ts"], rows.date),
    }
    return _labelled(recording, batch, rows.session, array["symbol"])


def _orders(recording: Recording, query: Query) -> Iterator[Batch]:
    for rows in chain([Rows(np.zeros(0, EVENT_ROW))], order_rows(recording, query)):
        is_kept = (rows.array["stream"] == RowStream.ORDERS) | (rows.array["kind"] == Note.RESET)
        kept = rows if is_kept.all() else rows.where(is_kept)
        yield _labelled(recording, _order_batch(recording, kept), kept.session, kept.array["symbol"])


def _order_batch(recording: Recording, rows: Rows) -> Batch:
    array = rows.array
    is_order = array["stream"] == RowStream.ORDERS
    batch = _event_head(recording, array, word_column(["reset", "order"], is_order.view(np.uint8)), is_order)
    return batch | {
        "action": word_column(["", *(action.name.lower() for action in OrderAction)], array["kind"] * is_order),
        "cause": word_column(["", *(cause.name.lower() for cause in OrderCause)], (array["code"] + 1) * is_order),
        "ref": number_column("integer", array["number"], is_order),
        "side": _side(array, is_order),
        "price": number_column("price", array["price"], is_order),
        "size": number_column("integer", array["size"], is_order),
        "priority": number_column("integer", array["serial"], is_order),
        "attribution": text_column(array["attribution"]),
        "recv_ts": _recv_ts(array),
        "time": time_column(batch["ts"], rows.date),
        "venue": word_column(["", recording.venue], is_order.view(np.uint8)),
        "capacity": word_column(CAPACITY_WORDS, array["traits"] & CAPACITY_BITS),
        "implied": flag_column(array["traits"] & IMPLIED, is_order),
        "quote": flag_column(array["traits"] & FROM_QUOTE, is_order),
    }


def _records(recording: Recording, query: Query) -> Iterator[Batch]:
    """The streams whose keys differ from feed to feed are cut from their JSON records."""
    later = later_columns(recording.feed, query.table)
    kinds = record_columns(recording.feed, query.table) | later
    cutter = LineCutter(kinds)
    for lines in _joined(stream_lines(recording, query.table, query.window, query.symbols, query.depth)):
        buffers = cutter.cut(lines.text)
        batch = {name: cut_column(kind, each) for (name, kind), each in zip(kinds.items(), buffers, strict=True)}
        after_time = {name: batch.pop(name) for name in later}
        batch |= {"time": time_column(batch["ts"], lines.date)} | after_time
        yield _labelled(recording, batch, lines.session)


def _joined(parts: Iterator[JsonLines]) -> Iterator[JsonLines]:
    """Nothing at first, and then larger parts, each of one session and date."""
    latest = JsonLines(b"")
    yield latest
    held = bytearray()
    for lines in parts:
        if held and ((lines.date, lines.session) != (latest.date, latest.session) or len(held) >= _LINES_BYTES):
            yield replace(latest, text=bytes(held))
            held.clear()
        held += lines.text
        latest = lines
    yield replace(latest, text=bytes(held))


_BUILDERS = {"bbo": _quotes, "depth": _quotes, "bars": _bars, "trades": _trades, "orders": _orders}
