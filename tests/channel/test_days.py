"""The change of day, and addresses that are late for it."""

import pytest

from tests.channel.stage import (
    BX_TOP,
    ITCH,
    ITTO,
    Stage,
    down,
    label,
)

either_source = pytest.mark.parametrize("lines", [2, 0], ids=["mold", "soup"])


def ended_day(start=0, **setup):
    stage = Stage(start=start, **setup)
    stage.wait(4)
    stage.publish(200 - start)
    assert stage.comes_right()
    stage.exchange.end()
    assert stage.comes_right(state="ended")
    return stage


@either_source
def test_closing_books_expire_when_no_next_day_is_heard(lines):
    stage = ended_day(lines=lines, requests=0, soup=1, ended_timeout=20)
    stage.weather.down = down("line", "soup")
    stage.wait(18)
    assert stage.is_exact("ended")
    stage.wait(3)
    assert stage.judge.stale
    stage.begin(1, start=100)
    stage.weather.down = set()
    assert stage.comes_right(within=15, trading=True)


def test_closing_books_expire_though_the_lines_still_repeat_the_end():
    stage = ended_day(requests=0, soup=1, ended_timeout=20)
    stage.wait(21)
    assert (stage.place, stage.judge.stale) == (("ended", 200), True)


@pytest.mark.parametrize("address", ["line-1", "soup-0"])
def test_closing_books_go_sooner_if_one_source_shows_a_later_day(address):
    stage = ended_day(requests=0, soup=1)
    if address == "soup-0":
        stage.weather.down = down("line")
    before = len(stage.records)
    stage.begin(1, start=100, late={"line-0", "line-1", "soup-0"} - {address})
    stage.trade(15)
    assert any(record["type"] == "channel" and record["stale"] for record in stage.records[before:])
    assert stage.judge.stale or stage.is_exact()


@pytest.mark.parametrize(("feed", "start"), [(ITTO, 0), (ITTO, 250), (BX_TOP, 100)], ids=label)
def test_a_day_that_soup_has_at_night_gives_way_to_one_of_the_same_name(feed, start):
    stage = Stage(feed, start=200, soup=1)
    stage.weather.down = down("line")
    stage.wait(20)
    assert not stage.was_fresh()
    stage.begin(1, start, name=stage.day.name)
    stage.weather.down = set()
    assert stage.comes_right(trading=True)
    stage.trade(2, each=60)  # Today passes yesterday's last number.
    assert stage.is_exact()


@pytest.mark.parametrize("start", [100, 250], ids=["short of yesterday", "past yesterday"])
def test_soup_alone_finds_a_new_day_under_the_same_name(start):
    stage = Stage(start=200, lines=0, soup=1)
    stage.exchange.habits.accepts_ahead = True
    assert stage.comes_right()
    stage.begin(1, start, name=stage.day.name)
    assert stage.comes_right(within=20, trading=True)
    assert stage.resets == ["session"]


def test_a_new_day_is_whole_though_a_line_and_the_request_server_stay_on_yesterday():
    stage = ended_day(soup=1)
    stage.begin(1, late=["line-1", "requests-0"])
    stage.publish(50, lost=True)
    assert stage.comes_right(within=15, trading=True)
    assert stage.sets_aside("line-1", "contradicted")
    assert stage.sets_aside("requests-0", "unreachable")
    assert (stage.resets, stage.missed) == (["session"], [])


def test_a_line_that_repeats_yesterday_s_end_under_today_s_name_is_set_aside_until_it_is_mended():
    stage = ended_day(soup=1)
    stage.begin(1, name=stage.day.name, late=["line-1"])
    assert stage.sets_aside("line-1", "contradicted", within=20, trading=True)
    assert stage.comes_right(trading=True)
    stage.put_right("line-1")
    stage.trade(2)
    assert stage.is_exact()
    assert (stage.verdicts["line-1"], stage.resets, stage.missed) == ("proven", ["session"], [])


@pytest.mark.parametrize("start", [0, 150])
def test_a_new_day_of_the_same_name_is_whole_though_only_the_backup_begins_it(start):
    stage = ended_day(start, lines=0, soup=2)
    stage.begin(1, start=100, name=stage.day.name, late=["soup-0"])
    assert stage.comes_right(within=20, trading=True)
    assert stage.verdicts["soup-0"] != "proven"  # It answers that there is no such session.
    assert (stage.resets, stage.missed) == (["session"], [])


def test_a_request_server_on_yesterday_stops_the_channel_until_it_is_mended():
    stage = Stage(lines=1)
    stage.serve("requests-0", stage.days[1], 390)
    stage.publish(100, then=2)
    stage.publish(20, lost=True)
    stage.trade(5)
    assert stage.is_disputed
    assert stage.sets_aside("requests-0", "contradicted")
    stage.put_right("requests-0")
    assert stage.comes_right(within=15, trading=True)
    assert (stage.verdicts["requests-0"], stage.missed) == ("proven", [])


@pytest.mark.parametrize(
    ("lines", "feed", "accepts_ahead"), [(0, ITTO, True), (0, ITTO, False), (0, ITCH, True), (2, ITTO, True)], ids=label
)
def test_a_snapshot_of_a_long_yesterday_is_never_used(lines, feed, accepts_ahead):
    stage = Stage(feed, start=100, lines=lines, requests=0, glimpse=1, soup=1)
    stage.exchange.habits.accepts_ahead = accepts_ahead
    stage.serve("glimpse-0", stage.days[1], 300)
    assert stage.comes_right(within=20)
    stage.trade(2, each=70)  # Today passes yesterday's last number.
    assert stage.is_exact()
    assert stage.sets_aside("glimpse-0", "contradicted")
