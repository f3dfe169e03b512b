"""Instructions for each message, counted by callgrind. Unlike a time, this does not depend on the load."""

import os
import re
import shutil
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import truth
from benchmarks.files import options_file, stocks_file
from benchmarks.measuring import beside_earlier, contenders, report, scaled
from benchmarks.options import Options
from benchmarks.stocks import Stocks

Day = tuple[Options | Stocks, Path]

_OPTIONS = 20_000
_MORE_MESSAGES = 400_000  # in the longer file


def _count(ittod: list[str], day: Day, profile: Path) -> int:
    workload, path = day
    command = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={profile}", *ittod, "book", "--json", path]
    result = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONHASHSEED": "0"})
    counted = re.search(rb"Collected : (\d+)", result.stderr)
    if result.returncode or not counted:
        raise RuntimeError(result.stderr.decode(errors="replace"))
    truth.check(result.stdout.splitlines(), workload.symbols(), workload.levels())
    return int(counted[1])


def _per_message(place: Path, day_of: Callable[[int], Day], messages: int) -> dict[str, float]:
    """The difference between a longer and a shorter file leaves out start-up, the opening and the output."""
    days = day_of(messages), day_of(messages + scaled(_MORE_MESSAGES))
    profiles = place / "shorter.callgrind", place / "longer.callgrind"
    figures = {}
    with ThreadPoolExecutor(2) as pool:
        for name, ittod in contenders().items():
            subprocess.run([*ittod, "book", days[0][1]], capture_output=True)  # so that its bytecode is cached
            shorter, longer = pool.map(_count, [ittod, ittod], days, profiles)
            figures[name] = (longer - shorter) / scaled(_MORE_MESSAGES)
    return figures


def instructions(place: Path) -> None:
    """Instructions a message, on ITCH 5.0 and ITTO 4.0"""
    if not shutil.which("valgrind"):
        report("Instructions a message", "not measured: it needs valgrind")
        return
    options = scaled(_OPTIONS, 200)
    for feed, day_of, messages, aim in (
        ("ITCH", lambda count: stocks_file(place, count), scaled(900_000), 600),
        ("ITTO", lambda count: options_file(place, options, count), 10 * options, 1100),
    ):
        counts = _per_message(place, day_of, messages)
        figures = f"{counts['ittod']:.0f}" + beside_earlier(counts, "{:.0f}")
        report(f"Instructions a message, {feed}", figures, counts["ittod"] <= aim)
