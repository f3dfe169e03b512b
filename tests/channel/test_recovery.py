"""The ladder, joining, rebuilding and the day."""

from collections import Counter
from itertools import pairwise

import pytest

from ittod.feeds import channel_feed
from tests.channel.stage import (
    ITTO,
    ITTO_TEXT,
    OPTIONS_TOP,
    STARTED,
    A,
    Stage,
    down,
    label,
    packet,
)
from tests.plain_book import message
from tests.simulation.days import Truth

ALL = {"requests": 2, "soup": 2, "glimpse": 2}


def services(stage):
    return [service for _, service, _, _ in stage.exchange.logins]


def after_a_gap(outage=(), **setup):
    stage = Stage(**ALL | setup)
    stage.publish(100, then=1)
    stage.exchange.requests.clear()  # Each server was asked whether it has the day.
    stage.weather.down = down(*outage)
    stage.publish(50, lost=True)
    stage.publish(20, then=6)
    return stage


@pytest.mark.parametrize(
    ("outage", "rung"), [((), "requests"), (("requests",), "replay"), (("requests", "soup"), "snapshot")]
)
def test_the_ladder_is_climbed_only_as_far_as_needed(outage, rung):
    stage = after_a_gap(outage)
    assert stage.is_exact()
    assert stage.gaps == {rung: 1}
    assert stage.states == [*STARTED, "recovering", *["syncing"] * (rung == "snapshot"), "live"]
    assert [(each["first"], each["last"]) for each in stage.of("missed")] == [(101, 170)] * (rung == "snapshot")
    if outage:
        assert {server for _, server, _ in stage.exchange.requests} == {0, 1}


def test_a_gap_too_large_for_requests_goes_straight_to_replay_from_the_gap():
    stage = after_a_gap(request_gap=49)
    assert stage.is_exact()
    # The earlier logins only tried each server. This one asks for four messages that the books have, to compare.
    assert (stage.exchange.requests, stage.exchange.logins[-1][1:]) == ([], ("soup", 0, 97))


@pytest.mark.parametrize("returning", ["requests", "soup", "glimpse"])
def test_with_nothing_left_it_runs_on_degraded_and_keeps_trying_with_backoff(returning):
    stage = after_a_gap(("requests", "soup", "glimpse"), rebuild_max=30)
    stage.publish(30, then=8)  # A server that does not answer may only be behind, until `line_lag` has passed.
    assert (stage.place, stage.gaps) == (("degraded", 200), {"none": 1})
    tries = len(stage.exchange.logins)
    stage.wait(150)
    per_server = Counter((service, server) for _, service, server, _ in stage.exchange.logins[tries:])
    assert len(per_server) == 4 and all(5 < logins < 20 for logins in per_server.values())
    stage.weather.down -= down(returning)
    assert stage.comes_right(within=100)


def test_a_stream_of_unfillable_gaps_does_not_leave_the_books_ever_further_behind():
    stage = Stage()
    stage.publish(50)
    stage.weather.down = down("requests")
    for _ in range(60):
        stage.publish(2, lost=True, then=0)
        stage.publish(3, then=0.25)
    assert stage.place[0] == "degraded"
    assert stage.channel.status(0)["lag"] < 100


def test_a_session_that_ends_with_a_gap_unfilled_is_stale():
    stage = after_a_gap(("requests",), soup=0, glimpse=0)
    stage.exchange.session.end()
    stage.wait(2)
    assert (stage.place, stage.judge.stale) == (("ended", 170), True)


@pytest.mark.parametrize("lag", [0, 0.7], ids=["at", "ahead of"])
def test_a_marker_at_or_ahead_of_the_multicast(lag):
    stage = Stage(start=100, requests=0, glimpse=1)
    stage.weather.lag = [lag, lag]
    stage.wait(max(lag - 0.1, 0))
    for _ in range(30):
        stage.publish(5 * bool(lag), then=0.1)
    stage.wait(1)
    assert stage.is_exact()
    assert (stage.states, services(stage)) == (["waiting", "syncing", "live"], ["glimpse"])


