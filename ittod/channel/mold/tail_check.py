"""Checks saved books against the Mold lines, by the last messages that those books have had."""

from collections.abc import Sequence

from ittod.channel.day.day import Day
from ittod.channel.limits import Limits
from ittod.channel.live import INDISTINCT, OTHER_MESSAGES, SAME_MESSAGES, SAME_POSITION, Confirmation
from ittod.channel.proof.checks import Check, Checker
from ittod.channel.proof.evidence import AGREES, Finding, Sample, is_distinctive
from ittod.channel.sources.servers import Server
from ittod.entries import Run
from ittod.ledger.ledger import Ledger
from ittod.transport.sessions import same_session

_AHEAD = Confirmation(False, "it is ahead of the lines")


class TailCheck:
    def __init__(self, books: Ledger, checker: Checker, soup: Sequence[Server], limits: Limits) -> None:
        self._books = books
        self._checker = checker
        self._soup = soup
        self._limits = limits
        self._checks: list[Check] | None = None

    def is_for(self, name: str) -> bool:
        return same_session(self._books.session or "", name)

    def start_again(self) -> None:
        self._checks = None

    def poll(self, day: Day, now: float) -> Confirmation | None:
        """As `LiveSource.confirm`."""
        books = self._books
        if not day.packets:
            return None
        if not self.is_for(day.name):
            return Confirmation(False, f"it is of session {books.session}, and the lines carry {day.name}")
        tail = books.tail()
        has_reached = day.sure_position >= books.next_seq
        if tail and not is_distinctive(books.feed, tail) and day.sure_position > books.next_seq:
            return INDISTINCT
        confirmation = self._compare(tail, day, now) if tail else SAME_POSITION
        if not has_reached and (confirmation is None or confirmation.is_confirmed):
            # A server that has the same messages may be of another day too, so only the lines can confirm the end.
            patience = self._limits.line_timeout
            if confirmation is SAME_MESSAGES:
                patience += self._limits.line_lag
            has_waited = now - day.began_at > patience
            return _AHEAD if has_waited else None
        if confirmation is SAME_POSITION and day.merger.first_announced < books.next_seq:
            return _AHEAD  # Today's lines come to every number in time, so that does not make yesterday's books fit.
        if confirmation is SAME_POSITION:
            day.count_lines_from(books.next_seq)
        if tail and confirmation and confirmation.is_confirmed:
            day.fingerprints.record(tail.seq, tail.body)  # A line that is behind will be compared with them.
        return confirmation

    def _compare(self, tail: Run, day: Day, now: float) -> Confirmation | None:
        agreed, differing = day.fingerprints.compare(tail.seq, tail.body)
        if agreed or differing:
            return OTHER_MESSAGES if differing else SAME_MESSAGES
        if self._checks is None:
            samples = Sample.from_end_of(day.session, tail), day.sample()
            self._checks = self._checker.ask_all(self._soup, samples, now)
        for check in self._checks:
            of_books, of_lines = check.findings
            # A server's word counts only if it also has what the lines have.
            if of_lines in AGREES and of_books in (Finding.SAME, Finding.DIFFERENT):
                return SAME_MESSAGES if of_books is Finding.SAME else OTHER_MESSAGES
            if of_books is Finding.SAME and of_lines is Finding.DIFFERENT:
                return Confirmation(False, f"it has the same stream as {check.source}, and the lines have another")
        return SAME_POSITION if all(check.done for check in self._checks) else None
