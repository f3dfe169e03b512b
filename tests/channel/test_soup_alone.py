"""A channel whose only live source is Soup."""

import pytest

from ittod.ledger.ledger import Doubt
from tests.channel.stage import (
    ITCH,
    ITTO,
    ITTO_TEXT,
    Stage,
    down,
)
from tests.simulation.days import other_channel, truth_of
from tests.simulation.timetables import timetable_of
from tests.simulation.world import journal_of


def test_soup_alone_tries_the_other_server_before_giving_up_messages():
    stage = Stage(lines=0, soup=2)
    stage.publish(50, then=4)
    stage.weather.down, stage.weather.soup_floor = down("soup"), 100
    stage.publish(100, then=0)
    stage.weather.down = set()
    logins = len(stage.exchange.logins)
    assert stage.clock.run(10, lambda: stage.place == ("degraded", 150))
    assert {server for _, _, server, seq in stage.exchange.logins[logins:] if 0 < seq <= 51} == {0, 1}
    stage.weather.soup_floor = 0
    stage.wait(20)
    assert (stage.missed, stage.judge.stale) == ([(51, 99)], True)
    stage.begin(1, start=20)  # A server that has lost messages is not asked for them again until the next day.
    stage.wait(20)
    assert stage.is_exact()


def test_a_spin_of_a_longer_yesterday_is_not_joined_from():
    stage = Stage(begun=False, lines=0, soup=1, glimpse=1)
    stage.begin(1, start=20)
    stage.exchange.snapshot = stage.days[0].snapshot(200)
    for _ in range(30):
        stage.publish(10, then=0.2)
    assert stage.is_disputed
    assert stage.sets_aside("glimpse-0", "contradicted")
    stage.exchange.snapshot = None
    assert stage.comes_right(within=35, trading=True)


def doubted():
    stage = Stage(lines=0, soup=1, glimpse=1)
    stage.publish(100, then=2)
    stage.channel.ledger.suspect(Doubt("fault", "a planted doubt", 100))
    return stage


def test_a_spin_from_before_the_end_does_not_pass_for_the_closing_books():
    stage = doubted()
    stage.weather.jitter = 5  # The spin comes slowly.
    assert stage.clock.run(5, lambda: stage.channel.status(0)["phase"] == "loading")
    stage.weather.jitter = 0
    stage.exchange.session.publish(100)
    stage.exchange.session.end()
    stage.exchange.pump()
    stage.wait(30)
    assert stage.place == ("ended", 200)
    stage.judge.check_all_books(200)


def test_doubted_books_are_rebuilt_from_a_spin():
    stage = doubted()
    stage.wait(5)
    assert stage.is_exact()
    assert stage.of("reset")[-1]["reason"] == "snapshot"


@pytest.mark.parametrize("busy", [True, False])
def test_numbers_that_start_again_under_one_name_are_a_new_day(busy):
    stage = Stage(lines=0, soup=1)
    stage.publish(200, then=2)
    stage.weather.down = down("soup")
    stage.wait(1)
    name, stage.day = stage.day.name, truth_of(stage.day.feed, 2, 0)
    stage.judge.truths[name], session = stage.day, stage.day.session()
    stage.judge.traded.clear()
    session.name = name
    stage.exchange.begin(session)
    stage.weather.down = set()
    for _ in range(40):
        stage.publish(8 if busy else 20 * (session.seq < 150), then=1.5)
    assert (stage.place, stage.judge.stale) == (("live", session.seq), False)
    stage.judge.check_all_books(session.seq)
    assert stage.judge.traded[stage.day][1:] == [seq for seq in stage.day.trades if seq <= session.seq]


# Two servers, of which one may be wrong. The stage's judge fails a test as soon as a fresh book is not the exchange's.

PRIMARY, BACKUP = "soup-0", "soup-1"


def run_on(stage, session, seconds):
    """That stream brings a message every second."""
    for _ in range(seconds):
        session.publish(1)
        stage.wait(1)


def running_day(messages=100):
    stage = Stage(lines=0, soup=2)
    stage.publish(messages, then=4)
    assert stage.is_exact()
    return stage


def test_a_server_that_is_stuck_gives_way_to_one_with_the_same_messages():
    stage = running_day()
    stage.source(PRIMARY).stuck_at = 100
    stage.publish(20, then=20)
    assert stage.is_exact()


def test_a_server_with_no_message_gives_way_to_one_that_advances():
    stage = Stage(start=40, lines=0, soup=2)
    stage.source(PRIMARY).stuck_at = 0
    assert stage.comes_right(within=10, trading=True)
    assert min(record["seq"] for record in stage.of("channel") if not record["stale"]) > 40


