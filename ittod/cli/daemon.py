"""`ittod run` and `ittod check`."""

import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.terminal import USAGE, emit, printable, warn

if TYPE_CHECKING:
    from ittod.service.config import ChannelConfig
    from ittod.service.loading import Loaded

ConfigFile = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", help="The daemon's configuration, in TOML.")
]


def run(config: ConfigFile) -> None:
    """Run the daemon, which keeps the books and serves them on a unix socket.

    It runs until it is interrupted, and logs to standard error. `ittod simulate` writes a configuration to try it with.

    Examples:
      ittod run --config ittod-sim.toml
    """
    # Until the event loop takes over the signals, there is nothing to reload and nothing to tidy.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    loaded = load_or_exit(config)
    from ittod.service import daemon

    # An ordinary exit would wait for any thread that is stuck on a disk or on a name lookup.
    os._exit(daemon.run(loaded))


def check(config: ConfigFile) -> None:
    """Check a configuration, and show what it means.

    It opens no socket. To try the addresses too, use `ittod probe`.

    Examples:
      ittod check --config ittod-sim.toml
    """
    loaded = load_or_exit(config)
    settings = loaded.config
    publish, record = settings.publish, settings.record
    lines = [
        f"{config} is valid.",
        f"socket    {loaded.socket} (mode {publish.mode:04o}{f', group {publish.group}' if publish.group else ''})",
        f"metrics   {f'http://{settings.metrics.address}/metrics' if settings.metrics else 'off'}",
        f"recording {loaded.record_directory or 'off'}"
        + (f" (kept {f'{record.keep_days:g} days' if record.keep_days else 'for good'})" if record else ""),
    ]
    for channel in settings.channel:
        lines += ["", f"channel {channel.name}: {channel.table.label}", *(f"  {line}" for line in _describe(channel))]
    emit(printable("\n".join(lines) + "\n").encode())


def load_or_exit(path: Path) -> "Loaded":
    from ittod.service.loading import ConfigError, load

    try:
        return load(path)
    except ConfigError as error:
        for line in str(error).splitlines():
            warn(line, "error")
        raise typer.Exit(USAGE) from None


def _describe(channel: "ChannelConfig") -> list[str]:
    text, mold = channel.table.text, channel.mold
    lines = []
    for name, line in zip("ABC", mold.lines if mold else (), strict=False):
        joined = (
            f"multicast on {line.interface or 'the interface that its route names'}" if line.multicast else "unicast"
        )
        lines.append(f"line {name}    {line.address}, {joined}{f', from {line.source}' if line.source else ''}")
    if mold and mold.request_servers:
        lines.append(f"requests  {', '.join(map(str, mold.request_servers))}")
    for name, section in (("glimpse", channel.glimpse), ("soup", channel.soup)):
        if section:
            secret = f"file {section.password_file}" if section.password_file else f"${section.password_env}"
            login = f"as {section.username}, password from {secret}{', compressed' if section.compressed else ''}"
            lines.append(f"{name:<9} {', '.join(map(str, section.servers))} {login}")
    requests = "requests" if mold and mold.request_servers else None
    replay, snapshot = "Soup replay" if channel.soup else None, "GLIMPSE" if channel.glimpse else None
    other_line = "the other line" if mold and len(mold.lines) > 1 else None
    return [
        *lines,
        f"live from {('MoldUDP' if text else 'MoldUDP64') if mold else 'SoupTCP' if text else 'SoupBinTCP'}",
        f"joins by  {snapshot or replay or requests or 'nothing: started after message 1, it stays stale all day'}",
        f"audits    {f'every {channel.audit.every:g} s' if channel.audit else 'off'}",
        f"mends by  {', then '.join(filter(None, (other_line, requests, replay, snapshot))) or 'nothing'}",
    ]
