"""What the view knows of the feed. It holds names for all of it, and books only for the rows near the screen."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import msgspec

from ittod import client
from ittod.client import Book, Break, Channel, Instrument, Reset, SnapshotEnd, Stats, Status, Trade
from ittod.records.typed import plain_symbol

_STATUS_EVERY = 0.5
_SETTLE = 0.1  # seconds that the cursor must rest before the daemon is asked
_TRADES_KEPT = 32
_TRADES_BACK = 5_000_000  # messages in which to look for the selected instrument's earlier trades
_MOST_UNLISTED = 20_000  # Books without a directory entry are listed only on a feed smaller than this.
_INSTRUMENT = b'{"type":"instrument"'


class _Entry(msgspec.Struct, gc=False):
    underlying: str
    strike: msgspec.Raw = msgspec.Raw()


_entry = msgspec.json.Decoder(_Entry).decode


class Market:
    def __init__(self, sockets: list[Path], channels: list[str], names: list[str]) -> None:
        self.names = names  # With none, everything is listed.
        self.status = Status([])
        self.underlyings: set[str] = set()  # those with options
        self.stocks: set[str] = set()
        self.scanned = False
        self.series: set[str] = set()  # the chosen underlying's options
        self.series_loaded = False
        self.states: dict[str, Channel] = {}
        self.books: dict[str, Book] = {}
        self.stats: dict[str, Stats] = {}
        self.trades: deque[Trade | Break] = deque(maxlen=_TRADES_KEPT)
        self.quoted: set[str] = set()
        self.quotes_loaded = False
        self._has_directory = False
        self._sockets = sockets
        self._channels = channels
        self._selected: str | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, on_failure: Callable[[BaseException], None]) -> None:
        self._on_failure = on_failure
        self._run("status", self._poll_status())
        self._run("directory", self._scan())

    async def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    def add_name(self, name: str) -> None:
        """Widens a view that was started with symbols."""
        if self.names and plain_symbol(name) not in map(plain_symbol, self.names):
            self.names, self.scanned = [*self.names, name], False
            self._run("directory", self._scan())

    def open_chain(self, underlying: str) -> None:
        self.series, self.series_loaded = set(), False
        self._run("series", self._follow_series(underlying))

    def quote(self, symbols: set[str]) -> None:
        self.quoted, self.quotes_loaded = symbols, False
        self.books = {symbol: book for symbol, book in self.books.items() if symbol in symbols}
        self.stats = {symbol: stats for symbol, stats in self.stats.items() if symbol in symbols}
        self._run("quotes", self._follow_quotes(symbols))

    def select(self, symbol: str | None) -> None:
        if symbol != self._selected and self.status.channels:
            self._selected = symbol
            self.trades.clear()
            self._run("trades", self._follow_trades(symbol))

    def is_stale(self, record: Book | Stats) -> bool:
        return record.stale or record.channel not in self.states or self.states[record.channel].stale

    def channels(self) -> list[dict[str, Any]]:
        """Each channel's status, stale ones first. The subscription has the newer word on the state."""
        polled = {each["channel"]: each for each in self.status.channels}
        merged = [
            msgspec.to_builtins(state) | polled.get(name, {}) | {"state": state.state, "stale": state.stale}
            for name, state in self.states.items()
        ]
        return sorted(merged, key=lambda each: (not each["stale"], each["channel"]))

    def _run(self, job: str, work: Coroutine[None, None, None]) -> None:
        def done(task: asyncio.Task[None]) -> None:
            work.close()
            if not task.cancelled() and (error := task.exception()):
                self._on_failure(error)

        if job in self._tasks:
            self._tasks[job].cancel()
        self._tasks[job] = asyncio.create_task(work)
        self._tasks[job].add_done_callback(done)

    def _subscribe(self, streams: list[str], **more: Any) -> client.Subscription:
        return client.subscribe(streams, channels=self._channels or None, socket=self._sockets, wait=True, **more)

    async def _poll_status(self) -> None:
        while True:
            try:
                self.status = await client.status_async(self._sockets)
            except client.UnreachableError as error:
                self.status = Status([], unreachable=error.sockets)
            count = sum(each.get("instruments", 0) for each in self.status.channels)
            if self.scanned and not self._has_directory and 0 < count < _MOST_UNLISTED:
                await self._list_books()
            await asyncio.sleep(_STATUS_EVERY)

    async def _list_books(self) -> None:
        """A stream that starts in mid-day has books, but no directory."""
        with contextlib.suppress(client.ClientError):
            books = await client.books_async(
                symbols=self.names or None,
                underlyings=self.names or None,
                channels=self._channels or None,
                depth=1,
                socket=self._sockets,
            )
            if not self._has_directory:
                self.stocks = {book.symbol for book in books}

    async def _scan(self) -> None:
        """Reads the whole directory, and keeps one name for each underlying."""
        with self._subscribe(["instruments"], symbols=self.names or None, underlyings=self.names or None) as feed:
            while True:
                for line in await feed.lines_async():
                    if line.startswith(_INSTRUMENT):
                        if not self._has_directory:
                            self._has_directory, self.stocks = True, set()
                        entry = _entry(line)
                        (self.underlyings if entry.strike else self.stocks).add(entry.underlying)
                    elif isinstance(record := client.decode(line), Channel):
                        self.states[record.channel] = record
                    elif isinstance(record, SnapshotEnd):
                        self.scanned = True

    async def _follow_series(self, underlying: str) -> None:
        await asyncio.sleep(_SETTLE)
        by_channel: dict[str, set[str]] = {}
        mirror, outdated = client.Mirror(), False
        with self._subscribe(["instruments"], underlyings=[underlying]) as feed:
            async for record in feed:
                if isinstance(record, Instrument):
                    by_channel.setdefault(record.channel, set()).add(record.symbol)
                    self.series.add(record.symbol)
                elif isinstance(record, Reset):
                    by_channel[record.channel], outdated = set(), True
                self.series_loaded |= isinstance(record, SnapshotEnd)
                mirror.apply(record)
                # Until the channels are in step again the old rows stay, and with them the cursor.
                if outdated and not mirror.stale():
                    self.series, outdated = set().union(*by_channel.values()), False

    async def _follow_quotes(self, symbols: set[str]) -> None:
        await asyncio.sleep(_SETTLE)
        with self._subscribe(["book", "stats"], symbols=symbols, depth=10) as feed:
            async for record in feed:
                if isinstance(record, Book | Stats):
                    held: dict[str, Any] = self.books if isinstance(record, Book) else self.stats
                    # One symbol can trade on two exchanges. The first channel by name is shown.
                    if record.channel <= held.get(record.symbol, record).channel:
                        held[record.symbol] = record
                elif isinstance(record, SnapshotEnd):
                    self.quotes_loaded = True
                elif isinstance(record, Reset):
                    self.books = {key: each for key, each in self.books.items() if each.channel != record.channel}
                    self.stats = {key: each for key, each in self.stats.items() if each.channel != record.channel}

    async def _follow_trades(self, symbol: str | None) -> None:
        if symbol is None:
            return
        await asyncio.sleep(_SETTLE)
        known = [each for each in self.status.channels if each["session"]]
        since = {each["channel"]: (each["session"], max(0, each["seq"] - _TRADES_BACK)) for each in known}
        with self._subscribe(["trades"], symbols=[symbol], since=since) as feed:
            async for record in feed:
                if isinstance(record, Trade | Break):
                    self.trades.appendleft(record)
                elif isinstance(record, Reset) and record.reason == "session":
                    self.trades.clear()