@pytest.mark.parametrize("bridge", [{"requests": 1}, {"requests": 0, "soup": 1}], ids=["requests", "replay"])
def test_a_snapshot_older_than_what_is_held_is_bridged(bridge):
    stage = Stage(begun=False, glimpse=1, **bridge)
    old = stage.day.session()
    old.publish(100)
    stage.begin(0, start=200)
    stage.exchange.snapshot = old.spin()
    stage.publish(10, then=2)
    assert stage.is_exact()
    assert [(each["first"], each["last"]) for each in stage.of("missed")] == [(1, 100)]
    assert services(stage).count("glimpse") == 1


def test_during_a_long_replay_only_the_newest_packets_are_held():
    stage = Stage(start=60, requests=0, soup=1, backlog_bytes=2000, soup_timeout=2)
    stage.weather.stall = 1
    for _ in range(30):
        stage.publish(10)
        assert stage.channel.status(0)["held_bytes"] <= 2000
    stage.weather.stall = 0
    stage.wait(3)
    assert stage.is_exact()


@pytest.mark.parametrize("fault", ["cut", "stall"])
def test_a_spin_that_breaks_off_is_never_shown_and_is_taken_again_from_one(fault):
    stage = Stage(start=300, requests=0, glimpse=2, soup_timeout=1, line_lag=1)
    setattr(stage.weather, fault, 1)
    stage.wait(1.5)
    assert (stage.of("book"), stage.judge.stale) == ([], True)
    setattr(stage.weather, fault, 0)
    stage.wait(10)
    assert stage.is_exact()
    assert {(server, seq) for _, _, server, seq in stage.exchange.logins} == {(0, 1), (1, 1)}


def test_a_spin_that_only_sends_heartbeats_is_given_up():
    stage = Stage(begun=False, glimpse=1, soup=1, soup_timeout=4)
    session = stage.day.session()
    session.publish(100)
    stage.begin(0, start=100)
    stage.exchange.snapshot = session.spin()[:-1]
    stage.wait(20)
    assert stage.is_exact()
    assert any('no "M"' in note.get("reason", "") for note in stage.exchange.notes)


@pytest.mark.parametrize("group", "QT")
def test_a_replay_only_feed_replays_to_the_marker_and_logs_out(group):
    stage = Stage(channel_feed("bx-top-2.2", group), start=200, requests=0, soup=1)
    stage.wait(2)
    assert not stage.channel.status(0)["services"]["soup"]["logged_in"]
    stage.publish(50, lost=True)
    stage.publish(50, then=1)
    assert stage.is_exact()
    asked_from = [seq for *_, seq in stage.exchange.logins]
    assert asked_from.index(1) < asked_from.index(197)
    assert asked_from.count(1) == 1


FAULTS = {
    "malformed": message("D", 1)[:-1],
    "unknown reference": message("D", 1),
    "duplicate reference": message("j", 1, 1, 1, 1, 1, 2, 1),
}


def with_a_fault(data, **setup):
    """The exchange itself sends `data` as message 101."""
    stage = Stage(begun=False, **setup)
    day = stage.day
    messages = [*day.messages[:100], data, *day.messages[100:]]
    stage.days[0] = stage.judge.truths[day.name] = Truth(day.feed, day.name, messages)
    stage.begin(0)
    stage.publish(100, then=1)
    stage.publish(50, then=0.3)
    return stage


@pytest.mark.parametrize(("cause", "data"), FAULTS.items())
def test_books_that_show_a_fault_go_stale_and_are_rebuilt_from_a_snapshot(cause, data):
    stage = with_a_fault(data, glimpse=1)
    assert (stage.place, stage.channel.reason) == (("degraded", 150), f"{cause} in message 101")
    stage.wait(3)
    assert stage.is_exact()


def test_a_fault_that_keeps_coming_is_rebuilt_at_a_bounded_rate():
    stage = with_a_fault(FAULTS["unknown reference"], glimpse=1)
    *spin, marker = stage.exchange.session.spin()
    stage.exchange.snapshot = [*spin, b"A short", marker]
    stage.wait(600)
    waits = [later[0] - earlier[0] for earlier, later in pairwise(stage.exchange.logins)]
    assert stage.judge.stale and 5 < len(waits) < 15 and waits[-1] >= 120


