"""Loads a GLIMPSE snapshot beside the books in use."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import inf

from ittod.book.books import Books
from ittod.channel.day.day import Day
from ittod.channel.proof.probation import Probation
from ittod.channel.recovery.attempt import Attempt, Context, Option, Result
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Pace, Verdict
from ittod.dates import SECOND
from ittod.entries import Marker, Run, SpinData, SpinDrop, SpinEnd, SpinStart
from ittod.feeds import FEEDS
from ittod.feeds.table import Action, Feed
from ittod.transport.soup import Accepted, Ended, Failed

_ORDER_CHANGES = (Action.EXECUTE, Action.REPLACE, Action.REPLACE_QUOTE, Action.DELETE, Action.DELETE_QUOTE)


def spin_layout(feed: Feed, body: bytes) -> Feed:
    """The feed's own layout, unless the first message fits only that of its older GLIMPSE."""
    letter = body[2:3].decode("latin-1")
    length = int.from_bytes(body[:2])

    def fits(layout: Feed) -> bool:
        return letter in layout.by_type and layout.by_type[letter].fits(length)

    return FEEDS[feed.glimpse] if feed.glimpse and not fits(feed) and fits(FEEDS[feed.glimpse]) else feed


def _has_order_changes(books: Books) -> bool:
    """A snapshot only adds orders."""
    types = books.feed.by_type
    return any(types[letter].action in _ORDER_CHANGES for letter, _ in books.shapes() if letter in types)


class Download:
    """Fills `ledger.loading`. A snapshot that breaks off, or whose marker does not fit the day, is dropped whole."""

    def __init__(self, context: Context, server: Server, layout: Feed | None, now: float) -> None:
        self.server = server
        self.started_at = now
        self.marker: int | None = None  # the first live message to apply, once the snapshot is whole
        self.failed = False
        self._context = context
        self._layout = layout
        self._heard_at = inf
        server.log_in(None, 1, now)

    @property
    def is_loading(self) -> bool:
        return self._heard_at < inf

    def poll(self, now: float) -> bool:
        """True once the snapshot is whole and its marker fits the live stream."""
        if self.marker is None:
            self._read(now)
        day = self._context.judge.day
        if self.failed or self.marker is None:
            return False
        if day and self.marker <= day.sure_position:
            if self.marker >= self._oldest_marker(day):
                return True
            self.refuse(f"its snapshot is of message {self.marker - 1}, well behind the live stream", now)
        elif now - self._heard_at >= self._patience(day):
            self._give_up_waiting(self.marker, day, now)
        return False

    def _give_up_waiting(self, marker: int, day: Day | None, now: float) -> None:
        if day is None:
            self.refuse("no line has been heard to check its snapshot by", now, Verdict.UNPROVEN)
        else:
            self.refuse(f"its snapshot is of message {marker - 1}, which the live stream has not reached", now)

    def _read(self, now: float) -> None:
        for event in self.server.poll(now):
            match event:
                case Accepted(seq=1):
                    self._heard_at = now
                case Accepted(seq=seq):
                    self.refuse(f"its snapshot starts at message {seq}, not 1", now)
                    return
                case Run(body=body):
                    self._open(body)
                    self._context.ledger.apply(SpinData(body))
                    self._heard_at = now
                case Marker(next_seq):
                    self._open(b"")
                    self.marker = next_seq
                    self._heard_at = now
                case Ended():
                    self.refuse("the session ended before the snapshot's end marker", now, Verdict.UNREACHABLE)
                case Failed():
                    self.failed = True
                    self.drop(now)
        if self.marker is None and not self.failed and not self.server.in_use:
            self.failed = True  # The server has been set aside meanwhile, which ended the connection.
            self.drop(now)
        if self.marker is None and not self.failed:
            self._watch_for_marker(now)

    def _watch_for_marker(self, now: float) -> None:
        """A large snapshot may take any time, for as long as it goes on and is a snapshot."""
        ledger = self._context.ledger
        timeout = self._context.limits.soup_timeout
        no_marker = f'no "{ledger.feed.snapshot_end}" has come after {timeout:g} s'
        if now - self._heard_at >= timeout:
            self.refuse(no_marker, now, Verdict.UNREACHABLE)
        elif now - self.started_at >= timeout and ledger.loading and _has_order_changes(ledger.loading):
            self.refuse(f"{no_marker}, and it sends changes to orders, as a Soup server does", now)

    def _open(self, body: bytes) -> None:
        ledger = self._context.ledger
        if ledger.loading is None:
            ledger.apply(SpinStart((self._layout or spin_layout(ledger.feed, body)).name))

    def _patience(self, day: Day | None) -> float:
        """A snapshot may be a little ahead of lines that are running, or wait longer for lines that are not."""
        limits = self._context.limits
        return limits.line_timeout if day and day.heard_at >= self.started_at else limits.soup_timeout

    def _oldest_marker(self, day: Day) -> int:
        """An older snapshot may be yesterday's or another channel's, and only references would show that."""
        if Action.ADD in self._context.ledger.feed.actions:
            return 1
        merger = day.merger
        position = merger.highest_at(self.started_at - self._context.limits.line_lag) or merger.first_announced
        # GLIMPSE may run a little behind a busy feed, so it is allowed as many messages again as have come since.
        return position - (merger.highest - position)

    def refuse(self, reason: str, now: float, verdict: Verdict = Verdict.CONTRADICTED) -> None:
        self.server.fail(verdict, reason, now)
        self.failed = True
        self.drop(now)

    def drop(self, now: float) -> None:
        if self.marker is None:  # After the marker the connection is over, and the server may have another user.
            self.server.hang_up(now)
        if self._context.ledger.loading:
            self._context.ledger.apply(SpinDrop())

    def earliest_live_ts(self, now: float) -> int:
        """A snapshot may be stamped as late as its download ends, and live messages follow from when it began."""
        loading = self._context.ledger.loading
        return (loading.ts if loading else 0) - int((now - self.started_at + 1) * SECOND)


