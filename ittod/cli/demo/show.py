"""The demo as the user sees it: the watch view on a terminal, and plain lines elsewhere."""

import asyncio
import signal
from decimal import Decimal
from time import monotonic

from ittod.cli.demo.checker import DemoChecker, DemoResult
from ittod.cli.demo.loopback import FAULTS, Loopback, running_on_loopback
from ittod.cli.terminal import emit, printable
from ittod.cli.watch.listing import chain, option_of
from ittod.client import Channel, Reset, Trade
from ittod.feeds.table import Feed

_REPORT_EVERY = 2.0
_ROWS = 9
_RECOVERIES_SHOWN = 3  # Later ones are only counted.
_FEATURED = "AAPL"


async def show(feed: Feed | None, seconds: float, on_terminal: bool) -> DemoResult:
    task = asyncio.current_task()
    assert task
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    async with running_on_loopback(feed) as loopback:
        progress = _Progress(loopback)
        run = _run_in_view if on_terminal else _run_in_lines
        verdict = await run(loopback, seconds, progress)
    return DemoResult(verdict.passed, progress.take() + verdict.lines)


class _Progress:
    """The first channel's progress, as lines that have yet to be printed."""

    def __init__(self, loopback: Loopback) -> None:
        self._channel, simulator = next(iter(loopback.simulators.items()))
        count = len(loopback.simulators)
        feeds = simulator.session.feed.label if count == 1 else f"{count} channels"
        self.opening = f"Joining {feeds} at message {loopback.seq:,}"
        self.opening += f", with {FAULTS.loss:.0%} loss on each line."
        self._steps: list[str] = []
        self._last_step = "", ""
        self._lines = [self.opening]
        self._counters = simulator.counters
        self._recoveries = 0
        self._began = monotonic()

    def add(self, record: Channel | Reset) -> None:
        if record.channel != self._channel:
            return
        if isinstance(record, Reset):
            self._step(record.reason, "a fresh set of books is loaded")
            return
        if record.state == "live" and not {"live", "snapshot"} & set(self._steps):
            joined_by = "snapshot" if self._counters.glimpse.logins else "replay"
            self._step(joined_by, f"caught up to message {record.seq:,}")
        if record.state == "recovering":
            self._recoveries += 1
        if self._recoveries <= _RECOVERIES_SHOWN or record.state not in ("recovering", "live"):
            self._step(record.state, record.reason)

    def _step(self, name: str, reason: str) -> None:
        if self._last_step == (name, reason):
            return
        self._last_step = name, reason
        self._lines.append(f"{monotonic() - self._began:5.1f} s  {name:<10} {reason}")
        if not self._recoveries and self._steps[-1:] != [name]:
            self._steps.append(name)

    def summary(self) -> str:
        return " → ".join(self._steps) + f"   gaps on both lines: {self._recoveries}"

    def take(self) -> list[str]:
        lines = self._lines
        self._lines = []
        return lines


async def _run_in_view(loopback: Loopback, seconds: float, progress: _Progress) -> DemoResult:
    from ittod.cli.watch.app import WatchApp
    from ittod.cli.watch.market import WatchedMarket

    checker = DemoChecker(loopback, seconds, progress.add)
    app = WatchApp(
        WatchedMarket([loopback.socket], [], []), lambda: [f" Demo: {progress.opening}", f" {progress.summary()}"]
    )
    checking = asyncio.create_task(checker.run())
    viewing = asyncio.create_task(app.run_async())
    try:
        await asyncio.wait([checking, viewing], return_when=asyncio.FIRST_COMPLETED)
        checker.market_closed.set()
        return await checking
    finally:
        checking.cancel()
        app.exit()
        await viewing


async def _run_in_lines(loopback: Loopback, seconds: float, progress: _Progress) -> DemoResult:
    def say(lines: list[str]) -> None:
        emit(printable("".join(f"{line}\n" for line in lines)).encode())

    checker = DemoChecker(loopback, seconds, progress.add)
    checking = asyncio.create_task(checker.run())
    report_at = monotonic() + _REPORT_EVERY
    try:
        while not checking.done():
            say(progress.take())
            await asyncio.wait([checking], timeout=0.1)
            if monotonic() >= report_at and not checker.market_closed.is_set() and not checker.mirror.stale():
                report_at = monotonic() + _REPORT_EVERY
                losses = await checker.losses()
                say(progress.take() + losses)
        verdict = checking.result()
        say([*progress.take(), "", *_quote_table(checker, len(loopback.simulators) > 1), ""])
        return verdict
    finally:
        checking.cancel()


def _side(price: Decimal | None, size: int, venues: list[str], with_venues: bool) -> str:
    if price is None:
        return "-"
    return f"{size} x {price:.2f} {''.join(venue[0] for venue in venues):<3}" if with_venues else f"{size} x {price}"


def _quote_table(checker: DemoChecker, is_plant: bool) -> list[str]:
    """A chain's nearest expiry, or the stocks, with best firm quotes or else last trades."""
    cells = {each.symbol: f"{each.size} at {each.price}" for each in checker.trades if isinstance(each, Trade)}
    heading = "last trade"
    for best in filter(None, map(checker.mirror.best, {book.symbol for book in checker.mirror.books()})):
        bid = _side(best.bid_price, best.bid_size, best.bid_venues, is_plant)
        ask = _side(best.ask_price, best.ask_size, best.ask_venues, is_plant)
        cells[best.symbol] = f"{bid:>15} {ask:>15}"
        heading = f"{'bid':>15} {'ask':>15}"
    featured = [name for name in cells if (option := option_of(name)) and option.root == _FEATURED]
    pages = chain(_FEATURED, featured)
    if not pages:
        return [f"{'':<10}{heading}", *(f"{symbol:<10}{cells[symbol]}" for symbol in sorted(cells)[:_ROWS])]
    expiry, rows = next(iter(pages.items()))
    lines = [f"{'calls':>31}  {_FEATURED} {expiry}  puts", f"{heading:>31} {'strike':^15} {heading}"]
    first = max(0, len(rows) - _ROWS) // 2  # The middle strikes are likeliest to be at the money.
    for row in rows[first : first + _ROWS]:
        call, put = (cells.get(symbol or "", "-") for symbol in row.symbols)
        lines.append(f"{call:>31} {row.label:^15} {put}")
    if is_plant and (stock := checker.mirror.best(_FEATURED)):
        lines.append(f"The stock is {stock.bid_price} x {stock.ask_price}. The venues are BX, ISE and NOM.")
    return lines
