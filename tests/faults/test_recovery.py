"""A daemon that falls behind, and recovery that must neither give up nor storm the exchange."""

from time import monotonic

import pytest

from tests.faults.trial import ITTO, NAME, Trial, today
from tests.faults.venue import Venue
from tests.harness import until
from tests.simulation.days import Truth


@pytest.mark.parametrize("lines", [2, 0], ids=["mold", "soup"])
async def test_a_daemon_that_was_stopped_is_stale_until_it_has_caught_up(place, lines):
    venue = Venue(today(100), lines=lines, requests=min(lines, 1), soup=1)
    async with Trial(place, venue, max_delay=0.5, soup_timeout=10) as trial:
        before = await trial.comes_right()
        asker = await trial.daemon.connect()
        with trial.paused():
            asker.send(op="books", depth=0)  # It is first in the queue when the daemon wakes.
            woken = len(trial.records)
            await venue.trade(1, rate=1500)
            overdue = venue.today.seq
            await venue.trade(1, rate=40)
        answer = await asker.read_to("snapshot_end")
        after = await trial.comes_right()
        books = [record for record in answer + trial.records[woken:] if record["type"] == "book"]
        assert [book for book in books if not book["stale"] and book["seq"] < overdue] == []
        assert after["stalls"] > before["stalls"]
        assert after["late_seconds"] - before["late_seconds"] >= 1
        assert after["stale_seconds"] - before["stale_seconds"] >= 1
        await until(lambda: any("stall" in str(entry) for entry in trial.warnings()), "the log to own up")
        assert not trial.daemon.logged("line_silent")


@pytest.mark.parametrize(("service", "most"), [("glimpse", 5), ("soup", 10)])
async def test_a_lossy_line_with_no_request_server_costs_few_logins(place, service, most):
    venue = Venue(today(), lines=1, **{service: 1})
    (line,) = venue.lines
    line.most_messages = 1
    async with Trial(place, venue, default_limits=True) as trial:
        await trial.comes_right()
        line.loss = 0.03
        began = monotonic()
        while monotonic() - began < 4:
            await venue.trade(0.1, rate=400)
        assert 0 < getattr(venue, service)[0].logins <= most
        line.loss = 0
        await trial.comes_right(trading=True)


async def test_requests_are_the_last_resort_when_each_snapshot_is_outrun(place):
    venue = Venue(today(200), requests=1, glimpse=1)
    (glimpse,) = venue.glimpse
    glimpse.delay = 0.06
    glimpse.on_login = lambda: venue.publish(300)
    async with Trial(place, venue, backlog_bytes=4096, request_gap=20) as trial:
        await trial.reaches(lambda status: not status["stale"], "live")
        assert glimpse.logins <= 4
        await trial.comes_right()


@pytest.mark.parametrize("service", ["requests", "soup"])
async def test_a_gap_that_was_given_up_is_mended_when_the_servers_come_back(place, service):
    venue = Venue(today(), **{service: 1})
    (server,) = getattr(venue, service)
    async with Trial(place, venue, request_gap=100, request_rate=50) as trial:
        await trial.comes_right()
        await venue.trade(0.2, rate=2500)
        await trial.comes_right()
        server.go_down()
        venue.publish(20, lost=True)
        await trial.reaches(lambda status: status["state"] == "degraded", "degraded", trading=True)
        server.come_up()
        requests, began = server.requests, monotonic()
        await trial.comes_right()
        assert server.requests - requests <= 50 * (monotonic() - began + 1)


async def test_a_day_longer_than_request_gap_is_joined_by_requests_if_nothing_else_answers(place):
    venue = Venue(today(500), requests=1, glimpse=1)
    venue.glimpse[0].go_down()
    async with Trial(place, venue, request_gap=100) as trial:
        await trial.comes_right(trading=True)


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
