"""The ledger for a recording, which also keeps an eye on its clock."""

from collections.abc import Callable
from dataclasses import replace

from ittod.dates import EVENING, SECOND
from ittod.entries import Entry, Rewind, Run, Session
from ittod.feeds.table import Feed
from ittod.files.night import past_midnight
from ittod.ledger.ledger import Doubt, Ledger
from ittod.transport.runs import cut

_LARGEST_STEP_BACK = 3600 * SECOND
_EARLIEST_TS = 60 * SECOND  # An earlier time was blanked, or has had no clock message yet.


class TimeCheckingLedger(Ledger):
    """Doubts the books if time goes far back. In files with no numbers, nothing else may show a wrong join.

    The one exception is midnight, in a session that has gone on into the evening.
    """

    def __init__(self, feed: Feed, trades: int, warn: Callable[[str], None]) -> None:
        super().__init__(feed, trades)
        self._warn = warn
        self._latest_ts = 0  # of the session, which outlasts a snapshot
        self._follows_run = False
        self._has_passed_midnight = False

    def apply(self, entry: Entry) -> None:
        super().apply(entry)
        self._follows_run = isinstance(entry, Run)
        if isinstance(entry, Session | Rewind):
            self._latest_ts = 0

    def apply_run(self, run: Run) -> None:
        rest = self._apply_until_evening(run) if self._latest_ts < EVENING else run
        if rest:
            super().apply_run(self._past_midnight(rest))
        ts = self.books.ts
        step_back = self._latest_ts - ts
        if self._follows_run and ts >= _EARLIEST_TS and step_back > _LARGEST_STEP_BACK:
            problem = f"the time goes back by {step_back // SECOND} seconds before message {self.next_seq}"
            self.suspect(Doubt("fault", f"{problem}, as if files had been joined wrongly", self.next_seq))
        self._latest_ts = ts
        self._follows_run = True

    def _apply_until_evening(self, run: Run) -> Run | None:
        """Returns the rest. The core compares each time with `until_ts` anyway, so an ordinary day pays nothing."""
        books = self.books
        until_ts = books.until_ts
        books.until_ts = min(until_ts, EVENING - 1)
        super().apply_run(run)
        books.until_ts = until_ts
        end = run.seq + run.count
        return cut(run, self.next_seq, end) if self.next_seq < end and until_ts >= EVENING else None

    def _past_midnight(self, run: Run) -> Run:
        body = past_midnight(run.body, self.feed, self._latest_ts)
        if not self._has_passed_midnight and body != run.body:
            self._has_passed_midnight = True
            self._warn("its clock starts again at midnight, so `ts` is made to count on past 24:00")
        return replace(run, body=body)
