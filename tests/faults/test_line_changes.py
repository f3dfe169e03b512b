"""Lines that go dark or are left behind, and the servers that must make up for them."""

import signal

from tests.faults.test_operator_changes import has_verdict, journal_verdict, verdicts
from tests.faults.trial import NAME, OPTIONS_TOP, Trial, today, yesterday
from tests.faults.venue import Venue
from tests.harness import until


async def enters(trial, phase):
    return await trial.reaches(lambda status: status["phase"] == phase, phase, trading=True)


async def has_resets(trial, *reasons):
    def given():
        return tuple(record["reason"] for record in trial.of("reset"))

    await until(lambda: given() == reasons, lambda: f"the resets {reasons}, and not {given()}")


async def first_missed(trial):
    await until(lambda: trial.of("missed"), "a missed record")
    record = trial.of("missed")[0]
    return record["first"], record["last"]


async def test_lines_that_go_dark_in_turn_lose_nothing_when_only_one_comes_back(place):
    venue = Venue(today(), requests=1)
    first, second = venue.lines
    async with Trial(place, venue) as trial:
        await trial.comes_right(trading=True)
        first.go_down()
        status = await has_verdict(trial, first, "unreachable", trading=True)
        assert not status["stale"]
        second.go_down()
        status = await enters(trial, "waiting")
        assert status["stale"] and status["seq"] < venue.today.seq
        first.come_up()
        await trial.comes_right(trading=True)
        await has_verdict(trial, first, "proven")
        status = await has_verdict(trial, second, "unreachable")
        assert verdicts(status)[venue.requests[0].address] == "proven"
        assert not trial.of("reset", "missed")


async def test_a_top_of_market_join_is_degraded_until_glimpse_comes_up(place):
    venue = Venue(today(500, OPTIONS_TOP), lines=1, glimpse=1)
    (glimpse,) = venue.glimpse
    glimpse.go_down()
    async with Trial(place, venue) as trial:
        status = await enters(trial, "degraded")
        assert glimpse.address in status["reason"]
        await trial.sets_aside(glimpse, "unreachable")
        assert await first_missed(trial) == (1, 500)
        assert not trial.was_ever_fresh
        glimpse.come_up()
        status = await trial.comes_right(trading=True)
        assert verdicts(status)[glimpse.address] == "proven"
        assert glimpse.logins == 1
        await has_resets(trial, "snapshot")


async def test_a_gap_that_yesterdays_request_server_cannot_fill_is_rebuilt_once_it_is_mended(place):
    venue = Venue(today(), lines=1, requests=1)
    (server,) = venue.requests
    server.serve(yesterday(name=NAME))
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        venue.publish(100)
        await trial.comes_right()
        venue.publish(20, lost=True)
        await enters(trial, "degraded")
        await trial.sets_aside(server, "contradicted")
        assert await first_missed(trial) == (101, 120)
        server.serve(venue.today)
        status = await trial.comes_right(trading=True)
        assert verdicts(status)[server.address] == "proven"
        await has_resets(trial, "replay")


async def test_a_line_that_repeats_yesterdays_end_under_todays_name_is_set_aside_until_it_is_mended(place):
    old = yesterday(name=NAME, seq=0)
    venue = Venue(old, requests=1, soup=1)
    _, second = venue.lines
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        venue.publish(800)
        await trial.comes_right()
        old.end()
        await trial.comes_right("ended")
        trial.also_right.append(old)
        venue.begin(today())
        second.serve(old)
        await trial.sets_aside(second, "contradicted", trading=True)
        await trial.comes_right(trading=True)
        second.serve(venue.today)
        await has_verdict(trial, second, "proven", trading=True)
        await trial.comes_right(trading=True)
        await has_resets(trial, "session")
        assert not trial.of("missed")


async def test_a_crash_on_a_quiet_feed_is_made_good_from_the_journal_and_soup(place):
    venue = Venue(today(), soup=1, glimpse=1)
    (glimpse,) = venue.glimpse
    async with Trial(place, venue, record={}) as trial:
        await trial.comes_right()
        venue.publish(300)
        await trial.comes_right()
        await until(lambda: glimpse.logins, "the day's trial of the GLIMPSE login")

        def is_on_disk():
            return any(venue.today.truth.messages[299] in path.read_bytes() for path in place.rglob("*.journal"))

        await until(is_on_disk, "the journal to be written")
        await trial.daemon.stop(signal.SIGKILL)
        async with trial.restarting():
            venue.publish(200)
        resumed = await trial.daemon.connect()
        resumed.send(op="subscribe", streams=["trades"], since={"x": {"session": NAME, "seq": 300}})
        status = await trial.comes_right()
        assert journal_verdict(status) == verdicts(status)[venue.soup[0].address] == "proven"
        assert glimpse.logins == 1

        due = [seq for seq, trade in venue.today.truth.trades.items() if 300 < seq <= 500 and trade["type"] == "trade"]
        assert due
        records = [record for _ in due for record in await resumed.read_to("trade")]
        assert [record["seq"] for record in records if record["type"] == "trade"] == due
        assert not [record for record in records if record["type"] == "missed"]
