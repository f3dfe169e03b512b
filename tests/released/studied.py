"""The facts that `ittod.history` shows: each table's columns and values, the records, the books and the summary."""

import json
import warnings
import zlib

import msgspec
import pyarrow

from ittod import history
from tests.harness import ROOT
from tests.released.exported import STREAMS, TABLES, days
from tests.released.promises import new_facts
from tests.released.shapes import add_record

CAPTURE = ROOT / "tests" / "released" / "lossy-lines.pcap.gz"
JOURNAL = ROOT / "tests" / "fixtures" / "v2" / "troubled" / "snapshot.journal"
# Between them, these have every kind of price.
_FEEDS_WITH_EACH_PRICE = ("itch-5.0", "itto-2.1")


def history_facts():
    # One recording has a gap, and two have no books.
    with warnings.catch_warnings(action="ignore", category=history.RecordingWarning):
        return _facts()


def _facts():
    facts = new_facts()
    for path, label, feed in days():
        day = history.open(path, feed=feed, date="2026-07-01")
        for prices in ("float", "decimal", "fixed") if feed in _FEEDS_WITH_EACH_PRICE else ("float",):
            _add_tables(facts, f"{label} {prices}", day, prices)
    for label, path in ("capture", CAPTURE), ("journal", JOURNAL):
        day = history.open(path)
        _add_tables(facts, label, day, "float")
        _add_records(facts, label, day)
        add_record(facts, f"{label} info", day.info())
    return facts


def _add_tables(facts, label, day, prices):
    for name in *TABLES, *STREAMS:
        facts[f"{label} {name}"] = _about_table(day.table(name, depth=2, prices=prices))
    facts[f"{label} sampled bbo"] = _about_table(day.table("bbo", every="1h", start="09:30", prices=prices))


def _about_table(table):
    """A column keeps its position, its type and its values. New ones go at the end."""
    return {
        f"{position:02} {name} {column.type} {_checksum(_values(column))}"
        for position, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True), 1)
    }


def _values(column):
    if pyarrow.types.is_timestamp(column.type):
        column = column.cast(pyarrow.int64())  # Python's own times have no nanoseconds.
    return column.to_pylist()


def _add_records(facts, label, day):
    for source, records in ("records", list(day.records(STREAMS, depth=2))), ("books", day.books(at=150)):
        for kind in set(map(type, records)):
            of_kind = [record for record in records if type(record) is kind]
            facts[f"{label} {source} {kind.__name__}"] = {
                f"{field} {_checksum(msgspec.to_builtins([getattr(record, field) for record in of_kind]))}"
                for field in kind.__struct_fields__
            }


def _checksum(values):
    return f"{zlib.crc32(json.dumps(values, default=str).encode()):08x}"
