"""How time and memory grow with the work."""

from pathlib import Path
from statistics import mean, median

from benchmarks.files import book_command, checked, options_file
from benchmarks.measuring import ITTOD, Cost, report, scaled, timed, write
from benchmarks.stocks import Stocks

_OPTIONS = 50_000
_MESSAGES = 2_500_000
_DEEP_MESSAGES = 1_000_000


def _start_up(place: Path) -> Cost:
    """The cost of a run with next to no work, which would otherwise flatter every ratio."""
    _, path = options_file(place, 200, 2000)
    costs = [timed(book_command(ITTOD, path), place / "out") for _ in range(5)]
    return Cost(*map(median, zip(*costs, strict=True)))


def _more_work(place: Path, idle: Cost) -> None:
    options, messages = scaled(_OPTIONS, 200), scaled(_MESSAGES)
    usual = book_command(ITTOD, options_file(place, options, messages)[1])
    for what, count in ("messages", options), ("options and messages", 10 * options):
        workload, path = options_file(place, count, 10 * messages)
        around = [timed(usual, place / "out") for _ in range(3)]  # The machine's speed drifts.
        cost = checked(book_command(ITTOD, path), place, workload)
        around += [timed(usual, place / "out") for _ in range(3)]
        path.unlink()
        base = Cost(*map(mean, zip(*around, strict=True)))
        time = (cost.seconds - idle.seconds) / (base.seconds - idle.seconds)
        memory = (cost.peak_bytes - idle.peak_bytes) / (base.peak_bytes - idle.peak_bytes)
        figures = f"{time:.1f} times the time; {memory:.2f} times the memory ({cost.peak_bytes / 1e6:.0f} MB)"
        report(f"10 times the {what}", figures, time <= 10 and memory <= 1.1 * count / options)


def _deeper(place: Path, idle: Cost) -> None:
    for what, even in ("busy near the top", False), ("busy throughout", True):
        seconds = []
        for depth in (1000, 10_000):
            book = Stocks(1, 8 * depth, spread=depth // 2 if even else depth // 5, even=even)
            command = book_command(ITTOD, write(place / "deep.bin", book.day(scaled(_DEEP_MESSAGES))))
            seconds.append(median(checked(command, place, book).seconds for _ in range(3)) - idle.seconds)
        figures = f"{seconds[1] / seconds[0]:.2f} times the time, at {len(book.levels()) // 2} levels a side"
        report(f"10 times as deep, {what}", figures, seconds[1] <= 10 * seconds[0])


def scaling(place: Path) -> None:
    """Ten times the messages, the options and the depth"""
    idle = _start_up(place)
    _more_work(place, idle)
    _deeper(place, idle)
