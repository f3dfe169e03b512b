"""`ittod simulate` without --out: serves days until it is interrupted."""

import asyncio
import shlex
import signal
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer

from ittod.cli.simulate.file import book_lines
from ittod.cli.terminal import warn
from ittod.sim import Plant, Simulator
from ittod.sim.config import toml_table, write_whole
from ittod.sim.cuts import apply_cuts

_CHANNEL = "sim"  # the name of a lone channel
_CUTS_EVERY = 0.1  # seconds between looks at the file of cuts
_CUTS_BYTES = 4096  # No more of it is read.


def _announce(exchange: Plant | Simulator, simulators: Mapping[str, Simulator], config: Path, socket: Path) -> None:
    """Writes the daemon's configuration, now that the ports are known, and says where the services are."""
    publish = toml_table("[publish]", {"socket": str(socket.absolute())})
    write_whole(config, [publish, *(f"\n{exchange.channel_config(name)}" for name in simulators)])
    lines = []
    for channel, simulator in simulators.items():
        session = simulator.session
        lines.append(f"Serving {session.feed.label}, session {session.name}, from message {session.seq + 1}")
        for name, (host, port) in simulator.addresses.items():
            label = f"line {name}" if name in simulator.lines else name
            lines.append(f"  {channel} {label:<14} {host}:{port}")
    lines.append(f"To cut a line: echo {next(iter(simulators))} A > {shlex.quote(str(_cuts_path(config)))}")
    lines.append(f"Try: ittod run -c {shlex.quote(str(config))}")
    typer.echo("\n".join(lines), err=True)


def _cuts_path(config: Path) -> Path:
    return config.with_name(f"{config.stem}.cut")


async def _follow_cuts(path: Path, simulators: Mapping[str, Simulator]) -> None:
    applied = b""
    while True:
        await asyncio.sleep(_CUTS_EVERY)
        content = b""
        with suppress(FileNotFoundError), path.open("rb") as file:
            content = file.read(_CUTS_BYTES)
        if content == applied:
            continue
        applied = content
        try:
            for change in apply_cuts(content.decode("utf-8-sig"), simulators):
                typer.echo(change, err=True)
        except ValueError as error:
            warn(f"{path}: {error}")


async def serve_days(
    exchange: Plant | Simulator,
    *,
    config: Path,
    socket: Path,
    rate: float,
    following: Iterable[Any],
    pause: float,
    books: Path | None,
) -> None:
    """`following` has the later days, of the kind that the exchange plays."""
    simulators = exchange.simulators if isinstance(exchange, Plant) else {_CHANNEL: exchange}

    def write_books() -> None:
        if books:
            write_whole(books, book_lines({name: each.session for name, each in simulators.items()}))

    def on_end() -> None:
        write_books()
        name = next(iter(simulators.values())).session.name
        typer.echo(f"Session {name} ended after {sum(each.seq for each in simulators.values())} messages", err=True)

    async def run_days() -> None:
        await exchange.run_days(rate, following, pause, on_end)
        typer.echo("That was the last day. Announcing its end until interrupted", err=True)

    async def play() -> None:
        _cuts_path(config).unlink(missing_ok=True)  # An earlier run may have left it.
        async with exchange:
            _announce(exchange, simulators, config, socket)
            await asyncio.gather(run_days(), _follow_cuts(_cuts_path(config), simulators))

    playing = asyncio.create_task(play())
    for number in signal.SIGINT, signal.SIGTERM:
        asyncio.get_running_loop().add_signal_handler(number, playing.cancel)
    with suppress(asyncio.CancelledError):
        await playing
    write_books()
