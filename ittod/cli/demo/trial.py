"""Runs the market, listens as any subscriber would, and judges what it heard."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import monotonic
from typing import Any

import msgspec

from ittod import client
from ittod.cli.demo.stage import CHANNEL, Stage
from ittod.client import Break, Channel, Heartbeat, Mirror, Reset, Trade

_RATE = 1000  # messages a second
_LONGEST_START = 60.0  # seconds, for the daemon to open its socket on an overloaded machine
_PATIENCE = 7.0  # seconds, for it to catch up
_BOOK_KEYS = ("symbol", "state", "open", "bids", "asks")
_TRADE_KEYS = ("type", "symbol", "seq", "ts", "price", "size", "match")
_EXAMPLES = 3


class TrialError(Exception):
    pass


@dataclass
class Verdict:
    passed: bool
    lines: list[str]


class Trial:
    def __init__(self, stage: Stage, seconds: float, tell: Callable[[Channel | Reset], None]) -> None:
        self.mirror = Mirror()
        self.trades: list[Trade | Break] = []
        self.enough = asyncio.Event()  # Setting it closes the market early.
        self._stage = stage
        self._seconds = seconds
        self._tell = tell
        self._heartbeats = 0
        # A shorter market leaves more time for a busy machine, within the same limit.
        self._patience = _PATIENCE + max(0.0, 10 - seconds)

    async def run(self) -> Verdict:
        simulator = self._stage.simulator
        # Connecting sooner would only lengthen the client's wait to redial. A slow start shortens the market.
        began, patience, self._patience = monotonic(), self._patience, _LONGEST_START
        await self._until(self._stage.socket.exists)
        self._patience, self._seconds = patience, max(min(self._seconds, 2), self._seconds - (monotonic() - began))
        listening = asyncio.create_task(self._listen())
        market = None
        try:
            if not await self._until(lambda: bool(self.mirror.channels)):
                raise TrialError("the daemon did not open its socket in time")
            for line in simulator.lines:
                simulator.switch(line, True)
            market = asyncio.create_task(simulator.run(_RATE))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.enough.wait(), self._seconds)
            market.cancel()
            self.enough.set()
            # The last records may still be on their way. Two heartbeats in a row show that no more are.
            self._heartbeats = 0
            await self._until(lambda: not self._differences() or (self._heartbeats >= 2 and not self.mirror.stale()))
            return await self._verdict()
        finally:
            for task in filter(None, (listening, market)):
                task.cancel()

    async def _listen(self) -> None:
        since = {CHANNEL: (self._stage.simulator.session.name, 0)}  # The daemon may replay before this connects.
        with client.subscribe(["book", "trades"], depth=0, since=since, socket=self._stage.socket, wait=True) as feed:
            async for record in feed:
                self.mirror.apply(record)
                self._heartbeats = self._heartbeats + 1 if isinstance(record, Heartbeat) else 0
                if isinstance(record, Channel | Reset):
                    self._tell(record)
                elif isinstance(record, Trade | Break):
                    self.trades.append(record)

    async def _until(self, condition: Callable[[], bool]) -> bool:
        deadline = monotonic() + self._patience
        while not condition():
            if self._stage.daemon.poll() is not None:
                raise TrialError(f"the daemon exited, saying:\n{self._stage.log.read_text(errors='replace')[-2000:]}")
            if self._patience <= 0:
                return False
            await asyncio.sleep(0.1)
            self._patience = deadline - monotonic()
        return True

    def _sides(self) -> tuple[Mapping[Any, Any], Mapping[Any, Any]]:
        """What came over the socket, and what the simulator holds, in one form."""
        simulator = self._stage.simulator
        if simulator.session.feed.has_books:
            books = ({"open": None} | msgspec.json.decode(msgspec.json.encode(each)) for each in self.mirror.books())
            return {
                book["symbol"]: {key: book[key] for key in _BOOK_KEYS} for book in books
            }, simulator.reference.books()
        got, wanted = (
            {f"trade {number}": [each[key] for key in _TRADE_KEYS] for number, each in enumerate(trades, 1)}
            for trades in (msgspec.to_builtins(self.trades), simulator.reference.trades)
        )
        return got, wanted

    def _differences(self) -> list[str]:
        if self.mirror.stale() or any(book.stale for book in self.mirror.books()):
            return [f"the channel is stale: {self.mirror.channels[CHANNEL].reason}"]
        got, wanted = self._sides()
        return [
            f"{key}: the socket gave {got.get(key)}, and the simulator has {wanted.get(key)}"
            for key in sorted({*got, *wanted})
            if got.get(key) != wanted.get(key)
        ]

    async def _verdict(self) -> Verdict:
        simulator, differences = self._stage.simulator, self._differences()
        things = f"{len(self._sides()[1]):,} {'books' if simulator.session.feed.has_books else 'trades and breaks'}"
        if differences:
            count = f"{len(differences):,} difference{'s' * (len(differences) > 1)}"
            return Verdict(False, [*differences[:_EXAMPLES], f"FAIL: {count} from the simulator's {things}."])
        match = f"PASS: all {things} match the simulator's after message {simulator.seq:,}."
        return Verdict(True, [*await self.losses(), match])

    async def losses(self) -> list[str]:
        try:
            channel = (await client.status_async(self._stage.socket, timeout=1)).channels[0]
        except client.UnreachableError:
            return []
        lost = " and ".join(f"line {line['name']} lost {line['lost']:,}" for line in channel["lines"])
        filled = ", ".join(f"{count} by {rung}" for rung, count in channel["gaps"].items() if count) or "none"
        return [f"At message {channel['seq']:,}, {lost}. Gaps filled: {filled}."]
