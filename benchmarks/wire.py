"""The highest rate that the daemon holds with no datagram dropped."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE

import numpy as np

from benchmarks import files, truth
from benchmarks.measuring import ITTOD, against_release, beside_earlier, contenders, report, scaled
from benchmarks.options import Options
from benchmarks.rig import FULL, Daemon, Glimpse, Lines, daemon, heartbeats, packed, process, wait_for

PEERS = sys.executable, "-m", "benchmarks.peers"
FIRST_SEQ = 1000
HOLD = 5.0  # seconds
_PROBE = 1.5
_PROBES = 6
_LATENESS = 0.02  # of the run, by which sender and receiver must each have finished: a buffer cannot hide more
_SMALL = 3

# Given packets a second on each line and a number of seconds, it says what could not keep up, if anything.
Trial = Callable[[float, float], str | None]


@contextlib.contextmanager
def subscriber(running: Daemon, request: str = '{"op":"subscribe","format":"binary"}') -> Iterator[None]:
    with process(*PEERS, "subscribe", running.path, request, stdout=PIPE) as child:
        assert child.stdout and child.stdout.readline()
        yield


class Stream:
    """A spin, and then quote replaces, made once and sent to one daemon after another."""

    def __init__(self, options: int, messages: int, each: int, orders: bool = True) -> None:
        self.workload, self.each = Options(options, orders), each
        self.glimpse = Glimpse(self.workload.opening(), FIRST_SEQ)
        self._opened, self._slots, blocks = self.workload.quotes.copy(), [], []
        for slots in self.workload.rounds():
            self._slots.append(slots)
            blocks.append(self.workload.requote(slots))
            if (messages := messages - len(slots)) <= 0:
                break
        self.messages = np.concatenate(blocks, dtype=blocks[0].dtype)
        self.packets = packed(self.messages, FIRST_SEQ, each)

    def check(self, running: Daemon, packets: int) -> None:
        quotes, left = self._opened.copy(), self.messages[: packets * self.each]
        for slots in self._slots:
            quotes[slots[: len(left)]], left = left[: len(slots)], left[len(slots) :]
        truth.check(running.books(), self.workload.symbols(), self.workload.levels(quotes))


@dataclass
class Search:
    """The highest rate lies between `low` and `high`, in packets a second on each line."""

    low: float
    high: float
    limit: str = "what was prepared"


def _highest(trials: dict[str, Trial], ceiling: float) -> dict[str, Search]:
    """Short probes come first. The contenders take turns, so that a drift in the machine's speed falls on all."""
    searches = {name: Search(ceiling / 6, ceiling) for name in trials}
    for _ in range(_PROBES):
        for name, search in searches.items():
            rate = (search.low * search.high) ** 0.5
            if failure := trials[name](rate, _PROBE):
                search.high, search.limit = rate, failure
            else:
                search.low = rate
    for name, search in searches.items():
        step = 0.97
        while failure := trials[name](search.low, HOLD):
            search.low, search.limit = search.low * step, failure
            step *= 0.97  # The steps grow, so that a loaded machine does not keep the search going for minutes.
            if step < 0.5:
                raise RuntimeError(f"{name} held no rate: {failure} could not keep up")
    return searches


def _verdict(lines: Lines, packets: truth.Array, rate: float, arrived: Callable[[], bool]) -> str | None:
    seconds = len(packets) / rate
    if lines.send(packets, rate)[1] > seconds * (1 + _LATENESS):
        return "the sender"
    time.sleep(seconds * _LATENESS)
    return None if arrived() else "the receiver"


def _daemon_trial(place: Path, stream: Stream, what: str, ittod: list[str] = ITTOD) -> Trial:
    def holds(rate: float, seconds: float) -> str | None:
        lines, packets = Lines(), stream.packets[: int(rate * seconds)]
        with daemon(place, lines, stream.glimpse, ittod=ittod) as running:
            running.join(lines, FIRST_SEQ)
            with subscriber(running):

                def arrived() -> bool:
                    counted = [(line["packets"], line["kernel_drops"]) for line in running.status()["lines"]]
                    return all(count >= before + len(packets) and not drops for count, drops in counted)

                before = running.status()["lines"][0]["packets"]
                failure = _verdict(lines, packets, rate, arrived)
                if seconds == HOLD and not failure:
                    with heartbeats(lines, FIRST_SEQ + len(packets) * stream.each):
                        stall = running.status()["longest_loop_delay_seconds"]
                        stream.check(running, len(packets))
                    report(f"  longest stall, {what}", f"{stall * 1000:.0f} ms")
                return failure

    return holds


def full_packets(place: Path) -> None:
    """The highest live rate with full packets"""
    on_file = files.file_rates(place)["ittod"]
    stream = Stream(scaled(files.OPTIONS, 200), int(max(on_file, 3e6) * HOLD), FULL)
    trials = {name: _daemon_trial(place, stream, name, ittod) for name, ittod in contenders().items()}
    searches = _highest(trials, len(stream.packets) / HOLD)
    rates = {name: search.low * FULL / 1e6 for name, search in searches.items()}
    figures = f"{rates['ittod']:.2f} M/s, limited by {searches['ittod'].limit}" + beside_earlier(rates, "{:.2f} M/s")
    report("Live, full packets", figures, against_release(rates, lambda times: times >= 1.25))


def small_packets(place: Path) -> None:
    """The highest live rate with three messages a packet, beside a program that only counts packets"""
    stream = Stream(scaled(files.OPTIONS, 200), int(700_000 * _SMALL * HOLD), _SMALL)

    def counter_holds(rate: float, seconds: float) -> str | None:
        lines, packets = Lines(), stream.packets[: int(rate * seconds)]
        with process(*PEERS, "count", *lines.ports, stdin=PIPE, stdout=PIPE, bufsize=0) as child:

            def counted() -> list[int]:
                assert child.stdin and child.stdout
                child.stdin.write(b"\n")
                return list(map(int, child.stdout.readline().split()))

            wait_for(counted)
            return _verdict(lines, packets, rate, lambda: counted() == [2 * len(packets), 0])

    trials = {"ittod": _daemon_trial(place, stream, "small packets"), "the counter": counter_holds}
    ours, bare = _highest(trials, len(stream.packets) / HOLD).values()
    figures = f"{2 * ours.low / 1e6:.2f} M packets/s ({ours.limit}); "
    figures += f"counting only {2 * bare.low / 1e6:.2f} M ({bare.limit}); {ours.low / bare.low:.0%}"
    report("Live, three messages a packet", figures, ours.low >= bare.low / 2)
