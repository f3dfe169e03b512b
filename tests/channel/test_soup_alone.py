"""A channel whose only live source is Soup."""

import pytest

from ittod.feeds import FEEDS
from ittod.ledger.ledger import Doubt
from tests.channel.stage import Stage, down
from tests.simulation.days import other_channel, truth_of
from tests.simulation.world import journal_of


def test_soup_alone_tries_the_other_server_before_giving_up_messages():
    stage = Stage(lines=0, soup=2)
    stage.publish(50, then=1)
    stage.weather.down, stage.weather.soup_floor = down("soup"), 100
    stage.publish(100, then=0)
    stage.weather.down = set()
    logins = len(stage.exchange.logins)
    assert stage.clock.run(10, lambda: stage.place == ("degraded", 150))
    assert {server for _, _, server, seq in stage.exchange.logins[logins:] if 0 < seq <= 51} == {0, 1}
    stage.weather.soup_floor = 0
    stage.wait(20)
    assert stage.is_exact()


def yesterdays_spin(stage, messages):
    session = stage.days[0].session()
    session.publish(messages)
    stage.exchange.old_spin, stage.weather.spin_age = session.spin(), 1 << 30


def test_a_spin_that_soup_has_not_reached_is_not_joined_from():
    stage = Stage(begun=False, lines=0, soup=1, glimpse=1)
    stage.begin(1, start=20)
    yesterdays_spin(stage, 200)
    for _ in range(30):
        stage.publish(10, then=0.2)
    assert stage.is_exact()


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

PRIMARY, BACKUP = 0, 1
OLD_FEED = FEEDS["itto-2.1"]  # Its messages have no nanoseconds, so every day and channel opens with the same three.


def server(stage, index, kind="soup"):
    return stage.exchange.sources[kind, index]


def verdict(stage, index):
    return stage.channel.sources.soup[index].verdict


def serve(stage, index, truth, messages, name=None, kind="soup"):
    """Puts another stream behind that address, under today's name unless another is given."""
    session = truth.session(name or stage.day.name)
    session.publish(messages)
    stage.exchange.serve(server(stage, index, kind), session)
    return session


def put_right(stage, index, kind="soup"):
    stage.exchange.serve(server(stage, index, kind), stage.exchange.session)


def run_on(stage, session, seconds):
    """That stream brings a message every second."""
    for _ in range(seconds):
        session.publish(1)
        stage.wait(1)


def running_day(messages=100):
    stage = Stage(lines=0, soup=2)
    stage.publish(messages, then=3)
    assert stage.is_exact()
    return stage


def test_a_server_that_is_stuck_gives_way_to_one_with_the_same_messages():
    stage = running_day()
    server(stage, PRIMARY).stuck_at = 100
    stage.publish(20, then=20)
    assert stage.is_exact()


def test_a_server_with_no_message_is_doubted_while_another_stands_further_on():
    stage = Stage(start=40, lines=0, soup=2)
    server(stage, PRIMARY).stuck_at = 0
    stage.wait(3)
    assert stage.channel.stale
    assert "soup-1 is further on" in stage.channel.reason


def test_a_position_does_not_lapse_while_the_server_in_use_stands_still():
    stage = running_day()
    server(stage, PRIMARY).stuck_at = 100
    stage.publish(20, then=0)
    assert stage.clock.run(25, lambda: stage.channel.stale)
    stage.weather.down = {("soup", BACKUP)}
    stage.wait(200)
    assert stage.channel.stale


def test_the_position_of_a_server_that_went_away_lapses_once_the_day_goes_on():
    stage = Stage(lines=0, soup=2)
    serve(stage, BACKUP, stage.days[1], 390)
    stage.wait(3)
    stage.weather.down = {("soup", BACKUP)}
    stage.publish(10, then=140)
    assert stage.channel.stale
    stage.publish(10)
    assert stage.is_exact()


