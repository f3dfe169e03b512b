"""A number, a heartbeat or a lone packet is never enough to settle which stream is right."""

import datetime

import pytest

from ittod.dates import SECOND, midnight
from ittod.entries import Session
from tests.channel.stage import (
    ITTO,
    A,
    B,
    Stage,
    beat,
    feeds,
    packet,
    send,
    unjudged,
)
from tests.simulation.days import other_channel
from tests.simulation.world import Subscriber, journal_of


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
def test_a_server_that_ends_where_a_sample_begins_settles_nothing(feed, right):
    stage, other = unjudged(feed, requests=0, soup=1)
    stage.exchange.session.publish(20)
    send(stage, 1 - right, other, 1, 24, each=4)
    stage.wait(0.3)
    send(stage, right, stage.day.messages, 1, 20)
    beat(stage, {right: 21, 1 - right: 25}, 5)
    assert stage.is_disputed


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


def left_on_a_longer_day(stage, source):
    yesterday = stage.days[1].session(stage.day.name)
    yesterday.publish(390)
    stage.exchange.serve(stage.exchange.sources[source], yesterday)


def verdicts(stage, kind):
    return [source["verdict"] for source in stage.channel.status(0)["sources"] if source["source"] == kind]


@feeds
@pytest.mark.parametrize("stuck", [A, B])
@pytest.mark.parametrize("start", [0, 100])
def test_a_line_with_only_heartbeats_from_further_on_does_not_take_over_a_quiet_start(feed, stuck, start):
    stage = Stage(feed, start=start, soup=1)
    left_on_a_longer_day(stage, ("line", stuck))
    stage.wait(30)
    for _ in range(20):
        stage.publish(2, then=1)
    assert stage.is_exact()
    assert verdicts(stage, "line")[stuck] == "contradicted"
    assert verdicts(stage, "soup") != ["contradicted"]


def test_a_new_day_that_is_hidden_in_a_quiet_gap_is_followed_from_its_start():
    stage, _ = unjudged(ITTO, soup=1, glimpse=1)
    stage.send(A, 1, 100)
    beat(stage, {A: 101}, 2)
    stage.wait(60)
    today = stage.days[1].session(stage.day.name)
    today.publish(200)
    stage.exchange.begin(today)
    records = []
    Subscriber(stage.handler.hub, records.append, streams=["trades"])
    beat(stage, {A: 201}, 10)
    assert stage.place == ("live", 200)
    (left,) = [index for index, each in enumerate(records) if each["type"] == "missed"]
    assert (records[left]["first"], records[left]["last"]) == (101, None)
    trades = [each["seq"] for each in records[left:] if each["type"] in ("trade", "break")]
    assert trades == [seq for seq in today.truth.trades if seq <= 200]


@pytest.mark.parametrize(("days_old", "verdict"), [(0, "proven"), (1, "contradicted")])
def test_a_journal_that_nothing_can_compare_must_be_of_today_s_date(days_old, verdict):
    today = datetime.date(2027, 1, 5)
    stage = Stage(start=200, requests=0, glimpse=1)
    stage.channel.ledger.wall_clock = midnight(today) + 10 * 3600 * SECOND
    _, run = journal_of(stage.exchange.session, 100)
    stage.handler.restore([Session(stage.day.name, today - datetime.timedelta(days_old)), run])
    stage.wait(5)
    assert stage.is_exact()
    assert verdicts(stage, "journal") == [verdict]


def test_a_backup_on_yesterday_does_not_overrule_a_journal_that_the_primary_matches():
    stage = Stage(start=200, lines=0, soup=2)
    left_on_a_longer_day(stage, ("soup", 1))
    stage.handler.restore(journal_of(stage.exchange.session, 200))
    stage.wait(10)
    assert stage.is_exact()
    assert verdicts(stage, "journal") == ["proven"]


