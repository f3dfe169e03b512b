"""Timing a process, and printing what was found."""

import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

ITTOD = [sys.executable, "-m", "ittod"]

# A child's peak memory starts at its parent's, so a small process stands in between.
_STOPWATCH = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(status, time.perf_counter() - began, usage.ru_maxrss * 1024, file=sys.stderr)
"""


class Cost(NamedTuple):
    seconds: float
    peak_bytes: float


def timed(command: Iterable[object], out: Path) -> Cost:
    with out.open("wb") as file:
        watched = [sys.executable, "-S", "-c", _STOPWATCH, *map(str, command)]
        said = subprocess.run(watched, stdout=file, stderr=subprocess.PIPE, text=True, check=True).stderr
    status, *cost = said.split()[-3:]
    if status != "0":
        raise RuntimeError(said)
    return Cost(*map(float, cost))


def write(path: Path, pieces: Iterable[bytes]) -> Path:
    with path.open("wb") as file:
        file.writelines(pieces)
    return path


def report(what: str, figures: str, met: bool | None = None) -> None:
    print(f"{what:<36} {figures}{'' if met is None else '  [met]' if met else '  [MISSED]'}", flush=True)
