"""Instructions for each message, counted by callgrind. Unlike a time, this does not depend on the load."""

import os
import re
import shutil
import subprocess
import sys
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
# The daemon keeps every level up to date, while `ittod book` makes them only at the end.
_KEEPING_LEVELS = """
import sys
from ittod.book.books import STREAMS
from ittod.files.recording import Options, open_recording
from ittod.files.remarks import Silence
from ittod.output.cursor import Cursor
from ittod.output.encoder import Encoder
recording = open_recording(sys.argv[1], Silence(), Options())
ledger = recording.ledger()
for entry in recording.entries():
    ledger.apply(entry)
encoder = Encoder(ledger.books, "bench")
encoder.judge(ledger.doubt is not None, True)
cursor = Cursor(encoder, STREAMS["book"])
while cursor.sweeping:
    sys.stdout.buffer.write(cursor.sweep(1 << 20))
"""


def _count(builder: list[str], day: Day, profile: Path) -> int:
    workload, path = day
    command = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={profile}", *builder, path]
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
    builders = {name: [*ittod, "book", "--json"] for name, ittod in contenders().items()}
    builders["levels"] = [sys.executable, "-c", _KEEPING_LEVELS]
    figures = {}
    with ThreadPoolExecutor(2) as pool:
        for name, builder in builders.items():
            subprocess.run([*builder, days[0][1]], capture_output=True)  # so that its bytecode is cached
            shorter, longer = pool.map(_count, [builder, builder], days, profiles)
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
        report(f"Instructions a message, {feed}", f"{counts['ittod']:.0f}" + beside_earlier(counts, "{:.0f}"))
        report("  with every level kept", f"{counts['levels']:.0f}", counts["levels"] <= aim)
