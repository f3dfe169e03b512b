"""Books from files, beside other builders, and how the cost grows."""

import json
import sys
from functools import cache
from itertools import chain
from pathlib import Path
from statistics import mean, median

from benchmarks import truth
from benchmarks.measuring import ITTOD, Cost, report, timed, write
from benchmarks.options import Options
from benchmarks.stocks import Stocks

MESSAGES = 10_000_000
OPTIONS = 200_000
REPEATS = 5

_FORMS = "jsonl", "csv", "parquet"
_PEER = """
import datetime, json, sys, itch_book
feed = itch_book.open(sys.argv[1], date=datetime.date(2027, 1, 4))
for _ in feed.batches(tables=("system_events",), rows=1 << 30): pass
print(json.dumps(feed.stats))
"""
_PLAIN = """
import json, sys
from tests.plain_book import PlainBook
book, data, at = PlainBook(), open(sys.argv[1], "rb").read(), 0
while at < len(data):
    end = at + 2 + (data[at] << 8 | data[at + 1])
    book.apply(data[at + 2 : end])
    at = end
for each in book.books().values():
    print(json.dumps(each | {"stale": bool(book.faults)}))
"""


def _check(place: Path, workload: Options | Stocks) -> None:
    with (place / "out").open("rb") as lines:
        truth.check(lines, workload.symbols(), workload.levels())


def _checked(command: list[object], place: Path, workload: Options | Stocks, repeats: int = 1) -> Cost:
    cost = sorted(timed(command, place / "out") for _ in range(repeats))[repeats // 2]
    _check(place, workload)
    return cost


def _book(path: Path) -> list[object]:
    return [*ITTOD, "book", "--json", path]


def stocks(place: Path) -> None:
    workload = Stocks(8000, 700_000)
    path = write(place / "stocks.bin", workload.day(MESSAGES))
    _checked(_book(path), place, workload)
    turns = [
        (timed(_book(path), place / "out"), timed([sys.executable, "-c", _PEER, path], place / "peer"))
        for _ in range(REPEATS)
    ]
    stats = json.loads((place / "peer").read_text())
    if (stats["live_orders"], stats["missing_ref"]) != (workload.levels()[:, 4].sum(), 0):
        raise AssertionError(f"itch-book did not build the same books: {stats}")
    ours, peer = (median(cost.seconds for cost in costs) for costs in zip(*turns, strict=True))
    figures = f"{MESSAGES / ours / 1e6:.2f} M/s; itch-book {MESSAGES / peer / 1e6:.2f} M/s; {peer / ours:.2f} times"
    report("ITCH 5.0 file", figures, peer / ours >= 2)
    path.unlink()


def _options_file(place: Path, count: int, messages: int) -> tuple[Options, Path]:
    workload = Options(count)
    opening = workload.opening()
    trading = workload.trading(messages - sum(map(len, opening)))
    return workload, write(place / "options.bin", chain((block.tobytes() for block in opening), trading))


@cache
def file_rate(place: Path) -> float:
    workload, path = _options_file(place, OPTIONS, MESSAGES)
    return MESSAGES / _checked(_book(path), place, workload, REPEATS).seconds


def options(place: Path) -> None:
    rate = file_rate(place)
    workload, path = _options_file(place, OPTIONS, MESSAGES)
    plain = MESSAGES / _checked([sys.executable, "-c", _PLAIN, path], place, workload).seconds
    figures = f"{rate / 1e6:.2f} M/s; plain Python {plain / 1e6:.3f} M/s; {rate / plain:.1f} times"
    report("ITTO 4.0 file", figures, rate / plain >= 25)


def export(place: Path) -> None:
    import pyarrow.csv
    import pyarrow.parquet

    workload, path = _options_file(place, OPTIONS, MESSAGES // 5)
    command = [*ITTOD, "export", path, "--stream=orders", "-o"]
    seconds = {form: timed([*command, place / f"orders.{form}"], place / "out").seconds for form in _FORMS}
    with (place / "orders.jsonl").open("rb") as lines:
        counts = {sum(1 for _ in lines)}
    for table in pyarrow.csv.read_csv(place / "orders.csv"), pyarrow.parquet.read_table(place / "orders.parquet"):
        actions = {each["values"]: each["counts"] for each in table["action"].value_counts().to_pylist()}
        counts.add(len(table))
        if len(counts) > 1 or actions["add"] - actions["delete"] != workload.levels()[:, 4].sum():
            raise AssertionError("the tables do not hold the orders")
    for form in _FORMS:
        figures = f"{len(table) / seconds[form] / 1e6:.2f} M rows/s; {seconds['jsonl'] / seconds[form]:.0%} of JSON's"
        report(f"Export of orders, {form}", figures)
        (place / f"orders.{form}").unlink()


def scaling(place: Path) -> None:
    usual_path = _options_file(place, OPTIONS, MESSAGES)[1].rename(place / "usual.bin")
    for what, count in ("messages", OPTIONS), ("options and messages", 10 * OPTIONS):
        workload, path = _options_file(place, count, 10 * MESSAGES)
        around = [timed(_book(usual_path), place / "usual") for _ in range(3)]  # The machine's speed drifts.
        cost = timed(_book(path), place / "out")
        around += [timed(_book(usual_path), place / "usual") for _ in range(3)]
        _check(place, workload)
        base = Cost(*map(mean, zip(*around, strict=True)))
        time, memory = cost.seconds / base.seconds, cost.peak_bytes / base.peak_bytes
        figures = f"{time:.1f} times the time; {memory:.2f} times the memory ({cost.peak_bytes / 1e6:.0f} MB)"
        report(f"10 times the {what}", figures, time <= 10 and memory <= 1.1 * count / OPTIONS)
        path.unlink()
    for what, even in ("busy near the top", False), ("busy throughout", True):
        seconds = []
        for depth in (1000, 10_000):
            book = Stocks(1, 8 * depth, spread=depth // 2 if even else depth // 5, even=even)
            seconds.append(_checked(_book(write(place / "deep.bin", book.day(3_000_000))), place, book, 3).seconds)
        figures = f"{seconds[1] / seconds[0]:.2f} times the time, at {len(book.levels()) // 2} levels a side"
        report(f"10 times as deep, {what}", figures, seconds[1] <= 10 * seconds[0])
