"""`ittod subscribe`."""

import json
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.sockets import Channels, Depth, Sockets, Streams, SymbolArguments, Symbols, explained
from ittod.cli.terminal import FAILURE, emit, warn

if TYPE_CHECKING:
    from ittod.client import Subscription

_SNAPSHOT_END = b'{"type":"snapshot_end"'
_CHANNEL = b'{"type":"channel"'
_JOINED = {"live", "degraded", "ended"}
_QUIET_SECONDS = 2.0  # longer than any daemon goes without a heartbeat


def subscribe(
    symbol_arguments: SymbolArguments = None,
    symbols: Symbols = None,
    streams: Streams = None,
    depth: Depth = 10,
    channels: Channels = None,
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
        from ittod.cli.spelling import Spelling

        names = [*(symbol_arguments or ()), *(symbols or ())]
        spelling = Spelling(names, channels, socket)
        on_joined = spelling.check_in_background if names and not snapshot else None
        with client.subscribe(
            streams or "book",
            symbols=names or None,
            underlyings=names or None,
            channels=channels or None,
            depth=depth,
            socket=socket,
            conflate=False if every_change else None,
            until_end=until_end,
        ) as subscription:
            exit_status = _print(subscription, snapshot, reconnect, on_joined)
        if names and snapshot and exit_status == 0:
            spelling.check()
        raise typer.Exit(exit_status)


def _print(subscription: "Subscription", snapshot: bool, reconnect: bool, on_joined: Callable[[], None] | None) -> int:
    """Returns the exit status.

    `on_joined` is called once, when every channel has joined the day. Until then the directory may be incomplete.
    """
    from ittod.client.errors import explain
    from ittod.client.link import STOPPED

    unreachable: dict[str, str] = {}
    states: dict[str, str] = {}
    while not subscription.closed:
        lines = subscription.lines(_QUIET_SECONDS)
        snapshot_has_ended = snapshot and _cut_after_snapshot(lines)
        if lines:
            emit(b"\n".join(lines) + b"\n")
        if on_joined:
            states |= _channel_states(lines)
            if states and _JOINED.issuperset(states.values()):
                on_joined()
                on_joined = None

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


def _channel_states(lines: list[bytes]) -> dict[str, str]:
    records = (json.loads(line) for line in lines if line.startswith(_CHANNEL))
    return {record["channel"]: record["state"] for record in records}
