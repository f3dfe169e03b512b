"""`ittod subscribe`."""

import json
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.sockets import Channels, Depth, Sockets, Streams, Symbols, explained
from ittod.cli.terminal import FAILURE, emit, warn

if TYPE_CHECKING:
    from ittod.client import Subscription

_SNAPSHOT_END = b'{"type":"snapshot_end"'
_CHANNEL = b'{"type":"channel"'
_JOINED = {"live", "degraded", "ended"}
_QUIET = 2.0  # seconds; longer than any daemon goes without a heartbeat


def subscribe(
    symbols: Symbols = None,
    streams: Streams = None,
    depth: Depth = 10,
    channels: Channels = None,
    snapshot: Annotated[bool, typer.Option("--snapshot", help="Exit after the present state.")] = False,
    reconnect: Annotated[bool, typer.Option(help="Outlive the daemon, and go on when it is back.")] = True,
    socket: Sockets = None,
    until_end: Annotated[bool, typer.Option("--until-end", help="Exit when the day or the replay has ended.")] = False,
    every_change: Annotated[bool, typer.Option("--no-conflate", help="Print every change of a book.")] = False,
) -> None:
    """Print a subscription as JSON Lines. The default stream is book."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), explained():
        from ittod import client
        from ittod.cli.spelling import Spelling

        names = symbols or None
        spelling = Spelling(symbols or [], channels, socket)
        checker = threading.Thread(target=spelling.check_patiently, daemon=True)
        with client.subscribe(
            streams or "book",
            symbols=names,
            underlyings=names,
            channels=channels or None,
            depth=depth,
            socket=socket,
            conflate=False if every_change else None,
            until_end=until_end,
        ) as feed:
            status = _print(feed, snapshot, reconnect, checker.start if names and not snapshot else None)
        if names and snapshot and not status:
            spelling.check_now()
        raise typer.Exit(status)


def _print(feed: "Subscription", snapshot: bool, reconnect: bool, on_joined: Callable[[], None] | None) -> int:
    """`on_joined` is called once, when every channel has joined the day. Until then the directory may be incomplete."""
    from ittod.client.errors import explain
    from ittod.client.link import STOPPED

    down: dict[str, str] = {}
    states: dict[str, str] = {}
    while not feed.closed:
        lines = feed.lines(_QUIET)
        ends = [at for at, line in enumerate(lines) if line.startswith(_SNAPSHOT_END)] if snapshot else []
        if ends:
            del lines[ends[0] + 1 :]
        if lines:
            emit(b"\n".join(lines) + b"\n")
        if on_joined:
            records = (json.loads(line) for line in lines if line.startswith(_CHANNEL))
            states |= {record["channel"]: record["state"] for record in records}
            if states and _JOINED.issuperset(states.values()):
                on_joined()
                on_joined = None

        earlier, down = down, feed.unreachable
        for path in down.keys() - earlier.keys():
            warn(explain(path, down[path]))
        # With every daemon lost in mid-snapshot, the lines dry up and no end comes.
        if ends or (snapshot and down and not lines):
            return FAILURE if down else 0
        if down and not reconnect:
            return 0 if set(down.values()) == {STOPPED} else FAILURE
    return 0
