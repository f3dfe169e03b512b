from collections.abc import Iterable
from typing import final

from ittod.book.books import Books
from ittod.history.watchers.watcher import RowWatcher

@final
class LobsterEvents(RowWatcher):
    def __init__(self, books: Books, symbols: Iterable[str], stale: bool, depth: int) -> None: ...
