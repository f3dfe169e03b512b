"""Turns a stream's JSON Lines into CSV or Parquet."""

import csv
import io
from collections.abc import Sequence
from typing import Any, BinaryIO, Literal

import msgspec

from ittod.feeds.table import Action, Feed, Kind

Type = Literal["text", "integer", "price", "fine_price", "flag", "levels"]
Columns = dict[str, Type]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_ROW_GROUP_BYTES = 64 << 20
_HEAD: Columns = {
    "type": "text",
    "channel": "text",
    "symbol": "text",
    "seq": "integer",
    "ts": "integer",
    "stale": "flag",
}
_TERMS: Columns = {"price": "price", "size": "integer"}
_FIXED: dict[str, Columns] = {
    "book": {"state": "text", "state_code": "text", "open": "flag", "was": "text", "bids": "levels", "asks": "levels"},
    "stats": {"last": "price", "open": "price", "high": "price", "low": "price", "volume": "integer",
              "complete": "flag"},
    "instruments": {"id": "integer", "underlying": "text", "expiry": "text", "right": "text", "strike": "price",
                    "tradable": "flag"},
    "imbalances": {},
    "trades": _TERMS | {"kind": "text", "side": "text", "match": "integer", "cross": "integer", "condition": "text"},
    "orders": {"action": "text", "cause": "text", "ref": "integer", "side": "text", **_TERMS, "priority": "integer",
               "attribution": "text"},
    "events": {"event": "text"},
}  # fmt: skip
_FROM_TABLE = {
    "instruments": {Action.DIRECTORY},
    "imbalances": {Action.IMBALANCE},
    "events": {Action.NOTICE, Action.TRADING_ACTION, Action.OPEN},
}


def columns_of(feed: Feed, stream: str) -> Columns:
    columns = _HEAD | _FIXED[stream]
    if stream == "book" and Action.TOP in feed.actions:
        columns["condition"] = "text"
        for side in ("bid", "ask"):
            columns |= {f"{side}_{kind}_size": "integer" for kind in ("market", "customer", "professional")}
    for message in feed.messages:
        for field in message.fields if message.action in _FROM_TABLE.get(stream, ()) else ():
            if field.is_detail:
                number: Type = "fine_price" if field.decimals > 4 else "price" if field.decimals else "integer"
                columns[field.name] = "text" if field.kind is Kind.ALPHA else number
    return columns


def _row_decoder(columns: Columns) -> "msgspec.json.Decoder[Any]":
    return msgspec.json.Decoder(msgspec.defstruct("Row", [(name, Any, None) for name in columns], gc=False))


class CsvTable:
    """A book's first `depth` levels each get three columns."""

    def __init__(self, file: BinaryIO, columns: Columns, depth: int) -> None:
        self._file = file
        self._decoder = _row_decoder(columns)
        self._types = list(columns.values())
        self._depth = depth
        names = []
        for name, kind in columns.items():
            levels = [f"{name[:-1]}_{part}_{rank + 1}" for rank in range(depth) for part in ("price", "size", "count")]
            names += levels if kind == "levels" else [name]
        self._put([names])

    def write(self, lines: bytes) -> None:
        rows = list(map(msgspec.structs.astuple, self._decoder.decode_lines(lines)))
        cells: list[Sequence[Any]] = []
        for kind, column in zip(self._types, zip(*rows, strict=True), strict=False):
            if kind == "levels":
                padded = [(levels + [(None,) * 3] * self._depth)[: self._depth] for levels in column]
                cells += [part for rank in zip(*padded, strict=True) for part in zip(*rank, strict=True)]
            elif kind == "flag":
                cells.append([{True: "true", False: "false"}.get(value) for value in column])
            elif kind == "text" and any(text and text.lstrip(" ").startswith(_FORMULA_STARTS) for text in set(column)):
                cells.append([_inert(text) for text in column])
            else:
                cells.append(column)
        self._put(list(zip(*cells, strict=True)))

    def _put(self, rows: Sequence[Sequence[Any]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        self._file.write(text.getvalue().encode())


def _inert(text: str | None) -> str | None:
    """A spreadsheet shows a cell that starts with an apostrophe, and does not run it."""
    return f"'{text}" if text and text.lstrip(" ").startswith(_FORMULA_STARTS) else text


class ParquetTable:
    """Arrow reads no array of mixed types, so a book's levels must come as objects."""

    def __init__(self, file: BinaryIO, columns: Columns) -> None:
        import pyarrow as pa
        import pyarrow.parquet

        price = pa.decimal128(18, 4)
        level = pa.struct([("price", price), ("size", pa.uint64()), ("count", pa.uint32())])
        types = {"text": pa.string(), "integer": pa.uint64(), "price": price, "fine_price": pa.decimal128(28, 8)}
        types |= {"flag": pa.bool_(), "levels": pa.list_(level)}
        self._schema = pa.schema([(name, types[kind]) for name, kind in columns.items()])
        self._writer = pyarrow.parquet.ParquetWriter(file, self._schema, compression="zstd")
        self._lines = bytearray()

    def write(self, lines: bytes) -> None:
        self._lines += lines
        if len(self._lines) >= _ROW_GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        import pyarrow.json

        lines, self._lines = bytes(self._lines), bytearray()
        if lines:
            reading = pyarrow.json.ReadOptions(block_size=len(lines))
            parsing = pyarrow.json.ParseOptions(explicit_schema=self._schema, unexpected_field_behavior="error")
            self._writer.write_table(pyarrow.json.read_json(io.BytesIO(lines), reading, parsing))

    def close(self) -> None:
        self._flush()
        self._writer.close()
