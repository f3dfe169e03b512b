"""Turns a stream's JSON Lines into CSV or Parquet."""

import re
from operator import attrgetter
from typing import Any, BinaryIO, Literal

import msgspec

from ittod.feeds.table import Action, Feed, Kind, Role

Type = Literal["text", "integer", "price", "fine_price", "flag", "levels"]
Columns = dict[str, Type]

_ROW_GROUP_BYTES = 32 << 20  # of JSON
_TAME = re.compile(r"(?:[\w#][\w#. ]*+\n)*+", re.A)
# A spreadsheet may also start a cell after a semicolon, a tab or a line end.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\0- "]*[=+\-@])|^(?=[\t\r\n])""")
_SYNTAX, _STAND_INS = b'"[]n', b"\xf8\xf9\xfa\xfb"  # UTF-8 never has the latter.
_HIDE, _SHOW = bytes.maketrans(_SYNTAX, _STAND_INS), bytes.maketrans(_STAND_INS, _SYNTAX)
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
            if field.role is Role.DENOMINATOR and "strike" in columns:
                columns["strike"] = "fine_price"
            elif field.is_detail:
                number: Type = "fine_price" if field.decimals > 4 else "price" if field.decimals else "integer"
                columns[field.name] = "text" if field.kind is Kind.ALPHA else number
    return columns


class CsvTable:
    """A book's first `depth` levels each get three columns.

    A row is encoded as a JSON array, and then loses its brackets, quotes and nulls. That is several times as fast as
    the csv module, and text that it would harm is put in as ready-made cells.
    """

    def __init__(self, file: BinaryIO, columns: Columns, depth: int) -> None:
        self._file = file
        self._texts = [name for name, kind in columns.items() if kind == "text"]
        self._sides = [name for name, kind in columns.items() if kind == "levels"]
        self._depth = depth
        fields = [(name, msgspec.Raw if name in self._sides else Any, None) for name in columns]
        self._decoder: msgspec.json.Decoder[Any] = msgspec.json.Decoder(msgspec.defstruct("Row", fields, gc=False))
        names: list[str] = []
        for name in columns:
            parts = ("price", "size", "count")
            levels = (f"{name[:-1]}_{part}_{rank + 1}" for rank in range(depth) for part in parts)
            names += levels if name in self._sides else [name]
        file.write(",".join(names).encode() + b"\n")

    def write(self, lines: bytes) -> None:
        rows = self._decoder.decode_lines(lines)
        for name in self._texts:
            texts = set(map(attrgetter(name), rows)) - {None, ""}
            if not _is_tame(texts):
                cells = {text: text if _is_tame({text}) else _cell(text) for text in texts}
                for row in rows:
                    setattr(row, name, cells.get(getattr(row, name)))
        for name in self._sides:
            for row in rows:
                levels = bytes(getattr(row, name))
                setattr(row, name, msgspec.Raw(levels + b"," * (3 * self._depth - 1 - levels.count(b","))))
        arrays = msgspec.json.Encoder().encode_lines(map(msgspec.structs.astuple, rows))
        self._file.write(arrays.replace(b"null", b"").translate(_SHOW, b'"[]'))


def _is_tame(texts: set[str]) -> bool:
    joined = "\n".join([*texts, ""])
    return joined.count("\n") == len(texts) and "null" not in joined and _TAME.fullmatch(joined) is not None


def _cell(text: str) -> msgspec.Raw:
    """A spreadsheet shows a cell that starts with an apostrophe, and does not run it."""
    quoted = _FORMULA.sub("'", text).replace('"', '""')
    return msgspec.Raw(f'"{quoted}"'.encode().translate(_HIDE))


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
        self._block_bytes = 1 << 20  # Arrow parses blocks in parallel, and no line may be longer than one.

    def write(self, lines: bytes) -> None:
        self._lines += lines
        self._block_bytes = max(self._block_bytes, len(lines))
        if len(self._lines) >= _ROW_GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        import pyarrow.json

        lines, self._lines = self._lines, bytearray()
        if lines:
            reading = pyarrow.json.ReadOptions(block_size=self._block_bytes)
            parsing = pyarrow.json.ParseOptions(explicit_schema=self._schema, unexpected_field_behavior="error")
            self._writer.write_table(pyarrow.json.read_json(pyarrow.BufferReader(lines), reading, parsing))

    def close(self) -> None:
        self._flush()
        self._writer.close()