def test_the_opening_messages_do_not_prove_a_server():
    stage = Stage(OLD_FEED, start=3, lines=0, soup=2)
    other = serve(stage, BACKUP, other_channel(OLD_FEED, 0), 100)
    assert other.read(1, 4) == stage.exchange.session.read(1, 4)
    run_on(stage, other, 10)
    assert (stage.place, verdict(stage, PRIMARY)) == (("syncing", 3), "unproven")
    stage.publish(20, then=20)
    assert stage.is_exact()
    assert verdict(stage, BACKUP) == "contradicted"


def test_an_unproven_server_that_stands_still_elsewhere_does_not_take_over():
    stage = Stage(OLD_FEED, start=1, lines=0, soup=2)
    serve(stage, BACKUP, stage.days[1], 290)
    stage.wait(1)
    stage.weather.down = {("soup", PRIMARY)}
    stage.wait(30)
    assert stage.place == ("waiting", 1)


def test_an_unproven_server_that_advances_waits_for_the_first_to_come_back():
    stage = Stage(OLD_FEED, start=1, lines=0, soup=2)
    other = serve(stage, BACKUP, other_channel(OLD_FEED, 0), 100)
    run_on(stage, other, 5)
    stage.weather.down = {("soup", PRIMARY)}
    run_on(stage, other, 1)
    stage.weather.down = set()
    stage.publish(20, then=20)
    assert stage.is_exact()


@pytest.mark.parametrize(("is_busy", "seconds"), [(False, 1), (True, 4)])
def test_a_right_server_takes_over_among_the_opening_messages(is_busy, seconds):
    stage = Stage(OLD_FEED, start=1, lines=0, soup=2)
    stage.wait(3)
    stage.weather.down = {("soup", PRIMARY)}
    stage.publish(5 * is_busy, then=seconds)
    assert stage.is_exact()


def test_what_a_lost_connection_brought_is_compared_with_the_next_server():
    stage = Stage(start=100, lines=0, soup=2, glimpse=1)
    stage.weather.down = down("glimpse")
    other = serve(stage, BACKUP, other_channel(stage.day.feed, 0), 100)
    assert stage.clock.run(1, lambda: stage.channel.held_bytes)
    stage.weather.down |= {("soup", PRIMARY)}
    stage.exchange.pump()
    run_on(stage, other, 5)
    assert (stage.place, verdict(stage, BACKUP)) == (("waiting", 0), "contradicted")


def test_a_join_fetches_live_messages_to_check_the_snapshot_against():
    stage = Stage(start=100, lines=0, soup=1, glimpse=1)
    serve(stage, 0, other_channel(stage.day.feed, 0), 100, kind="glimpse")
    stage.wait(5)
    assert stage.is_exact()


def test_the_position_of_a_server_that_is_not_in_use_does_not_vouch_for_a_snapshot():
    stage = Stage(start=100, lines=0, soup=2, glimpse=1)
    serve(stage, 0, stage.days[1], 280, kind="glimpse")
    serve(stage, BACKUP, stage.days[1], 280)
    stage.wait(0.01)
    stage.publish(5, then=0)
    assert stage.clock.run(1, lambda: stage.channel.sources.soup[BACKUP].logins)
    put_right(stage, BACKUP)
    stage.wait(20)
    assert stage.is_exact()


def test_a_snapshot_is_dropped_when_the_day_goes_on_short_of_it():
    stage = Stage(start=100, lines=0, soup=1, glimpse=1)
    serve(stage, 0, stage.days[1], 280, kind="glimpse")
    serve(stage, PRIMARY, stage.days[1], 280)
    assert stage.clock.run(1, lambda: stage.channel.sources.soup[PRIMARY].logins)
    put_right(stage, PRIMARY)  # It changes between the login that gives its position and the one that brings messages.
    server(stage, 0, "glimpse").delay = 0.1
    assert stage.clock.run(1, lambda: stage.channel.status(0)["phase"] == "loading")
    stage.publish(5, then=2)
    assert stage.place == ("waiting", 280)
    for _ in range(15):
        stage.publish(1, then=3)
    assert stage.is_exact()


def test_books_are_doubted_when_a_server_goes_on_from_them_with_nothing_to_compare():
    stage = Stage(start=100, lines=0, soup=1)
    stage.wait(3)
    stage.weather.soup_floor = 101
    serve(stage, PRIMARY, stage.day, 101)
    stage.wait(3)
    assert stage.place == ("degraded", 101)


