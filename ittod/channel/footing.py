"""Watches books that only a position ties to the day, until messages show whether they are of it."""

from ittod.channel.sources.source import Source
from ittod.channel.trust import Standing, Verdict
from ittod.feeds.table import Action
from ittod.ledger.ledger import Ledger

_MESSAGES = 32  # the first live ones, whose instruments the books must list


class Footing:
    def __init__(self, source: Source, ledger: Ledger, first: int) -> None:
        """The books have the messages before number `first` on the word of that source alone."""
        self.source = source
        self._ledger = ledger
        self._first = first
        self._unlisted = self._count_unlisted()
        self._checked_to = first
        # A journal cannot be asked again. A snapshot of orders need not be, since references would not fit another's.
        has_references = Action.ADD in ledger.feed.actions
        self.is_asked_again = source.kind != "journal" and not (source.kind == "glimpse" and has_references)

    def _count_unlisted(self) -> int:
        return self._ledger.books.counters()["no_directory"]

    @property
    def is_reading(self) -> bool:
        """Whether the next messages must be checked before the books that they change are published."""
        return self._checked_to < self._first + _MESSAGES

    @property
    def is_firm(self) -> bool:
        return self.source.standing is Standing.PROVEN

    def failure(self) -> str | None:
        source = self.source
        if self.is_reading and self._names_other_instruments():
            source.differ("the live messages name instruments that it does not have", may_be_next_day=False)
        elif not (self.is_reading or self.is_asked_again or self._ledger.doubt):
            source.match("the live messages fit its books")
        if source.verdict is Verdict.CONTRADICTED:
            return f"the books came from {source}, and {source.reason}"
        return None

    def _names_other_instruments(self) -> bool:
        unlisted = self._count_unlisted()
        self._checked_to = self._ledger.next_seq
        if self._checked_to <= self._first:
            self._unlisted = unlisted
        has_directory = self._ledger.books.instruments > unlisted
        return has_directory and unlisted > self._unlisted
