"""The real daemon against a healthy exchange that allows one login, takes time over it, and has lagging servers."""

import asyncio
import contextlib

import pytest

from ittod.feeds import FEEDS
from ittod.sim import Lags, LoginRules, SecondLogin, Simulator, SoupSettings, market_day
from tests.harness import Daemon, essentials, until

ITTO = FEEDS["itto-4.0"]
HASTY = "[channel.limits]\nrequest_timeout = 0.4\nrebuild_min = 0.1\nrebuild_max = 0.5\nreconnect_max = 0.3\n"


@contextlib.asynccontextmanager
async def trading(sim):
    """The feed goes on meanwhile, so the servers stay behind it."""
    playing = asyncio.create_task(sim.run(rate=300))
    try:
        yield
    finally:
        playing.cancel()


async def passes(daemon, sim):
    """Waits until the daemon is fresh at a message that is still to be published."""
    wanted = sim.seq + 1

    async def has_passed():
        channel = await daemon.channel()
        return channel["session"] == sim.session.name and channel["seq"] >= wanted and not channel["stale"]

    async with trading(sim):
        await until(has_passed, f"fresh books at message {wanted}")
    await daemon.agrees_with(sim)


@pytest.mark.parametrize(
    ("services", "second_login"),
    [
        pytest.param(("mold", "glimpse"), SecondLogin.REFUSE, id="mold with glimpse"),
        pytest.param(("mold", "soup"), SecondLogin.REFUSE, id="mold with replay"),
        pytest.param(("soup",), SecondLogin.REFUSE, id="soup refuses"),
        pytest.param(("soup",), SecondLogin.EVICT, id="soup evicts"),
    ],
)
async def test_it_joins_mends_a_gap_and_changes_day(place, services, second_login):
    sim = Simulator(
        market_day(ITTO, instruments=12),
        start=400,
        services=services,
        heartbeat=0.1,
        soup=SoupSettings(logins=LoginRules(second_login, busy_seconds=0.1, delay_seconds=0.15)),
        backups=True,
        lags=Lags(servers=0.2, line=0.1),
        password_file=place / "password",
    )
    async with sim, Daemon(place, sim.channel_config("x") + HASTY) as daemon:
        reader = await daemon.subscribe(depth=0)
        await passes(daemon, sim)

        if "mold" not in services:
            sim.cut("soup")
            sim.cut("soup-backup")
        sim.publish(100, lost_on="AB")
        await passes(daemon, sim)

        sim.end_session()
        await daemon.agrees_with(sim, "ended")
        sim.new_day(market_day(ITTO, instruments=10, number=1), start=300)
        await passes(daemon, sim)

        await reader.catch_up()
        assert essentials(reader.books().values()) == sim.reference.books()
        assert not any(book["stale"] for book in reader.books().values())
        verdicts = {source["verdict"] for source in (await daemon.channel())["sources"]}
        assert not verdicts & {"contradicted", "rejected"}
        assert sim.counters.soup.evictions == 0
