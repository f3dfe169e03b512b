"""`ittod subscribe`."""

import signal
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.sockets import Channels, Depth, Sockets, Streams, Symbols, explained
from ittod.cli.terminal import FAILURE, emit, warn

if TYPE_CHECKING:
    from ittod.client import Subscription

_SNAPSHOT_END = b'{"type":"snapshot_end"'
_QUIET = 2.0  # seconds; longer than any daemon goes without a heartbeat


def subscribe(
    symbols: Symbols = None,
    streams: Streams = None,
    depth: Depth = 10,
    channels: Channels = None,
    snapshot: Annotated[bool, typer.Option("--snapshot", help="Exit after the present state.")] = False,
    reconnect: Annotated[bool, typer.Option(help="Outlive the daemon, and go on when it is back.")] = True,
    socket: Sockets = None,
) -> None:
    """Print a subscription as JSON Lines. The default stream is book."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), explained():
        from ittod import client

        names = symbols or None
        with client.subscribe(
            streams or "book", symbols=names, underlyings=names, channels=channels or None, depth=depth, socket=socket
        ) as feed:
            raise typer.Exit(_print(feed, snapshot, reconnect))


def _print(feed: "Subscription", snapshot: bool, reconnect: bool) -> int:
    from ittod.client.link import STOPPED

    down: dict[str, str] = {}
    while True:
        lines = feed.lines(_QUIET)
        if ends := snapshot and [at for at, line in enumerate(lines) if line.startswith(_SNAPSHOT_END)]:
            del lines[ends[0] + 1 :]
        if lines:
            emit(b"\n".join(lines) + b"\n")
        earlier, down = down, feed.unreachable
        for path in down.keys() - earlier.keys():
            warn(f"no daemon at {path}: {down[path]}")
        # With every daemon lost in mid-snapshot, the lines dry up and no end comes.
        if ends or (snapshot and down and not lines):
            return FAILURE if down else 0
        if down and not reconnect:
            return 0 if set(down.values()) == {STOPPED} else FAILURE
