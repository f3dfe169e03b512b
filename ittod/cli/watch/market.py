"""What the view knows of the feed. It holds names for all of it, and books only for the rows near the screen."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import msgspec

from ittod import client
from ittod.cli.watch.directory import Directory
from ittod.client import Book, Break, Channel, Instrument, Missed, Reset, SnapshotEnd, Stats, Status, Trade
from ittod.client.errors import explain
from ittod.records.nearest import unmatched
from ittod.records.typed import plain_symbol

_STATUS_EVERY = 0.5
_STATUS_TIMEOUT = 2.0
_MOST_WARNINGS = 3  # on the screen at once
_SETTLE = 0.1  # seconds that the cursor must rest before the daemon is asked
_TRADES_KEPT = 32
_TRADES_BACK = 5_000_000  # messages in which to look for the selected instrument's earlier trades
_MOST_UNLISTED = 20_000  # Books without a directory entry are listed only on a feed smaller than this.


def _begins_a_day(record: client.Record) -> bool:
    if isinstance(record, Missed):
        return record.last is None
    return isinstance(record, Reset) and record.reason == "session"


class WatchedMarket:
    def __init__(self, sockets: list[Path], channels: list[str], names: list[str]) -> None:
        self.names = names  # With none, everything is listed.
        self.status = Status([])
        self.listed = Directory(names)
        self.warnings: list[str] = []  # of the `names` that match nothing
        self.series: set[str] = set()  # the chosen underlying's options
        self.series_loaded = False
        self.states: dict[str, Channel] = {}
        self.books: dict[str, Book] = {}
        self.stats: dict[str, Stats] = {}
        self.trades: deque[Trade | Break] = deque(maxlen=_TRADES_KEPT)
        self.quoted: set[str] = set()
        self.quotes_loaded = False
        self._whole_directory = None if names else self.listed
        self._answered_once: set[str] = set()
        self._stale_quotes: set[str] = set()  # the channels that the quotes' own subscription has as stale
        self._sockets = sockets
        self._channels = channels
        self._selected: str | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, on_failure: Callable[[BaseException], None]) -> None:
        self._on_failure = on_failure
        self._run("status", self._poll_status())
        entries = self._subscribe(["instruments"], symbols=self.names or None, underlyings=self.names or None)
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
        lost = [path for path in self.status.unreachable if path in self._answered_once]
        return self.warnings[:_MOST_WARNINGS] + [explain(path, self.status.unreachable[path]) for path in lost]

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
        self.books = {symbol: book for symbol, book in self.books.items() if symbol in symbols}
        self.stats = {symbol: stats for symbol, stats in self.stats.items() if symbol in symbols}
        self._run("quotes", self._follow_quotes(symbols))

    def select(self, symbol: str | None) -> None:
        if symbol != self._selected and self.status.channels:
            self._selected = symbol
            self.trades.clear()
            self._run("trades", self._follow_trades(symbol))

    def is_stale(self, record: Book | Stats) -> bool:
        state = self.states.get(record.channel)
        return record.stale or state is None or state.stale or record.channel in self._stale_quotes

    def channels(self) -> list[dict[str, Any]]:
        """Each channel's status, stale ones first. The state comes from the subscription, which is more recent."""
        polled = self._polled()
        merged = [
            msgspec.to_builtins(state) | polled.get(name, {}) | {"state": state.state, "stale": state.stale}
            for name, state in self.states.items()
        ]
        return sorted(merged, key=lambda each: (not each["stale"], each["channel"]))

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

    def _subscribe(self, streams: list[str], **more: Any) -> client.Subscription:
        return client.subscribe(streams, channels=self._channels or None, socket=self._sockets, wait=True, **more)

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
        names = directory.names or None
        with contextlib.suppress(client.ClientError):
            books = await client.books_async(
                symbols=names, underlyings=names, channels=self._channels or None, depth=1, socket=self._sockets
            )
            if not directory.has_entries:
                directory.stocks |= {book.symbol for book in books}

    def _check_names(self) -> None:
        known = set(map(plain_symbol, self.listed.known)) if self.names else set()
        missing = [name for name in self.names if plain_symbol(name) not in known]
        if not missing:
            self.warnings = []
        elif (whole := self.whole_directory()).scanned and len(missing) != len(self.warnings):
            self.warnings = unmatched(missing, whole.known | self.listed.options)

    def _note_state(self, record: Channel) -> None:
        self.states[record.channel] = record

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
        with self._subscribe(["book", "stats"], symbols=symbols, depth=10) as feed:
            async for record in feed:
                if isinstance(record, Book | Stats):
                    held: dict[str, Any] = self.books if isinstance(record, Book) else self.stats
                    # One symbol can trade on two exchanges. The first channel by name is shown.
                    if record.channel <= held.get(record.symbol, record).channel:
                        held[record.symbol] = record
                elif isinstance(record, Channel):
                    if record.stale:
                        self._stale_quotes.add(record.channel)
                    else:
                        self._stale_quotes.discard(record.channel)
                elif isinstance(record, SnapshotEnd):
                    self.quotes_loaded = True
                elif isinstance(record, Reset):
                    self.books = {key: each for key, each in self.books.items() if each.channel != record.channel}
                    self.stats = {key: each for key, each in self.stats.items() if each.channel != record.channel}

    async def _follow_trades(self, symbol: str | None) -> None:
        if symbol is None:
            return
        await asyncio.sleep(_SETTLE)
        known = [each for each in self._polled().values() if each["session"]]
        since = {each["channel"]: (each["session"], max(0, each["seq"] - _TRADES_BACK)) for each in known}
        with self._subscribe(["trades"], symbols=[symbol], since=since) as feed:
            async for record in feed:
                if isinstance(record, Trade | Break):
                    self.trades.appendleft(record)
                elif _begins_a_day(record):
                    self.trades.clear()
