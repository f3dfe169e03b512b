"""What the view knows of the feed. It holds names for all of it, and books only for the rows near the screen."""

import asyncio
import contextlib
from collections import defaultdict, deque
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any

from ittod import client
from ittod.cli.status.configured import narrowed
from ittod.cli.status.wording import Facts
from ittod.cli.watch.directory import Directory
from ittod.cli.watch.health import Health, health_of
from ittod.cli.watch.quotes import Quotes
from ittod.client import Break, Channel, Instrument, Missed, Removed, Reset, SnapshotEnd, Status, Trade
from ittod.client.errors import explain
from ittod.client.feed import MergedFeed
from ittod.client.link import STOPPED
from ittod.client.positions import Positions, Since
from ittod.client.queries import answer_async
from ittod.client.request import CallerRequest
from ittod.client.subscription import TIMEOUT
from ittod.client.venues import Carries, identity_of
from ittod.records.nearest import unmatched
from ittod.records.typed import plain_symbol

_STATUS_EVERY = 0.5
_STATUS_TIMEOUT = 2.0
_MOST_WARNINGS = 3  # on the screen at once
_SETTLE = 0.1  # seconds that the cursor must rest before the daemon is asked
_TRADES_KEPT = 32
_TRADES_BACK = 5_000_000  # messages in which to look for the selected instrument's earlier trades
_MOST_UNLISTED = 20_000  # Books without a directory entry are listed only on a feed smaller than this.


def _begins_a_day(record: Missed | Reset) -> bool:
    return record.last is None if isinstance(record, Missed) else record.reason == "session"


