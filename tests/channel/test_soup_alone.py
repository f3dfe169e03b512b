"""A channel whose only live source is Soup."""

import pytest

from ittod.channel.ledger import Doubt
from tests.channel.stage import Stage, down
from tests.simulation.days import truth_of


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
