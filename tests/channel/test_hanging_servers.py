"""A server that neither fails nor delivers. The feed is too busy for a heartbeat, so nothing else ends the wait."""

import pytest

from tests.channel.stage import (
    Stage,
    down,
)
from tests.simulation.servers import SoupServer

LIMITS = {"soup_timeout": 4}


def change_answers(monkeypatch, wrong, pull):
    """That source's connections send what `pull` makes of them."""
    right = SoupServer.pull
    monkeypatch.setattr(SoupServer, "pull", lambda self, *more: (pull if self._source is wrong else right)(self, *more))


@pytest.mark.parametrize("lines", [0, 2])
def test_a_glimpse_address_that_is_a_soup_server_is_set_aside(monkeypatch, lines):
    stage = Stage(start=100, lines=lines, soup=1, glimpse=1, **LIMITS)
    right = SoupServer.__init__

    def as_soup(self, *arguments):
        right(self, *arguments)
        self._glimpse = False

    monkeypatch.setattr(SoupServer, "__init__", as_soup)
    stage.trade(10, each=2)
    assert stage.is_exact()
    assert stage.verdicts["glimpse-0"] == "contradicted"


def test_a_slow_snapshot_is_waited_for():
    stage = Stage(start=100, glimpse=1, requests=0, **LIMITS)
    stage.source("glimpse-0").delay = 1.5
    stage.trade(20, each=2)
    assert stage.is_exact()
    assert stage.verdicts["glimpse-0"] == "proven"


def slow_replay(**limits):
    stage = Stage(lines=1, requests=0, soup=2, **LIMITS, **limits)
    stage.trade(2, each=2)
    stage.source("soup-0").delay = 3  # It then writes six messages every three seconds.
    stage.publish(50, lost=True)
    return stage


def test_a_slow_replay_is_waited_for_while_the_messages_after_the_gap_are_held():
    stage = slow_replay()
    stage.trade(35, each=4)
    assert stage.is_exact()
    assert not (stage.missed or stage.warnings)


def test_a_replay_that_is_slower_than_the_feed_gives_way_once_held_messages_are_dropped():
    stage = slow_replay(backlog_bytes=500)
    stage.trade(15, each=4)
    assert stage.is_exact()
    assert not stage.missed


def test_a_replay_waits_no_longer_than_line_lag_for_a_server_that_is_far_short_of_the_gap():
    stage = Stage(lines=1, requests=0, soup=1, glimpse=1)
    stage.source("soup-0").stuck_at = 20
    stage.publish(250, then=2)
    stage.publish(10, lost=True)
    assert stage.comes_right(within=14, trading=True)
    assert stage.verdicts["soup-0"] == "contradicted"


def test_a_soup_primary_that_gives_a_position_and_no_messages_is_a_dispute_that_names_both(monkeypatch):
    stage = Stage(start=100, lines=0, soup=2)
    right = SoupServer.pull
    change_answers(monkeypatch, stage.source("soup-0"), lambda self, now, most: right(self, now, 0))
    stage.trade(30, each=2)
    assert stage.is_disputed  # The two cannot be compared.
    assert stage.verdicts == {"soup-0": "contradicted", "soup-1": "contradicted"}


def test_a_mute_soup_backup_holds_up_the_primary_s_return_for_soup_timeout_at_most(monkeypatch):
    stage = Stage(lines=0, soup=2, **LIMITS)
    stage.trade(3, each=2)
    change_answers(monkeypatch, stage.source("soup-1"), lambda *_: b"")
    stage.weather.down = {("soup", 0)}
    stage.trade(1, each=2)
    stage.weather.down = set()
    stage.trade(5, each=2)
    assert stage.is_exact()


def test_a_soup_server_that_trickles_with_long_silences_gives_way():
    stage = Stage(start=200, lines=0, soup=2)
    stage.source("soup-0").delay = 4
    stage.trade(45, each=2)
    assert stage.is_exact()


def test_a_long_healthy_replay_is_not_broken_off_and_reaches_the_close():
    stage = Stage(start=300, lines=0, soup=2, **LIMITS)
    stage.source("soup-0").delay = 0.3
    assert stage.clock.run(5, lambda: stage.place[1] > 0)
    stage.exchange.session.end()  # No login is accepted after this.
    stage.wait(30)
    assert stage.is_exact("ended")


@pytest.mark.parametrize("glimpse_is_up", [True, False])
def test_a_start_after_the_close_gets_the_closing_books_though_it_would_join_by_snapshot(glimpse_is_up):
    stage = Stage(start=200, lines=0, soup=1, glimpse=1)
    stage.exchange.habits.serves_ended = True
    stage.exchange.session.end()
    stage.weather.down = set() if glimpse_is_up else down("glimpse")
    stage.wait(10)
    assert stage.is_exact("ended")
