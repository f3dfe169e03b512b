"""Packets, lines and strays."""

import struct

import pytest

from ittod.feeds import FEEDS
from tests.channel.stage import (
    OPTIONS_TOP,
    STARTED,
    A,
    B,
    Stage,
    beat,
    down,
    packet,
)


def live(**setup):
    stage = Stage(scripted=True, **setup)
    for line, first, last in (A, 1, 25), (A, 26, 50), (B, 1, 25), (B, 26, 50):
        stage.send(line, first, last)
    stage.wait(0.05)
    stage.send(A, 51, 60)
    stage.exchange.requests.clear()  # The server was asked whether it has the same messages.
    assert stage.is_exact()
    return stage


def asked(stage):
    return [struct.unpack(">10xQH", datagram) for _, _, datagram in stage.exchange.requests]


@pytest.mark.parametrize("offset", [0.01, 0.07, 0.13, 0.19, 0.24])
def test_silence_makes_the_books_stale_promptly_though_a_channel_at_rest_takes_few_turns(offset):
    stage = live()
    stage.wait(2 + offset)
    stage.send(A, 61, 62)
    stage.wait(2.99)
    assert not stage.judge.stale
    stage.wait(0.111)
    assert stage.judge.stale


def test_the_end_of_session_count_is_not_added_to_the_number():
    stage = live()
    stage.send(A, 61, 60, count=0xFFFF)
    stage.wait(10)
    assert stage.is_exact("ended")
    assert asked(stage) == []


def test_the_last_gap_is_closed_before_the_end_is_reported():
    stage = live()
    stage.send(A, 91, 90, count=0xFFFF)
    stage.wait(1)
    assert stage.is_exact("ended")
    assert "recovering" in stage.states
    assert {record["seq"] for record in stage.of("channel") if record["state"] == "ended"} == {90}


def test_a_partly_old_packet_gives_only_its_new_messages():
    stage = live()
    stage.send(B, 51, 75)
    assert stage.is_exact()
    assert [line["first_arrivals"] for line in stage.channel.status(0)["lines"]] == [60, 15]


def test_lines_packed_differently_fill_each_others_holes_unasked():
    stage = live()
    for line, first, last in (A, 66, 70), (A, 71, 75), (B, 58, 67), (A, 81, 90), (B, 68, 83):
        stage.send(line, first, last)
    stage.wait(0.5)
    assert stage.is_exact()
    assert (asked(stage), stage.states[-1:], set(stage.gaps)) == ([], ["live"], {"line"})
    assert "recovering" not in stage.states


def test_it_is_not_live_until_the_last_hole_is_filled():
    stage = live(requests=0)
    stage.send(A, 71, 80)
    stage.send(A, 91, 100)
    stage.wait(0.1)
    stage.send(B, 61, 70)
    assert stage.place == ("recovering", 80)
    stage.send(B, 81, 90)
    assert stage.is_exact()


def test_a_loss_at_the_tail_is_mended_from_one_heartbeat_with_no_more_traffic():
    stage = live()
    stage.weather.request_loss = 1
    stage.send(A, 101, 100)
    stage.wait(0.5)
    assert stage.place == ("recovering", 60)
    stage.weather.request_loss = 0
    stage.wait(0.5)
    assert stage.is_exact()
    assert stage.gaps == {"requests": 1}


def test_short_answers_are_followed_up_with_several_requests_in_flight():
    stage = live()
    stage.weather.answer_bytes = 150
    stage.send(A, 301, 310)
    stage.wait(0.2)
    assert stage.is_exact()
    moments = [at for at, _, _ in stage.exchange.requests]
    assert 1 < max(map(moments.count, moments)) <= 16


def test_requests_follow_the_timer_and_not_the_packet_rate():
    stage = live()
    stage.weather.request_loss = 1
    for seq in range(70, 370):
        stage.send(A, seq, seq)
        stage.wait(1 / 300)
    assert 9 <= len(asked(stage)) <= 22


def test_requests_keep_to_their_rate():
    stage = live(request_rate=50)
    stage.weather.answer_bytes = 30
    stage.send(A, 301, 310)
    stage.wait(1)
    assert 40 <= len(asked(stage)) <= 50 + 16


def test_a_mute_request_server_gives_way_to_the_next():
    stage = live(requests=2)
    stage.weather.down = {("requests", 0)}
    stage.send(A, 71, 80)
    stage.wait(0.3)
    assert stage.is_exact()
    beat(stage, {A: 81, B: 81}, 15)  # Until `line_lag` has passed, it may only be behind.
    (note,) = [note for note in stage.exchange.notes if note["event"] == "request_server_failed"]
    assert (note["level"], note["server"], note["verdict"]) == ("warning", "requests-0", "unreachable")


