"""Writes LOBSTER's pair of files for each instrument: its events, and its book after each of them."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ittod.disk.output import whole_file
from ittod.disk.stream import ChoiceError
from ittod.files.channels import Channels
from ittod.files.recording import Recording
from ittod.history.export.printing import Style
from ittod.history.export.text import Printed, csv_lines
from ittod.history.moments import Window
from ittod.history.playback import report_absent
from ittod.history.query import Query
from ittod.history.watchers.rows import Array, Rows
from ittod.history.watchers.watching import lobster_rows

_MOST_PAIRS = 400  # All stay open until the end, and a process can often have only 1,024 files open.
_NO_PRICE = {"ask": 9_999_999_999, "bid": -9_999_999_999}
_DAY_MILLISECONDS = 86_400_000


def write_lobster(channels: Channels, query: Query, directory: Path, files: contextlib.ExitStack) -> None:
    """The files take their names when `files` closes. They cannot say their channel, so a folder's name does."""
    pairs: dict[Path, list[BinaryIO]] = {}
    for recording in channels.with_orders(", and LOBSTER's files list them"):
        folder = directory / _file_name(recording.channel.encode()) if channels.are_several else directory
        _write_channel(recording, query, folder, pairs, files)
    report_absent(channels, query.symbols, needs_books=False)
    if not pairs:
        channels.warn("those instruments have no events at those times, so no files were written")


def _write_channel(
    recording: Recording, query: Query, directory: Path, pairs: dict[Path, list[BinaryIO]], files: contextlib.ExitStack
) -> None:
    undated = False
    for rows in lobster_rows(recording, query):
        if rows.date is None and not undated:
            undated = True
            recording.warn("its date is not known, so the files are named undated; give it with --date")
        for symbol, own in _by_symbol(rows.array):
            stem = directory / _stem(symbol, rows, query.window)
            if stem not in pairs:
                if len(pairs) == _MOST_PAIRS:
                    raise ChoiceError(f"that makes more than {_MOST_PAIRS} pairs of files; choose fewer instruments")
                directory.mkdir(parents=True, exist_ok=True)
                paths = [Path(f"{stem}_{kind}_{query.depth}.csv") for kind in ("message", "orderbook")]
                pairs[stem] = [files.enter_context(whole_file(path)) for path in paths]
            messages, books = pairs[stem]
            messages.write(_message_lines(own))
            books.write(_book_lines(own))


def _by_symbol(rows: Array) -> Iterator[tuple[bytes, Array]]:
    for symbol in np.unique(rows["symbol"]).tolist():
        yield symbol, rows[rows["symbol"] == symbol]


def _file_name(text: bytes) -> str:
    """Text from a recording must not be able to name another directory or look like an option."""
    return re.sub(rb"^[.-]|[^A-Za-z0-9.-]", lambda found: b"%%%02X" % found[0][0], text.replace(b" ", b"")).decode()


def _stem(symbol: bytes, rows: Rows, window: Window) -> str:
    date = rows.date or ("undated" if rows.day == 0 else f"undated-{rows.day + 1}")
    times = window.on(rows.date, rows.session.began_at_night)
    start, end = (min(ts // 1_000_000, _DAY_MILLISECONDS) for ts in (times.start, times.stop))
    return f"{_file_name(symbol)}_{date}_{start}_{end}"


def _signed(values: Array) -> Printed:
    return Printed(Style.SIGNED, values.tobytes())


def _message_lines(rows: Array) -> bytes:
    seconds = replace(_signed(rows["ts"]), decimals=9, least_decimals=9)
    ref, size = (Printed(Style.UNSIGNED, rows[name].tobytes()) for name in ("ref", "size"))
    columns = [seconds, _signed(rows["type"]), ref, size, _signed(rows["price"]), _signed(rows["direction"])]
    return csv_lines(columns, len(rows))


def _book_lines(rows: Array) -> bytes:
    columns = []
    for rank in range(rows["bid"].shape[1]):
        for side in "ask", "bid":
            level = rows[side][:, rank]
            columns.append(_signed(np.where(level["size"] != 0, level["price"], _NO_PRICE[side])))
            columns.append(_signed(level["size"]))
    return csv_lines(columns, len(rows))