@feeds
@pytest.mark.parametrize("ends_heard", [1, 2, 5])
def test_closing_books_go_stale_when_their_line_begins_again_however_seldom_it_gave_the_end(feed, ends_heard):
    stage, next_day = unjudged(feed, lines=1)
    stage.exchange.session.publish(200)
    stage.handler.restore(journal_of(stage.exchange.session, 200))
    for _ in range(ends_heard):
        stage.send(A, 201, 200, count=0xFFFF)
        stage.wait(1)
    stage.wait(1)  # A lone packet begins the first day only when nothing else has come.
    assert (stage.place, stage.channel.stale) == (("ended", 200), False)
    send(stage, A, next_day, 60, 62)
    beat(stage, {A: 63}, 4)
    assert stage.channel.stale


@feeds
@pytest.mark.parametrize("late", [20, 60])
def test_messages_from_before_a_journal_s_end_do_not_tie_it_to_the_lines(feed, late):
    stage, _ = unjudged(feed, lines=1, requests=0, soup=1)
    other = other_channel(feed, 0).session(stage.day.name)
    other.publish(120)
    stage.exchange.serve(stage.exchange.sources["soup", 0], other)
    stage.handler.restore(journal_of(other, 100))
    stage.weather.down = {("soup", 0)}
    stage.handler.datagram(A, packet(stage.day.name, 105, stage.day.messages[104:110]))
    stage.handler.datagram(A, packet(stage.day.name, late, stage.day.messages[late - 1 : late + 5]))
    send(stage, A, stage.day.messages, 111, 140)
    stage.wait(0.1)
    assert verdicts(stage, "journal") == ["proven"]  # by its position alone
    stage.weather.down = set()
    staleness = set()
    stage.handler.after_step = lambda: staleness.add(stage.channel.stale)
    beat(stage, {A: 141}, 20)
    assert staleness == {True}
    assert verdicts(stage, "soup") == ["contradicted"]


@feeds
@pytest.mark.parametrize("first", [A, B])
def test_a_dispute_outlasts_the_silence_of_a_line_that_was_heard_only_briefly(feed, first):
    stage, other = unjudged(feed, requests=0)
    send(stage, first, other, 1, 30)
    stage.wait(0.3)
    send(stage, 1 - first, stage.day.messages, 1, 30)
    for _ in range(20):
        beat(stage, {first: 31}, 1)
        assert stage.channel.stale


@pytest.mark.parametrize("further", [3, 9, 20])
def test_one_common_message_does_not_prove_two_lines_whose_packets_are_out_of_order(further):
    stage, other = unjudged(ITTO, requests=0)
    for line, messages, seq in (A, stage.day.messages, further), (B, other, further + 1):
        stage.handler.datagram(line, packet(stage.day.name, seq, messages[seq - 1 : seq]))
        stage.handler.datagram(line, packet(stage.day.name, 1, stage.day.messages[:1]))
    stage.wait(0.5)
    assert stage.channel.stale
    assert "proven" not in stage.verdicts.values()


@feeds
@pytest.mark.parametrize("right", [A, B])
def test_one_packet_that_differs_outweighs_lines_whose_positions_fit(feed, right):
    stage, other = unjudged(feed, requests=0)
    send(stage, 1 - right, other, 4, 30)
    stage.wait(0.3)
    send(stage, right, stage.day.messages, 1, 3)
    stage.wait(0.6)
    stage.send(right, 21, 30)
    beat(stage, {A: 31, B: 31}, 4)
    assert stage.channel.stale


@pytest.mark.parametrize("requests", [0, 1])
def test_a_soup_server_that_is_asked_for_a_number_far_ahead_is_soon_free_for_the_join(requests):
    stage = Stage(start=50, requests=requests, soup=1)
    stage.serve("line-1", stage.days[1], 390)
    for _ in range(40):  # The feed is too busy for a heartbeat.
        stage.publish(1, then=0.1)
    assert stage.is_exact()
