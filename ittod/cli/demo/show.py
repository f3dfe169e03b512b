"""The demo as the user sees it: the watch view on a terminal, and plain lines elsewhere."""

import asyncio
import signal
from time import monotonic

from ittod.cli.demo.stage import FAULTS, Stage, staged
from ittod.cli.demo.trial import Trial, Verdict
from ittod.cli.terminal import emit, printable
from ittod.cli.watch.listing import chain, option_of, plain_list
from ittod.client import Channel, Reset, Trade
from ittod.feeds.table import Feed

_REPORT_EVERY = 2.0
_ROWS = 9
_RECOVERIES_TOLD = 3  # Later ones are only counted.
_FEATURED = "AAPL"


async def show(feed: Feed, seconds: float, on_terminal: bool) -> Verdict:
    task = asyncio.current_task()
    assert task
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    async with staged(feed) as stage:
        story = _Story(stage)
        verdict = await (_in_view if on_terminal else _in_lines)(stage, seconds, story)
    return Verdict(verdict.passed, story.take() + verdict.lines)


class _Story:
    """The channel's progress, as lines that have yet to be printed."""

    def __init__(self, stage: Stage) -> None:
        simulator = stage.simulator
        self.opening = f"Joining {simulator.session.feed.label} at message {simulator.seq:,}"
        self.opening += f", with {FAULTS.loss:.0%} loss on each line."
        self._steps: list[str] = []
        self._lines = [self.opening]
        self._counters = simulator.counters
        self._recoveries = 0
        self._began = monotonic()

    def add(self, record: Channel | Reset) -> None:
        if isinstance(record, Reset):
            self._step(record.reason, "a fresh set of books is loaded")
            return
        if record.state == "live" and not {"live", "snapshot"} & set(self._steps):
            self._step(
                "snapshot" if self._counters.glimpse.logins else "replay", f"caught up to message {record.seq:,}"
            )
        self._recoveries += record.state == "recovering"
        if self._recoveries <= _RECOVERIES_TOLD or record.state not in ("recovering", "live"):
            self._step(record.state, record.reason)

    def _step(self, name: str, reason: str) -> None:
        self._lines.append(f"{monotonic() - self._began:5.1f} s  {name:<10} {reason}")
        if not self._recoveries and self._steps[-1:] != [name]:
            self._steps.append(name)

    def summary(self) -> str:
        return " → ".join(self._steps) + f"   gaps on both lines: {self._recoveries}"

    def take(self) -> list[str]:
        lines, self._lines = self._lines, []
        return lines


async def _in_view(stage: Stage, seconds: float, story: _Story) -> Verdict:
    from ittod.cli.watch.app import WatchApp
    from ittod.cli.watch.market import Market

    trial = Trial(stage, seconds, story.add)
    app = WatchApp(Market([stage.socket], [], []), lambda: [f" Demo: {story.opening}", f" {story.summary()}"])
    judging, viewing = asyncio.create_task(trial.run()), asyncio.create_task(app.run_async())
    try:
        await asyncio.wait([judging, viewing], return_when=asyncio.FIRST_COMPLETED)
        trial.enough.set()
        return await judging
    finally:
        judging.cancel()
        app.exit()
        await viewing


async def _in_lines(stage: Stage, seconds: float, story: _Story) -> Verdict:
    def say(lines: list[str]) -> None:
        emit(printable("".join(f"{line}\n" for line in lines)).encode())

    trial = Trial(stage, seconds, story.add)
    judging, report_at = asyncio.create_task(trial.run()), monotonic() + _REPORT_EVERY
    try:
        while not judging.done():
            say(story.take())
            await asyncio.wait([judging], timeout=0.1)
            if monotonic() >= report_at and not trial.enough.is_set() and not trial.mirror.stale():
                report_at = monotonic() + _REPORT_EVERY
                losses = await trial.losses()
                say(story.take() + losses)
        verdict = judging.result()
        say([*story.take(), "", *_board(trial), ""])
        return verdict
    finally:
        judging.cancel()


def _board(trial: Trial) -> list[str]:
    """A chain's nearest expiry, or the stocks, with best quotes or else last trades."""
    cells = {each.symbol: f"{each.size} at {each.price}" for each in trial.trades if isinstance(each, Trade)}
    heading = "last trade"
    for book in trial.mirror.books():
        bid, ask = (f"{level.size} x {level.price}" if level else "-" for level in (book.bid, book.ask))
        cells[book.symbol], heading = f"{bid:>15} {ask:>15}", f"{'bid':>15} {'ask':>15}"
    pages = chain(_FEATURED, (name for name in cells if (option := option_of(name)) and option.root == _FEATURED))
    if not pages:
        return [f"{'':<10}{heading}", *(f"{row.label:<10}{cells[row.label]}" for row in plain_list(cells)[""][:_ROWS])]
    expiry, rows = next(iter(pages.items()))
    lines = [f"{'calls':>31}  {_FEATURED} {expiry}  puts", f"{heading:>31} {'strike':^15} {heading}"]
    for row in rows[max(0, len(rows) - _ROWS) // 2 :][:_ROWS]:
        call, put = (cells.get(symbol or "", "-") for symbol in row.symbols)
        lines.append(f"{call:>31} {row.label:^15} {put}")
    return lines
