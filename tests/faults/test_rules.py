"""One test with a real daemon for each rule of docs/recovery.md. Their variants are in tests/channel."""

import asyncio

import pytest

from tests.faults.trial import BX_TOP, Trial, another_channel, today, yesterday
from tests.faults.venue import Venue


@pytest.fixture
def trial_of(place):
    password = place / "password"
    password.write_text("simulated")

    def trial_of(venue, **limits):
        venue.password = f'password_file = "{password}"'
        return Trial(place, venue, **limits)

    return trial_of


def misdirect(venue, *sources, seq):
    other = another_channel(seq, venue.today.feed)
    venue.alongside.append(other)
    for source in sources:
        source.serve(other)


async def dispute_of(trial):
    status = await trial.reaches(lambda status: status["phase"] == "disputed", "a dispute", trading=True)
    assert (status["state"], status["stale"]) == ("degraded", True)
    return status["reason"]


def set_aside(status):
    return [each["address"] for each in status["sources"] if each["verdict"] not in ("proven", "unproven")]


async def test_1_every_later_copy_of_a_message_is_compared_with_the_first(trial_of):
    venue = Venue(today())
    async with trial_of(venue) as trial:
        await trial.comes_right(trading=True)
        venue.lines[1].go_down()
        await trial.comes_right(trading=True)
        # Line B now brings other messages, but only under numbers that line A has brought already.
        venue.lines[1].serve(another_channel(venue.today.seq - 20))
        venue.lines[1].come_up()
        venue.lines[1].session.publish(20)
        status = await trial.reaches(lambda status: status["lines_disagree"], "the difference")
        assert status["stale"]


async def test_2_nothing_reaches_the_books_from_a_server_that_has_not_matched(trial_of):
    venue = Venue(today(300), requests=1, glimpse=1, soup=1)
    misdirect(venue, *venue.glimpse, *venue.requests, seq=341)
    async with trial_of(venue) as trial:
        await trial.comes_right(trading=True)
        venue.publish(30, lost=True)
        status = await trial.comes_right(trading=True)
        assert venue.glimpse[0].logins > 0
        assert venue.requests[0].requests > 0
        assert {rung for rung, gaps in status["gaps"].items() if gaps} == {"replay"}
        assert set_aside(status) == [venue.requests[0].address, venue.glimpse[0].address]


async def test_3_a_server_that_is_behind_is_asked_again(trial_of):
    venue = Venue(today(feed=BX_TOP), soup=1)
    venue.soup[0].lag = 0.4
    async with trial_of(venue) as trial:
        await trial.comes_right(trading=True)
        venue.publish(30, lost=True)
        status = await trial.comes_right(trading=True)
        assert (status["gaps"]["none"], status["last_loss"], set_aside(status)) == (0, None, [])
        assert status["gaps"]["replay"] > 0
        assert {warning["event"] for warning in trial.warnings()} == {"channel_state"}


async def test_4_lines_that_disagree_at_the_start_stop_the_channel(trial_of):
    venue = Venue(today(300), requests=1, glimpse=1)
    misdirect(venue, venue.lines[0], *venue.requests, seq=341)
    async with trial_of(venue) as trial:
        reason = await dispute_of(trial)
        assert all(line.address in reason for line in venue.lines)
        await venue.trade(0.3)
        assert not trial.was_ever_fresh


async def test_5_a_server_that_has_other_messages_than_the_lines_stops_the_channel(trial_of):
    venue = Venue(today(600), requests=1, glimpse=1, soup=1)
    misdirect(venue, *venue.lines, seq=341)
    async with trial_of(venue) as trial:
        reason = await dispute_of(trial)
        assert all(source.address in reason for source in venue.lines + venue.requests)
        await venue.trade(0.3)
        assert not trial.was_ever_fresh


async def test_6_a_line_that_turns_up_later_with_another_stream_is_named_and_ignored(trial_of):
    venue = Venue(today(300), requests=1)
    newcomer = venue.lines[1]
    misdirect(venue, newcomer, seq=259)
    newcomer.go_down()
    async with trial_of(venue, line_timeout=0.7) as trial:
        await trial.comes_right(trading=True)
        newcomer.come_up()
        await trial.sets_aside(newcomer, "contradicted", trading=True)
        assert set_aside(await trial.comes_right(trading=True)) == [newcomer.address]


async def test_7_a_line_that_leaves_is_followed_only_when_the_old_day_is_over(trial_of):
    old, new = yesterday(seq=0), today(60)
    venue = Venue(old, requests=1)
    async with trial_of(venue, line_lag=5) as trial:
        trial.also_right.append(old)
        await trial.comes_right(trading=True)
        venue.lines[1].serve(new)
        await trial.reaches(lambda status: status["phase"] == "confirming", "the doubt")
        assert (await trial.comes_right(trading=True))["session"] == old.name
        old.end()
        venue.pump()
        venue.begin(new)
        assert (await trial.comes_right(trading=True))["session"] == new.name


async def test_8_books_are_stale_when_the_lines_are_silent_or_the_daemon_is_late(trial_of):
    venue = Venue(today(), requests=1)
    async with trial_of(venue, line_timeout=0.7, max_delay=0.3) as trial:
        await trial.comes_right(trading=True)
        venue.shut()
        await trial.reaches(lambda status: (status["phase"], status["stale"]) == ("waiting", True), "the silence")
        venue.open()
        await trial.comes_right(trading=True)
        with trial.paused():
            await asyncio.sleep(0.05)
            seq = venue.today.seq
            venue.publish(30)
            await asyncio.sleep(0.45)
        assert (await trial.comes_right())["stalls"] > 0
        assert next(book for book in trial.of("book") if book["seq"] > seq)["stale"]


async def test_9_one_login_at_a_time_serves_an_account_that_allows_no_more(trial_of):
    venue = Venue(today(300), lines=0, soup=2, one_login="account", rest_seconds=0.15)
    async with trial_of(venue, soup_timeout=15) as trial:
        assert set_aside(await trial.comes_right(trading=True)) == []
        logins = [server.logins for server in venue.soup]
        await venue.trade(0.5)
        assert [server.logins for server in venue.soup] == logins
        (in_use,) = venue.connected
        in_use.go_down()
        assert set_aside(await trial.comes_right(trading=True)) == [in_use.address]
        assert venue.connected == [server for server in venue.soup if server is not in_use]


async def test_10_a_silent_request_server_does_not_shut_out_a_glimpse_that_is_slow_to_begin(trial_of):
    venue = Venue(today(300), requests=1, glimpse=1)
    (glimpse,) = venue.glimpse
    async with trial_of(venue, request_timeout=0.2, soup_timeout=0.7) as trial:
        await trial.comes_right(trading=True)
        venue.requests[0].go_down()
        glimpse.go_down()
        venue.publish(30, lost=True)
        await trial.reaches(lambda status: status["state"] == "degraded", "the gap to be given up", trading=True)
        await venue.trade(0.2, rate=200)
        logins = glimpse.logins
        venue.habits.prepare_seconds = 1
        glimpse.come_up()
        status = await trial.comes_right()
        assert status["last_loss"]["mended_by"] == "snapshot"
        assert glimpse.logins - logins in (1, 2)  # One may only try the login, and leave before the snapshot.
