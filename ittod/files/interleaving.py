"""The entries of several recordings, in the order in which the exchanges sent their messages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np

from ittod.dates import start_of
from ittod.entries import Entry, Run, Session, SpinData, SpinEnd, SpinStart, Tainted
from ittod.files.endings import ENDING_GRACE, SKIPPING_REASON, without_last_endings
from ittod.files.join import dated
from ittod.files.merging import Times, merged
from ittod.files.night import past_midnight
from ittod.files.recording import Recording
from ittod.files.summary.clock import ExchangeClock
from ittod.transport.runs import cut, pieces

_MOST_MESSAGES = 500  # in a run that is merged, since each cut walks it from the start
_MOST_TURNS = 64


@dataclass(frozen=True)
class Ending:
    """The channel's recording has no more of this day."""


Turns = Sequence[tuple[int, Entry | Ending]]  # entries, each with its recording's place


def interleaved(recordings: Sequence[Recording]) -> Iterator[Turns]:
    """Runs are cut wherever another channel's message comes between."""
    if len(recordings) == 1:
        yield from ([(0, entry)] for entry in recordings[0].entries())
        return
    turns = without_last_endings(_in_order(recordings), lambda turn: isinstance(turn[1], Ending))
    while some := list(islice(turns, _MOST_TURNS)):
        yield some


def _in_order(recordings: Sequence[Recording]) -> Iterator[tuple[int, Entry | Ending]]:
    for shares, order in merged([_timed(recording) for recording in recordings]):
        owners = np.repeat(np.arange(len(shares)), [share.rows.stop - share.rows.start for share in shares])[order]
        turns = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(owners)]
        taken = [share.rows.start for share in shares]
        for start, end in pairwise(turns):
            owner = int(owners[start])
            entry = shares[owner].chunk
            if isinstance(entry, Run):
                entry = cut(entry, entry.seq + taken[owner], entry.seq + taken[owner] + end - start)
                taken[owner] += entry.count
            yield shares[owner].stream, entry


def _timed(recording: Recording) -> Iterator[tuple[Times, Entry | Ending]]:
    clock = ExchangeClock(recording.feed)
    day_start = latest_ts = snapshot_ts = 0
    next_seq = 1

    def at(ts: int) -> Times:
        return np.array([day_start + ts])

    for entry, date in dated(recording.entries(), recording.feed, recording.date):
        if isinstance(entry, Session) and latest_ts:
            yield at(latest_ts + ENDING_GRACE), Ending()
            clock = ExchangeClock(recording.feed)
            latest_ts = 0
            next_seq = 1
        day_start = start_of(date)
        match entry:
            case Run():
                for piece in pieces(entry, _MOST_MESSAGES):
                    run = replace(piece, body=past_midnight(piece.body, recording.feed, latest_ts))
                    times = _message_times(clock, run)
                    latest_ts = int(times[-1]) or latest_ts
                    next_seq = run.seq + run.count
                    yield day_start + times, run
                continue
            case SpinStart():
                snapshot_ts = 0
            case SpinData(body):
                snapshot_ts = int(np.frombuffer(clock.times(body, 0), np.int64)[1::2].max(initial=snapshot_ts))
            case SpinEnd() if entry.next_seq > next_seq:
                # The snapshot must not show before its time, and until then the books lack messages.
                yield at(latest_ts), Tainted(SKIPPING_REASON)
                latest_ts = max(latest_ts, snapshot_ts)
        yield at(latest_ts), entry
    yield at(latest_ts + ENDING_GRACE), Ending()


def _message_times(clock: ExchangeClock, run: Run) -> Times:
    """A message that cannot be read has the time 0."""
    known = np.frombuffer(clock.times(run.body, 0), np.int64).reshape(-1, 2)
    times = np.zeros(run.count, np.int64)
    times[known[:, 0]] = known[:, 1]
    return times
