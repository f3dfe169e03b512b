"""A recording's messages, or its snapshot, as a plain file: each message behind a two-byte length."""

import contextlib
from collections.abc import Iterator

from ittod.disk.stream import FileError
from ittod.entries import SpinData, SpinEnd, SpinStart
from ittod.files.join import plain_day
from ittod.files.recording import Recording
from ittod.files.symbols import plain_day_of
from ittod.history.spool import Spool


def message_bytes(recording: Recording, symbols: list[str]) -> Iterator[bytes]:
    if symbols:
        return recording.guarded(plain_day_of(symbols, recording.feed, recording.entries(), recording))
    return (run.body for run in recording.guarded(plain_day(recording.entries(), recording)))


def snapshot_bytes(recording: Recording) -> Iterator[bytes]:
    """The first whole snapshot. Only its end shows that it is whole, so it is put aside until then."""
    with contextlib.closing(Spool()) as spin:
        for entry in recording.entries():
            if isinstance(entry, SpinStart):
                spin.clear()
            elif isinstance(entry, SpinData):
                spin.add(entry.body)
            elif isinstance(entry, SpinEnd):
                yield from spin
                yield b"\0\x15M%20d" % entry.next_seq
                return
    raise FileError(f"{recording.name}: it holds no snapshot; only a journal or a capture of a login can")
