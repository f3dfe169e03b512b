"""What is learnt of a session as it is played, and is needed with its rows."""

from ittod.book.books import Books
from ittod.history.watchers.watcher import root_underlyings


class SessionFacts:
    def __init__(self) -> None:
        self.began_at_night: bool | None = None  # None until its first message has been read
        self._books: Books | None = None
        self._underlyings: dict[bytes, bytes] = {}

    def follow(self, books: Books | None) -> None:
        """Rows can be read after their books have gone, so what the outgoing books list is kept."""
        self._read_directory()
        self._books = books

    def underlying(self, root: bytes) -> bytes:
        """Of the options whose symbols start with `root`, which is padded with spaces."""
        if root not in self._underlyings:
            self._read_directory()
        return self._underlyings.setdefault(root, root.rstrip())

    def _read_directory(self) -> None:
        if self._books:
            self._underlyings |= root_underlyings(self._books)
