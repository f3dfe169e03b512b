"""One audit: checks a channel's books against a snapshot, without disturbing them.

The snapshot loads beside the books, and is brought up to their message with the live messages kept meanwhile. From then
on both get every message, so the comparison can go a slice at a time and still be of the same message.
"""

from dataclasses import dataclass
from typing import Literal

from ittod.book.books import Books
from ittod.book.comparison import Comparison
from ittod.book.overlap import share_an_instrument
from ittod.channel.recovery.attempt import Context
from ittod.channel.recovery.snapshot import Download
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Verdict
from ittod.entries import Run
from ittod.feeds.table import Feed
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
    def __init__(self, context: Context, server: Server, layout: Feed | None, now: float) -> None:
        self.server = server
        self.comparison: Comparison | None = None
        self.marker = 0
        self.runs: list[Run] = []  # those applied to the snapshot's books, up to `backlog_bytes`
        self._context = context
        self._layout = layout
        self._log_in_at = now + _HEAD_START
        self._download: Download | None = None
        self._next_seq = 0  # of the snapshot's books
        self._run_bytes = 0
        self._earliest_ts = 0

    @property
    def is_comparing(self) -> bool:
        return self.comparison is not None

    def poll(self, now: float) -> Outcome | None:
        ledger = self._context.ledger
        if self._download is None:
            if not self.server.has_rested(now):  # It has failed another login meanwhile.
                return Outcome("unfinished", f"{self.server}: {self.server.reason}")
            if now >= self._log_in_at and not self.server.in_use:
                self._download = Download(self._context, self.server, self._layout, now)
            return None
        if self.comparison is None and not self._download.poll(now):
            return Outcome("unfinished", f"{self.server}: {self.server.reason}") if self._download.failed else None
        theirs = ledger.loading
        if theirs is None:
            return Outcome("unfinished", "the books were replaced meanwhile")
        if self.comparison is None:
            self.marker = self._next_seq = self._download.marker or 0
            if ledger.next_seq < self.marker:
                return None
            # Both are about to get the same live messages, which would give them instruments in common.
            if theirs.instruments and not share_an_instrument(theirs, ledger.books):
                return self._refuse(_OTHER_INSTRUMENTS, now)
            self._earliest_ts = self._download.earliest_live_ts(now)
            self.comparison = Comparison(ledger.books, theirs)
            theirs.use(ledger.feed)
        if problem := self._catch_up(theirs):
            return Outcome("unfinished", problem)
        if self._next_seq == ledger.next_seq and self.comparison.step(_COMPARED):
            return self._conclude(self.comparison, now)
        return None

    def _catch_up(self, theirs: Books) -> str | None:
        """Returns why that cannot be done, if it cannot."""
        ledger = self._context.ledger
        merger = self._context.day.merger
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

    def _conclude(self, comparison: Comparison, now: float) -> Outcome:
        if not comparison.differing:
            self.server.mark(Verdict.PROVEN, "its snapshot equals the books")
            return Outcome("passed", f"all {comparison.books:,} books equal the snapshot's")
        if wrong := self._signs_of_another_stream(comparison):
            return self._refuse(wrong, now)
        first = comparison.examples[0]
        example = f"{first['symbol']}, {first['what']}: ours {first['ours']}, the snapshot's {first['snapshot']}"
        count = f"{comparison.differing:,} of {comparison.books:,} books"
        return Outcome("failed", f"{count} differ from a snapshot of message {self.marker - 1}, such as {example}")

    def _refuse(self, reason: str, now: float) -> Outcome:
        self.server.contradict(reason, now)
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

    def stop(self, now: float) -> None:
        if self._download:
            self._download.drop(now)
