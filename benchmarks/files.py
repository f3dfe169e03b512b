"""Books from files, beside other builders."""

import json
import os
import shutil
import sys
from functools import cache
from itertools import chain
from pathlib import Path

from benchmarks import truth
from benchmarks.measuring import (
    ITTOD,
    Cost,
    against_release,
    beside_earlier,
    contenders,
    median_seconds,
    report,
    scaled,
    timed,
    write,
)
from benchmarks.options import Options
from benchmarks.stocks import AS_IN_2026, Stocks

MESSAGES = 10_000_000
OPTIONS = 200_000
REPEATS = 3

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


def stocks_file(place: Path, messages: int) -> tuple[Stocks, Path]:
    workload = Stocks(scaled(8000), scaled(700_000))
    return workload, write(place / f"stocks-{messages}.bin", workload.day(messages))


def options_file(place: Path, count: int, messages: int) -> tuple[Options, Path]:
    workload = Options(count)
    opening = workload.opening()
    trading = workload.trading(messages - sum(map(len, opening)))
    pieces = chain((block.tobytes() for block in opening), trading)
    return workload, write(place / f"options-{count}-{messages}.bin", pieces)


@cache
def stocks_day(place: Path) -> tuple[Stocks, Path]:
    """The ITCH 5.0 file of MESSAGES messages. It is slow to make, so benchmarks share it and must not change it."""
    return stocks_file(place, scaled(MESSAGES))


@cache
def gzipped_stocks_day(place: Path) -> Path:
    from isal import igzip

    _, path = stocks_day(place)
    with path.open("rb") as plain, igzip.open(place / "stocks.gz", "wb", compresslevel=3) as packed:
        shutil.copyfileobj(plain, packed, 1 << 20)
    return place / "stocks.gz"


def book_command(ittod: list[str], path: Path) -> list[object]:
    return [*ittod, "book", "--json", path]


def _check(path: Path, workload: Options | Stocks) -> None:
    with path.open("rb") as lines:
        truth.check(lines, workload.symbols(), workload.levels())


def checked(command: list[object], place: Path, workload: Options | Stocks) -> Cost:
    cost = timed(command, place / "out")
    _check(place / "out", workload)
    return cost


def _take_turns(commands: dict[str, list[object]], place: Path, messages: int) -> dict[str, float]:
    """Each command's median rate, in millions of messages a second."""
    return {name: messages / seconds / 1e6 for name, seconds in median_seconds(commands, place, REPEATS).items()}


def _beside_itch_book(workload: Stocks, path: Path, others: dict[str, list[object]], place: Path) -> dict[str, float]:
    """The rates of the contenders, of the other commands, and of itch-book as "peer"."""
    ours = others | {name: book_command(ittod, path) for name, ittod in contenders().items()}
    rates = _take_turns(ours | {"peer": [sys.executable, "-c", _PEER, path]}, place, scaled(MESSAGES))
    for name in ours:
        _check(place / f"{name}.out", workload)
    stats = json.loads((place / "peer.out").read_text())
    if (stats["live_orders"], stats["missing_ref"]) != (workload.levels()[:, 4].sum(), 0):
        raise AssertionError(f"itch-book did not build the same books: {stats}")
    return rates


def stocks(place: Path) -> None:
    """An ITCH 5.0 file, beside itch-book; the same on one core, and gzipped"""
    workload, path = stocks_day(place)
    others = {
        "gzipped": book_command(ITTOD, gzipped_stocks_day(place)),
        "one core": [shutil.which("taskset"), "--cpu-list", min(os.sched_getaffinity(0)), *book_command(ITTOD, path)],
    }
    rates = _beside_itch_book(workload, path, others, place)
    report("ITCH 5.0 file", f"{rates['ittod']:.2f} M/s" + beside_earlier(rates, "{:.2f} M/s"))
    lead = rates["ittod"] / rates["peer"]
    report("  against itch-book", f"{rates['peer']:.2f} M/s, so {lead:.2f} times", lead >= 4.5)
    for name in others:
        report(f"  {name}", f"{rates[name]:.2f} M/s; {rates[name] / rates['peer']:.2f} times itch-book's plain file")


def stocks_2026(place: Path) -> None:
    """An ITCH 5.0 file in which 28% of the messages are replaces, as in 2026, beside itch-book"""
    workload = Stocks(scaled(8000), scaled(700_000), mix=AS_IN_2026)
    path = write(place / "stocks-2026.bin", workload.day(scaled(MESSAGES)))
    rates = _beside_itch_book(workload, path, {}, place)
    report("ITCH 5.0 file, 28% replaces", f"{rates['ittod']:.2f} M/s" + beside_earlier(rates, "{:.2f} M/s"))
    report("  against itch-book", f"{rates['peer']:.2f} M/s, so {rates['ittod'] / rates['peer']:.2f} times")
    path.unlink()


def start_up(place: Path) -> None:
    """`ittod book` on a file of 100 messages"""
    workload = Stocks(4, 40)
    path = write(place / "tiny.bin", workload.day(100))
    commands = {name: book_command(ittod, path) for name, ittod in contenders().items()}
    seconds = median_seconds(commands, place, 7 * REPEATS)
    for name in commands:
        _check(place / f"{name}.out", workload)
    figures = f"{seconds['ittod']:.3f} s" + beside_earlier(seconds, "{:.3f} s")
    report("A tiny file", figures, against_release(seconds, lambda times: times <= 0.6))


@cache
def _options_rates(place: Path) -> dict[str, float]:
    workload, path = options_file(place, scaled(OPTIONS, 200), scaled(MESSAGES))
    commands = {name: book_command(ittod, path) for name, ittod in contenders().items()}
    rates = _take_turns(commands, place, scaled(MESSAGES))
    for name in commands:
        _check(place / f"{name}.out", workload)
    return rates


def file_rates(place: Path) -> dict[str, float]:
    """Each contender's messages a second from the ITTO file."""
    return {name: rate * 1e6 for name, rate in _options_rates(place).items()}


def options(place: Path) -> None:
    """An ITTO 4.0 file, beside a plain Python book"""
    rates = _options_rates(place)
    report("ITTO 4.0 file", f"{rates['ittod']:.2f} M/s" + beside_earlier(rates, "{:.2f} M/s"))
    # The whole file would take Python minutes. Smaller books can only favour it.
    messages = scaled(MESSAGES // 20)
    workload, path = options_file(place, scaled(OPTIONS // 20, 200), messages)
    plain = messages / checked([sys.executable, "-c", _PLAIN, path], place, workload).seconds / 1e6
    lead = rates["ittod"] / plain
    report("  against plain Python", f"{plain:.3f} M/s, so {lead:.1f} times", lead >= 25)


def export(place: Path) -> None:
    """The orders of an ITTO file as JSON Lines, CSV and Parquet"""
    import pyarrow.csv
    import pyarrow.parquet

    workload, path = options_file(place, scaled(OPTIONS, 200), scaled(MESSAGES // 5))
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
