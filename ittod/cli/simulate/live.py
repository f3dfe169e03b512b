"""`ittod simulate` without --out: serves days until it is interrupted."""

import asyncio
import json
import shlex
import signal
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import typer

from ittod.sim import Day, Simulator
from ittod.sim.config import toml_table, write_whole


def _announce(simulator: Simulator, config: Path, socket: Path) -> None:
    """Writes the daemon's configuration, now that the ports are known, and says where the services are."""
    publish = toml_table("[publish]", {"socket": str(socket.absolute())})
    write_whole(config, [publish, "\n", simulator.channel_config("sim")])
    session = simulator.session
    lines = [f"Serving {session.feed.label}, session {session.name}, from message {session.seq + 1}"]
    for name, (host, port) in simulator.addresses.items():
        label = f"line {name}" if name in simulator.lines else name
        lines.append(f"  {label:<14} {host}:{port}")
    lines.append(f"Try: ittod run -c {shlex.quote(str(config))}")
    typer.echo("\n".join(lines), err=True)


async def serve_days(
    simulator: Simulator,
    *,
    config: Path,
    socket: Path,
    rate: float,
    following: Iterable[Day],
    pause: float,
    books: Path | None,
) -> None:
    def write_books() -> None:
        if books:
            records = simulator.reference.books().values()
            write_whole(books, (json.dumps(record, separators=(",", ":")) + "\n" for record in records))

    def on_end() -> None:
        write_books()
        typer.echo(f"Session {simulator.session.name} ended after {simulator.seq} messages", err=True)

    async def play() -> None:
        async with simulator:
            _announce(simulator, config, socket)
            await simulator.run_days(rate, following, pause, on_end)
            typer.echo("That was the last day. Announcing its end until interrupted", err=True)
            await asyncio.Event().wait()

    playing = asyncio.create_task(play())
    for number in signal.SIGINT, signal.SIGTERM:
        asyncio.get_running_loop().add_signal_handler(number, playing.cancel)
    with suppress(asyncio.CancelledError):
        await playing
    write_books()
