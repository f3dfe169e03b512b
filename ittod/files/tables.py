"""Turns a stream's JSON Lines into CSV or Parquet."""

import re
from collections.abc import Container
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

from ittod.feeds.table import EVENT_ACTIONS, Action, Effect, Feed, Kind, Role
from ittod.files.cells import ArrowColumns, CsvRows

if TYPE_CHECKING:
    from ittod.files.cells import _Buffers

Type = Literal["text", "integer", "price", "fine_price", "flag", "levels"]
Columns = dict[str, Type]

_ROW_GROUP_BYTES = 32 << 20  # of JSON
_LEVEL = "price", "size", "count"
# A spreadsheet may also start a cell after a semicolon, a tab or a line end.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\0- "]*[=+\-@])|^(?=[\t\r\n])""")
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
_FROM_TABLE: dict[str, Container[Action]] = {
    "instruments": {Action.DIRECTORY},
    "imbalances": {Action.IMBALANCE},
    "events": EVENT_ACTIONS,
}


def columns_of(feed: Feed, stream: str) -> Columns:
    columns = _HEAD | _FIXED[stream]
    if stream == "book" and Action.TOP in feed.actions:
        columns["condition"] = "text"
        for side in ("bid", "ask"):
            columns |= {f"{side}_{kind}_size": "integer" for kind in ("market", "customer", "professional")}
    columns |= _detail_columns(feed, _FROM_TABLE.get(stream, ()))
    if stream == "instruments" and any(Role.DENOMINATOR in message.roles for message in feed.messages):
        columns["strike"] = "fine_price"
    return columns | _added_columns(feed, stream)


def _detail_columns(feed: Feed, actions: Container[Action]) -> Columns:
    columns: Columns = {}
    for message in feed.messages:
        for field in message.fields if message.action in actions else ():
            if field.is_detail:
                number: Type = "fine_price" if field.decimals > 4 else "price" if field.decimals else "integer"
                columns[field.name] = "text" if field.kind is Kind.ALPHA else number
    return columns


def _added_columns(feed: Feed, stream: str) -> Columns:
    """These come last, so that the first release's columns keep their places."""
    columns: Columns = {}
    if stream == "book" and any(Role.REASON in message.roles for message in feed.messages):
        columns = {"operational_halt": "flag", "emergency": "flag", "reason": "text", "reg_sho_action": "text"}
    elif stream == "trades":
        columns = {"cross_type": "text"}
    elif stream == "events":
        crosses = Action.CROSS_TRADE if Action.CROSS_TRADE in feed.actions else Action.HIDDEN_TRADE
        columns = _detail_columns(feed, {crosses})
    elif stream == "imbalances" and Effect.VOID_IMBALANCES in feed.effects.values():
        columns = {"void": "flag"}
    if stream in ("book", "trades", "orders", "events"):
        columns["recv_ts"] = "integer"
    return columns


class CsvTable:
    def __init__(self, file: BinaryIO, columns: Columns, depth: int) -> None:
        self._file = file
        self._rows = CsvRows(columns, depth, _cell)
        names: list[str] = []
        for name, kind in columns.items():
            levels = (f"{name[:-1]}_{part}_{rank + 1}" for rank in range(depth) for part in _LEVEL)
            names += levels if kind == "levels" else [name]
        file.write(",".join(names).encode() + b"\n")

    def write(self, lines: bytes) -> None:
        self._rows.add(lines)
        self._file.write(self._rows.take())


def _cell(text: str) -> bytes:
    """A spreadsheet shows a cell that starts with an apostrophe, and does not run it."""
    quoted = _FORMULA.sub("'", text).replace('"', '""')
    return f'"{quoted}"'.encode(errors="replace")


class ParquetTable:
    def __init__(self, file: BinaryIO, columns: Columns) -> None:
        import pyarrow as pa
        import pyarrow.parquet

        price = pa.decimal128(18, 4)
        level = pa.struct(zip(_LEVEL, (price, pa.uint64(), pa.uint64()), strict=True))
        types = {"text": pa.string(), "integer": pa.uint64(), "price": price, "fine_price": pa.decimal128(28, 8)}
        types |= {"flag": pa.bool_(), "levels": pa.list_(level)}
        self._schema = pa.schema([(name, types[kind]) for name, kind in columns.items()])
        self._writer = pyarrow.parquet.ParquetWriter(file, self._schema, compression="zstd")
        self._columns = ArrowColumns(columns)
        self._held = 0

    def write(self, lines: bytes) -> None:
        self._columns.add(lines)
        self._held += len(lines)
        if self._held >= _ROW_GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        import pyarrow as pa

        if self._held:
            self._held = 0
            self._writer.write_batch(pa.record_batch(_arrays(self._schema, self._columns.take()), schema=self._schema))

    def close(self) -> None:
        self._flush()
        self._writer.close()


def _arrays(fields: Any, columns: "list[_Buffers]") -> list[Any]:
    import pyarrow as pa

    arrays = []
    for field, (length, buffers, parts) in zip(fields, columns, strict=True):
        level = list(field.type.value_type) if parts else []
        children = [pa.StructArray.from_arrays(_arrays(level, parts), fields=level)] if parts else None
        arrays.append(pa.Array.from_buffers(field.type, length, list(map(pa.py_buffer, buffers)), children=children))
    return arrays
