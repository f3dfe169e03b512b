"""Tables of best prices: of one stock, and of a whole day beside itch-book's `convert`."""

import json
import os
import shutil
import sys
from itertools import islice
from pathlib import Path
from statistics import median

from benchmarks.files import MESSAGES, OPTIONS, REPEATS, gzipped_stocks_day, options_file, stocks_day
from benchmarks.measuring import (
    ITTOD,
    against_release,
    beside_earlier,
    contenders,
    median_seconds,
    report,
    scaled,
    timed,
)
from benchmarks.stocks import Stocks

_DATE = "2027-01-04"
_TURNS = 5


def _export(day: Path, place: Path, ittod: list[str] = ITTOD, name: str = "ittod") -> list[object]:
    return [*ittod, "export", day, "--stream=bbo", "--date", _DATE, "-o", place / f"{name}.parquet"]


def _convert(day: Path, place: Path) -> list[object]:
    """By default it would also write trades and a checksum, which ours does not."""
    options = "--tables=bbo", "--no-md5", "--date", _DATE
    return [sys.executable, "-m", "itch_book", "convert", day, place / "peer-tables", *options]


def _same_rows(place: Path) -> int:
    import pyarrow.compute
    import pyarrow.parquet

    ours = pyarrow.parquet.read_table(place / "ittod.parquet")
    theirs = pyarrow.parquet.read_table(place / "peer-tables" / "bbo.parquet")
    names = {"time": "ts_event", "symbol": "symbol"}
    for side in "bid", "ask":
        names |= {f"{side}_price": f"{side}_px", f"{side}_size": f"{side}_sz", f"{side}_count": f"{side}_ct"}
    for name, their_name in names.items():
        column = ours[name]
        their_column = theirs[their_name].cast(column.type)
        if name.endswith("_price"):  # itch-book's absent price is NaN.
            column = column.fill_null(0.0)
            their_column = pyarrow.compute.if_else(their_column.is_null(nan_is_null=True), 0.0, their_column)
        if not column.equals(their_column):
            raise AssertionError(f"itch-book's {their_name} differs from our {name}")
    return len(ours)


def _race(what: str, day: Path, messages: int, place: Path) -> None:
    commands = {name: _export(day, place, ittod, name) for name, ittod in contenders().items()}
    os.sync()  # The export flushes its file to disk, and must not wait there behind the workload that was just made.
    seconds = median_seconds(commands | {"peer": _convert(day, place)}, place, _TURNS)
    rates = {name: messages / each / 1e6 for name, each in seconds.items()}
    share = _same_rows(place) / messages
    report(what, f"{rates['ittod']:.2f} M/s; {share:.0%} make a row" + beside_earlier(rates, "{:.2f} M/s"))
    lead = rates["ittod"] / rates["peer"]
    report("  against itch-book", f"{rates['peer']:.2f} M/s, so {lead:.2f} times", lead >= 3)


def _check_quotes(place: Path, workload: Stocks, stock: int) -> None:
    """The last row must be the workload's best prices, and every row the same as the earlier ittod's."""
    rows = {name: list(map(json.loads, (place / f"{name}.out").read_text().splitlines())) for name in contenders()}
    last = rows["ittod"][-1]
    levels = workload.levels()
    for sell, side in enumerate(("bid", "ask")):
        best = levels[(levels[:, 0] == stock) & (levels[:, 1] == sell)][0, 2:].tolist()
        if last["stale"] or best != [last[f"{side}_{part}"] for part in ("price", "size", "count")]:
            raise AssertionError("the last quote is wrong")
    for ours, earlier in zip(rows["ittod"], rows.get("earlier", rows["ittod"]), strict=True):
        if not earlier.items() <= ours.items():
            raise AssertionError(f"{ours} differs from {earlier}")


def one_stock(place: Path) -> None:
    """One stock's best prices from the ITCH 5.0 file, as JSON Lines"""
    workload, path = stocks_day(place)
    stock = workload.count // 80
    options = "--stream=bbo", "--prices=fixed", "--date", _DATE, "--symbol", workload.symbols()[stock]
    commands = {name: [*ittod, "export", path, *options] for name, ittod in contenders().items()}
    seconds = median_seconds(commands, place, _TURNS)
    _check_quotes(place, workload, stock)
    figures = f"{seconds['ittod']:.2f} s" + beside_earlier(seconds, "{:.2f} s")
    report("One stock's bbo", figures, against_release(seconds, lambda times: times <= 0.4))


def _busy_day(path: Path, messages: int) -> Path:
    """Thin books whose orders rest close to the best price, so that nearly half of all messages make a row."""
    from isal import igzip

    day = Stocks(8000, scaled(100_000), spread=2).day(messages)
    with igzip.open(path, "wb") as file:
        while some := b"".join(islice(day, 10_000)):
            file.write(some)
    return path


def bbo(place: Path) -> None:
    """Gzipped ITCH 5.0 to a Parquet file of best prices, beside itch-book; and its memory."""
    messages = scaled(MESSAGES)
    _race("Gzipped ITCH to bbo Parquet", gzipped_stocks_day(place), messages, place)
    busy_messages = messages // 2
    busy = _busy_day(place / "busy.gz", busy_messages)
    _race("The same, busy at the best prices", busy, busy_messages, place)
    long = timed(_export(busy, place), place / "out").peak_bytes
    short = timed(_export(_busy_day(busy, busy_messages // 10), place), place / "out").peak_bytes
    report("  10 times the messages", f"{long / short:.2f} times the memory ({long / 1e6:.0f} MB)", long <= 1.1 * short)
    busy.unlink()


def _two_jobs(what: str, day: Path, stream: str, place: Path) -> None:
    import pyarrow.parquet

    days = place / "days"
    days.mkdir()
    for name in "S010427-day", "S010527-day":
        shutil.copy(day, days / name)
    os.sync()

    def seconds(jobs: int) -> float:
        shutil.rmtree(place / f"jobs-{jobs}", ignore_errors=True)
        command = [*ITTOD, "export", days, "--stream", stream, "--dataset", place / f"jobs-{jobs}", "--jobs", jobs]
        return timed(command, place / "out").seconds

    one, two = map(median, zip(*([seconds(1), seconds(2)] for _ in range(REPEATS)), strict=True))
    if pyarrow.parquet.read_table(place / "jobs-1") != pyarrow.parquet.read_table(place / "jobs-2"):
        raise AssertionError("two jobs wrote other rows than one")
    report(what, f"{two / one:.2f} times the time of one job ({two:.1f} s and {one:.1f} s)", two <= 0.6 * one)
    shutil.rmtree(days)


def dataset(place: Path) -> None:
    """Two days to a Parquet dataset, with one job and with two."""
    _, options_day = options_file(place, scaled(OPTIONS, 200), scaled(MESSAGES // 2))
    _two_jobs("Two jobs, ITTO to tbbo", options_day, "tbbo", place)
    # Here one job already uses a second core, to inflate the file and to compress the table.
    _two_jobs("Two jobs, gzipped ITCH to bbo", gzipped_stocks_day(place), "bbo", place)