class Snapshot(Attempt):
    """Replaces the books, if they are doubted or the snapshot is further on."""

    rung = "snapshot"

    def __init__(self, context: Context, server: Server, pace: Pace, layout: Feed | None, now: float) -> None:
        self.download = Download(context, server, layout, now)
        self._context = context
        self._ledger = context.ledger
        self._pace = pace

    def poll(self, now: float) -> Iterator[Result]:
        download = self.download
        ledger = self._ledger
        if download.poll(now) and download.marker:
            if ledger.loading and self._context.is_of_other_instruments(ledger.loading, download.marker):
                download.refuse("its snapshot has none of the instruments that the live messages name", now)
            elif ledger.doubt or ledger.blank or download.marker > ledger.next_seq:
                download.server.mark(Verdict.PROVEN, "its snapshot fits the live stream")
                probation = Probation(download.server, ledger, download.marker, download.earliest_live_ts(now))
                yield SpinEnd(download.marker)
                yield probation
                self.stop(now)
            elif download.marker == ledger.next_seq:  # The gap may be a wrong line's doing.
                download.refuse("its snapshot is no further on than the books", now, Verdict.UNPROVEN)
            else:
                download.refuse(f"its snapshot is of message {download.marker - 1}, behind the books", now)
        self.done = self.done or download.failed

    def stop(self, now: float) -> None:
        if not self.done:
            self.done = True
            self._pace.use(self.download.started_at)
            self.download.drop(now)


class GlimpseServers:
    """A server that fails backs off by itself. Snapshots that go well share one pace, whichever server they use."""

    def __init__(self, context: Context, servers: Sequence[Server], layout: Feed | None) -> None:
        self._context = context
        self._servers = servers
        self._layout = layout
        self._pace = Pace(context.limits.rebuild_min, context.limits.rebuild_max)

    def options(self, from_start: bool, now: float) -> list[Option]:
        start = partial(Snapshot, self._context)
        return [
            Option.of("snapshot", server, self._pace, partial(start, server, self._pace, self._layout), now)
            for server in self._servers
        ]

    def begin_day(self) -> None:
        self._pace.reset()
