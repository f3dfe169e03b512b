"""What needs a real process: signals, and the files that one daemon leaves for the next."""

import signal

import pytest

from tests.faults.trial import ITTO, NAME, Trial, today
from tests.faults.venue import Venue
from tests.harness import until
from tests.simulation.days import Truth


async def test_a_mended_password_is_tried_at_once_after_sighup(place):
    password = place / "password"
    password.write_text("wrong")
    venue = Venue(today(), soup=1)
    venue.password = f'password_file = "{password}"'
    async with Trial(place, venue) as trial:
        status = await trial.sets_aside(*venue.soup, "rejected", trading=True)
        assert status["services"]["soup"]["rejected"]
        await trial.comes_right()
        password.write_text("simulated")
        trial.daemon.process.send_signal(signal.SIGHUP)
        await trial.reaches(lambda status: not status["services"]["soup"]["rejected"], "the rejection to clear")
        assert 1 <= venue.soup[0].logins <= 2  # The second compares its messages with the day's.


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
            logins = glimpse.logins
        resumed = await trial.daemon.connect()
        resumed.send(op="subscribe", streams=["trades"], since={"x": {"session": NAME, "seq": 300}})
        status = await trial.comes_right()
        verdicts = {source["source"]: source["verdict"] for source in status["sources"]}
        assert verdicts["journal"] == verdicts["soup"] == "proven"
        assert glimpse.logins == logins

        due = [seq for seq, trade in venue.today.truth.trades.items() if 300 < seq <= 500 and trade["type"] == "trade"]
        assert due
        records = [record for _ in due for record in await resumed.read_to("trade")]
        assert [record["seq"] for record in records if record["type"] == "trade"] == due
        assert not [record for record in records if record["type"] == "missed"]


def day_with_a_fault():
    """One side is deleted twice, which leaves the books as they were."""
    messages = today().truth.messages[:600]
    at = next(index for index, message in enumerate(messages) if message[:1] == b"D" and index > 100)
    return Truth(ITTO, NAME, [*messages[: at + 1], *messages[at:]]).session()


@pytest.mark.parametrize("checkpoint", [True, False], ids=["checkpoint", "journal"])
async def test_a_fault_that_was_only_counted_is_rebuilt_after_a_restart_under_rebuild(place, checkpoint):
    venue = Venue(day_with_a_fault(), requests=1, glimpse=1)
    record = {"checkpoint_seconds": 0.5 if checkpoint else 300}
    async with Trial(place, venue, record=record, on_fault="count") as trial:
        await trial.comes_right()
        venue.publish(400)
        status = await trial.comes_right()
        assert status["counters"]["unknown_reference"] == 1
        if checkpoint:
            await until(lambda: holds_a_checkpoint_of(place, 400), "a checkpoint")
        async with trial.restarting():
            trial.limits["on_fault"] = "rebuild"
            logins = venue.glimpse[0].logins
        await trial.comes_right(trading=True)
        assert venue.glimpse[0].logins > logins
        first_fresh = next(at for at, record in enumerate(trial.records) if record.get("stale") is False)
        assert any(record.get("reason") == "snapshot" for record in trial.records[:first_fresh])


def holds_a_checkpoint_of(place, seq):
    paths = (place / "record").rglob("*.checkpoint")
    return any(b'"next_seq":%d' % (seq + 1) in path.read_bytes().replace(b" ", b"") for path in paths)
