"""The facts that the file commands show, on days of every feed that hold each type of message."""

import csv
import functools
import json
from pathlib import Path

import pyarrow.parquet
import typer
from typer.testing import CliRunner

from tests.released.internals import app
from tests.released.promises import new_facts
from tests.released.shapes import add_record

DAYS = Path(__file__).with_name("days")
STREAMS = ("book", "stats", "instruments", "imbalances", "trades", "orders", "events")
TABLES = ("bbo", "depth", "bars")
_WITH_TABLES = ("itch-5.0", "bx-top-2.2_Q")  # Those tables have the same columns on every feed.


def days():
    """Each file with its label, which is its feed's name and then any group."""
    for path in sorted(DAYS.glob("*.gz")):
        label = path.name.removesuffix(".gz")
        yield path, label, label.partition("_")[0]


@functools.cache
def _command():
    return typer.main.get_command(app)


def _export(path, feed, stream, out):
    arguments = ["export", str(path), "--feed", feed, "--stream", stream, "--depth", "2", "-o", str(out)]
    assert not _command().main([*arguments, "--date", "2026-07-01"], standalone_mode=False)
    return out


def _printed(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return map(json.loads, result.stdout.splitlines())


def records(place):
    facts = new_facts()
    for path, label, feed in days():
        for stream in STREAMS:
            lines = _export(path, feed, stream, place / "out.jsonl").read_bytes().splitlines()
            for record in map(json.loads, lines):
                source = f"{label} {record['event']}" if record["type"] == "event" else label
                add_record(facts, record["type"], record, source)
        for record in _printed("book", path, "--feed", feed, "--json"):
            add_record(facts, "book", record, f"{label} by `ittod book`")
        for record in _printed("decode", path, "--feed", feed):
            add_record(facts, "message", record, f"{label} {record['type']}")
    return facts


def columns(place):
    """A column keeps its position too, since `cut` and `awk` go by that. New ones go at the end."""
    facts = new_facts()
    for path, label, feed in days():
        for stream in STREAMS + TABLES if label in _WITH_TABLES else STREAMS:
            with _export(path, feed, stream, place / "out.csv").open(newline="") as file:
                names = next(csv.reader(file))
            facts[f"{label} {stream}.csv"] = {f"{position:02} {name}" for position, name in enumerate(names, 1)}
            schema = pyarrow.parquet.read_schema(_export(path, feed, stream, place / "out.parquet"))
            facts[f"{label} {stream}.parquet"] = {
                f"{position:02} {field.name} {field.type}" for position, field in enumerate(schema, 1)
            }
    return facts