def test_a_setting_reduces_faults_to_counting():
    stage = with_a_fault(FAULTS["unknown reference"], glimpse=1, on_fault="count")
    stage.wait(2)
    assert stage.is_exact()
    assert (stage.of("reset"), stage.channel.ledger.counters()["unknown_reference"]) == ([], 1)


@pytest.mark.parametrize("lines", [2, 0], ids=["mold", "soup"])
def test_it_waits_quietly_for_the_exchange(lines):
    stage = Stage(begun=False, lines=lines, glimpse=1, soup=1)
    stage.wait(600)
    assert stage.states == ["waiting"]
    assert len([note for note in stage.exchange.notes if note["level"] != "debug"]) <= 2
    assert len(stage.exchange.logins) < 150
    stage.begin(0)
    stage.publish(100, then=15)
    assert stage.is_exact()


@pytest.mark.parametrize("lines", [2, 0], ids=["mold", "soup"])
@pytest.mark.parametrize("end_heard", [True, False])
def test_a_new_day_resets_and_replays_from_one(lines, end_heard):
    stage = Stage(lines=lines, glimpse=1, soup=1)
    stage.publish(1000, then=2)
    if end_heard:
        stage.exchange.session.end()
        stage.wait(2)
        stage.exchange.go_dark()
        stage.wait(200)
        assert stage.is_exact("ended")
    else:
        stage.weather.down = down("soup", "line")
        stage.wait(1)
    mark = len(stage.records)
    stage.begin(1, start=150)
    stage.weather.down = set()
    stage.wait(15)
    assert stage.is_exact()
    assert [
        (each["type"], each.get("reason")) for each in stage.records[mark:] if each["type"] in ("reset", "missed")
    ] == [*[("missed", None)] * (not end_heard), ("reset", "session")]


def test_numbers_that_start_again_under_one_name_are_a_new_day():
    stage = Stage()
    stage.publish(300, then=2)
    stage.judge.traded.clear()
    stage.begin(0)
    stage.publish(100, then=17)
    assert stage.is_exact()
    assert [reset["reason"] for reset in stage.of("reset")] == ["session"]


@pytest.mark.parametrize("data", [b"~new", b"m" + bytes(62)], ids=["of no feed", "of another feed"])
def test_one_odd_message_after_a_snapshot_does_not_condemn_the_feed(data):
    stage = Stage(scripted=True, start=100, lines=1, requests=0, glimpse=1)
    for _ in range(2):
        stage.send(A, 101, 100)
        stage.wait(0.5)
    stage.judge.check_all_books(100)
    stage.dismiss_judge()
    stage.handler.datagram(A, packet(stage.day.name, 101, [data]))
    stage.handler.datagram(A, packet(stage.day.name, 102, stage.day.messages[100:120]))
    stage.wait(0.5)
    assert stage.place == ("live", 121)


@pytest.mark.parametrize("session", ["OTHER", "yesterday"])
def test_a_stray_that_keeps_coming_does_not_block_snapshots(session):
    stage = Stage(requests=0, glimpse=1)
    stage.publish(100, then=2)
    stage.begin(1)
    stage.publish(100, then=5)
    stage.publish(100, lost=True, then=0)
    for _ in range(20):
        stage.handler.datagram(A, packet(stage.days[0].name if session == "yesterday" else session, 7, count=0xFFFF))
        stage.wait(2)
    assert stage.is_exact()


def test_the_last_source_is_tried_again_before_a_gap_is_given_up():
    stage = Stage(requests=0, soup=1)
    stage.publish(100)
    stage.weather.down = down("soup")
    stage.publish(50, lost=True)
    stage.publish(20, then=0.5)
    stage.weather.down = set()
    stage.wait(3)
    assert stage.is_exact()
    assert stage.gaps == {"replay": 1}


def test_a_snapshot_that_no_line_has_checked_does_not_contradict_its_server():
    stage = Stage(start=50, glimpse=1)
    stage.weather.down = down("line")
    stage.wait(30)
    assert stage.verdicts["glimpse-0"] == "unproven"


