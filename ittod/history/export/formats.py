"""Writes a table or a stream in one of the formats of `ittod export`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ittod.disk.stream import ChoiceError
from ittod.files.channels import Channels
from ittod.history.moments import Window, parse_moment, parse_window
from ittod.history.query import STREAMS, Query, check_level_columns

DBN_SCHEMAS = {"orders": "mbo", "bbo": "mbp-1", "depth": "mbp-10", "trades": "trades", "instruments": "definition"}

_OPEN = "09:30"
_CLOSE = "16:00"


def check_format(query: Query, form: str) -> None:
    if form == "dbn" and query.table not in DBN_SCHEMAS:
        raise ChoiceError(f"DBN holds {', '.join(DBN_SCHEMAS)}, and not {query.table}")
    if form == "dbn" and query.table == "depth" and query.depth != 10:
        raise ChoiceError("DBN's depth has ten levels; leave --depth out")
    if form == "lobster" and query.table != "orders":
        raise ChoiceError("LOBSTER's files hold orders and books together; leave --stream out")
    if form == "lobster" and not query.symbols:
        raise ChoiceError("LOBSTER has a pair of files for each instrument; choose some with --symbol")
    is_text_table = form in ("csv", "jsonl") and not is_socket_json(query, form)
    if form == "lobster" or (query.table == "book" and is_text_table):
        check_level_columns(query.depth)


def lobster_window(start: str | None, end: str | None) -> Window:
    """The regular hours, as in LOBSTER. An end that is not given stays open if they would leave the window empty."""
    if start is None and (end is None or parse_moment(end).ts > parse_moment(_OPEN).ts):
        start = _OPEN
    if end is None and (start is None or parse_moment(start).ts < parse_moment(_CLOSE).ts):
        end = _CLOSE
    return parse_window(start, end)


def is_socket_json(query: Query, form: str) -> bool:
    """Whether the output is the socket's own records, and not a table."""
    return form == "jsonl" and query.table in STREAMS and query.prices == "decimal"


def encoded(channels: Channels, query: Query, form: str) -> Iterator[bytes]:
    """JSON Lines, CSV or DBN. Each loads only the libraries that it needs."""
    if is_socket_json(query, form):
        from ittod.history.export.records import record_lines

        return record_lines(channels, query)
    if form == "dbn":
        from ittod.history.export.dbn import dbn_bytes

        return dbn_bytes(channels, query, DBN_SCHEMAS[query.table])
    from ittod.history.export.text import csv_text, json_text
    from ittod.history.tables.table import table_batches

    as_text = csv_text if form == "csv" else json_text
    return as_text(table_batches(channels, query), query.prices, query.depth)


def write_lobster_files(channels: Channels, query: Query, directory: Path, files: contextlib.ExitStack) -> None:
    from ittod.history.export.lobster import write_lobster

    write_lobster(channels, query, directory, files)


def write_parquet_table(channels: Channels, query: Query, file: BinaryIO) -> None:
    from ittod.history.tables.arrow import arrow_batches, write_parquet
    from ittod.history.tables.table import table_batches

    # The columns of the socket's streams were first published as unsigned, and programs depend on that.
    write_parquet(file, arrow_batches(table_batches(channels, query), query.prices, channels.warn, unsigned=True))
