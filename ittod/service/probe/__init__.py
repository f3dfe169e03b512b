"""Tries every address in a configuration once, with the daemon's own sources and evidence."""

import asyncio

from ittod.service.config.loading import Loaded
from ittod.service.probe.channel import ChannelProbe
from ittod.service.probe.host import check_host
from ittod.service.probe.results import Result


async def probe(loaded: Loaded, seconds: float) -> list[Result]:
    """Listens to the live sources for that many seconds. All the channels are tried at once."""
    probes = [ChannelProbe(config, loaded.logins).run(seconds) for config in loaded.config.channel]
    results = [result for each in await asyncio.gather(*probes) for result in each]
    return results + check_host(loaded, results)
