"""What a workload's books must be, worked out from its resting sides and not by ittod."""

from array import array
from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np

Array = np.ndarray[Any, Any]


class Book(msgspec.Struct, gc=False):
    symbol: str
    stale: bool
    bids: list[tuple[str, int, int]]
    asks: list[tuple[str, int, int]]


def levels_of(instrument: Array, sell: Array, price: Array, size: Array) -> Array:
    """Rows of instrument, sell, price, size and number of sides, in the order of the book records."""
    shown = size > 0
    instrument, sell, price, size = (column[shown].astype(np.int64) for column in (instrument, sell, price, size))
    keys = instrument << 34 | sell << 33 | np.where(sell, price, (1 << 32) - price)
    _, first, level, count = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    total = np.bincount(level, size).astype(np.int64)
    return np.column_stack([instrument[first], sell[first], price[first], total, count])


def check(lines: Iterable[bytes], symbols: list[str], expected: Array) -> None:
    """Raises unless there is one fresh record for each symbol, with exactly the expected levels."""
    numbers, decoder, rows = {symbol: n for n, symbol in enumerate(symbols)}, msgspec.json.Decoder(Book), array("q")
    for line in lines:
        book = decoder.decode(line)
        number = numbers.pop(book.symbol)
        if book.stale:
            raise AssertionError(f"{book.symbol} is stale")
        for sell, levels in enumerate((book.bids, book.asks)):
            for price, size, count in levels:
                rows.extend((number, sell, int(price.replace(".", "")), size, count))
    found = np.frombuffer(rows, np.int64).reshape(-1, 5)
    if numbers or not np.array_equal(found[np.argsort(found[:, 0], kind="stable")], expected):
        raise AssertionError("the books are wrong")
