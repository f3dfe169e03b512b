"""Every name that the guard needs and that is not public, from ittod and from the other tests.

When one of them moves, this file follows it. The rest of the guard changes only to cover a new release.
"""

from ittod.channel.phases import Phase
from ittod.cli import app
from ittod.feeds import channel_feed
from ittod.service.config import Config
from ittod.sim import Simulator, market_day
from tests.service import formats
from tests.service.rig import free_port, recording

__all__ = ["Config", "app", "exchange", "formats", "free_port", "phases", "recording", "simulated_day"]


def phases():
    """The name of each phase, with the state that subscribers are told and whether its books are stale.

    A daemon shows only the phase that it is in, so these are taken from the table.
    """
    return [(phase.name.lower(), phase.state.value, not phase.is_fresh) for phase in Phase]


def simulated_day(feed="itto-4.0", number=0):
    return market_day(channel_feed(feed), seed=5, instruments=16, number=number)


def exchange(place, feed="itto-4.0", start=1000):
    return Simulator(simulated_day(feed), start=start, heartbeat=0.1, password_file=place / "password")