def test_a_backup_that_stands_further_on_and_goes_away_is_no_reason_to_doubt_the_primary():
    stage = Stage(lines=0, soup=2)
    stage.serve(BACKUP, stage.days[1], 390)
    stage.wait(4)
    stage.weather.down = {("soup", 1)}
    stage.publish(10, then=20)
    assert stage.is_exact()
    assert stage.sets_aside(BACKUP, "contradicted", "unreachable")


def test_the_opening_messages_do_not_prove_a_server():
    """This feed's messages have no nanoseconds, so every day and channel opens with the same three."""
    stage = Stage(ITTO_TEXT, start=3, lines=0, soup=2)
    other = stage.serve(BACKUP, other_channel(ITTO_TEXT, 0), 100)
    assert other.read(1, 4) == stage.exchange.session.read(1, 4)
    stage.wait(10)
    assert stage.place[1] <= 3
    assert stage.verdicts[BACKUP] != "proven"
    stage.publish(20, then=20)
    assert stage.is_exact()
    assert stage.verdicts[BACKUP] == "contradicted"


def test_an_unproven_server_that_stands_still_elsewhere_does_not_take_over():
    stage = Stage(ITTO_TEXT, start=1, lines=0, soup=2)
    stage.serve(BACKUP, stage.days[1], 290)
    stage.wait(4)
    stage.weather.down = {("soup", 0)}
    stage.wait(30)
    assert stage.place == ("waiting", 1)


@pytest.mark.parametrize(("is_busy", "seconds"), [(False, 2), (True, 4)])
def test_a_right_server_takes_over_among_the_opening_messages(is_busy, seconds):
    stage = Stage(ITTO_TEXT, start=1, lines=0, soup=2)
    stage.wait(4)
    stage.weather.down = {("soup", 0)}
    stage.publish(5 * is_busy, then=seconds)
    assert stage.is_exact()


def test_what_a_lost_connection_brought_is_compared_with_the_next_server():
    stage = Stage(start=100, lines=0, soup=2, glimpse=1)
    stage.weather.down = down("glimpse")
    other = stage.serve(BACKUP, other_channel(stage.day.feed, 0), 100)
    stage.wait(0.2)
    stage.publish(5, then=0)
    assert stage.clock.run(2, lambda: stage.channel.held_bytes)
    stage.weather.down |= {("soup", 0)}
    stage.exchange.pump()
    run_on(stage, other, 5)
    assert not stage.was_fresh()
    assert stage.verdicts[BACKUP] == "contradicted"


def test_a_join_fetches_live_messages_to_check_the_snapshot_against():
    stage = Stage(start=100, lines=0, soup=1, glimpse=1)
    stage.serve("glimpse-0", other_channel(stage.day.feed, 0), 100)
    stage.wait(5)
    assert stage.is_disputed
    assert not stage.was_fresh()


def test_a_server_that_went_back_is_not_believed_by_its_name():
    stage = Stage(start=100, lines=0, soup=1, glimpse=1)
    stage.wait(3)
    stage.weather.soup_floor = 120
    tomorrow = stage.serve(PRIMARY, stage.days[1], 20)
    stage.wait(3)
    tomorrow.publish(110)
    stage.wait(30)
    assert stage.judge.stale


# The change of day.


def end_day(stage):
    stage.exchange.habits.serves_ended = True  # Both servers then stay reachable, and so both have their say.
    stage.exchange.session.end()
    stage.exchange.pump()
    stage.wait(3)
    assert stage.is_exact("ended")


def test_an_ordinary_new_day_is_followed_promptly():
    stage = running_day()
    end_day(stage)
    stage.begin(1, start=20)
    stage.wait(5)
    assert stage.is_exact()


def test_one_server_that_turns_to_another_session_is_no_new_day_while_the_other_advances():
    stage = running_day()
    stage.misdirect(PRIMARY, name="OTHER")
    stage.trade(40)
    assert stage.is_exact()
    assert not stage.of("reset")


def test_a_server_that_goes_back_and_stands_still_is_no_new_day():
    stage = Stage(start=200, lines=0, soup=1, glimpse=1)
    stage.wait(3)
    stage.serve(PRIMARY, stage.day, 80)
    stage.wait(200)
    assert stage.place == ("waiting", 200)


def test_a_server_that_lagged_and_then_stuck_is_no_new_day():
    stage = running_day(50)
    stage.source(BACKUP).stuck_at = 50
    stage.publish(100, then=20)
    end_day(stage)
    stage.source(BACKUP).stuck_at = 80
    stage.wait(200)
    assert stage.place == ("ended", 150)


