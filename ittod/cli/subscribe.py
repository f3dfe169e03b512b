"""`ittod subscribe`."""

import signal
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ittod.cli.sockets import Channels, Depth, Sockets, Streams, SymbolArguments, Symbols, Venues, explained
from ittod.cli.terminal import FAILURE, emit, warn

if TYPE_CHECKING:
    from ittod.client import Subscription

_SNAPSHOT_END = b'{"type":"snapshot_end"'
_QUIET_SECONDS = 2.0  # longer than any daemon goes without a heartbeat


def _bounds(text: str) -> Any:
    return typer.Option(metavar="LOW:HIGH", help=text)


def _pair(text: str | None) -> tuple[str | None, str | None] | None:
    """A lone value is both the lowest and the highest."""
    if text is None:
        return None
    lowest, colon, highest = text.partition(":")
    return lowest.strip() or None, (highest if colon else lowest).strip() or None


def subscribe(
    symbol_arguments: SymbolArguments = None,
    symbols: Symbols = None,
    streams: Streams = None,
    depth: Depth = 10,
    channels: Channels = None,
    venues: Venues = None,
    expiries: Annotated[
        str | None, _bounds("Only options that expire in this range, such as 2027-01-15:2027-03-19.")
    ] = None,
    strikes: Annotated[str | None, _bounds("Only options with strikes in this range, such as 220:240 or :240.")] = None,
    snapshot: Annotated[bool, typer.Option("--snapshot", help="Print the present books, and exit.")] = False,
    until_end: Annotated[bool, typer.Option("--until-end", help="Exit when the day or the replay has ended.")] = False,
    every_change: Annotated[
        bool, typer.Option("--no-conflate", help="Print every change of a book, even if a newer one is waiting.")
    ] = False,
    reconnect: Annotated[bool, typer.Option(help="Exit when the daemon goes, instead of waiting for it.")] = True,
    socket: Sockets = None,
) -> None:
    """Print a daemon's books, trades or other records as JSON Lines.

    Without --stream it prints books: first each as it is now, and then as they change.

    \b
    Examples:
      ittod subscribe --symbol AAPL,MSFT --depth 1
      ittod subscribe --symbol AAPL --stream book,trades
      ittod subscribe --stream instruments --snapshot
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), explained():
        from ittod import client
        from ittod.client import spelling
        from ittod.client.request import filtered

        names = [*(symbol_arguments or ()), *(symbols or ())]
        with client.subscribe(
            streams or "book",
            symbols=names or None,
            underlyings=names or None,
            channels=channels or None,
            venues=venues or None,
            expiries=_pair(expiries),
            strikes=_pair(strikes),
            depth=depth,
            socket=socket,
            conflate=False if every_change else None,
            until_end=until_end,
        ) as subscription:
            exit_status = _print(subscription, snapshot, reconnect)
        if names and snapshot and exit_status == 0:
            spelling.check(filtered("subscribe", names, names, channels or None, venues or None), socket)
        raise typer.Exit(exit_status)


def _print(subscription: "Subscription", snapshot: bool, reconnect: bool) -> int:
    """Returns the exit status."""
    from ittod.client.errors import explain
    from ittod.client.link import STOPPED

    unreachable: dict[str, str] = {}
    while not subscription.closed:
        lines = subscription.lines(_QUIET_SECONDS)
        snapshot_has_ended = snapshot and _cut_after_snapshot(lines)
        if lines:
            emit(b"\n".join(lines) + b"\n")

        reported = unreachable
        unreachable = subscription.unreachable
        for path in unreachable.keys() - reported.keys():
            warn(explain(path, unreachable[path]))
        if snapshot_has_ended:
            return FAILURE if unreachable else 0
        if snapshot and unreachable and not lines:  # Every daemon was lost in mid-snapshot, so no end will come.
            return FAILURE
        if unreachable and not reconnect:
            return 0 if set(unreachable.values()) == {STOPPED} else FAILURE
    return 0


def _cut_after_snapshot(lines: list[bytes]) -> bool:
    """Removes the lines that follow the snapshot's end, and says whether that end was among them."""
    for index, line in enumerate(lines):
        if line.startswith(_SNAPSHOT_END):
            del lines[index + 1 :]
            return True
    return False
