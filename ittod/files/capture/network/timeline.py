"""Puts the frames of several captures in one order, by their own times and whatever the files are called."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

from ittod.dates import SECOND
from ittod.disk.input import InputFile
from ittod.disk.stream import ByteStream, FileError
from ittod.files.capture.network.dissect import Burst
from ittod.files.capture.network.fragments import Fragments
from ittod.files.capture.network.frames import Frames
from ittod.files.capture.network.pcap import NO_FRAMES, frames_of
from ittod.files.capture.passed_over import PassedOver
from ittod.files.memory import drained
from ittod.transport.framing import Packet

LOOKAHEAD_BYTES = 32 << 20  # for pieces that were joined in the wrong order; the files share it
_STEP_BACK = SECOND // 100  # A capture of several interfaces is often out of order by less than this.
# Each burst has a fixed cost in Python, so a sparse capture needs long ones. A silence or a step back in time ends one.
_BURST_LENGTH = 60 * SECOND
_SILENCE = 3 * SECOND // 2
_MOST_PIECES = 256  # of one file, and read at once
_FRAMES_COMPARED = 64

OnFault = Callable[[InputFile, FileError], None]


class _Piece:
    """A part of one file in which time goes forward."""

    def __init__(self, batches: Iterator[Frames]) -> None:
        self._batches = batches
        self.frames = next(batches, NO_FRAMES)  # the next to be taken; empty only at the end

    def take(self, start: int, end: int) -> Frames:
        count = self.frames.count_between(max(start - _SILENCE, 0), end)
        taken = self.frames.part(0, count)
        self.frames = self.frames.part(count, len(self.frames)) or next(self._batches, NO_FRAMES)
        return taken


def _mold_in(frames: Frames) -> dict[bytes, list[Packet]]:
    burst = Burst(0, 0)
    burst.add(frames, lambda *fragment: None)
    found = {destination: flow.mold(False)[0] or flow.mold(True)[0] for destination, flow in burst.flows.items()}
    return {destination: packets for destination, packets in found.items() if packets}


def _clock_was_set_back(before: Frames, after: Frames) -> bool:
    """Whether a line's numbers go straight on, although the time goes back."""
    ends = _mold_in(before.part(max(len(before) - _FRAMES_COMPARED, 0), len(before)))
    starts = _mold_in(after.part(0, min(len(after), _FRAMES_COMPARED)))
    pairs = [(ends[line][-1], starts[line][0]) for line in ends.keys() & starts.keys()]
    return any((last.session, last.end) == (first.session, first.seq) for last, first in pairs)


def _pieces(batches: Iterator[Frames], lookahead: int) -> list[_Piece]:
    """Cuts a file wherever its time goes back, as far as `lookahead` bytes into it."""
    stretches: list[list[Frames]] = [[]]
    previous = NO_FRAMES
    slack = _STEP_BACK
    for frames in batches:
        lookahead -= frames.size()
        slack = slack if frames else 0  # Where another capture begins, any step back counts.
        while frames:
            goes_back = bool(previous) and frames.time(0) + slack < previous.time(-1)
            if goes_back and len(stretches) < _MOST_PIECES and not _clock_was_set_back(previous, frames):
                stretches.append([])
            slack = _STEP_BACK
            count = frames.count_in_order(slack)
            previous = frames.part(0, count)
            stretches[-1].append(previous)
            frames = frames.part(count, len(frames))
        if lookahead <= 0:
            break
    *finished, last = map(drained, stretches)
    return [piece for piece in map(_Piece, [*finished, chain(last, filter(None, batches))]) if piece.frames]


@dataclass
class _UnopenedFile:
    source: InputFile
    time: int  # of its earliest frame
    seq: int  # of its first Mold packet, which orders files whose times are blank


def _unopened(source: InputFile) -> _UnopenedFile:
    batches: list[Frames] = []
    with contextlib.suppress(FileError):  # The head ends in mid-packet. A real fault is reported later.
        batches.extend(frames_of(ByteStream(iter([source.head()]))))
    time = min((piece.frames.time(0) for piece in _pieces(iter(batches), LOOKAHEAD_BYTES)), default=0)
    numbers = (packets[0].seq for frames in batches[:1] for packets in _mold_in(frames).values())
    return _UnopenedFile(source, time, min(numbers, default=0))


def _frames_until_fault(source: InputFile, on_fault: OnFault) -> Iterator[Frames]:
    try:
        yield from frames_of(source.open())
    except FileError as error:
        on_fault(source, error)
    finally:
        source.close()


def bursts(sources: list[InputFile], passed_over: PassedOver, on_fault: OnFault) -> Iterator[Burst]:
    """A file is opened when its time comes. A fault ends that file, and the others go on."""
    if len(sources) == 1:
        waiting = deque([_UnopenedFile(sources[0], 0, 0)])
    else:
        waiting = deque(sorted(map(_unopened, sources), key=lambda file: (file.time, file.seq)))
    fragments = Fragments(passed_over)
    pieces: list[_Piece] = []
    while pieces or waiting:
        can_open_another = bool(waiting) and len(pieces) < _MOST_PIECES
        if not pieces or (can_open_another and _is_due(waiting[0], pieces)):
            batches = _frames_until_fault(waiting.popleft().source, on_fault)
            pieces += _pieces(batches, LOOKAHEAD_BYTES // len(sources))
            continue
        pieces.sort(key=lambda piece: piece.frames.time(0))
        start = pieces[0].frames.time(0)
        end = _burst_end(pieces)
        burst = Burst(start, end)
        for piece in pieces:
            burst.add(piece.take(start, end), fragments.add)
        pieces = [piece for piece in pieces if piece.frames]
        passed_over.add_unread(burst.others)
        yield burst
    fragments.finish()


def _burst_end(pieces: list[_Piece]) -> int:
    """A burst ends where the frames read from any piece run out, so that no line's copy of a message comes late."""
    start = min(piece.frames.time(0) for piece in pieces)
    return min(start + _BURST_LENGTH, *(piece.frames.steady_until(_SILENCE) for piece in pieces))


def _is_due(file: _UnopenedFile, pieces: list[_Piece]) -> bool:
    """Files whose times are blank all start at zero. They are read one after another."""
    return 0 < file.time <= _burst_end(pieces)
