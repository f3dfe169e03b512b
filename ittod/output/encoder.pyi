from typing import final

from ittod.book.books import Books

@final
class Encoder:
    shared: bool
    """Whether to remember records, so that each is encoded once for all cursors."""
    follows_faults: bool
    """Whether records are stale from the very message that shows a fault, with no call of `judge`."""
    def __init__(self, books: Books, channel: str, venue: str | None = None) -> None: ...
    def judge(self, stale: bool, complete: bool) -> None:
        """Sets what later records say of themselves. Until then they are stale."""

    @property
    def books(self) -> Books: ...
    @property
    def stale(self) -> bool: ...
    @property
    def complete(self) -> bool: ...
    @property
    def encoded(self) -> int: ...
