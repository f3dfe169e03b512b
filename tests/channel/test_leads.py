"""One line leaps ahead of the other, and nothing can fill the gap at once."""

import pytest

from ittod.feeds import FEEDS
from tests.channel.stage import A, B, Stage, down, feeds, packet
from tests.simulation.days import other_channel, truth_of

TOP = FEEDS["options-top-2.1"]


def turn(stage, line, truth, messages):
    """Puts another stream behind that line, under today's name."""
    session = truth.session(stage.day.name)
    session.publish(messages)
    stage.exchange.serve(stage.exchange.sources["line", line], session)
    return session


def verdicts(stage):
    return [line.verdict for line in stage.channel.sources.lines]


def running_day(feed=TOP, **setup):
    stage = Stage(feed, **setup)
    stage.publish(50, then=2)
    assert stage.is_exact()
    return stage


@feeds
@pytest.mark.parametrize("lead", [2, 5, 40])
@pytest.mark.parametrize("servers", [{"requests": 1}, {"requests": 0, "soup": 1}], ids=["requests", "soup"])
def test_another_channel_s_messages_are_not_applied_when_the_right_line_reaches_them(feed, lead, servers):
    stage = running_day(feed, **servers)
    other = turn(stage, B, other_channel(feed, 0), 50 + lead)
    for _ in range(100):  # The judge fails the test if a fresh book is ever not the exchange's.
        other.publish(1)
        stage.exchange.pump()
        stage.wait(0.3)
        stage.publish(1, then=0)
    stage.wait(5)
    assert stage.is_exact()
    assert verdicts(stage)[B] == "contradicted"


@pytest.mark.parametrize("wrong", [A, B])
@pytest.mark.parametrize("is_advancing", [False, True])
def test_a_lead_that_no_server_shares_is_set_aside_while_the_other_line_goes_on(wrong, is_advancing):
    stage = running_day()
    other = turn(stage, wrong, truth_of(TOP, 2, 0), 300)
    for _ in range(20):
        other.publish(is_advancing)
        stage.publish(1, then=1)
    assert stage.is_exact()
    assert verdicts(stage)[wrong] == "contradicted"
    assert verdicts(stage)[1 - wrong] == "proven"
    assert stage.states[-1] == "live"
    assert stage.states.count("live") == 2  # It was not live again before the servers had voted.
    assert not stage.of("reset")


def test_on_a_quiet_feed_a_lead_keeps_the_channel_stale_and_both_lines_are_named():
    stage = running_day()
    turn(stage, B, truth_of(TOP, 2, 0), 300)
    stage.wait(60)
    assert stage.channel.stale
    assert verdicts(stage) == ["contradicted", "contradicted"]


def test_withheld_messages_are_used_if_the_other_line_loses_them():
    stage = Stage(TOP, scripted=True, requests=0)
    for line in (A, B):
        stage.send(line, 1, 10)
    stage.wait(0.5)
    stage.send(B, 21, 30)
    stage.wait(1)
    stage.send(A, 11, 20)
    assert stage.place == ("recovering", 20)
    stage.handler.datagram(A, packet(stage.day.name, 31))
    stage.wait(0.1)
    assert stage.is_exact()


@pytest.mark.parametrize("requests", [0, 1])
def test_a_soup_server_that_is_asked_for_a_number_far_ahead_is_soon_free_for_the_join(requests):
    stage = Stage(start=50, requests=requests, soup=1)
    turn(stage, B, truth_of(stage.day.feed, 2, 0), 390)
    for _ in range(40):  # The feed is too busy for a heartbeat.
        stage.publish(1, then=0.1)
    assert stage.is_exact()


def test_a_snapshot_that_no_line_has_checked_does_not_contradict_its_server():
    stage = Stage(start=50, glimpse=1)
    stage.weather.down = down("line")
    stage.wait(30)
    assert stage.channel.sources.glimpse[0].verdict == "unproven"


@pytest.mark.parametrize("soup", [0, 1])
def test_a_right_lead_keeps_the_channel_stale_though_its_session_ends_first(soup):
    stage = running_day(requests=0, soup=soup)
    stage.weather.down = down("soup")
    stage.weather.lag = [0, 16, 0]
    for _ in range(18):
        stage.publish(2, then=1)
    stage.weather.loss = [1, 0, 0]
    stage.publish(3, then=0)
    stage.weather.loss = [0, 0, 0]
    for _ in range(10):
        stage.publish(2, then=1)
    stage.exchange.session.end()
    assert not stage.clock.run(
        60, lambda: stage.channel.state == "live" and stage.place[1] < stage.exchange.session.seq
    )
    assert stage.is_exact("ended")


def test_a_line_that_leads_by_many_packets_is_believed_when_the_other_reaches_them():
    stage = Stage(TOP, scripted=True, requests=0)
    stage.send(B, 1, 10)
    stage.wait(0.5)
    for seq in range(11, 100):  # Line A is always 288 packets ahead of line B.
        for ahead in range(20, 300) if seq == 11 else [seq + 288]:
            stage.send(A, ahead, ahead)
        stage.send(B, seq, seq)
        stage.wait(0.01)
    assert stage.is_exact()
