"""An address from the wrong row of Nasdaq's table."""

import pytest

from tests.channel.stage import (
    BX_TOP,
    BX_TRADES,
    ITCH,
    ITTO,
    OPTIONS_TOP,
    A,
    B,
    Stage,
    label,
)
from tests.simulation.days import other_channel


@pytest.mark.parametrize(
    ("feed", "service"),
    [(BX_TOP, "glimpse"), (OPTIONS_TOP, "glimpse"), (ITCH, "glimpse"), (BX_TOP, "soup"), (BX_TRADES, "soup")],
    ids=label,
)
def test_joining_from_another_channel_s_server_stays_stale_and_names_it(feed, service):
    stage = Stage(feed, start=150, requests=0, **{service: 1})
    server = f"{service}-0"
    stage.misdirect(server)
    stage.source(server).delay = 0.06
    assert stage.sets_aside(server, "contradicted", trading=True)
    assert stage.is_disputed
    assert server in stage.channel.reason
    assert not stage.was_fresh()
    stage.put_right(server)
    stage.source(server).delay = 0
    assert stage.comes_right(within=15, trading=True)


@pytest.mark.parametrize("feed", [ITTO, BX_TOP], ids=label)
def test_another_channel_s_snapshot_gives_way_to_a_right_replay(feed):
    stage = Stage(feed, start=200, requests=0, glimpse=1, soup=1)
    stage.misdirect("glimpse-0")
    stage.source("glimpse-0").delay = 0.06
    assert stage.comes_right(trading=True)
    assert stage.sets_aside("glimpse-0", "contradicted")


def test_another_channel_s_snapshot_stops_a_channel_that_has_only_one_soup_server():
    stage = Stage(start=200, lines=0, glimpse=1, soup=1)
    stage.misdirect("glimpse-0")
    stage.source("glimpse-0").delay = 0.06
    assert stage.sets_aside("glimpse-0", "contradicted", trading=True)
    assert stage.is_disputed
    assert not stage.was_fresh()


@pytest.mark.parametrize(
    ("feed", "wrong", "right"),
    [
        (BX_TOP, "requests", "requests"),
        (BX_TOP, "requests", "glimpse"),
        (ITTO, "requests", "soup"),
        (BX_TOP, "soup", "soup"),
        (ITTO, "soup", "glimpse"),
    ],
    ids=label,
)
def test_a_gap_is_not_filled_with_another_channel_s_messages(feed, wrong, right):
    stage = Stage(feed, **{"requests": 0} | ({wrong: 2} if wrong == right else {wrong: 1, right: 1}))
    stage.misdirect(f"{wrong}-0")
    assert stage.comes_right()
    stage.publish(150)
    assert stage.comes_right()
    stage.publish(100, lost=True)
    stage.publish(20)
    assert stage.comes_right(trading=True)
    assert stage.sets_aside(f"{wrong}-0", "contradicted")
    assert all(record["symbol"][0] not in "UVWYZ#" for record in stage.of("book", "trade")), "even as stale"


@pytest.mark.parametrize("lead", [0, 200])
def test_one_lost_heartbeat_does_not_hand_the_day_to_a_line_of_another_session(lead):
    stage = Stage()
    other = stage.misdirect("line-1", lead, name="OTHER")
    stage.weather.down = {("line", B)}
    assert stage.comes_right()
    stage.weather.down = set()
    stage.trade(1, each=10)
    stage.weather.loss[A] = 1
    for _ in range(19):
        stage.exchange.publish(2, session=other)
        stage.wait(0.1)
    stage.weather.loss[A] = 0
    assert stage.comes_right(trading=True)
    assert stage.sets_aside("line-1", "contradicted")
    assert "OTHER" not in {record["session"] for record in stage.of("channel")}


@pytest.mark.parametrize(("feed", "lead"), [(ITTO, 4200), (BX_TOP, 150)], ids=label)
def test_a_line_far_ahead_of_the_other_is_a_dispute_that_outlasts_its_silence(feed, lead):
    stage = Stage(feed, start=100, requests=0, glimpse=1)
    stage.alongside.append(stage.serve("line-1", other_channel(feed, 0, lead + 250), 100 + lead))
    stage.trade(20)
    assert stage.is_disputed and stage.status["lines_disagree"]
    assert stage.sets_aside("line-1", "contradicted")
    assert stage.logins("glimpse-0") <= 5
    stage.weather.down = {("line", B)}
    stage.trade(20)
    assert stage.is_disputed
    assert not stage.was_fresh()
