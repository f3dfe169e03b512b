"""The socket's own records as JSON Lines, each with its date added."""

import datetime
import re
from collections.abc import Iterator

from ittod.dates import DAY, start_of
from ittod.files.channels import Channels
from ittod.files.recording import Recording
from ittod.history.export.printing import with_last_key
from ittod.history.lines import JsonLines, stream_lines
from ittod.history.playback import report_absent
from ittod.history.query import Query

_TS = re.compile(rb'"ts":(\d+)')


def record_lines(channels: Channels, query: Query) -> Iterator[bytes]:
    streams = [_dated(recording, query) for recording in channels.recordings]
    if channels.are_several:
        yield from _merged(streams)
    else:
        yield from (text for _, text in streams[0])
    report_absent(channels, query.symbols, query.needs_books)


def _dated(recording: Recording, query: Query) -> Iterator[tuple[JsonLines, bytes]]:
    for lines in stream_lines(recording, query.table, query.window, query.symbols, query.depth):
        if lines.date is None or lines.until < DAY:
            yield lines, _with_date(lines.text, lines.date)
            continue
        dates = lines.date, lines.date + datetime.timedelta(days=1)
        each_line = lines.text.splitlines(keepends=True)
        yield lines, b"".join(_with_date(line, dates[_ts_of(line) >= DAY]) for line in each_line)


def _with_date(text: bytes, date: datetime.date | None) -> bytes:
    return with_last_key(text, f',"date":"{date}"'.encode() if date else b',"date":null')


def _ts_of(line: bytes) -> int:
    found = _TS.search(line)
    return int(found[1]) if found else 0


def _merged(streams: list[Iterator[tuple[JsonLines, bytes]]]) -> Iterator[bytes]:
    import numpy as np  # One channel is spared the time that it takes to load.

    from ittod.files.merging import Times, merged

    def timed(stream: Iterator[tuple[JsonLines, bytes]]) -> Iterator[tuple[Times, list[bytes]]]:
        for lines, text in stream:
            each_line = text.splitlines(keepends=True)
            ts = np.fromiter(map(_ts_of, each_line), np.int64, len(each_line))
            yield start_of(lines.date) + np.maximum(ts, lines.since), each_line

    for shares, order in merged([timed(stream) for stream in streams]):
        laid_out = [line for share in shares for line in share.chunk[share.rows]]
        yield b"".join(map(laid_out.__getitem__, order.tolist()))
