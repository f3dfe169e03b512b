"""Columns in memory. Every table takes this form on its way to Arrow, Parquet, CSV or JSON Lines."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from ittod.dates import midnight
from ittod.history.tables.cells import cut_texts

if TYPE_CHECKING:
    from ittod.history.tables.cells import _Buffers

Kind = Literal[
    "text",
    "flag",
    "integer",  # a whole number that is unsigned on the wire
    "signed",
    "real",
    "time",  # nanoseconds since 1970
    "price",  # in 1/10,000 dollar
    "fine_price",  # in 1/100,000,000 dollar, and never negative
    "fine_strike",  # the same, but printed with no more decimals than it needs
    "levels",  # a list of price, size and count
]
LEVEL_PARTS: dict[str, Kind] = {"price": "price", "size": "integer", "count": "integer"}


@dataclass(frozen=True, slots=True)
class Column:
    """Laid out much as Arrow does it. For text and levels, `values` are 32-bit offsets into `text` or `parts`."""

    kind: Kind
    values: NDArray[Any]
    valid: NDArray[np.bool_] | None = None  # None if there are no nulls
    text: bytes = b""
    parts: tuple["Column", ...] = ()

    def __len__(self) -> int:
        return len(self.values) - 1 if self.kind in ("text", "levels") else len(self.values)


Batch = dict[str, Column]


def number_column(kind: Kind, values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> Column:
    return Column(kind, np.ascontiguousarray(values, np.int64), valid)


def flag_column(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> Column:
    return Column("flag", np.ascontiguousarray(values, np.bool_), valid)


def text_column(padded: NDArray[np.bytes_], valid: NDArray[np.bool_] | None = None) -> Column:
    """Without `valid`, empty text is null."""
    offsets, text = cut_texts(padded[:, np.newaxis].view(np.uint8))
    ends = np.frombuffer(offsets, np.int32)
    return Column("text", ends, ends[1:] > ends[:-1] if valid is None else valid, text)


def word_column(words: Sequence[str], codes: NDArray[Any]) -> Column:
    """An empty word is null."""
    return text_column(np.array([word.encode("latin-1", "replace") for word in words])[codes])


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
    number_type = {"text": np.int32, "levels": np.int32, "flag": np.bool_}.get(kind, np.int64)
    levels = tuple(map(cut_column, LEVEL_PARTS.values(), parts))
    return Column(kind, np.frombuffer(values, number_type), np.frombuffer(valid, np.bool_), text, levels)
