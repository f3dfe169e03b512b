"""What should exist, for the commands that can be given the daemons' configurations."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import typer

from ittod.cli.daemon.run import config_errors_explained
from ittod.cli.status.wording import Facts, venue_of

ConfigFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--config",
        "-c",
        metavar="FILE",
        help="A daemon's configuration, for its socket and the channels that must be served. Repeat it for more.",
    ),
]


@dataclass
class Configured:
    sockets: list[Path] = field(default_factory=list)
    channels: list[Facts] = field(default_factory=list)  # each with its channel, venue, feed and config


def read_configured(paths: Iterable[Path]) -> Configured:
    configured = Configured()
    for path in paths:
        from ittod.service.config.loading import read_config  # It is slow to load, so only those who need it do.

        with config_errors_explained():
            config = read_config(path)
        configured.sockets.append(path.parent / config.publish.socket)
        configured.channels += [
            {"channel": each.name, "venue": each.venue or each.name, "feed": each.feed, "config": str(path)}
            for each in config.channel
        ]
    return configured


def unserved(configured: Iterable[Facts], served: Iterable[Facts]) -> list[Facts]:
    """A channel that has a standby is in two configurations, and is given once."""
    names = {(each["channel"].lower(), each.get("feed")) for each in served}
    by_name = {(each["channel"].lower(), each["feed"]): each for each in configured}
    return [each for name, each in by_name.items() if name not in names]


def narrowed(channels: Iterable[Facts], names: Iterable[str], venues: Iterable[str]) -> list[Facts]:
    """No names, or no venues, means all of them."""
    wanted_names = set(map(str.lower, names))
    wanted_venues = set(map(str.lower, venues))
    return [
        each
        for each in channels
        if (not wanted_names or each["channel"].lower() in wanted_names)
        and (not wanted_venues or venue_of(each).lower() in wanted_venues)
    ]
