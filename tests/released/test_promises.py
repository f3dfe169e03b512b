"""A program written against a release keeps working. `promised/` holds what each release showed of itself."""

import datetime
import os
import shutil
from pathlib import Path

import pytest

from ittod import client, history
from tests.harness import ittod
from tests.released import declared, exported, served, studied
from tests.released.promises import broken, check, new_facts
from tests.released.shapes import add_record


def test_commands_and_flags():
    check("commands", declared.commands())


def test_settings_and_their_defaults():
    check("settings", declared.settings())


def test_a_configuration_with_every_released_key_is_valid(place):
    shutil.copy(Path(__file__).with_name("every-key.toml"), place)
    (place / "password").write_text("secret")
    (place / "password").chmod(0o600)
    result = ittod("check", "-c", place / "every-key.toml", env=os.environ | {"RELEASED_PASSWORD": "secret"})
    assert result.returncode == 0, result.stderr.decode()


def test_the_clients_names_and_signatures():
    check("client", declared.python_names(client))


def test_historys_names_and_signatures():
    check("history", declared.python_names(history))


def test_historys_tables_records_and_summaries():
    check("tables", studied.history_facts())


def test_every_phase():
    check("phases", declared.phases())


async def test_what_the_probe_prints(place):
    check("probe", await served.probe_facts(place))


async def test_the_bridges_metrics(place):
    check("bridge", await served.bridge_facts(place))


def test_the_attributes_that_only_an_instance_has():
    assert client.Mirror().channels == {}
    assert client.RefusedError("bad_json", "why").code == "bad_json"
    assert client.UnreachableError({"a.sock": "why"}).sockets == {"a.sock": "why"}
    day = history.open(exported.DAYS / "itch-5.0.gz", date="2026-07-01")
    assert (day.feed, day.date) == ("itch-5.0", datetime.date(2026, 7, 1))


def test_the_keys_and_types_of_every_feeds_records(place):
    check("records", exported.records(place))


def test_the_columns_of_csv_and_parquet(place):
    check("columns", exported.columns(place))


async def test_control_records_status_and_metrics(place):
    check("daemon", await served.daemon_facts(place))


def facts_of(record):
    facts = new_facts()
    add_record(facts, "book", record)
    return facts


BOOK = {"seq": 1, "state": "trading", "bids": [["1.2000", 5, 1]], "counters": {"empty": 0}}


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"seq": "1"}, "book.seq now: may be text"),
        ({"seq": None}, "book.seq now: may be null"),
        ({"state": "open"}, "book.state no longer: says trading"),
        ({"bids": [[1.2, 5, 1]]}, "book.bids[][0] now: may be a number"),
        ({"bids": [["1.20000", 5, 1]]}, "book.bids[][0] now: may be a price with 5 decimals"),
        ({"bids": [["1.2000", 5, 1, 0]]}, "book.bids[] no longer: has 3 items"),
        ({"counters": {"blank": 0}}, "book.counters.empty is gone"),
    ],
)
def test_the_comparison_finds_a_changed_record(change, problem):
    assert problem in broken(facts_of(BOOK), facts_of(BOOK | change))


def test_additions_are_allowed_unless_they_are_required():
    assert not broken(facts_of(BOOK), facts_of(BOOK | {"recv_ts": None, "counters": {"empty": 0, "late": 0}}))
    released = {"run": {"requires --config"}}
    assert not broken(released, {"run": set(), "probe": {"requires --config"}})
    assert broken(released, {"run": {"requires --config", "requires --name"}}) == ["run now: requires --name"]
