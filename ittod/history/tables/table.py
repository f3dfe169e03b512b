"""A table of all the channels of a reading."""

import contextlib
from collections.abc import Generator, Iterator

from ittod.files.channels import Channels
from ittod.history.playback import report_absent
from ittod.history.query import Query
from ittod.history.tables.batches import channel_batches
from ittod.history.tables.best import best_batches
from ittod.history.tables.columns import Batch
from ittod.history.tables.merging import merged_batches
from ittod.history.tables.tbbo import tbbo_batches


def table_batches(channels: Channels, query: Query) -> Generator[Batch]:
    """The first batch has no rows. It gives the columns, and comes before anything is read."""
    undated = False
    with contextlib.closing(channels):
        for batch in _batches(channels, query):
            if not undated and _lacks_date(batch):
                undated = True
                channels.warn("its date is not known, so `time` is null; give it with --date, or date= in Python")
            yield batch
    report_absent(channels, query.symbols, query.needs_books)


def _batches(channels: Channels, query: Query) -> Iterator[Batch]:
    if query.table == "best":
        return best_batches(channels, query)
    if query.table == "tbbo":
        return tbbo_batches(channels, query)
    return merged_batches([channel_batches(recording, query) for recording in channels.recordings])


def _lacks_date(batch: Batch) -> bool:
    """Whether it has rows with a `ts`, and none with a `time`."""
    has_time = batch["time"].valid
    has_ts = batch["ts"].valid
    if has_time is None or has_time.any():
        return False
    return len(has_time) > 0 if has_ts is None else bool(has_ts.any())
