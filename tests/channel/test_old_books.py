"""Recovery comes to an end, books that are behind say so, and what is told afterwards is true."""

import pytest

from ittod.cli.status.problems import channel_problems
from tests.channel.story import BUSY, BX_TOP, ITCH, ITTO, OPTIONS_TOP, Story, cases, paces, starts, twins, two_twins
from tests.simulation.scenario import MAX_DELAY, RECONNECT_MAX

ALL_SERVERS = {"requests": 1, "soup": 1, "glimpse": 1}


def lose_with_every_server_away(story, seconds):
    for server in story.servers:
        server.refusal = "connection"
    story.lose(2)
    story.wait(seconds)
    assert story.status["state"] == "degraded"


@two_twins
@cases(
    ("feed", "servers", "back"),
    glimpse=(ITTO, {"requests": 1, "glimpse": 1}, "glimpse-0"),
    soup=(BX_TOP, ALL_SERVERS, "soup-0"),
    requests=(ITCH, ALL_SERVERS, "requests-0"),
)
def test_whichever_server_comes_back_mends_the_books(start, pace, feed, servers, back):
    story = Story(feed, pace, **servers)
    assert story.open(start).is_live_within(4)
    story.wait(2)
    lose_with_every_server_away(story, 28)
    assert len(story.exchange.requests) < 500  # which is under 20 a second
    story[back].refusal = None
    assert story.is_live_within(RECONNECT_MAX + 0.5)
    assert story.ends_exact()


@paces
@cases(
    ("feed", "servers"),
    one=(ITTO, {"lines": 0, "soup": 1}),
    two=(ITCH, {"lines": 0, "soup": 2}),
    with_glimpse=(ITTO, {"lines": 0, "soup": 1, "glimpse": 1}),
    with_lines=(ITTO, {"soup": 1}),
)
def test_a_gateway_that_starts_every_login_at_1_is_stale_until_it_has_caught_up(pace, feed, servers):
    story = Story(feed, pace, **servers, starts_at_one=True)
    story.oldest = MAX_DELAY + 0.5
    for server in story.sources:
        server.delay = 0.1 * (server.kind == "soup")  # It sends 60 messages a second.
    assert story.open().is_live_within(20)
    assert story.stays_live(4)
    assert story.ends_well()


@twins
def test_that_gateway_replays_the_day_again_after_a_break(start, pace):
    story = Story(ITTO, pace, lines=0, soup=1, starts_at_one=True)
    assert story.open(start).is_live_within(5)
    story.wait(5)
    server = story["soup-0"]
    server.refusal = "connection"
    story.wait(4)
    server.refusal = None
    server.delay = 0.1
    assert story.is_live_within(25)
    assert story.ends_exact()
    assert story.of("missed") == []


def with_burst(pace, after):
    """Its 600 messages all bear the same millisecond."""
    return (*pace * after, (0.15, 600), *pace * 200)


@starts
@cases(("feed", "soup"), one=(ITTO, 1), two=(ITCH, 2))
@cases("pace", busy=with_burst(BUSY, 120), quiet=with_burst(((3, 3),), 6))
def test_a_burst_that_leaves_live_soup_7_s_behind_is_stale_meanwhile(start, pace, feed, soup):
    story = Story(feed, pace, lines=0, soup=soup)
    story.oldest = MAX_DELAY + 0.5
    assert story.open(start).is_live_within(4)
    today = story.days[0]
    assert story.wait(20, lambda: today.seq >= story.timetable(0).batches[0][1] + (357 if len(pace) > 300 else 15))
    for server in story.sources:
        server.delay = 0.07  # It sends 86 messages a second.
    assert story.wait(7, lambda: today.seq > 600)
    story.wait(5)
    assert story.judge.stale
    assert story.is_live_within(7)
    assert story.ends_well()