@pytest.mark.parametrize("spoil", [lambda p: p[:-1], lambda p: p + b"\0", lambda p: p[:19], lambda p: b""])
@pytest.mark.parametrize("count", [0, 4, 5, 6, 0xFFFF])
def test_a_packet_whose_count_disagrees_with_its_blocks_is_dropped_whole(spoil, count):
    stage = live()
    whole = packet(stage.day.name, 61, stage.day.messages[60:65], count)
    stage.handler.datagram(A, spoil(whole) if count == 5 else whole)
    assert stage.is_exact()
    assert stage.channel.status(0)["lines"][A]["malformed"] == 1


def test_an_empty_message_takes_a_number():
    stage = live()
    stage.handler.datagram(A, packet(stage.day.name, 61, [b"", b""]))
    assert stage.place == ("live", 62)
    assert stage.channel.ledger.counters()["empty"] == 2


@pytest.mark.parametrize("dead_from", [0, 100])
def test_a_line_may_be_dead_die_and_return(dead_from):
    stage = Stage(requests=0)
    stage.publish(dead_from)
    stage.weather.down = {("line", A)}
    stage.publish(50, then=10)
    assert [line["silent"] for line in stage.channel.status(stage.clock.now)["lines"]] == [True, False]
    stage.weather.down = set()
    stage.publish(50, then=2)
    stage.weather.down = {("line", B)}
    stage.publish(50, then=10)
    assert stage.is_exact()
    assert stage.states == STARTED


def test_a_line_that_runs_seconds_behind_still_fills_a_gap():
    stage = Stage(requests=0)
    stage.weather.lag[B] = 6
    stage.publish(100, then=8)
    stage.weather.down = {("line", A)}
    stage.publish(20)
    stage.weather.down = set()
    stage.publish(20, then=7)
    assert stage.is_exact()
    assert stage.states == [*STARTED, "recovering", "live"]


def test_silence_on_every_line_is_stale_within_the_timeout_and_passes():
    stage = Stage()
    stage.publish(100, then=0.001)
    stage.weather.down = {("line", A), ("line", B)}
    stage.publish(50, then=2.9)
    assert stage.place == ("live", 100)
    stage.wait(0.2)
    assert stage.judge.stale
    stage.weather.down = set()
    stage.wait(2)
    assert stage.is_exact()
    assert stage.states == [*STARTED, "waiting", "recovering", "live"]


STRAYS = {
    "another session": lambda s: packet("OTHER", 1, s.days[0].messages[:5]),
    "another session's end": lambda s: packet("OTHER", 7, count=0xFFFF),
    "yesterday": lambda s: packet(s.days[0].name, 101, s.days[0].messages[100:105]),
    "an absurd number": lambda s: packet(s.day.name, 1 << 62, s.days[0].messages[:5]),
    "an absurd heartbeat": lambda s: packet(s.day.name, 1_000_000),
    "an absurd end": lambda s: packet(s.day.name, 1_000_000, count=0xFFFF),
    "an old end": lambda s: packet(s.day.name, 7, count=0xFFFF),
    "the highest number": lambda s: packet(s.day.name, (1 << 64) - 1, s.days[0].messages[:5]),
}


@pytest.mark.parametrize("stray", STRAYS.values(), ids=STRAYS)
def test_a_stray_on_both_lines_changes_nothing(stray):
    stage = Stage(glimpse=1, soup=1)
    stage.publish(100, then=2)
    stage.begin(1)
    stage.publish(100, then=5)
    before = len(stage.records), len(stage.exchange.logins), len(stage.exchange.requests)
    for line in (A, B):
        stage.handler.datagram(line, stray(stage))
    stage.wait(30)
    assert (len(stage.records), len(stage.exchange.logins), len(stage.exchange.requests)) == before
    stage.publish(100)
    assert stage.is_exact()


def test_a_stray_a_little_ahead_is_withdrawn_and_never_applied():
    stage = Stage(glimpse=1, soup=1)
    stage.publish(100, then=2)
    stage.handler.datagram(A, packet(stage.day.name, 150, stage.days[1].messages[200:210]))
    stage.wait(5)
    stage.publish(100)
    assert stage.is_exact()
    assert stage.of("reset") == []


@pytest.mark.parametrize("stray", STRAYS.values(), ids=STRAYS)
def test_a_stray_as_the_very_first_packet_does_not_wedge_the_channel(stray):
    stage = Stage(begun=False, glimpse=1)
    stage.day = stage.days[1]
    stage.judge.truths["OTHER"] = stage.days[0]
    stage.handler.datagram(A, stray(stage))
    stage.begin(1, start=100)
    for _ in range(8):
        stage.publish(10, then=1)
    assert stage.is_exact()


