"""Every address is right, but the exchange is slow or strict. Nothing may be blamed, and logins are few."""

import pytest

from ittod.channel.sources.addresses import Account
from tests.channel.story import (
    BUSY,
    BX_TOP,
    EARLY,
    ITCH,
    ITTO,
    ITTO_TEXT,
    MIDDAY,
    OPTIONS_TOP,
    QUIET,
    Story,
    cases,
    paces,
    starts,
    twins,
)
from tests.simulation import world
from tests.simulation.servers import CREDENTIALS

SOUP_ALONE = {"lines": 0, "soup": 1}
TWO_SOUPS = {"lines": 0, "soup": 2}


# Logins


@twins
@cases(
    ("feed", "servers", "busy_answer"),
    soup=(ITTO, SOUP_ALONE, b"A"),
    two_soups_and_glimpse=(ITCH, TWO_SOUPS | {"glimpse": 1}, b""),
    replay=(BX_TOP, {"soup": 1}, b"S"),
)
def test_a_port_is_free_only_300_ms_after_a_logout(start, pace, feed, servers, busy_answer):
    story = Story(feed, pace, **servers, one_login="port", rest_seconds=0.3, busy_answer=busy_answer)
    assert story.open(start).is_live_within(5)
    assert story.stays_live(6)
    assert story.ends_well()
    assert len(story.exchange.logins) <= 8 * len(story.sources)


@cases("service", soup="soup", glimpse="glimpse")
def test_a_gap_just_after_a_logout_waits_for_the_port(service):
    story = Story(**{service: 1}, one_login="port", rest_seconds=0.3).open()
    assert story.is_live_within(2)
    story.lose()
    story.wait(0.3)
    assert story.is_live_within(2)
    assert story.ends_well()


@twins
@pytest.mark.parametrize("rule", ["account", "evict"])
def test_one_login_for_both_soup_servers_costs_no_outage_and_no_failover_time(start, pace, rule):
    story = Story(ITTO, pace, **TWO_SOUPS, one_login=rule, rest_seconds=0.3 * (rule == "account"))
    assert story.open(start).is_live_within(7)
    story.wait(2)
    logins = len(story.exchange.logins)
    assert story.stays_live(20)
    assert len(story.exchange.logins) == logins
    assert story.blame == []

    _, in_use = story.exchange.accepted[-1]
    in_use.refusal = "connection"
    failed_at = story.clock.now
    story.wait(6)
    assert story.stale_seconds(since=failed_at) < 2.5, story.tell()
    assert story.exchange.accepted[-1][1] is not in_use
    assert {(note["server"], note["verdict"]) for note in story.blame} <= {(repr(in_use), "unreachable")}
    assert story.ends_exact()


@pytest.mark.parametrize("rule", ["account", "evict"])
@pytest.mark.parametrize("service", ["soup", "glimpse"])
def test_one_login_for_both_servers_of_a_channel_with_lines(service, rule):
    story = Story(**{service: 2}, one_login=rule, rest_seconds=0.3).open()
    assert story.is_live_within(2)
    assert story.stays_live(5)
    assert story.blame == []
    story[f"{service}-0"].refusal = "connection"
    story.lose()
    story.wait(0.3)
    assert story.is_live_within(2)
    assert story.ends_exact()


@twins
@cases(
    ("feed", "servers"),
    soup=(ITTO, SOUP_ALONE),
    two_soups=(ITCH, TWO_SOUPS),
    replay=(BX_TOP, {"soup": 1}),
    glimpse=(ITTO, {"glimpse": 1}),
)
def test_a_login_takes_over_a_second(start, pace, feed, servers):
    story = Story(feed, pace, **servers, login_seconds=1.2)
    assert story.open(start).is_live_within(15)
    assert story.stays_live(5)
    assert story.ends_well()
    assert len(story.exchange.logins) <= 4 * len(story.sources)


@twins
@pytest.mark.parametrize("answer", ["last", "next"])
@cases(("feed", "servers"), one=(ITTO, SOUP_ALONE), two=(ITTO_TEXT, TWO_SOUPS))
def test_a_login_at_zero_starts_with_the_last_message_or_the_next(start, pace, answer, feed, servers):
    story = Story(feed, pace, **servers, login_at_zero=answer)
    assert story.open(start).is_live_within(4)
    story.wait(2)
    for server in story.sources:
        server.refusal = "connection"
    story.wait(3)
    for server in story.sources:
        server.refusal = None
    assert story.is_live_within(5)
    assert story.ends_exact()
    assert story.of("missed") == []
    assert "contradicted" not in story.verdicts.values(), story.tell()


