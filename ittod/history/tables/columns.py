"""Columns in memory. Every table takes this form on its way to Arrow, Parquet, CSV or JSON Lines."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ittod.dates import midnight
from ittod.history.tables.cells import cut_texts

if TYPE_CHECKING:
    from ittod.history.tables.cells import _Buffers

Kind = Literal[
    "text",
    "names",  # a list of names, as text with commas between them
    "flag",
    "integer",  # a whole number that is unsigned on the wire
    "signed",
    "real",
    "time",  # nanoseconds since 1970
    "date",  # days since 1970, in 32 bits
    "price",  # in 1/10,000 dollar
    "fine_price",  # in 1/100,000,000 dollar, and never negative
    "fine_strike",  # the same, but printed with no more decimals than it needs
    "levels",  # a list of price, size and count
]
TEXT_KINDS = ("text", "names")
LEVEL_PARTS: dict[str, Kind] = {"price": "price", "size": "integer", "count": "integer"}
_NUMBER_TYPES: dict[str, type] = dict.fromkeys(("text", "names", "levels", "date"), np.int32)
_NUMBER_TYPES |= {"flag": np.bool_, "real": np.float64}


@dataclass(frozen=True, slots=True)
class Column:
    """Laid out much as Arrow does it. For text and levels, `values` are 32-bit offsets into `text` or `parts`."""

    kind: Kind
    values: NDArray[Any]
    valid: NDArray[np.bool_] | None = None  # None if there are no nulls
    text: bytes = b""
    parts: tuple["Column", ...] = ()

    def __len__(self) -> int:
        return len(self.values) - 1 if self.kind in (*TEXT_KINDS, "levels") else len(self.values)


Batch = dict[str, Column]


def number_column(kind: Kind, values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> Column:
    return Column(kind, np.ascontiguousarray(values, np.int64), valid)


def null_column(kind: Kind, rows: int) -> Column:
    has_offsets = kind in (*TEXT_KINDS, "levels")
    values: NDArray[Any] = np.zeros(rows + has_offsets, _NUMBER_TYPES.get(kind, np.int64))
    parts = tuple(null_column(part, 0) for part in LEVEL_PARTS.values()) if kind == "levels" else ()
    return Column(kind, values, np.zeros(rows, np.bool_), parts=parts)


def sliced(column: Column, start: int, end: int) -> Column:
    has_offsets = column.kind in (*TEXT_KINDS, "levels")
    valid = None if column.valid is None else column.valid[start:end]
    return replace(column, values=column.values[start : end + has_offsets], valid=valid)


def padded_text(column: Column, width: int = 21) -> NDArray[np.bytes_]:
    """What `text_column` was given."""
    text = column.text.decode().encode("latin-1")
    starts = column.values
    if len(text) != len(column.text):  # Each byte that continues a character moves the later cells back by one.
        starts = starts - np.append(0, np.cumsum(np.frombuffer(column.text, np.uint8) >> 6 == 2))[starts]
    cells = sliding_window_view(np.frombuffer(text + bytes(width), np.uint8), width)[starts[:-1]]
    cells[np.arange(width) >= np.diff(starts)[:, np.newaxis]] = 0
    padded: NDArray[np.bytes_] = cells.view(f"S{width}")[:, 0]
    return padded


def flag_column(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> Column:
    return Column("flag", np.ascontiguousarray(values, np.bool_), valid)


def text_column(padded: NDArray[np.bytes_], valid: NDArray[np.bool_] | None = None) -> Column:
    """Without `valid`, empty text is null."""
    offsets, text = cut_texts(padded[:, np.newaxis].view(np.uint8))
    ends = np.frombuffer(offsets, np.int32)
    return Column("text", ends, ends[1:] > ends[:-1] if valid is None else valid, text)


def word_column(words: Sequence[str], codes: NDArray[Any]) -> Column:
    """An empty word is null."""
    return text_column(np.array([word.encode("latin-1", "replace") for word in words], "S")[codes])


def letter_column(letters: NDArray[np.uint8]) -> Column:
    """A blank is empty text, and a zero byte is null."""
    return text_column(np.ascontiguousarray(letters).view("S1"), letters != 0)


def repeated_column(text: str, rows: int) -> Column:
    encoded = text.encode("utf-8", "replace")
    return Column("text", np.arange(rows + 1, dtype=np.int32) * len(encoded), None, encoded * rows)


def time_column(ts: Column, date: datetime.date | None) -> Column:
    if date is None:
        return Column("time", ts.values, np.zeros(len(ts), np.bool_))
    return Column("time", ts.values + midnight(date), ts.valid)


def cut_column(kind: Kind, buffers: "_Buffers") -> Column:
    """From what `LineCutter` gives."""
    values, valid, text, parts = buffers
    number_type = _NUMBER_TYPES.get(kind, np.int64)
    levels = tuple(map(cut_column, LEVEL_PARTS.values(), parts))
    return Column(kind, np.frombuffer(values, number_type), np.frombuffer(valid, np.bool_), text, levels)
