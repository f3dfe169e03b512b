"""Every feed over each of its transports: the real daemon joins late, loses things, and ends with the right books."""

import pytest

from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.sim import Faults, Simulator, SoupSettings, glimpse_layouts, market_day
from tests.harness import Daemon, essentials

LOSSY = Faults(loss=0.1, duplication=0.05, reordering=0.05, shared_loss=0.03, answer_loss=0.1)


def transports():
    for feed in CHANNEL_FEEDS:
        for layout in glimpse_layouts(feed):
            yield feed, f"{layout.name}-spin", ("mold", "requests", "glimpse"), SoupSettings(layout=layout)
        yield feed, "replay", ("mold", "soup"), SoupSettings()
        if feed.text:
            yield feed, "requests", ("mold", "requests"), SoupSettings()
        if not feed.replay_only:
            yield feed, "soup-alone", ("soup",), SoupSettings()
        if feed.name in ("itto-2.1", "itch-4.0"):
            yield feed, "compressed", ("soup",), SoupSettings(compressed=True)
    yield FEEDS["itto-4.0"], "spin-then-soup", ("glimpse", "soup"), SoupSettings()


@pytest.mark.parametrize(
    ("feed", "services", "soup"),
    [pytest.param(feed, services, soup, id=f"{feed.label}-{name}") for feed, name, services, soup in transports()],
)
async def test_a_late_join_with_losses_ends_exact(place, feed, services, soup):
    day = market_day(feed, seed=3, instruments=24)
    options = {"services": services, "soup": soup, "password_file": place / "password", "heartbeat": 0.1}
    async with (
        Simulator(day, start=1500, faults=LOSSY, **options) as sim,
        Daemon(place, sim.channel_config("x")) as daemon,
    ):
        await daemon.reaches("live")
        joined = sim.seq
        reader = await daemon.subscribe(streams=["book", "trades"], depth=0)
        for _ in range(3):
            await sim.run(10_000, 700)
            if "soup" in services:
                sim.cut("soup")
        sim.publish(30, lost_on="AB")
        channel = await daemon.agrees_with(sim)
        await reader.catch_up()

        assert essentials(reader.books().values()) == (sim.reference.books() if feed.has_books else {})
        assert not any(book["stale"] for book in reader.books().values())
        trades = [trade for trade in sim.reference.trades if trade["seq"] > joined]
        got = [record for record in reader.of("trade", "break") if record["symbol"]]
        if "glimpse" in services:  # A break can name a trade from before the snapshot.
            trades, got = ([each for each in both if each["type"] == "trade"] for both in (trades, got))
        assert [{key: each[key] for key in trade} for each, trade in zip(got, trades, strict=True)] == trades
        assert sum(channel["gaps"].values()) > 0 if "mold" in services else sim.counters.soup.logins > 1
