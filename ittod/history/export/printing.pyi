from collections.abc import Callable
from enum import IntEnum

from ittod.history.export.text import Printed

class Style(IntEnum):
    TEXT = 0
    FLAG = 1
    UNSIGNED = 2
    SIGNED = 3
    REAL = 4
    TIME = 5

def print_lines(
    printed: list[Printed], rows: int, null: bytes, line_end: bytes, escape: Callable[[str], bytes]
) -> bytes:
    """`escape` makes the whole cell, with its quotes, of any text that is not plain."""

def with_last_key(lines: bytes, key: bytes) -> bytes:
    """JSON Lines with `key`, which has its comma and its value, put before the brace that ends each line."""
