"""Ordinary things that happen to an operator, each followed to its end on a false clock."""

from collections import Counter

import pytest

from tests.channel.stage import (
    STARTED,
    Stage,
    down,
)
from tests.simulation.world import LOGIN, journal_of


def trade(stage, seconds, every=1):
    for _ in range(seconds // every):
        stage.publish(4, then=every)


def logins(stage, since=0):
    """The tries at each server, whether or not it accepted them."""
    return Counter(f"{service}-{server}" for at, service, server, _ in stage.exchange.logins if at >= since)


def test_lines_come_back_from_a_switch_reboot_before_the_request_server():
    stage = Stage(soup=1, glimpse=1)
    trade(stage, 5)
    outage_at = stage.clock.now
    stage.weather.down = down("line", "requests")
    trade(stage, 20)
    assert stage.place == ("waiting", 20)
    assert stage.verdicts["line-0"] == stage.verdicts["line-1"] == "unreachable"
    assert not logins(stage, outage_at)

    stage.weather.down = down("requests")
    trade(stage, 3)
    assert stage.is_exact()
    assert stage.states == [*STARTED, "waiting", "recovering", "live"]
    assert not stage.resets
    assert not stage.of("missed")
    assert logins(stage, outage_at) == {"soup-0": 1}
    trade(stage, 15)  # Until `line_lag` has passed, the request server may only be behind.
    assert stage.verdicts == {
        "line-0": "proven",
        "line-1": "proven",
        "requests-0": "unreachable",
        "soup-0": "proven",
        "glimpse-0": "unproven",
    }


def test_the_soup_backup_takes_over_for_maintenance_and_stays_in_use():
    stage = Stage(lines=0, soup=2)
    trade(stage, 5)
    outage_at = stage.clock.now
    stage.weather.down = {("soup", 0)}
    trade(stage, 1)
    assert stage.is_exact()
    trade(stage, 19)
    assert stage.verdicts == {"soup-0": "unreachable", "soup-1": "proven"}
    assert logins(stage, outage_at)["soup-0"] <= 6

    stage.weather.down = set()
    trade(stage, 20)
    assert stage.is_exact()
    assert not logins(stage, outage_at + 20)  # A working connection is not disturbed.
    assert logins(stage, outage_at)["soup-1"] == 2
    assert stage.states == [*STARTED, "waiting", "syncing", "live"]
    assert not stage.resets
    assert not stage.of("missed")


def test_a_restart_in_mid_day_goes_on_from_the_journal_without_a_snapshot():
    stage = Stage(start=220, soup=1, glimpse=1)
    stage.handler.restore(journal_of(stage.exchange.session, 100))
    trade(stage, 1)
    assert stage.is_exact()
    assert not stage.of("missed")
    assert stage.states == ["waiting", "syncing", "live"]
    assert stage.resets == ["restored"]
    assert logins(stage)["soup-0"] <= 2
    assert logins(stage)["glimpse-0"] == 0
    assert {address for address, verdict in stage.verdicts.items() if verdict != "proven"} == {"glimpse-0"}


def test_a_restart_at_night_meets_a_new_day_whose_soup_server_opens_late():
    stage = Stage(start=200, soup=1, glimpse=1, rejected_retry=30)
    yesterday = stage.exchange.session
    yesterday.end()
    stage.weather.down = down("line")
    stage.handler.restore(journal_of(yesterday, 200))
    stage.wait(30)
    assert stage.place == ("waiting", 0)
    assert not logins(stage)

    soup = stage.exchange.sources["soup", 0]
    stage.begin(1)
    stage.exchange.serve(soup, yesterday)
    stage.weather.down = set()
    trade(stage, 1)
    assert stage.is_exact()
    assert stage.verdicts["journal"] == "contradicted"
    assert stage.verdicts["soup-0"] == "unproven"  # Until `line_lag` has passed, it may only be behind.
    trade(stage, 16)
    assert stage.verdicts["soup-0"] == "unreachable"

    stage.exchange.serve(soup, stage.exchange.session)
    trade(stage, 31)
    assert stage.is_exact()
    assert stage.verdicts["soup-0"] == "proven"
    assert logins(stage)["soup-0"] <= 10
    assert logins(stage)["glimpse-0"] == 1
    assert stage.states == STARTED
    assert not stage.resets


def test_a_soup_password_that_lapsed_overnight_is_tried_seldom_and_a_new_one_at_once():
    stage = Stage(lines=0, soup=1)
    trade(stage, 5)
    stage.exchange.session.end()
    stage.wait(10)
    assert stage.is_exact("ended")

    # The exchange's password is fixed, so it is the daemon's that is made wrong.
    morning = stage.clock.now
    for index in range(len(stage.channel.sources.soup)):
        stage.channel.change_password("soup", index, "lapsed")
    stage.begin(1)
    trade(stage, 310, every=10)
    assert stage.place == ("ended", 20)
    assert stage.verdicts == {"soup-0": "rejected"}
    assert logins(stage, morning) == {"soup-0": 2}

    mended_at = stage.clock.now
    for index in range(len(stage.channel.sources.soup)):
        stage.channel.change_password("soup", index, LOGIN.password)
    trade(stage, 1)
    assert stage.is_exact()
    assert stage.states == ["waiting", "syncing", "live", "ended", "syncing", "live"]
    assert not [note for note in stage.exchange.notes if note.get("verdict") == "contradicted"]
    assert stage.resets == ["session"]
    assert not stage.of("missed")
    assert logins(stage, mended_at)["soup-0"] <= 3


@pytest.mark.parametrize("lines", [0, 2])
def test_a_start_in_mid_day_with_yesterdays_journal_joins_by_a_snapshot(lines):
    stage = Stage(start=200, lines=lines, requests=0, soup=1, glimpse=1)
    stage.handler.restore(journal_of(stage.exchange.session, 200))
    stage.begin(1, 300)
    trade(stage, 5)
    assert stage.is_exact()
    assert stage.verdicts["journal"] == "contradicted"
    assert stage.resets == ["snapshot"]