def test_the_messages_that_showed_a_new_day_are_compared_with_the_next_server():
    stage = running_day()
    end_day(stage)
    stage.serve(PRIMARY, stage.days[1], 50)
    other = stage.serve(BACKUP, other_channel(stage.day.feed, 0), 50)
    assert stage.clock.run(20, lambda: stage.place[1] == 0)
    stage.weather.down = {("soup", 0)}
    stage.exchange.pump()
    run_on(stage, other, 5)
    assert stage.place == ("waiting", 0)
    assert stage.sets_aside(BACKUP, "contradicted", within=20)


def test_a_server_that_is_left_where_the_day_before_ended_is_not_believed():
    stage = running_day()
    end_day(stage)
    stage.source(BACKUP).stuck_at = 100
    stage.serve(PRIMARY, stage.days[1], 0)
    assert stage.clock.run(60, lambda: stage.place == ("live", 0))
    stage.wait(5)
    assert stage.place == ("live", 0)
    stage.weather.down = {("soup", 0)}
    stage.wait(10)
    assert stage.place == ("waiting", 0)


def test_a_day_that_is_slow_to_end_does_not_stand_against_the_next():
    stage = running_day()
    stage.publish(10, then=1)
    yesterday = stage.exchange.session
    today = stage.serve(BACKUP, stage.days[1], 20, name=stage.days[1].name)
    run_on(stage, today, 6)
    stage.publish(10, then=2)
    yesterday.end()
    stage.exchange.pump()
    run_on(stage, today, 20)
    assert (stage.place, stage.judge.session) == (("live", today.seq), today.name)


@pytest.mark.parametrize("name", [None, "TOMORROW"])
def test_a_day_that_stands_still_is_not_fresh_for_long_once_its_other_server_advances_on_another(name):
    stage = running_day()
    stage.dismiss_judge()
    stage.wait(300)
    later = stage.serve(BACKUP, stage.days[1], 20, name)
    run_on(stage, later, 150)
    assert stage.channel.stale or stage.place == ("live", later.seq)


@pytest.mark.parametrize("was_live", [False, True])
def test_a_server_that_is_slower_than_the_feed_gives_way(was_live):
    timetable = timetable_of(ITTO, 0, False, 0)  # Its timestamps keep time, which is how a delay shows.
    stage = Stage(begun=False, lines=0, soup=2)
    stage.days[0] = stage.judge.truths[timetable.truth.name] = timetable.truth
    stage.begin(0)
    for at, count in timetable.batches:
        stage.clock.after(at, stage.exchange.publish, count)
    if was_live:
        stage.wait(6)
        assert stage.channel.state == "live"
    stage.source(PRIMARY).delay = 2  # It then writes six messages every two seconds.
    stage.wait(timetable.batches[-1][0] - 6 * was_live + 0.1)
    assert stage.is_exact()
    assert [server.logged_in for server in stage.channel.sources.soup] == [False, True]


def test_a_slow_server_that_gains_on_the_feed_stays_in_use():
    stage = Stage(start=250, lines=0, soup=2)
    stage.source(PRIMARY).delay = 0.9
    for _ in range(70):
        stage.publish(1, then=1)
    stage.wait(3)
    assert stage.is_exact()
    assert stage.verdicts[PRIMARY] == "proven"
    assert not [note for note in stage.exchange.notes if note.get("event") == "soup_failed"]


@pytest.mark.parametrize("servers", [1, 2])
def test_a_restart_after_the_close_serves_the_journal_s_closing_books(servers):
    stage = Stage(start=100, lines=0, soup=servers)
    stage.exchange.habits.serves_ended = True
    stage.exchange.session.end()
    stage.handler.restore(journal_of(stage.exchange.session, 100))
    stage.wait(2)
    assert (stage.place, stage.channel.stale) == (("ended", 100), False)
    stage.judge.check_all_books(100)


def test_a_dead_server_does_not_hold_back_a_quiet_day_that_follows_one_with_no_end():
    stage = running_day()
    stage.weather.down = {("soup", 0)}
    stage.wait(400)
    tomorrow = stage.serve(BACKUP, stage.days[1], 20, stage.days[1].name)
    stage.wait(30)
    assert (stage.place, stage.channel.stale, stage.judge.session) == (("live", 20), False, tomorrow.name)


