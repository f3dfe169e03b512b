"""A server that neither fails nor delivers. The feed is too busy for a heartbeat, so nothing else ends the wait."""

import pytest

from tests.channel.stage import Stage, down
from tests.simulation.days import other_channel
from tests.simulation.servers import SoupServer

LIMITS = {"soup_timeout": 4}


def source(stage, kind, index=0):
    return stage.exchange.sources[kind, index]


def trade(stage, seconds, each=2):
    for _ in range(2 * seconds):
        stage.publish(each, then=0.5)


def verdicts(stage):
    return {each.address: each.verdict for each in stage.channel.sources.all}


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
    trade(stage, 10)
    assert stage.is_exact()
    assert verdicts(stage)["glimpse-0"] == "contradicted"


def test_a_slow_snapshot_is_waited_for():
    stage = Stage(start=100, glimpse=1, requests=0, **LIMITS)
    source(stage, "glimpse").delay = 1.5
    trade(stage, 20)
    assert stage.is_exact()
    assert verdicts(stage)["glimpse-0"] == "proven"


def test_a_replay_that_is_slower_than_the_feed_gives_way():
    stage = Stage(lines=1, requests=0, soup=2, **LIMITS)
    trade(stage, 2)
    source(stage, "soup").delay = 3
    stage.publish(150, lost=True)
    trade(stage, 10, each=4)
    assert stage.is_exact()
    assert not stage.of("missed")


def test_a_replay_does_not_wait_for_a_server_that_is_far_short_of_the_gap():
    stage = Stage(lines=1, requests=0, soup=1, glimpse=1)
    stage.publish(250, then=2)
    other = other_channel(stage.day.feed, 0).session(stage.day.name)
    stage.exchange.serve(source(stage, "soup"), other)
    stage.publish(10, lost=True)
    for _ in range(10):
        other.publish(1)
        stage.publish(1, then=0.5)
    assert stage.is_exact()
    assert verdicts(stage)["soup-0"] == "contradicted"


def test_a_soup_primary_that_gives_a_position_and_no_messages_does_not_lock_the_backup_out(monkeypatch):
    stage = Stage(start=100, lines=0, soup=2)
    right = SoupServer.pull
    change_answers(monkeypatch, source(stage, "soup"), lambda self, now, most: right(self, now, 0))
    trade(stage, 30)
    assert stage.is_exact()


def test_a_mute_soup_backup_does_not_hold_up_the_primary_s_return(monkeypatch):
    stage = Stage(lines=0, soup=2)
    trade(stage, 3)
    change_answers(monkeypatch, source(stage, "soup", 1), lambda *_: b"")
    stage.weather.down = {("soup", 0)}
    trade(stage, 1)
    stage.weather.down = set()
    trade(stage, 4)
    assert stage.is_exact()


def test_a_soup_server_that_trickles_with_long_silences_gives_way():
    stage = Stage(start=200, lines=0, soup=2)
    source(stage, "soup").delay = 4
    trade(stage, 45)
    assert stage.is_exact()


def test_a_long_healthy_replay_is_not_broken_off_and_reaches_the_close():
    stage = Stage(start=300, lines=0, soup=2, **LIMITS)
    source(stage, "soup").delay = 0.3
    stage.wait(1)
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
