from collections.abc import Callable, Iterable
from typing import Any

from ittod.book.books import Books
from ittod.feeds.table import Feed

def describe(books: Books) -> dict[str, Any]:
    """The summary that a Loader needs besides the pieces."""

def save(books: Books, write: Callable[[bytes], object]) -> None:
    """Writes pieces of about a megabyte, each of whole records."""

class Loader:
    """Raises ValueError at anything that `save` cannot have written."""

    def __init__(self, books: Books, summary: dict[str, Any], feeds: Iterable[Feed]) -> None:
        """Fills new `books`. The `feeds` are those that the summary's layouts name."""

    def load(self, piece: bytes) -> None: ...
    def finish(self) -> Books: ...
    @property
    def books(self) -> Books: ...
