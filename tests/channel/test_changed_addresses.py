"""An address that turns to another channel in mid-day. That is outside the fault model, but must not pass unnoticed."""

import pytest

from tests.channel.stage import (
    ITTO,
    OPTIONS_TOP,
    A,
    B,
    Stage,
    beat,
    feeds,
    send,
    unjudged,
)
from tests.simulation.days import other_channel
from tests.simulation.world import Subscriber


def running_day(feed=OPTIONS_TOP, **setup):
    stage = Stage(feed, **setup)
    stage.publish(50, then=2)
    assert stage.is_exact()
    return stage


def test_a_line_that_turns_to_another_channel_is_set_aside_until_it_is_mended():
    stage = running_day(ITTO)
    stage.weather.lag[B] = 0.001
    stage.misdirect("line-1")
    assert stage.sets_aside("line-1", "contradicted", trading=True)
    assert stage.comes_right(trading=True)
    stage.put_right("line-1")
    stage.trade(2)
    assert stage.is_exact()
    assert set(stage.verdicts.values()) == {"proven"}
    assert not stage.of("reset", "missed")


@feeds
@pytest.mark.parametrize("lead", [2, 40])
@pytest.mark.parametrize("servers", [{"requests": 1}, {"requests": 0, "soup": 1}], ids=["requests", "soup"])
def test_the_channel_stops_when_the_right_line_reaches_another_channel_s_messages(feed, lead, servers):
    stage = running_day(feed, **servers)
    stage.dismiss_judge()
    stage.misdirect("line-1", lead)
    stage.trade(20, each=2)
    assert stage.channel.stale
    assert "line-1" in stage.channel.reason


@pytest.mark.parametrize("wrong", ["line-0", "line-1"])
@pytest.mark.parametrize("is_busy", [False, True])
def test_a_leap_that_no_other_source_shares_keeps_the_channel_stale(wrong, is_busy):
    stage = running_day()
    other = stage.serve(wrong, other_channel(OPTIONS_TOP, 0), 300)
    stage.alongside.append(other)
    stage.wait(1)
    leapt = len(stage.records)
    stage.trade(20, each=int(is_busy))
    assert stage.judge.stale and not stage.was_fresh(leapt)


@feeds
def test_held_messages_of_a_line_that_then_differs_further_back_are_never_fresh(feed):
    stage, other = unjudged(feed, requests=0, soup=1)
    stage.weather.down = {("soup", 0)}
    for line in A, B:
        send(stage, line, stage.day.messages, 1, 60)
    stage.wait(0.5)
    stage.exchange.session.publish(90)
    send(stage, B, other, 70, 78)
    send(stage, B, other, 31, 42)
    stage.wait(0.1)
    send(stage, A, stage.day.messages, 61, 69)
    send(stage, A, stage.day.messages, 70, 90)
    beat(stage, {A: 91}, 15)
    Subscriber(stage.handler.hub, stage.judge, streams=["book"], depth=0)
    stage.judge.check_all_books(90)
    assert stage.judge.stale or stage.place == ("live", 90)
