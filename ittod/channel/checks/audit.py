"""One audit: checks a channel's books against a snapshot, without disturbing them.

The snapshot loads beside the books, and is brought up to their message with the live messages kept meanwhile. From then
on both get every message, so the comparison can go a slice at a time and still be of the same message.
"""

from dataclasses import dataclass
from typing import Literal

from ittod.book.books import Books
from ittod.book.comparison import Comparison
from ittod.book.overlap import share_an_instrument
from ittod.channel.checks.snapshots import download, wait_for_live_source
from ittod.channel.context import Context
from ittod.channel.evidence import Finding
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps, Task
from ittod.channel.trust import Verdict
from ittod.dates import SECOND
from ittod.entries import Run, SpinDrop
from ittod.transport.runs import cut

_HEAD_START = 0.25  # seconds of messages that are kept before the login, in case GLIMPSE runs a little behind
_CATCH_UP_BYTES = 1 << 17  # for each turn
_COMPARED = 8000  # instruments and sides for each turn, which is about a millisecond's work
_FEW_SIDES = 8  # With fewer, it can be chance that no reference is shared.
_OTHER_INSTRUMENTS = "its snapshot is of other instruments"


@dataclass(frozen=True)
class Outcome:
    result: Literal["passed", "failed", "unfinished"]
    reason: str


class Audit:
    def __init__(self, context: Context, server: Server) -> None:
        self.server = server
        self.comparison: Comparison | None = None
        self.marker = 0
        self.runs: list[Run] = []  # those applied to the snapshot's books, up to `backlog_bytes`
        self.task = Task(self._steps())
        self._context = context
        self._next_seq = 0  # of the snapshot's books
        self._run_bytes = 0
        self._earliest_ts = 0

    def _steps(self) -> Steps[Outcome]:
        context = self._context
        ledger = context.ledger
        server = self.server
        yield from context.sleep(context.now + _HEAD_START)
        began_at = context.now
        marker = (yield from download(context, server, ledger)) if server.ready_at <= began_at else None
        theirs = ledger.loading
        if marker is None or theirs is None:
            return Outcome("unfinished", f"{server}: {server.reason}")
        # A snapshot may be stamped as late as its download ends, and live messages follow from when it began.
        self._earliest_ts = theirs.ts - int((context.now - began_at + 1) * SECOND)
        if (yield from wait_for_live_source(context, server, marker)) is not Finding.SAME:
            return Outcome("unfinished", f"{server}: {server.reason}")
        while ledger.next_seq < marker:
            yield
        # Both are about to get the same live messages, which would give them instruments in common.
        if theirs.instruments and not share_an_instrument(theirs, ledger.books):
            return self._refuse(_OTHER_INSTRUMENTS)
        self.marker = self._next_seq = marker
        self.comparison = Comparison(ledger.books, theirs)
        theirs.use(ledger.feed)
        while (problem := self._catch_up(theirs)) is None:
            if self._next_seq == ledger.next_seq and self.comparison.step(_COMPARED):
                return self._conclude(self.comparison)
            yield
        return Outcome("unfinished", problem)

    def _catch_up(self, theirs: Books) -> str | None:
        """Returns why that cannot be done, if it cannot."""
        ledger = self._context.ledger
        merger = self._context.today.merger
        limit = self._run_bytes + _CATCH_UP_BYTES
        while self._next_seq < ledger.next_seq and self._run_bytes < limit:
            run = merger.take(self._next_seq)
            if run is None:
                return f"the snapshot is of message {self.marker - 1}, and message {self._next_seq} was not kept"
            run = cut(run, run.seq, ledger.next_seq)
            self._next_seq += theirs.apply(run.body, run.seq, run.times)
            self.runs.append(run)
            self._run_bytes += len(run.body)
        if self._run_bytes > self._context.limits.backlog_bytes:
            return "more messages came meanwhile than `backlog_bytes` holds"
        # The channel's own books have no such fault, unless faults are only counted.
        if theirs.faults and not ledger.trusting:
            return f"the snapshot of {self.server} does not fit the live messages: {theirs.first_fault[0]}"
        return None

    def _conclude(self, comparison: Comparison) -> Outcome:
        if not comparison.differing:
            self.server.match("its snapshot equals the books")
            return Outcome("passed", f"all {comparison.books:,} books equal the snapshot's")
        if wrong := self._signs_of_another_stream(comparison):
            return self._refuse(wrong)
        first = comparison.examples[0]
        example = f"{first['symbol']}, {first['what']}: ours {first['ours']}, the snapshot's {first['snapshot']}"
        count = f"{comparison.differing:,} of {comparison.books:,} books"
        return Outcome("failed", f"{count} differ from a snapshot of message {self.marker - 1}, such as {example}")

    def _refuse(self, reason: str) -> Outcome:
        if not self._context.trust.is_young:  # Until then it may only be late to begin the day.
            self.server.give_up(Verdict.CONTRADICTED, reason, self._context.now)
        return Outcome("unfinished", f"{self.server}: {reason}")

    def _signs_of_another_stream(self, comparison: Comparison) -> str | None:
        """A fault in the books leaves most instruments and references alone. Another channel or day shares few."""
        if comparison.strangers * 2 > comparison.books - comparison.strangers:
            return _OTHER_INSTRUMENTS
        if comparison.sides >= _FEW_SIDES and comparison.shared_sides * 10 < comparison.sides:
            return "its snapshot is of other references"
        if comparison.differing * 2 > comparison.books and self._context.ledger.books.ts < self._earliest_ts:
            return "its times are later than those of the live messages"
        return None

    def stop(self) -> None:
        self.task.stop()
        if self._context.ledger.loading:
            self._context.ledger.apply(SpinDrop())
