"""A daemon that is stopped for a while, and wakes to full sockets."""

from random import Random

import pytest

from tests.channel.stage import (
    ITCH,
    Stage,
    down,
)
from tests.simulation.world import Subscriber


def fresh_books(records):
    return [record for record in records if record["type"] == "book" and not record["stale"]]


@pytest.mark.parametrize("lines", [2, 0], ids=["mold", "soup"])
def test_a_daemon_that_was_stopped_is_stale_until_it_has_caught_up(lines):
    stage = Stage(start=100, lines=lines, soup=1, max_delay=0.5)
    assert stage.comes_right()
    before, woken, answers = stage.status, len(stage.records), []

    def ask():
        stage.handler.before_request()
        Subscriber(stage.handler.hub, answers.append, op="books", depth=0)

    stage.handler.paused = True
    stage.trade(3, each=30)
    overdue = stage.exchange.session.seq
    stage.trade(1, each=2)
    ask()
    stage.handler.wake(Random(1), ask)
    assert stage.comes_right()
    assert any(record["type"] == "book" for record in answers)
    assert all(book["seq"] >= overdue for book in fresh_books(answers + stage.records[woken:]))
    after = stage.status
    assert after["stalls"] > before["stalls"]
    assert after["late_seconds"] - before["late_seconds"] >= 3
    assert after["stale_seconds"] - before["stale_seconds"] >= 3
    assert {warning["event"] for warning in stage.warnings} == {"daemon_stalled"}


def test_a_pause_that_costs_the_connection_is_stale_and_loses_no_trade():
    stage = Stage(ITCH, start=100, lines=0, soup=1)
    assert stage.comes_right()
    stage.handler.paused = True
    stage.trade(16)
    stage.weather.down = down("soup")
    stage.publish(200)
    stage.weather.down = set()
    woken = len(stage.records)
    stage.handler.wake(Random(1), stage.handler.before_request)
    assert stage.comes_right()
    assert stage.verdicts["soup-0"] == "proven"
    assert "daemon_stalled" in [warning["event"] for warning in stage.warnings]
    assert all(book["seq"] == stage.exchange.session.seq for book in fresh_books(stage.records[woken:]))
    assert not stage.of("reset", "missed")
