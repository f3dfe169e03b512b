"""`ittod watch`."""

import signal
import sys

from ittod.cli.sockets import Channels, Sockets, SymbolArguments, Symbols, Venues, explained
from ittod.cli.terminal import USAGE, fail, warn


def has_terminal() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty() and sys.stderr.isatty()


def watch(
    symbol_arguments: SymbolArguments = None,
    symbols: Symbols = None,
    channels: Channels = None,
    venues: Venues = None,
    socket: Sockets = None,
) -> None:
    """Watch books, trades and the channels' health in the terminal.

    Press / to search for a name, v to see one venue alone, and q to quit.

    \b
    Examples:
      ittod watch
      ittod watch --symbol AAPL,MSFT
    """
    if not has_terminal():
        fail("watch needs a terminal; `ittod subscribe` writes to a pipe", USAGE)
    from ittod import client
    from ittod.cli.watch.app import WatchApp
    from ittod.cli.watch.market import WatchedMarket

    # A wrong socket or channel is reported here, before the screen is taken over.
    with (
        explained(),
        client.subscribe("events", channels=channels or None, venues=venues or None, socket=socket) as probe,
    ):
        probe.lines()
    names = [*(symbol_arguments or ()), *(symbols or ())]
    app = WatchApp(WatchedMarket(socket or [], channels or [], names, venues or []))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the terminal is put back
    app.run()
    for sentence in app.market.warnings:
        warn(sentence)
    sys.exit(app.return_code)
