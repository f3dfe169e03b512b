"""Each way in which Nasdaq ends a snapshot or a replay, served to the real daemon."""

import pytest

from ittod.feeds import FEEDS
from ittod.sim import Padding, Simulator, SoupSettings, file_day, market_day
from tests.harness import SHARED, Daemon, essentials, ittod, needs_shared, records, until
from tests.stock_messages import Itch


def exchange(place, day, start, services, **settings):
    options = {"heartbeat": 0.1, "password_file": place / "password", "soup": SoupSettings(**settings)}
    return Simulator(day, start=start, services=("mold", "requests", *services), **options)


@pytest.mark.parametrize("marker", [b"G                   4", b"M00000000000000000004"])
async def test_an_itch_snapshot_with_its_halts_loads_under_either_letter(place, marker):
    itch = Itch("5.0")
    spin = [*itch.listed("AAPL"), itch.operational_halt("AAPL", b"B", b"H")]
    day = file_day(FEEDS["itch-5.0"], [*spin, itch.add("AAPL", 1)], [*spin, marker])
    async with exchange(place, day, 3, ["glimpse"]) as sim:
        config = sim.channel_config("x", requests=False).replace('"itch-5.0"', '"itch-5.0"\nmarket = "B"')
        async with Daemon(place, config) as daemon:
            await daemon.reaches("live", seq=3)
            sim.publish(1)
            await daemon.reaches("live", seq=4)
            [book] = await daemon.books()
            assert (book["state"], book["bids"]) == ("halted", [["150.0000", 100, 1]])
            assert sim.counters.glimpse.logins == 1


@pytest.mark.parametrize(
    "settings",
    [
        {"replay_only": True, "unsequenced": True, "padding": Padding.SPACES_BEFORE},
        {"replay_only": True, "close_after_marker": True, "padding": Padding.SPACES_AFTER},
        {"unsequenced": True, "padding": Padding.ZEROS},
    ],
    ids=["M and heartbeats", "M and a close", "no M"],
)
async def test_an_itto_replay_joins_the_lines_however_it_ends(place, settings):
    async with exchange(place, market_day(FEEDS["itto-4.0"], instruments=8), 600, ["soup"], **settings) as sim:
        async with Daemon(place, sim.channel_config("x", requests=False)) as daemon:
            await daemon.agrees_with(sim)
            sim.publish(200)
            channel = await daemon.agrees_with(sim)
            assert channel["counters"]["unknown_reference"] == 0


@needs_shared
async def test_nasdaqs_own_bytes_are_joined_in_mid_file(place):
    feed, path = FEEDS["itch-5.0"], SHARED / "real/itch-5.0-zero-lengths.bin"
    data, day, at = path.read_bytes(), [], 0
    while at < len(data):
        length = feed.by_type[chr(data[at + 2])].length
        day.append(data[at + 2 : at + 2 + length])
        at += 2 + length
    expected = essentials(records(ittod("book", path, "--json", "--depth", 0).stdout))
    assert (len(day), len(expected)) == (12_012, 3)

    async with exchange(place, file_day(feed, day), 6000, ["glimpse"]) as sim:
        assert sim.session.spin()[-1] == b"G                6001"
        # The file is a sample, so some of its references are to orders that it does not hold.
        config = sim.channel_config("x") + '\n[channel.limits]\non_fault = "count"\n'
        async with Daemon(place, config) as daemon:
            reader = await daemon.subscribe(depth=0)
            await daemon.reaches("live", seq=6000)
            await sim.run(20_000)
            sim.end_session()
            channel = await daemon.reaches("ended", seq=12_012, stale=False)
            await reader.catch_up()
            assert essentials(reader.books().values()) == expected
            assert not any(book["stale"] for book in reader.books().values())
            assert channel["counters"]["unknown_reference"] > 0
            assert (channel["messages"], sim.counters.glimpse.logins) == (6012, 1)


async def test_soup_alone_that_ends_its_replay_stays_stale_and_asks_for_mold(place):
    async with exchange(place, market_day(FEEDS["itto-4.0"], instruments=8), 600, ["soup"], replay_only=True) as sim:
        async with Daemon(place, sim.channel_config("x", mold=False)) as daemon:

            async def explained():
                channel = await daemon.channel()
                return "mold" in channel["reason"].lower() and channel

            assert (await until(explained, "a reason that names Mold"))["stale"]
