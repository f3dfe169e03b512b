"""Runs the benchmarks. docs/maintain/performance.md says what each measures."""

import argparse
import os
import platform
import re
import sys
import tempfile
import time
import traceback
from pathlib import Path

from benchmarks.board import board_latency
from benchmarks.bridge import bridge
from benchmarks.captures import capture
from benchmarks.chain import chain
from benchmarks.earlier import LAST_RELEASE, EarlierError, command_of
from benchmarks.files import export, options, start_up, stocks, stocks_2026
from benchmarks.history import bbo, dataset, one_stock
from benchmarks.instructions import instructions
from benchmarks.late_join import audit, growth, late_join
from benchmarks.latency import latency
from benchmarks.measuring import SETTINGS, report
from benchmarks.quiet import quiet_channels
from benchmarks.recovery import recovery
from benchmarks.scaling import scaling
from benchmarks.subscribers import idle_subscribers
from benchmarks.wire import full_packets, small_packets

BENCHMARKS = {
    each.__name__: each
    for each in (
        instructions,
        start_up,
        stocks,
        stocks_2026,
        one_stock,
        capture,
        options,
        export,
        bbo,
        dataset,
        full_packets,
        small_packets,
        latency,
        board_latency,
        chain,
        idle_subscribers,
        quiet_channels,
        recovery,
        late_join,
        growth,
        audit,
        scaling,
        bridge,
    )
}


def _parser() -> argparse.ArgumentParser:
    summaries = {name: (each.__doc__ or "").partition("\n")[0] for name, each in BENCHMARKS.items()}
    listing = "benchmarks:\n" + "\n".join(f"  {name:<18}{summary}" for name, summary in summaries.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="the benchmarks to run; by default all")
    parser.add_argument(
        "--against",
        metavar="COMMIT",
        help="the earlier ittod to compare with: a commit, the path of an ittod command, or none;"
        f" by default the last release, {LAST_RELEASE}",
    )
    parser.add_argument("--scale", type=float, default=1.0, help="the size of the workloads, from 0.01 to 10")
    return parser


def _earlier(parser: argparse.ArgumentParser, against: str | None) -> str | None:
    try:
        return None if against == "none" else command_of(against or LAST_RELEASE)
    except EarlierError as error:
        if against:
            parser.error(str(error))
        print(f"there will be no comparison with the last release: {error}", file=sys.stderr)
        return None


def _run(name: str, place: Path) -> bool:
    """One that fails does not stop the others."""
    began = time.monotonic()
    try:
        BENCHMARKS[name](place)
    except Exception:
        traceback.print_exc()
        report(name, "FAILED")
        return False
    print(f"({name} took {time.monotonic() - began:.0f} s)", file=sys.stderr, flush=True)
    return True


def main() -> int:
    parser = _parser()
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]}; they are {', '.join(BENCHMARKS)}")
    if not 0.01 <= arguments.scale <= 10:
        parser.error("--scale goes from 0.01 to 10")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed ittod has its bytecode, as its peers do.
    os.environ.pop("PYTHONPATH", None)  # It could make the earlier ittod load the present code.
    against = arguments.against or LAST_RELEASE
    SETTINGS.scale = arguments.scale
    SETTINGS.earlier = _earlier(parser, arguments.against)
    SETTINGS.is_release = bool(SETTINGS.earlier) and against.startswith(LAST_RELEASE)
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; Python {platform.python_version()}")
    print(f"Workloads at scale {SETTINGS.scale:g}" + (f'; "earlier" is {against}' if SETTINGS.earlier else ""))
    with tempfile.TemporaryDirectory(prefix="ittod-bench-") as place:
        passed = [_run(name, Path(place)) for name in arguments.names or BENCHMARKS]
    return 0 if all(passed) else 1


sys.exit(main())