def test_a_true_leap_is_believed_from_heartbeats_alone():
    stage = live(requests=0)
    stage.wait(0.1)
    for heartbeat in range(4):
        stage.handler.datagram(A, packet(stage.day.name, 1_000_000))
        stage.wait(1)
        assert stage.judge.stale or heartbeat < 2
    assert stage.place[1] + stage.status["lag"] == 999_999
    assert stage.judge.stale


@pytest.mark.parametrize("messages", range(4))
@pytest.mark.parametrize("servers", [0, 1])
def test_a_day_of_very_few_messages_is_live_at_once_and_stays_so(messages, servers):
    stage = Stage(requests=servers)
    stage.wait(1)
    for _ in range(messages):
        stage.publish(1, then=0.01)
        assert stage.is_exact()
        stage.wait(20)
    stage.wait(20)
    assert stage.is_exact()
    assert stage.states == STARTED


def test_the_other_dialect_of_mold_is_named():
    stage = Stage(FEEDS["itto-2.1"], scripted=True)
    stage.handler.datagram(A, packet("000001", 1, [b"message"]))
    assert stage.place == ("degraded", 0)
    assert "MoldUDP64" in stage.channel.reason and "itto-4.0" in stage.channel.reason


@pytest.mark.parametrize("restarted", [False, True])
def test_a_late_copy_of_the_start_is_told_from_a_restart_under_the_same_name(restarted):
    stage = live(requests=0)
    stage.dismiss_judge()
    messages = stage.days[restarted].messages
    for seq in range(1, 12):
        stage.handler.datagram(A, packet(stage.day.name, seq, [messages[seq - 1]]))
        stage.wait(0.5)
    if restarted:
        assert stage.channel.stale
        beat(stage, {A: 12}, 6)  # Line B may lag, and have more of the old day to bring.
    assert stage.place[1] == (11 if restarted else 60)


def test_messages_from_beyond_a_gap_are_used_if_the_other_line_loses_them():
    stage = Stage(OPTIONS_TOP, scripted=True, requests=0)
    for line in (A, B):
        stage.send(line, 1, 5)
        stage.send(line, 6, 10)
    stage.wait(0.5)
    stage.send(B, 21, 30)
    stage.wait(1)
    stage.send(A, 11, 20)
    assert stage.place == ("recovering", 20)  # One packet alone may be a stray.
    beat(stage, {A: 31, B: 31}, 1)
    assert stage.is_exact()


@pytest.mark.parametrize("soup", [0, 1])
def test_a_lagging_line_fills_a_gap_though_the_session_has_ended_on_the_other(soup):
    stage = Stage(OPTIONS_TOP, requests=0, soup=soup)
    stage.publish(50, then=2)
    stage.weather.down = down("soup")
    stage.weather.lag = [0, 9, 0]
    for _ in range(18):
        stage.publish(2, then=1)
    stage.weather.loss = [1, 0, 0]
    stage.publish(3, then=0)
    stage.weather.loss = [0, 0, 0]
    for _ in range(5):
        stage.publish(2, then=1)
    stage.exchange.session.end()
    assert not stage.clock.run(
        60, lambda: stage.channel.state == "live" and stage.place[1] < stage.exchange.session.seq
    )
    assert stage.is_exact("ended")


def test_a_line_that_leads_by_many_packets_is_believed_when_the_other_reaches_them():
    stage = Stage(OPTIONS_TOP, scripted=True, requests=0)
    stage.send(B, 1, 5)
    stage.send(B, 6, 10)
    stage.wait(0.5)
    for seq in range(11, 100):  # Line A is always 288 packets ahead of line B.
        for ahead in range(20, 300) if seq == 11 else [seq + 288]:
            stage.send(A, ahead, ahead)
        stage.send(B, seq, seq)
        stage.wait(0.01)
    assert stage.is_exact()


def test_lines_that_go_dark_in_turn_lose_nothing_when_only_one_comes_back():
    stage = Stage()
    stage.trade(15)
    stage.weather.down = {("line", A)}
    assert stage.sets_aside("line-0", "unreachable", within=4, trading=True)
    assert stage.is_exact()
    stage.weather.down = down("line")
    stage.trade(4)
    assert (stage.status["phase"], stage.judge.stale) == ("waiting", True)
    stage.weather.down = {("line", B)}
    assert stage.comes_right(trading=True)
    assert stage.verdicts == {"line-0": "proven", "line-1": "unreachable", "requests-0": "proven"}
    assert not stage.of("reset", "missed")


def test_lone_packets_from_beyond_a_gap_on_both_lines_are_made_good():
    stage = live()
    for line, first, last in (A, 66, 70), (B, 74, 80), (A, 76, 90), (B, 58, 67), (B, 68, 73):
        stage.send(line, first, last)
    stage.wait(0.5)
    assert stage.is_exact()
