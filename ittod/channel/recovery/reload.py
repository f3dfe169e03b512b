"""Replaces the books with a GLIMPSE snapshot, which loads beside them."""

from collections.abc import Callable

from ittod.book.overlap import share_an_instrument
from ittod.channel.checks.questions import failure_of, note_lacking
from ittod.channel.checks.snapshots import download, match_snapshot
from ittod.channel.context import Context
from ittod.channel.evidence import AGREES, Finding
from ittod.channel.footing import Footing
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps
from ittod.entries import SpinDrop, SpinEnd, Tainted


def reload(context: Context, server: Server, before_skipping: Callable[[int], None]) -> Steps[Finding]:
    """It may begin before any line is heard, and then waits `soup_timeout` for one."""
    ledger = context.ledger
    asked_at = context.now
    try:
        marker = yield from download(context, server, ledger)
        books = ledger.loading
        if marker is None or books is None:
            return failure_of(server)
        deadline = context.now + context.limits.soup_timeout
        while context.day is None:
            if context.now >= deadline:
                return Finding.FAILED
            yield
        if marker <= ledger.next_seq and not ledger.doubt:
            return note_lacking(context, server, ledger.next_seq, asked_at)
        finding = yield from match_snapshot(context, server, books, marker, asked_at, context.sources.message_servers)
        if finding not in AGREES:
            return finding
        while not context.trust.may_apply or context.today.merger.holding:
            yield
        if marker > ledger.next_seq or ledger.doubt:
            if context.footing and not share_an_instrument(ledger.books, books):
                context.footing.source.stand_still("it is of other instruments than the snapshot")
                context.apply(Tainted("the books are of another channel"))
            before_skipping(marker)
            context.apply(SpinEnd(marker))
            if finding is Finding.PLACED:
                context.footing = Footing(server, ledger, marker)
        return finding
    finally:
        if ledger.loading:
            ledger.apply(SpinDrop())
