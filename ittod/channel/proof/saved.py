"""Books that a channel has before it hears its live source: from a journal, or fetched while the lines were silent."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf

from ittod.channel.day.day import Day
from ittod.channel.live import INDISTINCT, OTHER_DATE, SAME_POSITION, Confirmation, LiveSource
from ittod.channel.ports import Note
from ittod.channel.proof.checks import Checker
from ittod.channel.proof.probation import Probation
from ittod.channel.sources.addresses import Sources
from ittod.channel.sources.source import Source, Verdict
from ittod.dates import trading_date
from ittod.entries import Entry, Rewind, Session, Tainted
from ittod.ledger.ledger import Ledger


@dataclass
class Saved:
    """Books from local disk. `adopted` is called if they are put to use."""

    ledger: Ledger
    adopted: Callable[[], None]
    journal: str = "journal"

    def is_outdated(self, day: Day, wall_clock: int) -> bool:
        """Whether the day was first heard past these books, and on another date. False if either date is unknown."""
        if day.merger.first_announced <= self.ledger.next_seq:
            return False
        today = trading_date(wall_clock, self.ledger.books.ts)
        return None not in (today, self.ledger.date) and today != self.ledger.date


class EarlyBooks:
    """Holds such books back until the live source has confirmed them, and gives the journal its verdict."""

    def __init__(self, ledger: Ledger, live: LiveSource, checker: Checker, sources: Sources, note: Note) -> None:
        self.saved: Saved | None = None
        self.is_confirming = False
        self._ledger = ledger
        self._live = live
        self._checker = checker
        self._sources = sources
        self._note = note

    @property
    def ledger(self) -> Ledger:
        """Books that were fetched are already in the channel's own ledger."""
        return self.saved.ledger if self.saved else self._ledger

    def offer(self, saved: Saved) -> None:
        self.saved = saved
        self._sources.journal = Source("journal", saved.journal, self._note)

    def refuse_journal(self, path: str, reason: str) -> None:
        self._sources.journal = Source("journal", path, self._note)
        self._sources.journal.set_aside(Verdict.CONTRADICTED, reason)

    def begin_confirming(self, now: float) -> None:
        self.is_confirming = True
        self._live.expect(self.ledger, self._checker, self._sources.soup, now)

    def confirm(self, now: float) -> Iterator[Entry | Saved | Probation]:
        """Once the live source has spoken, this gives what puts the books to use or else drops them."""
        confirmation = self._live.confirm(now)
        if confirmation is None:
            return
        day = self._live.judge.today
        if self.saved and confirmation is SAME_POSITION and self.saved.is_outdated(day, self._ledger.wall_clock):
            confirmation = OTHER_DATE
        if confirmation.is_confirmed:
            yield from self._accept(confirmation)
            return
        # Subscribers may have had this very day's first trades from books that were fetched.
        may_be_same_day = confirmation is INDISTINCT and not self.saved
        self.refuse(confirmation.reason)
        if may_be_same_day:
            yield Tainted(confirmation.reason)
            yield Rewind()
        else:
            yield Session(day.name)

    def _accept(self, confirmation: Confirmation) -> Iterator[Saved | Probation]:
        self.is_confirming = False
        saved = self.saved
        self.saved = None
        source: Source
        if saved and self._sources.journal:
            source = self._sources.journal
            source.mark(Verdict.PROVEN, confirmation.reason)
            # These logins were tried when the day began, and each costs a snapshot.
            for server in self._sources.glimpse:
                server.trial_at = inf
            yield saved
        else:
            source = self._sources.soup[0]
        probation = Probation(source, self._ledger, self._ledger.next_seq)
        if confirmation is SAME_POSITION:
            probation.supplied = self._ledger.tail()
        yield probation

    def refuse(self, reason: str) -> None:
        self.is_confirming = False
        if self.saved and self._sources.journal:
            self._sources.journal.set_aside(Verdict.CONTRADICTED, reason)
            if self._ledger.retire:
                self._ledger.retire(self.saved.ledger.books)
        self.saved = None
