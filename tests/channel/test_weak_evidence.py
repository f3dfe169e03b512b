"""A number, a heartbeat or a lone packet is never enough to settle which stream is right."""

import pytest

from tests.channel.stage import A, B, Stage, feeds, packet, send, unjudged


def beat(stage, positions, seconds):
    """Each line in `positions` sends its heartbeat once a second."""
    for _ in range(seconds):
        for line, position in positions.items():
            stage.handler.datagram(line, packet(stage.day.name, position))
        stage.wait(1)


def disputed(feed):
    stage, other = unjudged(feed, requests=0)
    send(stage, A, stage.day.messages, 1, 60)
    send(stage, B, other, 1, 45)
    stage.wait(0.5)
    assert stage.channel.phase.name == "DISPUTED"
    return stage


@feeds
def test_heartbeats_at_the_same_number_do_not_end_a_dispute(feed):
    stage = disputed(feed)
    for _ in range(10):
        beat(stage, {A: 61, B: 61}, 1)
        assert stage.channel.stale


@feeds
@pytest.mark.parametrize("count", [0, 3], ids=["a heartbeat", "messages"])
def test_nor_does_a_stray_from_far_ahead(feed, count):
    stage = disputed(feed)
    stage.handler.datagram(B, packet(stage.day.name, 50_000, stage.day.messages[:count]))
    for _ in range(10):
        beat(stage, {A: 61, B: 46}, 1)
        assert stage.channel.stale


@feeds
@pytest.mark.parametrize("right", [A, B])
def test_a_server_that_ends_where_a_sample_begins_does_not_vote_for_it(feed, right):
    stage, other = unjudged(feed, requests=0, soup=1)
    stage.exchange.session.publish(20)
    send(stage, 1 - right, other, 1, 24, each=4)
    stage.wait(0.3)
    send(stage, right, stage.day.messages, 1, 20)
    beat(stage, {right: 21, 1 - right: 25}, 5)
    assert (stage.place, stage.channel.stale) == (("live", 20), False)


def test_a_line_that_was_briefly_ahead_keeps_the_books_stale_until_they_get_there():
    stage = Stage(scripted=True, requests=0)
    send(stage, A, stage.day.messages, 1, 30)
    beat(stage, {A: 31}, 1)
    send(stage, B, stage.day.messages, 100, 130)
    beat(stage, {A: 31}, 8)
    assert stage.channel.stale
    stage.send(A, 31, 140)
    beat(stage, {A: 141}, 1)
    assert stage.is_exact()


def test_packets_of_the_day_that_come_after_its_end_are_no_new_day():
    stage = Stage(scripted=True, soup_timeout=4)
    for line in A, B:
        stage.send(line, 1, 400)
        stage.send(line, 401, 400, count=0xFFFF)
    for first in range(20, 100, 10):
        stage.wait(1)
        stage.send(B, first, first + 9)
    assert stage.place == ("ended", 400)
    assert not stage.of("reset")
