"""Runs the market, subscribes as any program would, and compares what came with the simulator's own books."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from time import monotonic
from typing import Any

import msgspec

from ittod import client
from ittod.cli.demo.loopback import Loopback
from ittod.cli.layout import counted
from ittod.client import Break, Channel, Heartbeat, Mirror, Reset, Trade

_RATE = 1000  # messages a second
_LONGEST_START = 60.0  # seconds, for the daemon to open its socket on an overloaded machine
_CATCH_UP_SECONDS = 7.0
_USUAL_MARKET_SECONDS = 10
_SHORTEST_MARKET_SECONDS = 2  # A slow start shortens the market, but not below this.
_BOOK_KEYS = ("symbol", "state", "open", "bids", "asks")
_TRADE_KEYS = ("type", "symbol", "seq", "ts", "price", "size", "match")
_EXAMPLES = 3


class DemoError(Exception):
    pass


@dataclass
class DemoResult:
    passed: bool
    lines: list[str]


def _numbered(trades: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    return {f"trade {number}": [trade[key] for key in _TRADE_KEYS] for number, trade in enumerate(trades, 1)}


class DemoChecker:
    def __init__(self, loopback: Loopback, seconds: float, on_progress: Callable[[Channel | Reset], None]) -> None:
        self.mirror = Mirror()
        self.trades: list[Trade | Break] = []
        self.market_closed = asyncio.Event()  # Setting it closes the market early.
        self._loopback = loopback
        self._seconds = seconds
        self._on_progress = on_progress
        self._heartbeats = 0  # in a row, with no other record between them
        # The demo has a fixed time in all, so a shorter market leaves a busy machine longer to catch up.
        self._wait_left = _CATCH_UP_SECONDS + max(0.0, _USUAL_MARKET_SECONDS - seconds)

    async def run(self) -> DemoResult:
        # Connecting before the socket exists would only make the client back off.
        began = monotonic()
        await self._until(self._loopback.socket.exists, _LONGEST_START)
        start_seconds = monotonic() - began
        market_seconds = max(min(self._seconds, _SHORTEST_MARKET_SECONDS), self._seconds - start_seconds)
        listening = asyncio.create_task(self._listen())
        market = None
        try:
            if not await self._await_daemon(lambda: len(self.mirror.channels) == len(self._loopback.simulators)):
                raise DemoError("the daemon did not open its socket in time")
            self._loopback.switch_lines(True)
            market = asyncio.create_task(self._loopback.exchange.run(_RATE))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.market_closed.wait(), market_seconds)
            market.cancel()
            self.market_closed.set()
            self._heartbeats = 0
            await self._await_daemon(self._is_settled)
            return await self._verdict()
        finally:
            for task in filter(None, (listening, market)):
                task.cancel()

    async def _listen(self) -> None:
        # The daemon may have replayed the day's first trades before this connects.
        since = {name: (simulator.session.name, 0) for name, simulator in self._loopback.simulators.items()}
        with client.subscribe(
            ["book", "trades"], depth=0, since=since, socket=self._loopback.socket, wait=True
        ) as feed:
            async for record in feed:
                self.mirror.apply(record)
                self._heartbeats = self._heartbeats + 1 if isinstance(record, Heartbeat) else 0
                if isinstance(record, Channel | Reset):
                    self._on_progress(record)
                elif isinstance(record, Trade | Break):
                    self.trades.append(record)

    async def _until(self, condition: Callable[[], bool], seconds: float) -> bool:
        deadline = monotonic() + seconds
        while not condition():
            if self._loopback.daemon.poll() is not None:
                log_end = self._loopback.log.read_text(errors="replace")[-2000:]
                raise DemoError(f"the daemon exited, saying:\n{log_end}")
            if monotonic() >= deadline:
                return False
            await asyncio.sleep(0.1)
        return True

    async def _await_daemon(self, condition: Callable[[], bool]) -> bool:
        """All these waits share one allowance of time."""
        began = monotonic()
        is_met = await self._until(condition, self._wait_left)
        self._wait_left -= monotonic() - began
        return is_met

    def _is_settled(self) -> bool:
        """The last records may still be on their way. Two heartbeats in a row show that no more are."""
        return not self._differences() or (self._heartbeats >= 2 and not self.mirror.stale())

    def _received_and_expected(self, channel: str) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        """What came over the socket, and what the simulator holds, in one form."""
        simulator = self._loopback.simulators[channel]
        if not simulator.session.feed.has_books:
            trades = [trade for trade in self.trades if trade.channel == channel]
            return _numbered(msgspec.to_builtins(trades)), _numbered(simulator.reference.trades)
        received = {}
        for book in self.mirror.books(channel):
            fields = {"open": None} | msgspec.json.decode(msgspec.json.encode(book))
            received[book.symbol] = {key: fields[key] for key in _BOOK_KEYS}
        return received, simulator.reference.books()

    def _differences(self) -> list[str]:
        return [difference for channel in self._loopback.simulators for difference in self._differences_on(channel)]

    def _differences_on(self, channel: str) -> list[str]:
        if self.mirror.stale(channel) or any(book.stale for book in self.mirror.books(channel)):
            return [f"the channel {channel} is stale: {self.mirror.channels[channel].reason}"]
        got, wanted = self._received_and_expected(channel)
        return [
            f"{channel} {key}: the socket gave {got.get(key)}, and the simulator has {wanted.get(key)}"
            for key in sorted({*got, *wanted})
            if got.get(key) != wanted.get(key)
        ]

    async def _verdict(self) -> DemoResult:
        counts: Counter[str] = Counter()
        for channel, simulator in self._loopback.simulators.items():
            kind = "books" if simulator.session.feed.has_books else "trades and breaks"
            counts[kind] += len(self._received_and_expected(channel)[1])
        things = " and ".join(f"{count:,} {kind}" for kind, count in counts.items())
        if differences := self._differences():
            count = counted(len(differences), "difference")
            return DemoResult(False, [*differences[:_EXAMPLES], f"FAIL: {count} from the simulator's {things}."])
        match = f"PASS: all {things} match the simulator's after message {self._loopback.seq:,}."
        return DemoResult(True, [*await self.losses(), match])

    async def losses(self) -> list[str]:
        """Summed over the channels."""
        try:
            channels = (await client.status_async(self._loopback.socket, timeout=1)).channels
        except client.UnreachableError:
            return []
        by_line: Counter[str] = Counter()
        gaps: Counter[str] = Counter()
        for channel in channels:
            by_line.update({line["name"]: line["lost"] for line in channel["lines"]})
            gaps.update(channel["gaps"])
        lost = " and ".join(f"line {name} lost {count:,}" for name, count in by_line.items())
        filled = ", ".join(f"{count} by {means}" for means, count in gaps.items() if count) or "none"
        return [f"At message {sum(channel['seq'] for channel in channels):,}, {lost}. Gaps filled: {filled}."]
