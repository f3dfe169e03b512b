from collections.abc import Iterable, Sequence
from typing import Any

from ittod.book.books import Books, Watcher

def unlisted(books: Books, symbols: Sequence[str]) -> list[str]:
    """Those of `symbols` that are neither a symbol nor an underlying."""

def listed_names(books: Books) -> dict[str, str]:
    """Every symbol and every underlying, each with its underlying."""

def root_underlyings(books: Books) -> dict[bytes, bytes]:
    """The underlying of each root, which is the first six letters of an option's symbol."""

class RowWatcher(Watcher):
    """Writes rows of one size as messages are applied. rows.py has their layouts."""

    def __init__(self, books: Books, symbols: Iterable[str], stale: bool, *_: Any) -> None:
        """Sets the streams that `books` listen to. With no `symbols`, every instrument is covered."""

    def judge(self, stale: bool) -> None:
        """Sets what later rows say of themselves. A fault in a message makes them stale with no such call."""

    @property
    def held_bytes(self) -> int: ...
    def take(self) -> bytes: ...
