"""Addresses that change, freeze or are left behind while the daemon runs, or while it is being restarted."""

from tests.faults.trial import ITCH, OPTIONS_TOP, Trial, another_channel, today, yesterday
from tests.faults.venue import Venue


def verdicts(status):
    return {source["address"]: source["verdict"] for source in status["sources"]}


async def has_verdict(trial, source, verdict, trading=False):
    def is_given(status):
        return verdicts(status)[source.address] == verdict

    return await trial.reaches(is_given, f"{source.address} to be {verdict}", trading)


def journal_verdict(status):
    return next(source["verdict"] for source in status["sources"] if source["source"] == "journal")


async def test_a_line_that_turns_to_another_channel_is_set_aside_until_it_is_mended(place):
    venue = Venue(today(), requests=1)
    first, second = venue.lines
    venue.alongside.append(another_channel())
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        venue.today.publish(400)
        await trial.comes_right(trading=True)
        await has_verdict(trial, second, "proven")
        resets = len(trial.of("reset"))
        second.serve(venue.alongside[0])
        await trial.sets_aside(second, "contradicted", trading=True)
        await trial.comes_right(trading=True)
        second.serve(venue.today)
        await has_verdict(trial, second, "proven", trading=True)
        status = await trial.comes_right(trading=True)
        assert verdicts(status)[first.address] == "proven"
        assert len(trial.of("reset")) == resets
        assert not trial.of("missed")


async def test_a_soup_primary_that_freezes_with_heartbeats_gives_way_to_the_backup(place):
    venue = Venue(today(500, ITCH), lines=0, soup=2)
    primary, backup = venue.soup
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        await has_verdict(trial, backup, "proven")
        resets = len(trial.of("reset"))
        primary.serve(venue.today, stuck_at=venue.today.seq)
        venue.publish(100)
        status = await trial.comes_right(trading=True)
        await trial.sets_aside(primary, "contradicted", trading=True)
        assert verdicts(status)[backup.address] == "proven"
        assert len(trial.of("reset")) == resets
        assert not trial.of("missed")


async def test_a_restart_on_a_quiet_line_with_a_dead_request_server_says_what_was_missed(place):
    venue = Venue(today(0, OPTIONS_TOP), lines=1, requests=1, glimpse=1)
    venue.requests[0].go_down()
    async with Trial(place, venue, record={}) as trial:
        await trial.comes_right()
        venue.publish(300)
        await trial.comes_right()
        async with trial.restarting():
            venue.publish(300)
        resumed = await trial.daemon.connect()
        resumed.send(op="subscribe", streams=["trades"], since={"x": {"session": venue.today.name, "seq": 300}})
        status = await trial.comes_right()
        missed = (await resumed.read_to("missed"))[-1]
        assert (missed["first"], missed["last"]) == (301, 600)
        assert journal_verdict(status) == "proven"
        assert verdicts(status)[venue.glimpse[0].address] == "proven"
        await trial.sets_aside(venue.requests[0], "unreachable")
        await trial.comes_right(trading=True)


async def test_a_new_day_is_whole_though_a_line_and_the_request_server_stay_on_yesterday(place):
    old = yesterday(seq=0)
    venue = Venue(old, requests=1, soup=1)
    _, second = venue.lines
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        venue.publish(200)
        await trial.comes_right()
        old.end()
        await trial.comes_right("ended")
        resets = len(trial.of("reset"))
        trial.also_right.append(old)
        venue.begin(today())
        second.serve(old)
        venue.requests[0].serve(old)
        venue.publish(50, lost=True)
        await trial.reaches(lambda status: status["session"] == venue.today.name, "the new day", trading=True)
        await trial.comes_right(trading=True)
        await trial.sets_aside(second, "contradicted")
        await trial.sets_aside(venue.requests[0], "unreachable")
        assert [record["reason"] for record in trial.of("reset")[resets:]] == ["session"]
        assert not trial.of("missed")


async def test_a_wrong_soup_backup_taken_at_a_restart_is_disputed_once_the_primary_is_back(place):
    """Until then the daemon may be deceived, since the first server to answer is believed."""
    venue = Venue(today(500), lines=0, soup=2)
    primary, backup = venue.soup
    other = another_channel(700)
    venue.alongside.append(other)
    backup.serve(other)
    async with Trial(place, venue, record={}) as trial:
        await trial.comes_right()
        await trial.sets_aside(backup, "contradicted")
        async with trial.restarting():
            primary.go_down()
        trial.also_right.append(other)
        await trial.reaches(lambda status: not status["stale"], "the backup to be followed", trading=True)
        passed = other.seq + 20
        status = await trial.reaches(lambda status: status["seq"] > passed, "new messages", trading=True)
        assert journal_verdict(status) == "contradicted"
        primary.come_up()
        status = await trial.reaches(lambda status: status["phase"] == "disputed", "a dispute", trading=True)
        assert status["stale"]
        assert primary.address in status["reason"] and backup.address in status["reason"]
        backup.serve(venue.today)
        await trial.comes_right(trading=True)