@cases("servers", live=TWO_SOUPS, replay={"soup": 2}, glimpse={"glimpse": 2})
def test_each_server_is_given_its_own_login(monkeypatch, servers):
    def account_of(address, _username, _password, compressed):
        return Account(address, f"USER{address[-1]}", f"secret{address[-1]}", compressed)

    def dial(service, index, peer, seq):
        """Each server takes only its own username and password."""
        link = plain_dial(service, index, peer, seq)
        write = link.write
        link.write = lambda data: write(data.replace(b"USER%d secret%d   " % (index, index), CREDENTIALS))
        return link

    monkeypatch.setattr(world, "Account", account_of)
    story = Story(**servers, one_login="port")
    plain_dial = story.exchange.dial
    story.exchange.dial = dial
    assert story.open().is_live_within(2)
    story.wait(3)
    assert story.blame == []
    primary, backup = (source for source in story.sources if source.kind != "line")
    primary.refusal = "connection"
    story.lose()
    story.wait(2)
    assert story.exchange.accepted[-1][1] is backup
    assert story.ends_exact()


# Slow servers


@cases("feed", top=BX_TOP, depth=ITTO)
def test_a_replay_that_is_slower_than_the_feed_takes_one_login(feed):
    story = Story(feed, soup=1)
    story["soup-0"].delay = 0.55  # It sends 11 messages a second, and the feed has 20.
    story.open()
    assert not story.wait(20, lambda: not story.judge.stale)
    assert story.is_live_within(8)
    assert story.logins("soup") == 1
    assert story.ends_well()


@starts
def test_a_slow_replay_fills_a_long_gap_with_one_login(start):
    story = Story(BX_TOP, soup=1)
    assert story.open(start).is_live_within(2)
    story.wait(2)
    story["soup-0"].delay = 2
    logins = story.logins("soup")
    story.weather.down = {("line", 0), ("line", 1)}
    story.wait(4)
    story.weather.down = set()
    assert story.is_live_within(32)
    assert story.logins("soup") == logins + 1
    assert story.ends_exact()
    assert story.of("missed") == []


@twins
@cases(("feed", "server"), soup=(BX_TOP, "soup"), requests=(ITTO, "requests"))
def test_three_gaps_at_a_server_that_is_300_ms_behind(start, pace, feed, server):
    story = Story(feed, pace, **{server: 1})
    story.lag(f"{server}-0", 0.3)
    assert story.open(start).is_live_within(3)
    story.wait(2)
    before = sum(story.gaps.values())
    began_at = story.clock.now
    for _ in range(3):
        story.lose()
        story.wait(5)
    assert story.stale_seconds(since=began_at) <= 1.5, story.tell()
    assert story.gaps == {"replay" if server == "soup" else "requests": before + 3}
    assert story.ends_well()
    assert story.of("missed") == []


@twins
@cases("feed", depth=ITTO, top=BX_TOP)
def test_glimpse_sends_heartbeats_for_20_s_before_its_snapshot(start, pace, feed):
    story = Story(feed, pace, glimpse=1, prepare_seconds=20).open(start)
    if start == EARLY:
        assert story.is_live_within(3)
        story.wait(25)
        story.exchange.accepted.clear()
        story.lose()
        story.wait(1.5)
    assert story.is_live_within(25)
    assert story.logins("glimpse") == 1, story.tell()
    assert story.ends_well()


@paces
@pytest.mark.parametrize("age", [1, 3])
@cases(
    ("feed", "servers"),
    with_replay=(BX_TOP, {"soup": 1}),
    with_requests=(OPTIONS_TOP, {"requests": 1}),
    live_soup=(ITTO, SOUP_ALONE),
)
def test_a_snapshot_that_is_seconds_old_is_used(pace, age, feed, servers):
    story = Story(feed, pace, glimpse=1, **servers)
    story.lag("glimpse-0", age)
    assert story.open().is_live_within(3)
    assert [reset["reason"] for reset in story.of("reset")] == ["snapshot"]
    assert story.stays_live(3)
    assert story.logins("glimpse") == 1
    assert story.ends_well()


@paces
@pytest.mark.parametrize("age", [1, 3])
def test_with_no_other_server_an_old_snapshot_is_asked_for_again(pace, age):
    story = Story(BX_TOP, pace, glimpse=1)
    story.lag("glimpse-0", age)
    assert story.open().is_live_within(2 * age + 2)
    assert story.logins("glimpse") <= 3
    assert story.ends_well()