def test_live_soup_that_falls_behind_little_by_little_is_stale():
    story = Story(lines=0, soup=1)
    story.oldest = MAX_DELAY + 0.7
    assert story.open().is_live_within(2)
    story.wait(3)
    story["soup-0"].delay = 0.5  # It sends 12 messages a second, and the feed has 20.
    story.wait(12)
    assert story.judge.stale
    story["soup-0"].delay = 0
    assert story.is_live_within(2)
    assert story.ends_exact()


# What subscribers are told afterwards


def lose_the_journal(story):
    story.restart(keeps_journal=False)


def lose_a_batch(story):
    story.lose()
    story.wait(0.5)


def sleep_through_the_close(story):
    story.stop_daemon()
    story.end_day()
    story.begin_day(0.1, name="000010060B")
    story.wait(3)
    story.start_daemon()


@cases("upset", restart=lose_the_journal, gap=lose_a_batch, new_day=sleep_through_the_close)
@cases(("feed", "is_told"), group_q=(BX_TOP, False), options_top=(OPTIONS_TOP, False), depth=(ITTO, True))
def test_no_trade_is_missed_on_a_channel_that_has_none(upset, feed, is_told):
    story = Story(feed, glimpse=1)
    assert story.open().is_live_within(3)
    story.wait(3)
    story.records.clear()
    upset(story)
    assert story.is_live_within(5)
    assert story.ends_well()
    assert bool(story.of("missed")) == is_told


# What `status` says afterwards


def problems(story):
    status = story.status
    del status["lines"]  # The daemon adds the sockets' facts to these.
    return list(channel_problems(status))


@starts
@cases(
    ("feed", "servers", "rung"),
    requests=(ITTO, {"requests": 1}, "requests"),
    replay=(BX_TOP, {"soup": 1}, "replay"),
    snapshot=(ITCH, {"glimpse": 1}, "snapshot"),
)
def test_a_gap_is_counted_under_what_filled_it(start, feed, servers, rung):
    story = Story(feed, **servers)
    assert story.open(start).is_live_within(2)
    story.wait(3)
    before = story.gaps.get(rung, 0)
    story.lose()
    story.wait(3)
    assert story.ends_well()
    assert story.gaps == {rung: before + 1}
    assert problems(story) == []


def test_a_break_in_live_soup_is_counted_as_a_replay():
    story = Story(lines=0, soup=1)
    assert story.open().is_live_within(2)
    before = story.gaps.get("replay", 0)
    story["soup-0"].refusal = "connection"
    story.wait(2)
    story["soup-0"].refusal = None
    assert story.is_live_within(4)
    assert story.gaps == {"replay": before + 1}


@pytest.mark.parametrize(
    ("server", "rung", "words"),
    [
        ("requests", "requests", "a request server"),
        ("soup", "replay", "a replay"),
        ("glimpse", "snapshot", "a snapshot"),
    ],
)
@cases("feed", options=ITTO, stocks=ITCH)
def test_status_names_our_own_loss_and_what_mended_it(feed, server, rung, words):
    story = Story(feed, **{server: 1})
    assert story.open().is_live_within(2)
    story.wait(2)
    story[f"{server}-0"].refusal = "connection"
    first = story.days[0].seq + 1
    story.lose(6)
    loss = {"first": first, "last": story.days[0].seq}
    sentence = f"Messages {first} to {loss['last']} did not reach this host"
    story.wait(15)
    assert story.status["last_loss"] == loss | {"mended_by": None}
    assert story.status["counters_after_loss"], "no later message needed a lost one, so this test shows nothing"
    assert sentence in problems(story)
    assert not any("rules" in problem for problem in problems(story))

    story[f"{server}-0"].refusal = None
    assert story.is_live_within(RECONNECT_MAX + 1)
    assert story.ends_exact()
    assert story.status["last_loss"] == loss | {"mended_by": rung}
    assert story.gaps["none"] == 1, story.tell()
    assert "line" not in story.gaps
    assert problems(story) == [
        "1 gap could not be filled since the daemon started",
        f"{sentence}, and {words} has since mended the books",
    ]
