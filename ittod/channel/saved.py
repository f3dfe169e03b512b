"""Books that a channel has before it hears its live source: from a journal, or fetched while the lines were silent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ittod.channel.checks import Check, Checker
from ittod.channel.day import Day
from ittod.channel.evidence import AGREES, Finding, Sample
from ittod.channel.ledger import Ledger
from ittod.channel.limits import Limits
from ittod.channel.servers import Server
from ittod.transport.sessions import same_session

_OTHER_MESSAGES = "its last messages are not the exchange's under the same numbers"


@dataclass
class Saved:
    """Books from local disk. `adopted` is called if they are put to use."""

    ledger: Ledger
    adopted: Callable[[], None]
    journal: str = "journal"


class Confirmation:
    """Ties such books to the Mold lines, by their last messages."""

    def __init__(self, books: Ledger, checker: Checker, soup: Sequence[Server], limits: Limits) -> None:
        self._books = books
        self._checker = checker
        self._soup = soup
        self._limits = limits
        self._checks: list[Check] | None = None

    def poll(self, day: Day, now: float) -> bool | str | None:
        """As `LiveSource.confirm`."""
        books = self._books
        if not day.packets:
            return None
        if not same_session(books.session or "", day.name):
            return f"it is of session {books.session}, and the lines carry {day.name}"
        if day.merger.highest < books.next_seq:
            return "it is ahead of the lines" if now - day.began_at > self._limits.line_timeout else None
        tail = books.tail()
        if tail is None:
            return False
        agreed, differing = day.fingerprints.compare(tail.seq, tail.body)
        if agreed or differing:
            return _OTHER_MESSAGES if differing else True
        if self._checks is None:
            samples = Sample.from_end_of(day.session, tail), day.sample()
            self._checks = self._checker.ask_all(self._soup, samples, now)
        for check in self._checks:
            of_books, of_lines = check.findings
            # A server's word counts only if it also has what the lines have.
            if of_lines in AGREES and of_books in (Finding.SAME, Finding.DIFFERENT):
                return True if of_books is Finding.SAME else _OTHER_MESSAGES
        return False if all(check.done for check in self._checks) else None
