"""Bytes that the simulator did not make, served by it to the real daemon."""

from ittod.feeds import FEEDS
from ittod.sim import Faults, Simulator, file_day
from ittod.transport.runs import messages
from tests.harness import SHARED, Daemon, essentials, needs_shared, records
from tests.plain_book import PlainBook

pytestmark = needs_shared
ITTO = FEEDS["itto-4.0"]


def read(name):
    return list(messages((SHARED / name).read_bytes()))


async def test_a_glimpse_3_0_spin_and_then_the_day_on_lossy_lines(place):
    spin = read("vectors/glimpse-3.0/snapshot.bin")
    day, faults = file_day(ITTO, read("vectors/itto-4.0/day.bin"), spin), Faults(0.2, 0.1, 0.1, 0.05, 0.1)
    options = {"services": ("mold", "requests", "glimpse"), "heartbeat": 0.1, "password_file": place / "password"}
    async with Simulator(day, start=int(spin[-1][1:]) - 1, faults=faults, **options) as sim:
        async with Daemon(place, sim.channel_config("x")) as daemon:
            for state, folder in ("live", "glimpse-3.0"), ("ended", "itto-4.0"):
                await daemon.reaches(state, seq=sim.seq, stale=False)
                expected = records((SHARED / "vectors" / folder / "books.jsonl").read_text())
                assert essentials(await daemon.books()) == essentials(expected)
                await sim.run(10_000)
                sim.end_session()
            assert sim.counters.glimpse.logins == 1


async def test_nasdaqs_own_twenty_messages_reach_a_subscriber(place):
    twenty, plain = read("real/itto-4.0-twenty-messages.bin"), PlainBook()
    for message in twenty:
        plain.apply(message)
    async with Simulator(file_day(ITTO, twenty), services=("mold", "requests"), heartbeat=0.1) as sim:
        async with Daemon(place, sim.channel_config("x")) as daemon:
            reader = await daemon.subscribe()
            sim.publish(20)
            await daemon.reaches("degraded", seq=20)  # Most of their references are to orders that came before.
            await reader.catch_up()
            books = reader.books()
            assert essentials(books.values()) == plain.books()
            assert books["EPAM  230616C00220000"]["state"] == "trading"
            assert books["#3409"]["asks"] == [["800.5000", 1, 1]]
            assert (books["#58384"]["bids"], books["#58384"]["asks"]) == ([["669.0000", 5, 1]], [["684.1000", 5, 1]])