class WatchedMarket:
    def __init__(
        self,
        sockets: list[Path],
        channels: list[str],
        names: list[str],
        venues: Sequence[str] = (),
        configured: Sequence[Facts] = (),
    ) -> None:
        """`configured` has the channels that should exist."""
        self.names = names  # With none, everything is listed.
        self.status = Status([])
        self.listed = Directory(names)
        self.warnings: list[str] = []  # of the `names` that match nothing
        self.series: set[str] = set()  # the chosen underlying's options
        self.series_loaded = False
        self.states: dict[str, Channel] = {}
        self.quotes = Quotes(self.states)
        self.quoted: set[str] = set()
        self.quotes_loaded = False
        self._whole_directory = None if names else self.listed
        self._answered_once: set[str] = set()
        self._trades: defaultdict[str, deque[Trade | Break]] = defaultdict(lambda: deque(maxlen=_TRADES_KEPT))
        self._sockets = sockets
        self._channels = channels
        self._venues = list(venues)
        self._configured = narrowed(configured, channels, venues)
        self._selected: str | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, on_failure: Callable[[BaseException], None]) -> None:
        self._on_failure = on_failure
        self._run("status", self._poll_status())
        entries = self._subscribe(["instruments"], self.names, self.names)
        self._run("directory", self.listed.follow(entries, self._note_state))

    async def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    def whole_directory(self) -> Directory:
        """With symbols given, it is read only once it is needed, since that takes a while on a large feed."""
        if self._whole_directory is None:
            self._whole_directory = Directory([])
            self._run("whole directory", self._whole_directory.follow(self._subscribe(["instruments"])))
        return self._whole_directory

    def notes(self) -> list[str]:
        """What the user should know, although the data on the screen is sound."""
        # A daemon that stops removes its socket, so in a directory it is not even unreachable.
        lost = sorted(self._answered_once - {each["socket"] for each in self.status.daemons})
        reasons = [explain(path, self.status.unreachable.get(path, STOPPED)) for path in lost]
        return self.warnings[:_MOST_WARNINGS] + reasons

    def unknown_daemons(self) -> dict[str, str]:
        """The sockets that have never answered. The channels of any other are stale, or come from a standby."""
        return {path: why for path, why in self.status.unreachable.items() if path not in self._answered_once}

    def open_chain(self, underlying: str) -> None:
        self.series = set()
        self.series_loaded = False
        self._run("series", self._follow_series(underlying))

    def quote(self, symbols: set[str]) -> None:
        self.quoted = symbols
        self.quotes_loaded = False
        self._run("quotes", self._follow_quotes(symbols))

    def select(self, symbol: str | None) -> None:
        if symbol != self._selected and self.status.channels:
            self._selected = symbol
            self._trades.clear()
            self._run("trades", self._follow_trades(symbol))

    def venues(self, of_stocks: bool) -> list[str]:
        identities = [identity_of(state) for state in self.states.values() if state.feed]
        return sorted({each.venue for each in identities if (each.carries is Carries.STOCKS) == of_stocks})

    def latest_trades(self, venue: str | None) -> list[tuple[str, Trade | Break]]:
        """Each with its venue, newest first."""
        trades = [(name, trade) for name, kept in self._trades.items() if venue in (None, name) for trade in kept]
        return sorted(trades, key=lambda pair: pair[1].ts, reverse=True)[:_TRADES_KEPT]

    def channels(self) -> list[Health]:
        has_asked = self.status.daemons or self.status.unreachable
        return health_of(self.states.values(), self.status.channels, self._configured if has_asked else [])

    def _run(self, job: str, work: Coroutine[None, None, None]) -> None:
        """Starts the work, in place of any that goes by the same name."""

        def done(task: asyncio.Task[None]) -> None:
            work.close()  # Or Python warns of work that was cancelled before it began.
            if not task.cancelled() and (error := task.exception()):
                self._on_failure(error)

        if job in self._tasks:
            self._tasks[job].cancel()
        self._tasks[job] = asyncio.create_task(work)
        self._tasks[job].add_done_callback(done)

    def _subscribe(
        self,
        streams: list[str],
        symbols: Sequence[str] = (),
        underlyings: Sequence[str] = (),
        since: Since | None = None,
        **keys: int,
    ) -> client.Subscription:
        """It gives no warnings, since the view checks the names itself."""
        asked = {"streams": streams, "symbols": symbols, "underlyings": underlyings, **keys}
        request = CallerRequest("subscribe", asked, self._channels, self._venues, is_quiet=True)
        return client.Subscription(MergedFeed(self._sockets, request, TIMEOUT, Positions(since), wait=True))

    def _polled(self) -> dict[str, dict[str, Any]]:
        """Each channel's status. Where there is a standby, it is that of a daemon that is fresh."""
        polled: dict[str, dict[str, Any]] = {}
        for each in sorted(self.status.channels, key=lambda each: each["stale"]):
            polled.setdefault(each["channel"], each)
        return polled

    async def _poll_status(self) -> None:
        while True:
            try:
                self.status = await client.status_async(self._sockets, timeout=_STATUS_TIMEOUT)
            except client.UnreachableError as error:
                self.status = Status([], unreachable=error.sockets)
            self._answered_once.update(each["socket"] for each in self.status.daemons)
            count = sum(each.get("instruments", 0) for each in self._polled().values())
            if 0 < count < _MOST_UNLISTED:
                for directory in {self.listed, self._whole_directory or self.listed}:
                    await self._list_books(directory)
            if count and self.listed.scanned:
                self._check_names()
            await asyncio.sleep(_STATUS_EVERY)

    async def _list_books(self, directory: Directory) -> None:
        """A stream that starts in mid-day has books, but no directory."""
        if not directory.scanned or directory.has_entries:
            return
        keys = {"symbols": directory.names, "underlyings": directory.names, "depth": 1}
        request = CallerRequest("books", keys, self._channels, self._venues, is_quiet=True)
        with contextlib.suppress(client.ClientError):
            async for lines in answer_async(MergedFeed(self._sockets, request, TIMEOUT)):
                books = (each for each in map(client.decode, lines) if isinstance(each, client.Book))
                if not directory.has_entries:
                    directory.stocks |= {book.symbol for book in books}

    def _check_names(self) -> None:
        known = set(map(plain_symbol, self.listed.known)) if self.names else set()
        missing = [name for name in self.names if plain_symbol(name) not in known]
        if not missing:
            self.warnings = []
        elif (whole := self.whole_directory()).scanned and len(missing) != len(self.warnings):
            self.warnings = unmatched(missing, self.listed.known | whole.known)

    def _note_state(self, record: Channel | Removed) -> None:
        if isinstance(record, Channel):
            self.states[record.channel] = record
        else:
            self.states.pop(record.channel, None)

    async def _follow_series(self, underlying: str) -> None:
        await asyncio.sleep(_SETTLE)
        by_channel: dict[str, set[str]] = {}
        mirror = client.Mirror()
        outdated = False
        with self._subscribe(["instruments"], underlyings=[underlying]) as feed:
            async for record in feed:
                if isinstance(record, Instrument):
                    by_channel.setdefault(record.channel, set()).add(record.symbol)
                    self.series.add(record.symbol)
                elif isinstance(record, Reset):
                    by_channel[record.channel] = set()
                    outdated = True
                self.series_loaded |= isinstance(record, SnapshotEnd)
                if not isinstance(record, Instrument):
                    mirror.apply(record)
                # Until the channels are in step again the old rows stay, and with them the cursor.
                if outdated and not mirror.stale():
                    self.series = set().union(*by_channel.values())
                    outdated = False

    async def _follow_quotes(self, symbols: set[str]) -> None:
        await asyncio.sleep(_SETTLE)
        quotes = Quotes(self.states)
        with self._subscribe(["book", "stats"], sorted(symbols), depth=10) as feed:
            async for record in feed:
                quotes.apply(record)
                if isinstance(record, SnapshotEnd):  # Until now the earlier rows have stayed on the screen.
                    self.quotes = quotes
                    self.quotes_loaded = True

    async def _follow_trades(self, symbol: str | None) -> None:
        if symbol is None:
            return
        await asyncio.sleep(_SETTLE)
        known = [each for each in self._polled().values() if each["session"]]
        since = {each["channel"]: (each["session"], max(0, each["seq"] - _TRADES_BACK)) for each in known}
        with self._subscribe(["trades"], symbols=[symbol], since=since) as feed:
            async for record in feed:
                if isinstance(record, Trade | Break):
                    self._trades[record.venue or record.channel].appendleft(record)
                elif isinstance(record, Missed | Reset) and _begins_a_day(record):
                    for kept in self._trades.values():
                        others = [trade for trade in kept if trade.channel != record.channel]
                        kept.clear()
                        kept += others
