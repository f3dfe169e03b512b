from collections.abc import Iterable
from typing import final

from ittod.book.books import Books
from ittod.history.watchers.watcher import RowWatcher

@final
class Events(RowWatcher):
    """Writes a row for each event of `streams`, and a STALENESS row when the books go stale or fresh."""

    def __init__(self, books: Books, symbols: Iterable[str], stale: bool, streams: int) -> None: ...
    def write_notes(self) -> None:
        """Writes whether the books are stale, and the phase of the day.

        Call it at the start, since the first messages may be skimmed, and the watcher is not called for those.
        """

    def write_sides(self, number: int, backdated: bool) -> None:
        """If that instrument is covered, writes a CLEAR row and then its resting sides in queue order.

        If `backdated`, their `ts` is that of the book's last change, as on the socket.
        """
