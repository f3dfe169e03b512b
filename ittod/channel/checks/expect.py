"""Looks in the directory for the underlyings or tickers that the `expect` setting names."""

from collections.abc import Iterable

from ittod.book.books import Books
from ittod.book.overlap import underlyings

_SLICE = 8192  # instruments for each turn, which is about a millisecond's work


class Expectation:
    def __init__(self, names: Iterable[str]) -> None:
        self._names = {name.replace(" ", "") for name in names}
        self._missing = set(self._names)
        self._books: Books | None = None
        self._searched = 0

    @property
    def is_searching(self) -> bool:
        return bool(self._missing) and self._books is not None and self._searched < self._books.instruments

    def problem(self, books: Books) -> str | None:
        if not self._names:
            return None
        if books is not self._books:
            self._books = books
            self._missing = set(self._names)
            self._searched = 0
        if self.is_searching:
            end = min(self._searched + _SLICE, books.instruments)
            self._missing -= underlyings(books, self._searched, end)
            self._searched = end
        if self._missing:
            return f"the directory does not list {', '.join(sorted(self._missing))}, which `expect` names"
        return None