# Slow lines


@paces
@cases(
    ("feed", "servers"),
    glimpse=(ITTO, {"glimpse": 1}),
    every_server=(ITCH, {"glimpse": 1, "requests": 1, "soup": 1}),
    replay=(BX_TOP, {"soup": 1}),
    top=(BX_TOP, {"glimpse": 1}),
)
def test_the_only_working_line_is_5_s_behind_the_servers(pace, feed, servers):
    story = Story(feed, pace, **servers)
    story.weather.down = {("line", 1)}
    story.lag("line-0", 5)
    assert story.open().is_live_within(6.5)
    assert story.stays_live(6)
    assert story.ends_exact()
    assert {note.get("address") for note in story.blame} <= {"line-1"}
    assert story.logins("glimpse") <= 1


def test_the_only_soup_server_is_5_s_behind_glimpse():
    story = Story(**SOUP_ALONE, glimpse=1)
    story.lag("soup-0", 5)
    assert story.open().is_live_within(6)
    assert story.stays_live(6)
    assert story.ends_well()


@pytest.mark.parametrize("lag", [2, 5, 9])
@cases(
    ("feed", "pace", "slow", "servers"),
    quiet=(ITTO, QUIET, "line-1", {"requests": 1, "soup": 1, "glimpse": 1}),
    top=(BX_TOP, QUIET, "line-0", {"soup": 1}),
    busy=(ITCH, BUSY, "line-1", {"glimpse": 1}),
)
def test_a_line_that_lags_with_no_loss_is_not_noticed(lag, feed, pace, slow, servers):
    story = Story(feed, pace, **servers)
    story.lag(slow, lag)
    story.open(EARLY)
    assert story.stays_live(2)
    logins = len(story.exchange.logins)
    assert story.stays_live(lag + 8)
    assert len(story.exchange.logins) == logins <= 3 * len(servers)
    assert story.ends_well()
    assert story.gaps == {}


@paces
@pytest.mark.parametrize("lag", [2, 9])
def test_a_line_that_lags_in_mid_day_is_compared_through_a_server(pace, lag):
    story = Story(ITTO, pace, requests=1, glimpse=1)
    story.lag("line-1", lag)
    assert story.open(MIDDAY).is_live_within(5)
    assert story.stays_live(lag + 3)
    assert story.ends_well()


@cases(
    ("feed", "pace", "slow", "servers"),
    line_b=(ITTO, BUSY, "line-1", {"requests": 1, "glimpse": 1}),
    line_a_on_a_quiet_feed=(BX_TOP, QUIET, "line-0", {"soup": 1}),
    soup_backup=(ITCH, BUSY, "soup-1", TWO_SOUPS),
    soup_primary=(ITTO, QUIET, "soup-0", TWO_SOUPS),
)
def test_a_journal_is_kept_at_each_restart_with_a_source_2_s_behind(feed, pace, slow, servers):
    story = Story(feed, pace, **servers)
    story.lag(slow, 2)
    assert story.open().is_live_within(6)
    story.records.clear()
    pauses = [0.05, 0.3, 0.55, 0.8, 1.3, 2.1]
    for pause in pauses:
        story.wait(0.37)
        story.restart(after=pause)
        assert story.is_live_within(6)
    assert [reset["reason"] for reset in story.of("reset")] == ["restored"] * len(pauses)
    assert story.ends_well()
    assert story.of("missed") == []


@pytest.mark.parametrize("kind", ["glimpse", "soup", "requests"])
def test_a_gap_as_the_day_begins_waits_for_a_server_that_has_yet_to_open(kind):
    story = Story(**{kind: 1})
    server = story[f"{kind}-0"]
    server.refusal = "connection"
    assert story.open(EARLY).is_live_within(4)
    story.lose()
    story.wait(4)
    assert story.status["state"] == "recovering"
    server.refusal = None
    assert story.is_live_within(10)
    assert story.ends_exact()


def test_a_server_that_is_first_matched_after_the_close_may_have_the_next_day():
    story = Story(requests=1, soup=1)
    story["soup-0"].refusal = "connection"
    assert story.open(EARLY).is_live_within(4)
    story.wait(3)
    story.end_day()
    story.begin_day(30, "000010060B", late=story.live)
    story["soup-0"].refusal = None
    assert story.wait(1, lambda: story.logins("soup"))
    story.wait(0.2)
    assert story.status["phase"] == "ended"
    assert not [note for note in story.blame if note["verdict"] == "contradicted"]
