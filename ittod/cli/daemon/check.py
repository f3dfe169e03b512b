"""`ittod check`."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING

from ittod.cli.daemon.run import ConfigFile, load_or_exit
from ittod.cli.terminal import emit, printable

if TYPE_CHECKING:
    from ittod.service.config import ChannelConfig, ServerConfig, SoupConfig
    from ittod.service.config.loading import Loaded

Row = tuple[str, str]  # a label, and what the configuration says


def check(config: ConfigFile) -> None:
    """Check a configuration, and show what it means.

    It opens no socket. To try the addresses too, use `ittod probe`.

    \b
    Examples:
      ittod check --config ittod-sim.toml
    """
    loaded = load_or_exit(config)
    lines = [f"{config} is valid."]
    lines += [f"{label:<9} {text}" for label, text in _daemon_rows(loaded)]
    for channel in loaded.config.channel:
        rows = [*_line_rows(channel), *_server_rows(channel), *_recovery_rows(channel)]
        if channel.expect:
            rows.append(("expects", ", ".join(channel.expect)))
        lines += ["", f"channel {channel.name}: {channel.table.label}"]
        lines += [f"  {label:<9} {text}" for label, text in rows]
    emit(printable("\n".join(lines) + "\n").encode())


def _daemon_rows(loaded: "Loaded") -> Iterator[Row]:
    settings = loaded.config
    group = f", group {settings.publish.group}" if settings.publish.group else ""
    yield "socket", f"{loaded.socket} (mode {settings.publish.mode:04o}{group})"
    yield "metrics", f"http://{settings.metrics.address}/metrics" if settings.metrics else "off"
    if settings.record:
        kept = f"{settings.record.keep_days:g} days" if settings.record.keep_days else "for good"
        yield "recording", f"{loaded.record_directory} (kept {kept})"
    else:
        yield "recording", "off"


def _line_rows(channel: "ChannelConfig") -> Iterator[Row]:
    for name, line in zip("ABC", channel.mold.lines if channel.mold else (), strict=False):
        interface = line.interface or "the interface that its route names"
        delivery = f"multicast on {interface}" if line.multicast else "unicast"
        sender = f", from {line.source}" if line.source else ""
        yield f"line {name}", f"{line.address}, {delivery}{sender}"


def _server_rows(channel: "ChannelConfig") -> Iterator[Row]:
    if channel.mold and channel.mold.request_servers:
        yield "requests", ", ".join(map(str, channel.mold.request_servers))
    for name, section in channel.login_sections.items():
        compressed = ", compressed" if section.compressed else ""
        for login, servers in groupby(section.servers, partial(_login_text, section)):
            addresses = ", ".join(str(server.address) for server in servers)
            yield name, f"{addresses} {login}{compressed}"


def _login_text(section: "SoupConfig", server: "ServerConfig") -> str:
    keys = section.password_keys_of(server)
    password = f"file {keys.password_file}" if keys.password_file else f"${keys.password_env}"
    return f"as {section.username_of(server)}, password from {password}"


def _recovery_rows(channel: "ChannelConfig") -> Iterator[Row]:
    mold = channel.mold
    if channel.table.text:
        yield "live from", "MoldUDP" if mold else "SoupTCP"
    else:
        yield "live from", "MoldUDP64" if mold else "SoupBinTCP"
    other_line = "the other line" if mold and len(mold.lines) > 1 else None
    requests = "requests" if mold and mold.request_servers else None
    replay = "Soup replay" if channel.soup else None
    snapshot = "GLIMPSE" if channel.glimpse else None
    yield "joins by", snapshot or replay or requests or "nothing: started after message 1, it stays stale all day"
    yield "audits", f"every {channel.audit.every:g} s" if channel.audit else "off"
    yield "mends by", ", then ".join(filter(None, (other_line, requests, replay, snapshot))) or "nothing"