def test_a_server_that_went_back_is_not_believed_by_its_name():
    stage = Stage(start=100, lines=0, soup=1, glimpse=1)
    stage.wait(3)
    stage.weather.soup_floor = 120
    tomorrow = serve(stage, PRIMARY, stage.days[1], 20)
    stage.wait(3)
    tomorrow.publish(110)
    stage.wait(30)
    assert stage.place == ("waiting", 100)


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


def test_one_server_that_turns_to_another_session_is_no_new_day():
    stage = running_day()
    other = serve(stage, PRIMARY, other_channel(stage.day.feed, 0), 50, name="OTHER")
    run_on(stage, other, 40)
    assert stage.channel.status(0)["phase"] == "disputed"  # While the day is quiet, the backup may be the stuck one.
    stage.publish(1)
    assert stage.is_exact()
    assert not stage.of("reset")


def test_another_session_in_mid_session_waits_for_word_from_a_server_that_is_away():
    stage = running_day()
    stage.weather.down = {("soup", BACKUP)}
    stage.wait(20)
    other = serve(stage, PRIMARY, other_channel(stage.day.feed, 0), 50, name="OTHER")
    run_on(stage, other, 10)
    assert stage.place == ("waiting", 100)


def test_a_server_that_is_stuck_on_the_day_holds_a_new_one_back():
    stage = running_day(50)
    server(stage, BACKUP).stuck_at = 50
    stage.publish(50)
    other = serve(stage, PRIMARY, other_channel(stage.day.feed, 0), 50, name="OTHER")
    run_on(stage, other, 60)
    assert stage.place == ("waiting", 100)


def test_a_server_that_goes_back_and_stands_still_is_no_new_day():
    stage = Stage(start=200, lines=0, soup=1, glimpse=1)
    stage.wait(3)
    serve(stage, PRIMARY, stage.day, 80)
    stage.wait(200)
    assert stage.place == ("waiting", 200)


def test_servers_with_two_names_for_the_next_day_hold_it_back():
    stage = running_day()
    end_day(stage)
    serve(stage, PRIMARY, other_channel(stage.day.feed, 0), 50, name="OTHER")
    stage.begin(1, start=20)
    stage.wait(30)
    assert (stage.place, stage.channel.stale) == (("ended", 100), True)


def test_a_server_that_lagged_and_then_stuck_is_no_new_day():
    stage = running_day(50)
    server(stage, BACKUP).stuck_at = 50
    stage.publish(100, then=20)
    end_day(stage)
    server(stage, BACKUP).stuck_at = 80
    stage.wait(200)
    assert stage.place == ("ended", 150)


def test_an_offer_is_not_followed_once_its_server_has_answered_again():
    stage = running_day()
    stage.weather.down = {("soup", BACKUP)}
    stage.wait(20)
    other = serve(stage, PRIMARY, other_channel(stage.day.feed, 0), 50, name="OTHER")
    run_on(stage, other, 5)
    stage.weather.down = down("soup")
    stage.wait(30)
    put_right(stage, PRIMARY)
    stage.weather.down = {("soup", BACKUP)}
    stage.wait(15)
    assert stage.is_exact()
    assert not stage.of("reset")


def test_the_messages_that_showed_a_new_day_are_compared_with_the_next_server():
    stage = running_day()
    end_day(stage)
    serve(stage, PRIMARY, stage.days[1], 50)
    other = serve(stage, BACKUP, other_channel(stage.day.feed, 0), 50)
    assert stage.clock.run(20, lambda: stage.place[1] == 0)
    stage.weather.down = {("soup", PRIMARY)}
    stage.exchange.pump()
    run_on(stage, other, 5)
    assert (stage.place, verdict(stage, BACKUP)) == (("waiting", 0), "contradicted")


def test_a_server_that_is_left_where_the_day_before_ended_is_not_believed():
    stage = running_day()
    end_day(stage)
    server(stage, BACKUP).stuck_at = 100
    serve(stage, PRIMARY, stage.days[1], 0)
    assert stage.clock.run(60, lambda: stage.place == ("live", 0))
    stage.wait(5)
    assert stage.place == ("live", 0)
    stage.weather.down = {("soup", PRIMARY)}
    stage.wait(10)
    assert stage.place == ("waiting", 0)


