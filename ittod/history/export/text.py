"""Tables as CSV or JSON Lines."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ittod.history.export.printing import Style, print_lines
from ittod.history.query import Prices
from ittod.history.tables.columns import LEVEL_PARTS, TEXT_KINDS, Batch, Column, sliced, word_column

_FORMULA = re.compile(r"""(?:^|(?<=;))(?=[ "]*[=+\-@])""")  # A spreadsheet may also start a cell after a semicolon.
_CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f]")
_MOST_CELLS = 1 << 20  # printed at a time
_STYLES = {
    "text": Style.TEXT,
    "names": Style.TEXT,
    "flag": Style.FLAG,
    "integer": Style.UNSIGNED,
    "signed": Style.SIGNED,
    "real": Style.REAL,
    "time": Style.TIME,
    "price": Style.SIGNED,
    "fine_price": Style.UNSIGNED,
    "fine_strike": Style.UNSIGNED,
}
_DECIMALS = {"price": (4, 4), "fine_price": (8, 8), "fine_strike": (8, 4)}  # those counted, and the least printed


@dataclass(frozen=True)
class Printed:
    """A column, and how `print_lines` is to print it."""

    style: Style
    values: bytes
    before: bytes = b","
    valid: bytes = b""
    text: bytes = b""
    decimals: int = 0
    least_decimals: int = 0
    quoted: bool = False


def csv_text(batches: Iterable[Batch], prices: Prices, depth: int) -> Iterator[bytes]:
    for number, batch in enumerate(_flattened(batches, depth)):
        if number == 0:
            yield ",".join(batch).encode() + b"\n"
        printed = [_printed(column, prices) for column in batch.values()]
        yield csv_lines(printed, len(batch["ts"]))


def csv_lines(printed: list[Printed], rows: int) -> bytes:
    return print_lines([replace(printed[0], before=b""), *printed[1:]], rows, b"", b"\n", _csv_cell)


def json_text(batches: Iterable[Batch], prices: Prices, depth: int) -> Iterator[bytes]:
    for batch in _flattened(batches, depth):
        printed: list[Printed] = []
        for name, column in batch.items():
            key = ("," if printed else "{") + f'"{name}":'
            is_text = column.kind in (*TEXT_KINDS, "time", "date") or (column.kind in _DECIMALS and prices == "decimal")
            printed.append(replace(_printed(column, prices), before=key.encode(), quoted=is_text))
        yield print_lines(printed, len(batch["ts"]), b"null", b"}\n", lambda text: json.dumps(text).encode())


def _csv_cell(text: str) -> bytes:
    """A spreadsheet shows a cell that starts with an apostrophe, and does not run it.

    A terminal would obey a control character, so each is spelt out, as \\x1b.
    """
    shown = _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)
    quoted = _FORMULA.sub("'", shown).replace('"', '""')
    return f'"{quoted}"'.encode(errors="replace")


def _printed(column: Column, prices: Prices) -> Printed:
    if column.kind == "date":
        days, codes = np.unique(column.values, return_inverse=True)
        column = replace(word_column(days.astype("datetime64[D]").astype(str).tolist(), codes), valid=column.valid)
    decimals, least = (0, 0) if prices == "fixed" else _DECIMALS.get(column.kind, (0, 0))
    valid = b"" if column.valid is None else column.valid.tobytes()
    return Printed(_STYLES[column.kind], column.values.tobytes(), b",", valid, column.text, decimals, least)


def _flattened(batches: Iterable[Batch], depth: int) -> Iterator[Batch]:
    """Gives each of the first `depth` levels three columns, in the place of its side's list."""
    for batch in batches:
        if "bids" not in batch:
            yield batch
            continue
        rows = len(batch["ts"])
        step = _MOST_CELLS // (6 * depth)
        for start in range(0, rows or 1, step):
            flat: Batch = {}
            for name, column in batch.items():
                part = sliced(column, start, min(start + step, rows))
                flat |= _level_columns(name.removesuffix("s"), part, depth) if part.kind == "levels" else {name: part}
            yield flat


def _level_columns(side: str, levels: Column, depth: int) -> Batch:
    columns = {}
    for rank in range(depth):
        places = levels.values[:-1] + rank
        is_there = places < levels.values[1:]
        places = places[is_there]
        for name, part in zip(LEVEL_PARTS, levels.parts, strict=True):
            values = np.zeros(len(is_there), np.int64)
            values[is_there] = part.values[places]
            valid = is_there.copy()
            if part.valid is not None:
                valid[is_there] = part.valid[places]
            columns[f"{side}_{name}_{rank + 1}"] = Column(part.kind, values, valid)
    return columns
