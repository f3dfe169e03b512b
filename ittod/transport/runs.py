"""Cutting runs of messages."""

from collections.abc import Iterator, Reversible

from ittod.entries import Run
from ittod.transport.framing import Packet, cut_times, walk


def run_of(packet: Packet) -> Run:
    return Run(packet.seq, packet.end - packet.seq, packet.body, packet.times)


def cut(run: Run, first: int, end: int) -> Run:
    """The part of `run` from number `first` to just before `end`. They must overlap it."""
    run_end = run.seq + run.count
    first = max(first, run.seq)
    end = min(end, run_end)
    if first == run.seq and end == run_end:
        return run
    _, start = walk(run.body, 0, first - run.seq)
    stop = len(run.body)
    if end < run_end:
        _, stop = walk(run.body, start, end - first)
    return Run(first, end - first, run.body[start:stop], cut_times(run.times, first, end))


def tail_of(runs: Reversible[Run], most: int) -> Run | None:
    """The last run's last messages, with those of earlier runs that lead straight on to them, up to `most` in all."""
    tail = None
    for run in reversed(runs):
        if not run.count:
            continue
        end = run.seq + run.count
        if tail is None:
            tail = cut(run, end - most, end)
        elif tail.count < most and run.seq < tail.seq <= end:
            part = cut(run, tail.seq + tail.count - most, tail.seq)
            tail = Run(part.seq, part.count + tail.count, part.body + tail.body)
    return tail


def pieces(run: Run, most: int) -> Iterator[Run]:
    start = 0
    for seq in range(run.seq, run.seq + run.count, most):
        count, end = walk(run.body, start, most)
        yield Run(seq, count, run.body[start:end], cut_times(run.times, seq, seq + count))
        start = end


def messages(body: bytes) -> Iterator[bytes]:
    """Each whole message on its own, for where speed does not matter."""
    at = 0
    while at + 2 <= len(body):
        end = at + 2 + int.from_bytes(body[at : at + 2])
        if end > len(body):
            return
        yield body[at + 2 : end]
        at = end