def test_the_messages_of_an_offer_that_has_gone_are_not_held_against_the_new_day():
    stage = running_day(200)
    end_day(stage)
    stage.weather.down = {("soup", BACKUP)}
    stage.wait(20)
    serve(stage, PRIMARY, other_channel(stage.day.feed, 0), 150)
    assert stage.clock.run(20, lambda: stage.place[1] == 0)
    stage.judge.traded.clear()
    stage.judge.truths[stage.day.name] = stage.days[1]
    stage.exchange.session = serve(stage, PRIMARY, stage.days[1], 50)
    stage.wait(3)
    stage.publish(150)
    assert stage.place == ("live", 200)


def test_a_stream_that_jumped_once_and_stands_still_is_no_new_day():
    stage = running_day()
    serve(stage, BACKUP, other_channel(stage.day.feed, 0), 50)
    stage.publish(10, then=60)
    serve(stage, BACKUP, stage.days[1], 300)
    stage.publish(10, then=60)
    stage.weather.down = {("soup", PRIMARY)}
    stage.wait(300)
    assert stage.place == ("waiting", 120)


def test_a_day_that_is_slow_to_end_does_not_stand_against_the_next():
    stage = running_day()
    stage.publish(10, then=14)
    yesterday = stage.exchange.session
    today = serve(stage, BACKUP, stage.days[1], 20, name=stage.days[1].name)
    assert stage.clock.run(20, lambda: verdict(stage, BACKUP) == "contradicted")
    stage.publish(10, then=2)
    yesterday.end()
    stage.exchange.pump()
    run_on(stage, today, 140)
    assert (stage.place, stage.judge.session) == (("live", today.seq), today.name)


def server_in_use_is(stage, index):
    return [each.logged_in for each in stage.channel.sources.soup] == [index == PRIMARY, index == BACKUP]


@pytest.mark.parametrize("name", [None, "TOMORROW"])
def test_a_day_that_stands_still_is_disputed_once_its_other_server_advances_on_another(name):
    stage = running_day()
    stage.wait(300)
    later = serve(stage, BACKUP, stage.days[1], 20, name)
    run_on(stage, later, 130)
    assert stage.channel.status(0)["phase"] == "disputed"


@pytest.mark.parametrize("was_live", [False, True])
def test_a_server_that_is_slower_than_the_feed_gives_way(was_live):
    stage = running_day(20) if was_live else Stage(start=20, lines=0, soup=2)
    server(stage, PRIMARY).delay = 2  # It then writes six messages every two seconds.
    for _ in range(60):
        stage.publish(6, then=1)
    assert stage.is_exact()
    assert server_in_use_is(stage, BACKUP)


def test_a_slow_server_that_gains_on_the_feed_stays_in_use():
    stage = Stage(start=250, lines=0, soup=2)
    server(stage, PRIMARY).delay = 0.9
    for _ in range(70):
        stage.publish(1, then=1)
    stage.wait(3)
    assert stage.is_exact()
    assert verdict(stage, PRIMARY) == "proven"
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
    stage.weather.down = {("soup", PRIMARY)}
    stage.wait(400)
    tomorrow = serve(stage, BACKUP, stage.days[1], 20, stage.days[1].name)
    stage.wait(30)
    assert (stage.place, stage.channel.stale, stage.judge.session) == (("live", 20), False, tomorrow.name)


def test_a_dead_server_s_last_position_does_not_count_on_the_next_day_of_that_name():
    stage = Stage(start=200, lines=0, soup=2)
    stage.publish(20, then=3)
    stage.weather.down = {("soup", PRIMARY)}
    stage.wait(5)
    stage.publish(10, then=1)
    stage.exchange.session.end()
    stage.wait(5)
    tomorrow = serve(stage, BACKUP, stage.days[1], 20)
    stage.judge.truths[tomorrow.name] = stage.days[1]
    stage.wait(30)
    assert (stage.place, stage.channel.stale) == (("live", 20), False)
