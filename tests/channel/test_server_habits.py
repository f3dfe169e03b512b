"""The ways in which Nasdaq's servers end a replay or a snapshot, and frame what they send."""

import pytest

from tests.channel.stage import (
    ITCH,
    Stage,
)


def joins_and_mends_a_gap(stage):
    assert stage.comes_right()
    stage.publish(30)
    stage.publish(100, lost=True)
    stage.publish(30)
    assert stage.comes_right()
    return not any(stage.status["counters"].get(name) for name in ("unknown_reference", "unknown_type", "malformed"))


@pytest.mark.parametrize(("marks", "closes"), [(False, False), (True, False), (True, True)])
def test_the_m_that_may_end_an_itto_replay_takes_no_number(marks, closes):
    stage = Stage(start=100, requests=0, soup=1)
    stage.exchange.habits.marks_replay = marks
    stage.exchange.habits.closes_after_marker = closes
    assert stage.clock.run(5, lambda: stage.logins("soup-0"))
    stage.publish(10)
    assert joins_and_mends_a_gap(stage)
    assert not stage.missed


def test_soup_alone_that_ends_with_m_stays_stale_and_asks_for_mold():
    stage = Stage(start=100, lines=0, soup=1)
    stage.exchange.habits.marks_replay = True
    stage.trade(20)
    assert "Mold" in stage.channel.reason
    assert not stage.was_fresh()
    assert stage.logins("soup-0") <= 8


@pytest.mark.parametrize(("lines", "letter"), [(2, b"G"), (2, b"M"), (0, b"G")])
def test_an_itch_snapshot_ends_with_either_letter(lines, letter):
    stage = Stage(ITCH, start=200, lines=lines, requests=0, glimpse=1, soup=int(not lines))
    stage.exchange.snapshot = [*stage.exchange.session.spin()[:-1], letter + b"                 201"]
    assert stage.comes_right(trading=True)
    assert stage.resets == ["snapshot"]


@pytest.mark.parametrize(("lines", "glimpse"), [(2, 1), (0, 0)], ids=["mold", "soup"])
def test_a_server_s_unsequenced_packets_are_passed_over(lines, glimpse):
    stage = Stage(start=100, lines=lines, requests=0, glimpse=glimpse, soup=1)
    stage.exchange.habits.unsequenced = True
    assert joins_and_mends_a_gap(stage)
    assert not stage.warnings


@pytest.mark.parametrize("padding", [">", "<", "0>"], ids=["left", "right", "zeros"])
def test_soup_may_pad_a_session_s_name_otherwise_than_mold(padding):
    stage = Stage(begun=False, requests=0, soup=1)
    stage.exchange.habits.padding = padding
    stage.begin(0, start=100, name="12345B")
    assert joins_and_mends_a_gap(stage)
    assert "session" not in stage.resets
