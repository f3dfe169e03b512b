"""Loads one GLIMPSE server's snapshot, and tests it against a live source's messages."""

from collections.abc import Callable

from ittod.channel.day.judge import DayJudge
from ittod.channel.limits import Limits
from ittod.channel.proof.checks import Checker
from ittod.channel.proof.probation import Probation
from ittod.channel.recovery.attempt import Context
from ittod.channel.recovery.snapshot import Download
from ittod.channel.sources.servers import Server
from ittod.entries import Run, SpinEnd
from ittod.feeds.table import Feed
from ittod.ledger.ledger import Ledger
from ittod.service.probe.listening import LineListener, SoupListener

_LIVE_SECONDS = 1.0  # for live messages to come and be tried on the snapshot's books
_ENOUGH_MESSAGES = 200


class SnapshotProbe:
    def __init__(
        self,
        server: Server,
        live: LineListener | SoupListener | None,
        feed: Feed,
        layout: Feed | None,
        checker: Checker,
        limits: Limits,
        now: float,
    ) -> None:
        self.server = server
        self.done = False
        self.detail = ""
        self._live = live
        self._ledger = Ledger(feed, trusting=limits.on_fault == "count")
        judge = live.judge if live else DayJudge(limits.backlog_bytes, limits.line_timeout, limits.line_lag)
        self._download = Download(Context(self._ledger, judge, checker, limits), server, layout, now)
        self._probation: Probation | None = None
        self._loaded_at = now

    def poll(self, earlier: Callable[[], list[Run]], now: float) -> None:
        """`earlier` gives any messages of the stream that servers have given."""
        download = self._download
        if self.done:
            return
        if self._probation:
            self._try_live_messages(self._probation, earlier, now)
        else:
            is_ready = download.poll(now)
            has_live_position = self._live is not None and self._live.is_current
            # Without a live position to compare the marker with, there is nothing more to wait for.
            if is_ready or (download.marker and not has_live_position):
                self._install(download.marker or 1, now)
        self.done = self.done or download.failed

    def _install(self, marker: int, now: float) -> None:
        ledger = self._ledger
        earliest_ts = self._download.earliest_live_ts(now)
        ledger.apply(SpinEnd(marker))
        self.detail = f"a snapshot of {ledger.books.instruments:,} instruments, at message {marker - 1:,}"
        self._probation = Probation(self.server, ledger, marker, earliest_ts)
        self._probation.failure(is_fresh=False)
        self._loaded_at = now
        if ledger.doubt:
            self._fail(f"its snapshot cannot be read: {ledger.doubt.text}", now)
        elif self._live is None:
            self.detail += "; there was no live stream to compare it with"
            self.done = True

    def _try_live_messages(self, probation: Probation, earlier: Callable[[], list[Run]], now: float) -> None:
        assert self._live is not None and self._live.day is not None
        ledger = self._ledger
        merger = self._live.day.merger
        while probation.messages < _ENOUGH_MESSAGES and (run := merger.take(ledger.next_seq)):
            ledger.apply_run(run)
        if failure := probation.failure(is_fresh=False):
            self._fail(failure, now)
        elif probation.messages >= _ENOUGH_MESSAGES or now - self._loaded_at >= _LIVE_SECONDS:
            self._conclude(probation.messages, [*earlier(), *self._live.runs], now)

    def _conclude(self, live_messages: int, earlier: list[Run], now: float) -> None:
        assert self._live is not None and self._live.day is not None
        ledger = self._ledger
        self.done = True
        if live_messages:
            self.detail += f"; {live_messages:,} live messages fit it"
            return
        position = self._live.day.merger.highest
        if self._live.is_current and ledger.next_seq < position:
            self._fail(f"its snapshot is of message {ledger.next_seq - 1}, and the stream is at {position - 1}", now)
            return
        # On a quiet feed, earlier messages can still show whether it has the stream's instruments.
        listed = ledger.books.instruments
        for run in earlier:
            if run.seq + run.count <= ledger.next_seq:
                ledger.books.apply(run.body, run.seq)
        if ledger.books.instruments > listed:
            self._fail("the stream's messages name instruments that it does not have", now)
        else:
            self.detail += "; its position fits, and no live message came to try it with"

    def _fail(self, reason: str, now: float) -> None:
        self.server.contradict(reason, now)
        self.done = True