def test_a_dead_server_s_last_position_does_not_count_on_the_next_day_of_that_name():
    stage = Stage(start=200, lines=0, soup=2)
    stage.publish(20, then=3)
    stage.weather.down = {("soup", 0)}
    stage.wait(5)
    stage.publish(10, then=1)
    stage.exchange.session.end()
    stage.wait(5)
    tomorrow = stage.serve(BACKUP, stage.days[1], 20)
    stage.judge.truths[tomorrow.name] = stage.days[1]
    stage.wait(30)
    assert (stage.place, stage.channel.stale) == (("live", 20), False)


WRONG_BACKUPS = {
    "yesterday": lambda stage: stage.serve(BACKUP, stage.days[1], 390, name="YESTERDAY"),
    "yesterday, same name": lambda stage: stage.serve(BACKUP, stage.days[1], 390),
    "stuck": lambda stage: setattr(stage.source(BACKUP), "stuck_at", 60),
    "another channel": lambda stage: stage.serve(BACKUP, other_channel(ITTO, 0), 200),
}
OTHER_BACKUPS = {
    "another name": lambda stage: stage.misdirect(BACKUP, lead=100, name="OTHER"),
    "rejects": lambda stage: setattr(stage.source(BACKUP), "refusal", b"A"),
}


@pytest.mark.parametrize(("backup", "accepts_ahead"), [*((backup, False) for backup in WRONG_BACKUPS), ("stuck", True)])
def test_a_wrong_backup_is_not_followed_while_the_primary_is_away(backup, accepts_ahead):
    stage = Stage(start=100, lines=0, soup=2)
    stage.exchange.habits.accepts_ahead = accepts_ahead
    WRONG_BACKUPS[backup](stage)
    assert stage.comes_right(within=10)
    stage.weather.down = {("soup", 0)}
    stage.wait(1)
    went_stale = len(stage.records)
    stage.trade(20)
    assert (stage.place, stage.was_fresh(went_stale)) == (("waiting", 100), False)
    assert stage.sets_aside(BACKUP, "contradicted", "unreachable")
    assert stage.sets_aside(PRIMARY, "unreachable")
    stage.weather.down = set()
    assert stage.comes_right(within=15)
    assert not stage.of("reset", "missed")


@pytest.mark.parametrize("backup", ["yesterday", "stuck", *OTHER_BACKUPS])
def test_one_dropped_connection_leads_back_to_a_healthy_primary(backup):
    stage = Stage(start=100, lines=0, soup=2)
    (WRONG_BACKUPS | OTHER_BACKUPS)[backup](stage)
    assert stage.comes_right(within=10)
    stage.trade(2)
    stage.weather.down = {("soup", 0)}
    stage.exchange.pump()
    stage.weather.down = set()
    stage.trade(1)
    assert stage.comes_right()
    assert {record["session"] for record in stage.of("channel")} <= {None, stage.day.name}
    assert not stage.missed


def test_a_backup_that_has_been_mended_is_used_when_the_primary_fails():
    stage = Stage(start=100, lines=0, soup=2)
    WRONG_BACKUPS["another channel"](stage)
    assert stage.comes_right(within=10)
    assert stage.sets_aside(BACKUP, "contradicted")
    stage.put_right(BACKUP)
    stage.weather.down = {("soup", 0)}
    assert stage.comes_right(within=15, trading=True)
    assert stage.verdicts[BACKUP] == "proven"
    assert not stage.of("reset", "missed")


def test_no_trade_is_lost_when_each_server_is_taken_down_in_turn():
    stage = Stage(ITCH, start=100, lines=0, soup=2)
    assert stage.comes_right()
    for away, other in (0, 1), (1, 0):
        assert stage.verdicts[f"soup-{away}"] == "proven"
        stage.weather.down = {("soup", away)}
        stage.publish(100)
        assert stage.sets_aside(f"soup-{away}", "unreachable")
        assert stage.comes_right(trading=True)
        assert stage.verdicts[f"soup-{other}"] == "proven"
    assert not stage.of("reset", "missed")


@pytest.mark.parametrize("backup_was_down", [False, True])
def test_a_primary_that_freezes_with_heartbeats_gives_way_to_the_backup(backup_was_down):
    stage = Stage(ITCH, start=100, lines=0, soup=2)
    stage.weather.down = {("soup", 1)} if backup_was_down else set()
    assert stage.comes_right()
    stage.weather.down = set()
    stage.source(PRIMARY).stuck_at = 100
    stage.publish(100)
    assert stage.comes_right(within=20, trading=True)
    assert stage.sets_aside(PRIMARY, "contradicted")
    assert stage.verdicts[BACKUP] == "proven"
    assert not stage.of("reset", "missed")
