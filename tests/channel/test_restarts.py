"""A daemon that starts with the journal of an earlier one."""

import pytest

from tests.channel.stage import (
    BX_TOP,
    ITTO,
    OPTIONS_TOP,
    Stage,
    down,
)
from tests.simulation.days import other_channel
from tests.simulation.world import Subscriber, journal_of


def resume(stage, seq):
    """The records of a subscriber that had the trades up to that message from the earlier daemon."""
    records = []
    since = {"x": {"session": stage.day.name, "seq": seq}}
    Subscriber(stage.handler.hub, records.append, streams=["trades"], since=since)
    return records


def has_every_trade(stage, records, after):
    due = [seq for seq in stage.day.trades if after < seq <= stage.exchange.session.seq]
    had = [record.get("seq") for record in records if record["type"] in ("trade", "break", "missed")]
    return due and had == due


def test_a_restart_on_a_quiet_feed_is_made_good_from_the_journal_and_soup():
    stage = Stage(start=300, requests=0, soup=1, glimpse=1)
    stage.handler.restore(journal_of(stage.exchange.session, 150))
    records = resume(stage, 150)
    assert stage.comes_right()
    assert stage.verdicts["journal"] == stage.verdicts["soup-0"] == "proven"
    assert stage.logins("glimpse-0") == 0
    assert has_every_trade(stage, records, 150)


@pytest.mark.parametrize(("feed", "missed"), [(ITTO, [(151, 300)]), (OPTIONS_TOP, [])], ids=["trades", "no trades"])
def test_a_restart_on_a_quiet_line_with_a_dead_request_server_says_what_was_missed(feed, missed):
    stage = Stage(feed, start=300, lines=1, glimpse=1)
    stage.weather.down = down("requests")
    stage.handler.restore(journal_of(stage.exchange.session, 150))
    records = resume(stage, 150)
    assert stage.comes_right(within=15)
    assert [(record["first"], record["last"]) for record in records if record["type"] == "missed"] == missed
    assert stage.verdicts["journal"] == stage.verdicts["glimpse-0"] == "proven"
    assert stage.sets_aside("requests-0", "unreachable")
    assert stage.comes_right(trading=True)


def test_a_restart_while_soup_is_down_serves_nothing_until_the_journal_is_confirmed():
    stage = Stage(start=350, lines=0, soup=1, glimpse=1)
    stage.weather.down = down("soup")
    stage.handler.restore(journal_of(stage.exchange.session, 150))
    records = resume(stage, 150)
    stage.wait(5)
    assert stage.sets_aside("soup-0", "unreachable")
    assert (stage.status["phase"], stage.of("book")) == ("waiting", [])
    stage.weather.down = set()
    assert stage.comes_right(within=10)
    assert (stage.verdicts["journal"], stage.resets) == ("proven", ["restored"])
    assert has_every_trade(stage, records, 150)


@pytest.mark.parametrize(("lines", "start"), [(2, 250), (0, 100)], ids=["mold", "soup"])
def test_yesterday_s_journal_is_not_taken_for_a_day_of_the_same_name(lines, start):
    stage = Stage(start=200, lines=lines, requests=0, soup=1)
    stage.exchange.habits.accepts_ahead = True
    stage.handler.restore(journal_of(stage.exchange.session, 200))
    stage.begin(1, start, name=stage.day.name)
    assert stage.comes_right(within=25, trading=True)
    assert stage.sets_aside("journal", "contradicted")


@pytest.mark.parametrize(
    ("feed", "sources"),
    [(BX_TOP, {"requests": 1}), (BX_TOP, {"glimpse": 1}), (ITTO, {"soup": 1}), (ITTO, {"lines": 0, "soup": 1})],
    ids=["requests", "glimpse", "replay", "soup alone"],
)
@pytest.mark.parametrize("since", [0, 20], ids=["at its end", "beyond its end"])
def test_another_channel_s_journal_is_not_served(feed, sources, since):
    stage = Stage(feed, start=200 + since, **{"requests": 0} | sources)
    stage.handler.restore(journal_of(other_channel(feed, 0).session(stage.day.name), 200))
    assert stage.comes_right(within=15, trading=True)
    # If the lines are first heard beyond the journal's end, a snapshot replaces its books before they are tested.
    assert stage.verdicts["journal"] == "contradicted" or (since and stage.resets[-1] == "snapshot")


def restart_with_only_a_wrong_backup(**setup):
    """No right source is heard, so this is outside the fault model unless `expect` is set."""
    stage = Stage(start=200, lines=0, soup=2, **setup)
    stage.handler.restore(journal_of(stage.exchange.session, 200))
    stage.misdirect("soup-1", lead=50)
    stage.weather.down = {("soup", 0)}
    return stage


def test_a_wrong_soup_backup_taken_at_a_restart_is_disputed_once_the_primary_is_heard():
    stage = restart_with_only_a_wrong_backup()
    stage.dismiss_judge()
    stage.trade(10)
    assert stage.sets_aside("journal", "contradicted")
    stage.weather.down = {("soup", 1)}
    assert stage.reaches(lambda: stage.is_disputed, within=20, trading=True)
    assert "soup-0" in stage.channel.reason and "soup-1" in stage.channel.reason


def test_expect_keeps_a_wrong_soup_backup_from_being_served_at_a_restart():
    stage = restart_with_only_a_wrong_backup(expect=("AAPL",))
    stage.trade(20)
    assert not stage.was_fresh()


def test_a_journal_that_is_ahead_of_a_lagging_soup_server_is_kept():
    stage = Stage(start=150, lines=0, soup=1)
    stage.source("soup-0").lag = 5
    stage.publish(50, then=0)
    stage.handler.restore(journal_of(stage.exchange.session, 200))
    assert stage.comes_right(within=15)
    assert stage.verdicts["journal"] == "proven"
