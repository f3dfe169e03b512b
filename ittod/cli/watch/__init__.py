"""`ittod watch`."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from ittod.cli.sockets import Channels, Sockets, SymbolArguments, Symbols, Venues, explained
from ittod.cli.status.configured import ConfigFiles, read_configured
from ittod.cli.terminal import USAGE, fail, warn


def has_terminal() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty() and sys.stderr.isatty()


def watch(
    symbol_arguments: SymbolArguments = None,
    symbols: Symbols = None,
    overview: Annotated[bool, typer.Option("--overview", help="Begin with the health of every channel.")] = False,
    configs: ConfigFiles = None,
    channels: Channels = None,
    venues: Venues = None,
    socket: Sockets = None,
) -> None:
    """Watch books, trades and the channels' health in the terminal.

    Press / to search for a name, v to see one venue alone, o for every channel's health, and q to quit.

    \b
    Examples:
      ittod watch
      ittod watch --symbol AAPL,MSFT
      ittod watch --overview
    """
    if not has_terminal():
        fail("watch needs a terminal; `ittod subscribe` writes to a pipe", USAGE)
    from ittod import client
    from ittod.cli.watch.app import WatchApp
    from ittod.cli.watch.market import WatchedMarket

    names = [*(symbol_arguments or ()), *(symbols or ())]
    # A pattern such as `-c /etc/ittod/*.toml` leaves the later files among the arguments.
    files = [name for name in names if configs and name.endswith(".toml")]
    configured = read_configured([*(configs or ()), *map(Path, files)])
    socket = socket or configured.sockets or None
    # A wrong socket or channel is reported here, before the screen is taken over.
    with (
        explained(),
        client.subscribe("events", channels=channels or None, venues=venues or None, socket=socket) as probe,
    ):
        probe.lines()
    names = [name for name in names if name not in files]
    market = WatchedMarket(socket or [], channels or [], names, venues or [], configured.channels)
    app = WatchApp(market, has_overview=overview)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the terminal is put back
    app.run()
    for sentence in app.market.warnings:
        warn(sentence)
    sys.exit(app.return_code)
