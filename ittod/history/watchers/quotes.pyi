from collections.abc import Iterable
from typing import final

from ittod.book.books import Books
from ittod.history.watchers.watcher import RowWatcher

class Quotes(RowWatcher):
    def __init__(self, books: Books, symbols: Iterable[str], stale: bool, depth: int) -> None: ...

@final
class QuoteChanges(Quotes):
    """Writes a row when the best `depth` levels of a book change, or when the books go stale."""

    def write_all(self, even_empty: bool) -> None:
        """Writes the books that were there before the watching began."""

@final
class QuoteSamples(Quotes):
    def sample(self, ts: int) -> int:
        """Writes a row at `ts` for each book that has levels or has had a row, and says how many."""

@final
class TopChanges(Quotes):
    """A row whenever an instrument is listed, or its best prices or its state may have changed.

    A renamed instrument first gets an empty row under its old symbol. A row with no symbol is a change of staleness.
    """

    def write_all(self) -> None: ...
