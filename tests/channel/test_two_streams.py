"""Other messages under the same session name and numbers: another channel's line, or an exchange that restarted."""

import pytest

from tests.channel.stage import (
    ITTO,
    STARTED,
    A,
    B,
    Stage,
    beat,
    feeds,
    packet,
    send,
    unjudged,
)
from tests.simulation.days import truth_of
from tests.simulation.world import Subscriber, journal_of


def carry_two_channels(stage, other, leaders):
    stage.exchange.session.publish(300)
    for turn, first in enumerate(range(1, 301, 20)):
        leader = leaders[turn % len(leaders)]
        for line in leader, 1 - leader:
            send(stage, line, other if line == B else stage.day.messages, first, first + 19)
    for _ in range(20):
        for line in A, B:
            stage.send(line, 301, 300)
        stage.wait(1)
    return [source["verdict"] for source in stage.channel.status(0)["sources"] if source["source"] == "line"]


leaders = pytest.mark.parametrize("leaders", [(A,), (B,), (A, B)], ids=["A leads", "B leads", "they take turns"])


@feeds
@leaders
def test_no_server_settles_a_disagreement_between_the_lines_at_the_start(feed, leaders):
    stage, other = unjudged(feed, glimpse=1, soup=1)
    assert carry_two_channels(stage, other, leaders) == ["contradicted", "contradicted"]
    assert stage.is_disputed
    assert len(stage.exchange.logins) <= 10


@feeds
@leaders
def test_with_no_server_to_ask_both_lines_are_named_and_the_books_are_stale(feed, leaders):
    stage, other = unjudged(feed, requests=0)
    assert carry_two_channels(stage, other, leaders) == ["contradicted", "contradicted"]
    assert (stage.channel.state, stage.channel.stale) == ("degraded", True)
    assert "line-0" in stage.channel.reason and "line-1" in stage.channel.reason


def test_the_setting_that_only_counts_faults_lets_such_lines_be():
    stage, other = unjudged(ITTO, on_fault="count")
    stage.exchange.session.publish(200)
    send(stage, A, stage.day.messages, 1, 200)
    send(stage, B, other, 1, 200)
    beat(stage, {A: 201, B: 201}, 4)
    assert stage.place == ("live", 200)
    assert stage.channel.status(0)["lines_disagree"]


@feeds
@pytest.mark.parametrize("first", [1, 120])
@pytest.mark.parametrize("lag", [100, 0, 8, 12, 16], ids=lambda lag: f"B is {lag} packets behind")
def test_a_restart_that_overtakes_the_old_numbers_at_once_is_a_new_day(feed, first, lag):
    def carry(steps):
        for step in steps:
            stage.handler.datagram(A, packets[step])
            if step >= lag:
                stage.handler.datagram(B, packets[step - lag])
            stage.wait(0.01)

    stage, today = Stage(feed, scripted=True), truth_of(feed, 2, 0)
    name = stage.day.name
    packets = [packet(name, seq, stage.day.messages[seq - 1 : seq + 4]) for seq in range(1, 200, 5)]
    packets += [packet(name, seq, today.messages[seq - 1 : min(seq + 9, 380)]) for seq in range(first, 381, 10)]
    stage.exchange.session.publish(200)
    carry(range(40))
    if lag > 40:
        beat(stage, {A: 201}, 3)  # The roll call waits for line B.
    assert stage.is_exact()
    stage.days[1] = today
    stage.begin(1, start=380, name=name)
    carry(range(40, len(packets)))
    assert stage.judge.stale
    beat(stage, {A: 381}, 12)  # Line B may lag, and have more of the old day to bring.
    assert [reset["reason"] for reset in stage.of("reset")] == ["session"]
    assert (stage.place, stage.judge.stale) == (("live", 380), False)
    stage.judge.check_all_books(380)


@pytest.mark.parametrize("lines", [1, 2])
@pytest.mark.parametrize("between", [0, 20], ids=["quiet", "busy"])
def test_strays_with_old_numbers_do_not_add_up_to_either(lines, between):
    stage, other = Stage(lines=lines), truth_of(ITTO, 2, 0).messages
    stage.publish(250, then=0.5)
    for first in range(10, 210, 40):
        for line in [*range(lines)] * 4:
            stage.handler.datagram(line, packet(stage.day.name, first, other[first : first + 40]))
        stage.publish(between, then=2)
    assert stage.is_exact()
    assert stage.states == STARTED


def test_nor_do_strays_on_a_dead_line():
    stage, other = Stage(), truth_of(ITTO, 2, 0).messages
    stage.weather.down = {("line", B)}
    for _ in range(50):
        stage.publish(5)
    for seq in range(16, 200, 16):
        stage.handler.datagram(B, packet(stage.day.name, seq, [other[seq]]))
        stage.wait(4)
    assert stage.is_exact()


@feeds
@pytest.mark.parametrize("wrong", [A, B])
@pytest.mark.parametrize("early_books", ["fetched", "journal"])
def test_a_dispute_at_the_start_leaves_yesterday_s_books_to_be_refused_afterwards(feed, wrong, early_books):
    stage, other = unjudged(feed, requests=0, soup=1)
    yesterday = stage.days[1].session(stage.day.name)
    yesterday.publish(390)
    soup = stage.exchange.sources["soup", 0]
    stage.exchange.serve(soup, yesterday)
    if early_books == "journal":
        stage.handler.restore(journal_of(yesterday, 390))
    stage.wait(3)
    stage.weather.down = {("soup", 0)}
    stage.exchange.session.publish(100)
    for first in range(1, 61, 10):
        send(stage, 1 - wrong, stage.day.messages, first, first + 9)
        send(stage, wrong, other, first, first + 9)
        stage.wait(0.3)
    assert stage.channel.phase.name == "DISPUTED"

    for first in range(61, 101, 10):
        for line in 1 - wrong, wrong:
            send(stage, line, stage.day.messages, first, first + 9)
    stage.exchange.serve(soup, stage.exchange.session)
    stage.weather.down = set()
    for _ in range(40):
        for line in A, B:
            stage.send(line, 101, 100)
        stage.wait(1)
    Subscriber(stage.handler.hub, stage.judge, streams=["book"], depth=0)
    assert (stage.place, stage.judge.stale) == (("live", 100), False)
    stage.judge.check_all_books(100)
