"""Rows as the records of Databento Binary Encoding, version 3."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ittod.history.watchers.rows import RANK_SHIFT, Array, Note, OrderAction, OrderCause, RowStream, TradeKind

PRICE_SCALE = 100_000  # DBN counts in billionths of a dollar.

_NO_PRICE = np.iinfo(np.int64).max
_LARGEST_SIZE = np.iinfo(np.uint32).max
_LAST = 128  # the last record of one event on one instrument
_SNAPSHOT = 32
_BAD_TS_RECV = 8
_MAYBE_BAD_BOOK = 4

_HEADER = [("length", "u1"), ("rtype", "u1"), ("publisher_id", "u2"), ("instrument_id", "u4"), ("ts_event", "u8")]
_TERMS = [("price", "i8"), ("size", "u4")]
_RECEIPT = [("ts_recv", "u8"), ("ts_in_delta", "i4"), ("sequence", "u4")]
_BY_ORDER = [("flags", "u1"), ("channel_id", "u1"), ("action", "S1"), ("side", "S1")]
_BY_PRICE = [("action", "S1"), ("side", "S1"), ("flags", "u1"), ("depth", "u1")]
_LEVEL = np.dtype(
    [("bid_px", "i8"), ("ask_px", "i8"), ("bid_sz", "u4"), ("ask_sz", "u4"), ("bid_ct", "u4"), ("ask_ct", "u4")]
)
_MBO = np.dtype([*_HEADER, ("order_id", "u8"), *_TERMS, *_BY_ORDER, *_RECEIPT])
_TRADE = np.dtype([*_HEADER, *_TERMS, *_BY_PRICE, *_RECEIPT])
_MBO_TYPE = 0xA0
_TRADE_TYPE = 0x00


def _records(layout: np.dtype[Any], rtype: int, rows: Array, midnight: int) -> Array:
    """Fills in what all records share, but for the publisher and the instrument."""
    records = np.zeros(len(rows), layout)
    records["length"] = layout.itemsize // 4
    records["rtype"] = rtype
    records["ts_event"] = rows["ts"] + midnight
    # Where the receive time is not known, the exchange's own stands in and a flag says so.
    is_unknown = rows["recv_ts"] == 0
    records["ts_recv"] = np.where(is_unknown, rows["ts"] + midnight, rows["recv_ts"])
    records["sequence"] = rows["seq"]
    records["flags"] = is_unknown * _BAD_TS_RECV | rows["stale"] * _MAYBE_BAD_BOOK
    return records


def never_going_back(parts: Iterator[Array]) -> Iterator[Array]:
    """Messages that mend a gap are received after those that follow them, and readers want `ts_recv` in order.

    Each record that is moved on to the latest time so far is flagged, if it has flags.
    """
    latest = np.uint64(0)
    for records in parts:
        rising = np.maximum.accumulate(np.maximum(records["ts_recv"], latest))
        if "flags" in (records.dtype.names or ()):
            records["flags"][rising != records["ts_recv"]] |= _BAD_TS_RECV
        records["ts_recv"] = rising
        latest = rising[-1]
        yield records


def definition_records(definitions: list[bytes]) -> Array:
    layout = [*_HEADER, ("ts_recv", "u8")]
    rest = len(definitions[0]) - np.dtype(layout).itemsize
    return np.frombuffer(bytearray().join(definitions), [*layout, ("rest", f"V{rest}")])


def _sizes(sizes: Array) -> Array:
    if sizes.view(np.uint64).max(initial=0) > _LARGEST_SIZE:
        raise OverflowError(f"DBN holds sizes up to {_LARGEST_SIZE}, and the recording has a larger one")
    return sizes


def _resting_side(rows: Array) -> Array:
    return np.select([rows["side"] == b"B", rows["side"] == b"S"], [np.bytes_(b"B"), np.bytes_(b"A")], b"N")


def _aggressor(rows: Array) -> Array:
    return np.select([rows["side"] == b"B", rows["side"] == b"S"], [np.bytes_(b"A"), np.bytes_(b"B")], b"N")


def is_trade(rows: Array) -> Array:
    found: Array = (rows["stream"] == RowStream.TRADES) & (rows["kind"] != TradeKind.BREAK)
    return found


def has_order_record(rows: Array) -> Array:
    """A side of size zero shows in no book, so it gets no record until it has a size."""
    shows = (rows["stream"] == RowStream.ORDERS) & ((rows["size"] != 0) | (rows["former_size"] != 0))
    found: Array = shows | is_trade(rows) | (rows["stream"] == RowStream.FILLS) | _is_clear(rows)
    return found


def _is_clear(rows: Array) -> Array:
    found: Array = (rows["stream"] == RowStream.NOTES) & (rows["kind"] == Note.CLEAR)
    return found


def order_records(rows: Array, midnight: int) -> Array:
    """The schema `mbo`."""
    records = _records(_MBO, _MBO_TYPE, rows, midnight)
    is_order = rows["stream"] == RowStream.ORDERS
    is_clear = _is_clear(rows)
    traded = is_trade(rows)
    is_gone = is_order & ((rows["size"] == 0) | (rows["kind"] == OrderAction.DELETE))
    is_new = is_order & ((rows["former_size"] == 0) | (rows["kind"] == OrderAction.ADD))
    # What is left of an order goes as a Modify, because some readers take every Cancel to be of the whole order.
    actions = {b"R": is_clear, b"T": traded, b"C": is_gone, b"A": is_new, b"M": is_order}
    records["action"] = np.select(list(actions.values()), [np.bytes_(action) for action in actions], b"F")
    records["side"] = np.where(traded, _aggressor(rows), _resting_side(rows))
    records["order_id"] = np.where(traded, 0, rows["number"])
    prices = np.where(is_gone, rows["former_price"], rows["price"])
    records["price"] = np.where(is_clear, _NO_PRICE, prices * PRICE_SCALE)
    records["size"] = _sizes(np.where(is_gone, rows["former_size"], rows["size"]))

    is_last = np.ones(len(rows), np.bool_)
    is_last[:-1] = (rows["seq"][:-1] != rows["seq"][1:]) | (rows["key"][:-1] != rows["key"][1:])
    in_snapshot = is_clear | (is_order & (rows["code"] == OrderCause.SNAPSHOT))
    records["flags"] |= (is_last * _LAST | in_snapshot * (_SNAPSHOT | _BAD_TS_RECV)).astype(np.uint8)
    return records


def trade_records(rows: Array, midnight: int) -> Array:
    """The schema `trades`."""
    records = _records(_TRADE, _TRADE_TYPE, rows, midnight)
    records["action"] = b"T"
    records["side"] = _aggressor(rows)
    records["price"] = rows["price"] * PRICE_SCALE
    records["size"] = _sizes(rows["size"])
    records["flags"] |= _LAST
    return records


def quote_records(rows: Array, midnight: int) -> Array:
    """The schemas `mbp-1` and `mbp-10`. A record's own price and size are those now at the level that has changed."""
    depth = rows["bid"].shape[1]
    layout = np.dtype([*_TRADE.descr, ("levels", _LEVEL, (depth,))])
    records = _records(layout, depth, rows, midnight)
    levels = records["levels"]
    for side in "bid", "ask":
        quotes = rows[side]
        levels[f"{side}_px"] = np.where(quotes["size"] != 0, quotes["price"] * PRICE_SCALE, _NO_PRICE)
        levels[f"{side}_sz"] = _sizes(quotes["size"])
        levels[f"{side}_ct"] = quotes["count"]
    records["depth"] = rows["traits"] >> RANK_SHIFT
    level = levels[np.arange(len(rows)), records["depth"]]
    changed = [rows["side"] == b"B", rows["side"] == b"S"]
    records["action"] = b"M"
    records["side"] = _resting_side(rows)
    records["price"] = np.select(changed, [level["bid_px"], level["ask_px"]], _NO_PRICE)
    records["size"] = np.select(changed, [level["bid_sz"], level["ask_sz"]], 0)
    records["flags"] |= _LAST
    return records