def test_a_dead_request_server_is_named_and_the_next_is_used():
    stage = Stage(requests=2)
    stage.weather.down = {("requests", 0)}
    assert stage.comes_right()
    for _ in range(6):
        stage.publish(50, lost=True)
        stage.publish(10)
        assert stage.comes_right(within=1)
    assert stage.sets_aside("requests-0", "unreachable")


@pytest.mark.parametrize(("lines", "feed"), [(0, ITTO), (0, ITTO_TEXT), (2, ITTO)], ids=label)
def test_a_slow_replay_is_stale_until_it_has_caught_up(lines, feed):
    stage = Stage(feed, start=200, lines=lines, requests=0, soup=1)
    stage.source("soup-0").delay = 0.08
    assert stage.comes_right(within=10)
    assert min(record["seq"] for record in stage.of("channel", "book") if not record["stale"]) == 200


def test_a_top_of_market_join_is_degraded_until_glimpse_comes_up():
    stage = Stage(OPTIONS_TOP, start=200, lines=1, requests=0, glimpse=1)
    stage.weather.down = down("glimpse")
    assert stage.reaches(lambda: stage.status["phase"] == "degraded", within=15, trading=True)
    assert "glimpse-0" in stage.channel.reason
    assert stage.sets_aside("glimpse-0", "unreachable")
    assert "the start of the day is missing" in stage.channel.reason
    assert not stage.was_fresh()
    stage.weather.down = set()
    assert stage.comes_right(within=15, trading=True)
    assert (stage.verdicts["glimpse-0"], stage.logins("glimpse-0"), stage.resets) == ("proven", 1, ["snapshot"])


@pytest.mark.parametrize(("service", "most"), [("glimpse", 5), ("soup", 10)])
def test_a_lossy_line_with_no_request_server_costs_few_logins(service, most):
    stage = Stage(lines=1, requests=0, **{service: 1})
    assert stage.comes_right()
    stage.weather.loss[A] = 0.12
    for _ in range(320):
        stage.publish(1, then=1 / 80)
    assert 0 < stage.logins(f"{service}-0") <= most
    stage.weather.loss[A] = 0
    assert stage.comes_right(within=15, trading=True)


def test_requests_are_the_last_resort_when_each_snapshot_is_outrun():
    stage = Stage(start=60, glimpse=1, backlog_bytes=1000, request_gap=10)
    stage.source("glimpse-0").delay = 0.06
    snapshots = 0
    while stage.clock.run(20, lambda seen=snapshots: stage.logins("glimpse-0") > seen):
        snapshots += 1
        for _ in range(16):
            stage.publish(5, then=0.001)
    assert 0 < snapshots <= 4
    assert stage.is_exact()
    assert stage.missed == [(1, 60)]


@pytest.mark.parametrize("service", ["requests", "soup"])
def test_a_gap_that_was_given_up_is_mended_when_the_servers_come_back(service):
    stage = Stage(**{"requests": 0, service: 1}, request_gap=100, request_rate=50)
    stage.wait(2)
    stage.trade(2, each=60)
    assert stage.is_exact()
    stage.weather.down = down(service)
    stage.publish(20, lost=True)
    assert stage.reaches(lambda: stage.channel.state == "degraded", within=15, trading=True)
    stage.weather.down = set()
    requests, began = len(stage.exchange.requests), stage.clock.now
    assert stage.comes_right(within=20)
    assert len(stage.exchange.requests) - requests <= 50 * (stage.clock.now - began + 1)


@pytest.mark.parametrize(
    ("lost", "soup_is_down", "rung"), [(40, False, "requests"), (80, False, "replay"), (80, True, "requests")]
)
def test_a_gap_that_requests_would_take_over_a_second_to_fill_goes_to_soup_first(lost, soup_is_down, rung):
    stage = Stage(soup=1, request_rate=5)
    stage.trade(4)
    stage.weather.down = down("soup") if soup_is_down else set()
    stage.publish(lost, lost=True)
    assert stage.comes_right(within=20, trading=True)
    assert {name for name, count in stage.status["gaps"].items() if count} == {rung}


def test_a_day_longer_than_request_gap_is_joined_by_requests_if_nothing_else_answers():
    stage = Stage(start=300, glimpse=1, request_gap=100)
    stage.weather.down = down("glimpse")
    assert stage.comes_right(trading=True)
