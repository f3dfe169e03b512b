"""A channel with no lines, whose Soup servers go down, come back or change their day."""

from tests.faults.trial import ITCH, NAME, Trial, another_channel, today, yesterday
from tests.faults.venue import Venue
from tests.harness import until


def verdict(status, source):
    return next(each["verdict"] for each in status["sources"] if each["address"] == source.address)


async def has_verdict(trial, source, wanted, trading=False):
    return await trial.reaches(lambda status: verdict(status, source) == wanted, f"a {wanted} {source}", trading)


def trades_between(session, after, last):
    return [seq for seq in session.truth.trades if after < seq <= last]


def trades_in(records):
    return [record["seq"] for record in records if record["type"] in ("trade", "break")]


async def test_no_trade_is_lost_when_each_server_is_taken_down_in_turn(place):
    venue = Venue(today(300, ITCH), lines=0, soup=2)
    primary, backup = venue.soup
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        await has_verdict(trial, backup, "proven")
        primary.go_down()
        venue.publish(200)
        await trial.sets_aside(primary, "unreachable")
        await trial.comes_right(trading=True)
        primary.come_up()
        await has_verdict(trial, primary, "proven", trading=True)
        backup.go_down()
        venue.publish(200)
        await trial.sets_aside(backup, "unreachable")
        status = await trial.comes_right(trading=True)
        assert verdict(status, primary) == "proven"
        assert trades_in(trial.records) == trades_between(venue.today, 0, venue.today.seq)
        assert not trial.of("reset", "missed")


async def test_a_restart_while_soup_is_down_serves_nothing_until_the_journal_is_confirmed(place):
    venue = Venue(today(300), lines=0, soup=1, glimpse=1)
    (soup,), (glimpse,) = venue.soup, venue.glimpse
    async with Trial(place, venue, record={}) as trial:
        await trial.comes_right()
        venue.publish(100)
        await trial.comes_right()
        async with trial.restarting():
            soup.go_down()
            venue.publish(500)
        snapshots = glimpse.logins
        resumed = await trial.daemon.connect()
        resumed.send(op="subscribe", streams=["trades"], since={"x": {"session": NAME, "seq": 400}})
        status = await trial.sets_aside(soup, "unreachable")
        assert status["phase"] == "waiting"
        assert not await trial.daemon.books()
        soup.come_up()
        status = await trial.comes_right()
        assert [each["verdict"] for each in status["sources"] if each["source"] == "journal"] == ["proven"]
        assert glimpse.logins == snapshots
        due = trades_between(venue.today, 400, 900)
        records = []
        while due[-1] not in trades_in(records):
            records += await resumed.read_to("trade")
        assert trades_in(records) == due
        assert "missed" not in [record["type"] for record in records]


async def test_a_new_day_of_the_same_name_is_whole_though_only_the_backup_begins_it(place):
    old = yesterday(name=NAME, seq=600)
    venue = Venue(old, lines=0, soup=2)
    primary, backup = venue.soup
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        old.end()
        await trial.comes_right("ended")
        before = len(trial.records)
        trial.also_right.append(old)
        venue.begin(today(200))
        primary.serve(old)
        await trial.reaches(lambda status: status["state"] == "live", "the new day", trading=True)
        await trial.comes_right(trading=True)
        await trial.sets_aside(primary, "unreachable")  # It answers that there is no such session.
        await has_verdict(trial, backup, "proven")
        assert trades_in(trial.records[before:]) == trades_between(venue.today, 0, venue.today.seq)
        assert [record["reason"] for record in trial.of("reset")] == ["session"]
        assert not trial.of("missed")


async def test_a_pause_that_costs_the_connection_is_stale_and_loses_no_trade(place):
    venue = Venue(today(300, ITCH), lines=0, soup=1)
    (soup,) = venue.soup
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        await until(lambda: not trial.stale, "the subscriber to be told")
        with trial.paused():
            await venue.trade(trial.limits["soup_timeout"] + 0.3)
            venue.drop_connections(soup)
            venue.publish(200)
            before = len(trial.records)
        status = await trial.comes_right()
        assert verdict(status, soup) == "proven"
        assert "daemon_stalled" in [entry["event"] for entry in trial.warnings()]
        fresh = [each for each in trial.records[before:] if each["type"] == "book" and not each["stale"]]
        assert all(book["seq"] == venue.today.seq for book in fresh)
        assert trades_in(trial.records) == trades_between(venue.today, 0, venue.today.seq)
        assert not trial.of("reset", "missed")


async def test_a_quiet_backup_of_another_channel_is_not_used_while_the_primary_is_down(place):
    venue = Venue(today(500), lines=0, soup=2)
    primary, backup = venue.soup
    backup.serve(another_channel(700))
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        await trial.sets_aside(backup, "contradicted")
        primary.go_down()
        await trial.sets_aside(primary, "unreachable")
        logins = backup.logins
        await until(lambda: backup.logins >= logins + 6, "three more visits to the backup")
        status = await trial.daemon.channel()
        assert (status["phase"], status["seq"], verdict(status, backup)) == ("waiting", 500, "contradicted")
        primary.come_up()
        await trial.comes_right()
        backup.serve(venue.today)
        await has_verdict(trial, backup, "proven")
        await trial.comes_right(trading=True)
        assert not trial.of("reset", "missed")
