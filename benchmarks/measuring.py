"""What a run was asked for, timing a process, and printing what was found."""

import subprocess
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple

ITTOD = [sys.executable, "-m", "ittod"]

# A child's peak memory starts at its parent's, so a small process stands in between.
_STOPWATCH = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(status, time.perf_counter() - began, usage.ru_maxrss * 1024, file=sys.stderr)
"""


@dataclass
class Settings:
    scale: float = 1.0
    earlier: str | None = None  # the command of an earlier ittod to compare with
    is_release: bool = False  # That is the last release, which some aims are stated against.


SETTINGS = Settings()


def scaled(size: int, multiple: int = 1) -> int:
    """A workload's size in this run."""
    return max(1, round(size * SETTINGS.scale / multiple)) * multiple


def contenders() -> dict[str, list[str]]:
    """The command for "ittod" and, if there is one, for "earlier"."""
    return {"ittod": ITTOD} | ({"earlier": [SETTINGS.earlier]} if SETTINGS.earlier else {})


def beside_earlier(figures: dict[str, float], form: str) -> str:
    """The earlier ittod's figure, and the present one as a multiple of it."""
    if "earlier" not in figures:
        return ""
    return f"; earlier {form.format(figures['earlier'])}, so {figures['ittod'] / figures['earlier']:.2f} times"


def against_release(figures: dict[str, float], is_met: Callable[[float], bool]) -> bool | None:
    """The verdict on an aim that is stated as a multiple of the last release's figure."""
    return is_met(figures["ittod"] / figures["earlier"]) if SETTINGS.is_release else None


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


def median_seconds(commands: dict[str, list[object]], place: Path, turns: int) -> dict[str, float]:
    """The commands take turns. Each one's output is left in a file of its name."""
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(turns):
        for name, command in commands.items():
            seconds[name].append(timed(command, place / f"{name}.out").seconds)
    return {name: median(times) for name, times in seconds.items()}


def processor_seconds(pid: int) -> float:
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def write(path: Path, pieces: Iterable[bytes]) -> Path:
    with path.open("wb") as file:
        file.writelines(pieces)
    return path


def report(what: str, figures: str, met: bool | None = None) -> None:
    """The aims are for the full size, so a run at another scale gets no verdict."""
    verdict = "" if met is None or SETTINGS.scale != 1 else "  [met]" if met else "  [MISSED]"
    print(f"{what:<36} {figures}{verdict}", flush=True)
