"""The highest rate that the daemon holds with no datagram dropped."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from subprocess import PIPE

import numpy as np

from benchmarks import files, truth
from benchmarks.measuring import report
from benchmarks.options import Options
from benchmarks.rig import FULL, Daemon, Glimpse, Lines, daemon, heartbeats, packed, process, wait_for

PEERS = sys.executable, "-m", "benchmarks.peers"
FIRST_SEQ = 1000
HOLD = 10.0  # seconds
_PROBE = 2.0
_LATENESS = 0.02  # of the run, by which sender and receiver must each have finished: a buffer cannot hide more
_SMALL = 3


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
        self._messages = np.concatenate(blocks, dtype=blocks[0].dtype)
        self.packets = packed(self._messages, FIRST_SEQ, each)

    def check(self, running: Daemon, packets: int) -> None:
        quotes, left = self._opened.copy(), self._messages[: packets * self.each]
        for slots in self._slots:
            quotes[slots[: len(left)]], left = left[: len(slots)], left[len(slots) :]
        truth.check(running.books(), self.workload.symbols(), self.workload.levels(quotes))


def _highest(holds: Callable[[float, float], str | None], ceiling: float) -> tuple[float, str]:
    """Packets a second on each line, and what stopped the next step up. Short probes come first."""
    low, high, limit = ceiling / 16, ceiling, "no more was prepared"
    for _ in range(6):
        rate = (low * high) ** 0.5
        if failure := holds(rate, _PROBE):
            high, limit = rate, failure
        else:
            low = rate
    while failure := holds(low, HOLD):
        low, limit = low * 0.95, failure
    return low, limit


def _verdict(lines: Lines, packets: truth.Array, rate: float, arrived: Callable[[], bool]) -> str | None:
    seconds = len(packets) / rate
    if lines.send(packets, rate)[1] > seconds * (1 + _LATENESS):
        return "the sender"
    time.sleep(seconds * _LATENESS)
    return None if arrived() else "the receiver"


def _daemon_rate(place: Path, stream: Stream, what: str) -> tuple[float, str]:
    def holds(rate: float, seconds: float) -> str | None:
        lines, packets = Lines(), stream.packets[: int(rate * seconds)]
        with daemon(place, lines, stream.glimpse) as running:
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

    return _highest(holds, len(stream.packets) / HOLD)


def full_packets(place: Path) -> None:
    on_file = files.file_rate(place)
    rate, limit = _daemon_rate(place, Stream(files.OPTIONS, int(1.5 * on_file * HOLD), FULL), "full packets")
    figures = f"{rate * FULL / 1e6:.2f} M/s; {rate * FULL / on_file:.0%} of the file's rate; limited by {limit}"
    report("Live, full packets", figures, rate * FULL >= on_file / 2)


def small_packets(place: Path) -> None:
    stream = Stream(files.OPTIONS, 45_000_000, _SMALL)

    def counter_holds(rate: float, seconds: float) -> str | None:
        lines, packets = Lines(), stream.packets[: int(rate * seconds)]
        with process(*PEERS, "count", *lines.ports, stdin=PIPE, stdout=PIPE, bufsize=0) as child:

            def counted() -> list[int]:
                assert child.stdin and child.stdout
                child.stdin.write(b"\n")
                return list(map(int, child.stdout.readline().split()))

            wait_for(counted)
            return _verdict(lines, packets, rate, lambda: counted() == [2 * len(packets), 0])

    ours, limit = _daemon_rate(place, stream, "small packets")
    bare, bare_limit = _highest(counter_holds, len(stream.packets) / HOLD)
    figures = f"{2 * ours / 1e6:.2f} M packets/s ({limit}); counting only {2 * bare / 1e6:.2f} M ({bare_limit})"
    report("Live, three messages a packet", f"{figures}; {ours / bare:.0%}", ours >= bare / 2)
