"""Merges channels by time. Each keeps its own order, and at one time an earlier channel comes first."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Chunk = TypeVar("Chunk")
Times = NDArray[np.int64]


@dataclass
class Share(Generic[Chunk]):
    """Some consecutive rows of one stream's chunk."""

    stream: int
    chunk: Chunk
    rows: slice


@dataclass
class _Waiting(Generic[Chunk]):
    times: Times
    chunk: Chunk
    taken: int = 0


def merged(streams: Sequence[Iterable[tuple[Times, Chunk]]]) -> Iterator[tuple[list[Share[Chunk]], NDArray[np.intp]]]:
    """A stream gives chunks, each with a time for each row. Only one chunk of each stream is held.

    The result is shares of those chunks, and the order in which to take their rows once they are laid end to end.
    """
    rising = [_rising(stream) for stream in streams]
    waiting = {number: first for number, stream in enumerate(rising) if (first := next(stream, None))}
    while waiting:
        # No row that is still to come can go before the end of the chunk that ends first.
        horizon, slowest = min((each.times[-1], number) for number, each in waiting.items())
        shares = []
        times = []
        for number, each in waiting.items():
            end = int(np.searchsorted(each.times, horizon, "right" if number <= slowest else "left"))
            if end > each.taken:
                shares.append(Share(number, each.chunk, slice(each.taken, end)))
                times.append(each.times[each.taken : end])
                each.taken = end
        yield shares, np.argsort(np.concatenate(times), kind="stable")
        if following := next(rising[slowest], None):
            waiting[slowest] = following
        else:
            del waiting[slowest]


def merged_arrays(streams: Sequence[Iterable[tuple[Times, NDArray[Any]]]]) -> Iterator[NDArray[Any]]:
    for shares, order in merged(streams):
        arrays = [share.chunk[share.rows] for share in shares]
        yield np.concatenate(arrays, dtype=arrays[0].dtype).take(order)


def _rising(stream: Iterable[tuple[Times, Chunk]]) -> Iterator[_Waiting[Chunk]]:
    """A row that is stamped earlier than the one before it counts as of that one's time."""
    latest = 0
    for times, chunk in stream:
        if len(times):
            times = np.maximum.accumulate(np.maximum(times, latest))
            latest = int(times[-1])
            yield _Waiting(times, chunk)
