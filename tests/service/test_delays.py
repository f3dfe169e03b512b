"""The histograms of delay, and the times and date that a live daemon publishes."""

import time
from datetime import UTC, date, datetime
from struct import pack
from zoneinfo import ZoneInfo

import pytest

from ittod.entries import Run, Session
from ittod.feeds import FEEDS
from ittod.ledger.ledger import Ledger
from ittod.service.delays import Delays
from ittod.sim import Simulator, file_day
from ittod.sim.sockets import free_addresses
from tests.harness import Daemon, body
from tests.plain_book import directory, message
from tests.service.rig import free_port
from tests.service.test_metrics import get, samples

MILLISECOND = 10**6
NOON = int(datetime(2026, 7, 1, 16, tzinfo=UTC).timestamp()) * 10**9  # in New York, in summer
# For each feed: messages that end at noon exactly, and the header of a datagram.
AT_NOON = {
    "itto-4.0": ([message("S", b"Q"), message("S", b"Q", ts=43_200 * 10**9)], ">10xQH"),
    "itch-4.0": ([b"T" + pack(">I", 43_200), b"S\0\0\0\0Q"], ">10xQH"),
    "itto-2.1": ([b"T43200", b"SQ"], "<10xIH"),
}


class Stage:
    def __init__(self, name="itto-4.0"):
        self.messages, self.header = AT_NOON[name]
        self.ledger = Ledger(FEEDS[name])
        self.delays = Delays(self.ledger, 2, started_at=NOON - 10**9)

    def arrive(self, line, seq, milliseconds, count=2):
        """A datagram comes that long after noon, and has been published 70 microseconds later."""
        received = NOON + int(milliseconds * MILLISECOND)
        if seq == self.ledger.next_seq and count:
            self.ledger.apply(Run(seq, 2, body(*self.messages), pack("<QQ", seq, received)))
        datagrams = [pack(self.header, seq, count), b"junk"]
        self.delays.received(line, datagrams, pack("<QQ", received, 1), received + 70_000)

    def of_line(self, line):
        status = self.delays.of_line(line).status()
        return status["count"], status["sum"]


@pytest.mark.parametrize("name", AT_NOON)
def test_each_line_is_timed_from_the_exchanges_timestamp(name):
    stage = Stage(name)
    stage.arrive(0, 1, 2)
    stage.arrive(1, 1, 30)
    stage.arrive(0, 3, 1000, count=0)
    assert (stage.of_line(0), stage.of_line(1)) == ((1, 0.002), (1, 0.03))
    buckets = dict(stage.delays.of_line(0).status()["buckets"])
    assert (buckets[0.001], buckets[0.0025], buckets[10]) == (0, 1, 1)
    published = stage.delays.publication.status()
    assert (published["count"], published["sum"]) == (1, 0.00007)


def test_a_line_that_is_always_behind_is_timed_too():
    stage = Stage()
    for seq in range(1, 40, 2):
        stage.arrive(0, seq, seq)
        if seq > 10:
            stage.arrive(1, seq - 10, 5000 + seq)
    count, total = stage.of_line(1)
    assert count > 1
    assert 5 < total / count < 5.04


def test_a_clock_that_is_behind_shows_in_the_bucket_of_zero():
    stage = Stage()
    stage.arrive(0, 1, -5)
    assert (stage.delays.of_line(0).status()["buckets"][0], stage.of_line(0)) == ([0, 1], (1, 0))


def test_a_message_awaited_yesterday_does_not_stop_todays_timing():
    stage = Stage()
    stage.ledger.apply(Session("MONDAY"))
    for seq in 1, 3, 5:
        stage.arrive(0, seq, seq)
    stage.arrive(1, 1, 6)
    stage.ledger.apply(Session("TUESDAY", date(2026, 7, 1)))
    stage.arrive(1, 1, 10)
    stage.arrive(1, 3, 20)
    assert stage.of_line(1) == (1, 0.02)


async def test_a_live_daemon_publishes_its_date_its_receive_times_and_both_histograms(place):
    began = time.time_ns()
    now = datetime.now(ZoneInfo("America/New_York"))
    ts = began - int(now.replace(hour=0, minute=0, second=0, microsecond=0).timestamp()) * 10**9
    day = file_day(
        FEEDS["itto-4.0"], [directory(1), *(message("a", ref, b"B", 1, 100, 5, ts=ts) for ref in range(1, 9))]
    )
    port = free_port()
    async with Simulator(day, start=1, heartbeat=0.1, password_file=place / "password") as sim:
        config = f"[metrics]\naddress = {port}\n" + sim.channel_config("x", requests=False, soup=False)
        async with Daemon(place, config) as daemon:
            assert (await daemon.reaches("live", seq=1))["date"] == now.date().isoformat()
            reader = await daemon.subscribe()
            assert reader.of("book")[0]["recv_ts"] is None  # It came from the snapshot.
            for seq in range(2, 10):
                before = time.time_ns()
                sim.publish(1)
                book = (await reader.read_to("book", seq=seq))[-1]
                assert before <= book["recv_ts"] <= time.time_ns()

            await reader.catch_up()
            values = samples((await get(port, "/metrics"))[1])
            elapsed = (time.time_ns() - began) / 1e9
            assert values["ittod_channel_publication_delay_seconds_bucket", "x", "+Inf"] == 8
            assert 0 < values["ittod_channel_publication_delay_seconds_sum", "x"] < elapsed
            for line in "AB":
                count = values["ittod_line_exchange_delay_seconds_count", "x", line]
                assert 0 < values["ittod_line_exchange_delay_seconds_sum", "x", line] < count * elapsed


async def test_a_subscriber_is_told_the_date_before_the_first_record_that_needs_it(place):
    day = file_day(FEEDS["itto-4.0"], [directory(1)])
    async with Simulator(day, lines=free_addresses(1), services=("mold",), heartbeat=0.1) as sim:
        async with Daemon(place, sim.channel_config("x")) as daemon:
            await daemon.reaches("live")
            reader = await daemon.subscribe()
            sim.publish(1)
            await reader.read_to("book")
            assert reader.of("channel")[-1]["date"] is not None
