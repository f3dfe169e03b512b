"""Holds back the books from a journal until they have matched the day."""

from collections.abc import Callable
from dataclasses import dataclass

from ittod.channel.checks.questions import look_up
from ittod.channel.checks.snapshots import match_books
from ittod.channel.context import Context
from ittod.channel.evidence import Finding, compare_runs, end_of, sample_of
from ittod.channel.sources.source import Source
from ittod.channel.tasks import Steps
from ittod.dates import trading_date
from ittod.ledger.ledger import Ledger

_OTHER_MESSAGES = "its last messages are not the exchange's under the same numbers"


@dataclass
class Saved:
    """Books from local disk. `adopted` is called if they are put to use."""

    ledger: Ledger
    adopted: Callable[[], None]
    journal: str = "journal"


def match_journal(context: Context, journal: Source, saved: Ledger) -> Steps[None]:
    """Afterwards the journal either is used, or has been set aside."""
    while not context.trust.may_apply:
        yield
    if problem := (yield from _wait_for_live_source(context, saved)):
        journal.stand_still(problem)
        return
    finding = yield from _compare(context, saved)
    if finding is Finding.DIFFERENT:
        journal.stand_still(_OTHER_MESSAGES)
    elif finding is Finding.SAME:
        journal.match("its last messages are the exchange's")
    elif finding is Finding.PLACED or _can_be_matched_later(context, saved):
        journal.place("its position fits")
    else:
        journal.stand_still("nothing shows that it is of the live source's stream")
    while not context.trust.may_apply:
        yield


def _wait_for_live_source(context: Context, saved: Ledger) -> Steps[str | None]:
    day = context.today
    if not day.is_named(saved.session or ""):
        return f"it is of session {saved.session}, and the live source carries {day.name}"
    deadline = context.now + context.patience
    while day.position < saved.next_seq:
        if context.now >= deadline or _is_of_another_date(context, saved):
            return "it is ahead of the live source"
        yield
    return None


def _is_of_another_date(context: Context, saved: Ledger) -> bool:
    today = trading_date(context.ledger.wall_clock, saved.books.ts)
    return None not in (today, saved.date) and today != saved.date


def _compare(context: Context, saved: Ledger) -> Steps[Finding]:
    day = context.today
    servers = context.sources.message_servers
    tail = saved.tail()
    if tail and (finding := day.compare(tail)) is not Finding.NOT_YET:
        return finding
    if tail is None or sample_of(context.feed, tail) is None:
        return (yield from match_books(context, saved.books, saved.next_seq, servers))
    if theirs := (yield from look_up(context, servers, tail.seq, end_of(tail))):
        return compare_runs(context.feed, tail, theirs)
    return Finding.PLACED if day.has_place(saved.next_seq) else Finding.NOT_YET


def _can_be_matched_later(context: Context, saved: Ledger) -> bool:
    """Books behind a gap stay stale until a snapshot replaces them, or a server has their last messages."""
    has_gap = context.today.merger.first_announced > saved.next_seq
    can_be_checked = sample_of(context.feed, saved.tail()) is not None or not context.sources.message_servers
    return has_gap and can_be_checked and not _is_of_another_date(context, saved)
