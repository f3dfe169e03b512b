"""Ordinary things that happen to an operator, each followed to its end on a false clock."""

from collections import Counter

import pytest

from tests.channel.stage import Stage, down
from tests.simulation.world import LOGIN, journal_of


def trade(stage, seconds, every=1):
    for _ in range(seconds // every):
        stage.publish(4, then=every)


def verdicts(stage):
    return {source["address"]: source["verdict"] for source in stage.channel.status(stage.clock.now)["sources"]}


def logins(stage, since=0):
    """The tries at each server, whether or not it accepted them."""
    return Counter(f"{service}-{server}" for at, service, server, _ in stage.exchange.logins if at >= since)


def resets(stage):
    return [record["reason"] for record in stage.of("reset")]


def test_lines_come_back_from_a_switch_reboot_before_the_request_server():
    stage = Stage(soup=1, glimpse=1)
    trade(stage, 5)
    outage_at = stage.clock.now
    stage.weather.down = down("line", "requests")
    trade(stage, 20)
    assert stage.place == ("waiting", 20)
    assert verdicts(stage)["line-0"] == verdicts(stage)["line-1"] == "unreachable"
    assert not logins(stage, outage_at)

    stage.weather.down = down("requests")
    trade(stage, 3)
    assert stage.is_exact()
    assert stage.states == ["waiting", "live", "waiting", "recovering", "live"]
    assert not resets(stage)
    assert not stage.of("missed")
    assert logins(stage, outage_at) == {"soup-0": 1}
    assert verdicts(stage) == {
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
    assert verdicts(stage) == {"soup-0": "unreachable", "soup-1": "proven"}
    assert logins(stage, outage_at)["soup-0"] <= 6

    stage.weather.down = set()
    trade(stage, 20)
    assert stage.is_exact()
    assert verdicts(stage) == {"soup-0": "proven", "soup-1": "proven"}
    assert logins(stage, outage_at)["soup-1"] == 2
    assert stage.states == ["waiting", "syncing", "live", "waiting", "live"]
    assert not resets(stage)
    assert not stage.of("missed")


def test_a_restart_in_mid_day_goes_on_from_the_journal_without_a_snapshot():
    stage = Stage(start=220, soup=1, glimpse=1)
    stage.handler.restore(journal_of(stage.exchange.session, 100))
    trade(stage, 1)
    assert stage.is_exact()
    assert not stage.of("missed")
    assert stage.states == ["waiting", "syncing", "live"]
    assert resets(stage) == ["restored"]
    assert logins(stage)["soup-0"] <= 2
    assert logins(stage)["glimpse-0"] == 0
    assert {address for address, verdict in verdicts(stage).items() if verdict != "proven"} == {"glimpse-0"}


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
    assert verdicts(stage)["journal"] == "contradicted"
    assert verdicts(stage)["soup-0"] == "unreachable"

    stage.exchange.serve(soup, stage.exchange.session)
    trade(stage, 31)
    assert stage.is_exact()
    assert verdicts(stage)["soup-0"] == "proven"
    assert logins(stage) == {"soup-0": 2, "glimpse-0": 1}
    assert stage.states == ["waiting", "live"]
    assert not resets(stage)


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
    assert verdicts(stage) == {"soup-0": "rejected"}
    assert logins(stage, morning) == {"soup-0": 2}

    mended_at = stage.clock.now
    for index in range(len(stage.channel.sources.soup)):
        stage.channel.change_password("soup", index, LOGIN.password)
    trade(stage, 1)
    assert stage.is_exact()
    assert stage.states == ["waiting", "syncing", "live", "ended", "syncing", "live"]
    assert not [note for note in stage.exchange.notes if note.get("verdict") == "contradicted"]
    assert resets(stage) == ["session"]
    assert not stage.of("missed")
    assert logins(stage, mended_at)["soup-0"] <= 3


@pytest.mark.parametrize("lines", [0, 2])
def test_a_start_in_mid_day_with_yesterdays_journal_joins_by_a_snapshot(lines):
    stage = Stage(start=200, lines=lines, requests=0, soup=1, glimpse=1)
    stage.handler.restore(journal_of(stage.exchange.session, 200))
    stage.begin(1, 300)
    trade(stage, 5)
    assert stage.is_exact()
    assert verdicts(stage)["journal"] == "contradicted"
    assert resets(stage) == ["snapshot"]
