"""`ittod status`.

It reads daemons of every release, and replays. So only the keys that all of them send are taken for granted.
"""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.layout import clock, columns, indented, one_line
from ittod.cli.sockets import Channels, Sockets, Venues, explained
from ittod.cli.status.configured import ConfigFiles, narrowed, read_configured, unserved
from ittod.cli.status.details import channel_details, daemon_details
from ittod.cli.status.problems import channel_problems, daemon_problems
from ittod.cli.status.wording import Facts, venue_of
from ittod.cli.terminal import FAILURE, USAGE, emit, fail, warn

if TYPE_CHECKING:
    from ittod.client import Status


def status(
    more_configs: Annotated[list[Path] | None, typer.Argument(metavar="FILE", hidden=True)] = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Also show every address and counter.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything as one JSON object.")] = False,
    configs: ConfigFiles = None,
    channels: Channels = None,
    venues: Venues = None,
    socket: Sockets = None,
) -> None:
    """Show a line for each channel, and whatever is wrong.

    The exit status is 1 if a channel is stale, a daemon does not answer, or no daemon serves a configured channel.

    \b
    Examples:
      ittod status
      ittod status --config ittod-sim.toml
      ittod status --verbose --socket ittod-sim.sock
    """
    import msgspec

    from ittod.client.errors import explain

    if more_configs and not configs:  # They are what is left of a pattern such as `-c /etc/ittod/*.toml`.
        fail(f"{more_configs[0]} needs --config before it; a channel goes after --channel", USAGE)
    configured = read_configured([*(configs or ()), *(more_configs or ())])
    with explained():
        everything = _ask(socket or configured.sockets or None, must_answer=not configs)
        missing = unserved(configured.channels, everything.channels)
        _check_names(everything, missing, channels or [], venues or [])
    found = _narrowed(everything, channels or [], venues or [])
    missing = narrowed(missing, channels or [], venues or [])
    if as_json:
        emit(msgspec.json.encode(msgspec.to_builtins(found) | ({"missing": missing} if configs else {})) + b"\n")
    else:
        lines = summary(found, missing) + (details(found) if verbose else [])
        emit("".join(f"{line}\n" for line in lines).encode())
    for path, reason in found.unreachable.items():
        warn(explain(path, reason), "error")
    _warn_of_shared_names(found.channels)
    if missing or found.unreachable or any(channel["stale"] for channel in found.channels):
        raise typer.Exit(FAILURE)


def _ask(sockets: list[Path] | None, must_answer: bool) -> "Status":
    from ittod import client

    try:
        return client.status(sockets)
    except client.UnreachableError as error:
        if must_answer:
            raise
        return client.Status([], unreachable=error.sockets)


def _check_names(found: "Status", missing: list[Facts], channels: list[str], venues: list[str]) -> None:
    """Raises RefusedError for one that does not exist. While a daemon does not answer, that cannot be known."""
    from ittod.client.request import CallerRequest
    from ittod.client.venues import Identity

    request = CallerRequest("status", channels=channels, venues=venues)
    if not found.unreachable and (refusal := request.refusal(list(map(Identity.of, found.channels + missing)))):
        raise refusal


def _narrowed(found: "Status", channels: list[str], venues: list[str]) -> "Status":
    """It keeps only the daemons that have one of the channels."""
    from msgspec.structs import replace

    chosen = narrowed(found.channels, channels, venues)
    sockets = {channel["socket"] for channel in chosen}
    return replace(found, channels=chosen, daemons=[each for each in found.daemons if each["socket"] in sockets])


def summary(found: "Status", missing: Sequence[Facts] = ()) -> list[str]:
    show_sockets = len(found.daemons) > 1
    rows = [_headline(channel, show_sockets) for channel in found.channels]
    reasons = [list(channel_problems(channel)) for channel in found.channels]
    for channel in missing:
        rows.append([*_names(channel), "missing", "STALE"])
        reasons.append([f"No daemon serves this channel of {channel['config']}"])
    lines = []
    for headline, problems in zip(columns(rows), reasons, strict=True):
        lines += [headline, *indented([one_line(problem) for problem in problems])]
    for daemon in found.daemons:
        if problems := [one_line(problem) for problem in daemon_problems(daemon)]:
            lines += [_daemon_title(daemon), *indented(problems)]
    return lines


def details(found: "Status") -> list[str]:
    lines = []
    for channel in found.channels:
        title = one_line(f"Channel {channel['channel']} at {channel['socket']}")
        lines += ["", title, *indented(channel_details(channel))]
    for daemon in found.daemons:
        lines += ["", _daemon_title(daemon), *indented(daemon_details(daemon))]
    return lines


def _names(channel: Facts) -> list[str]:
    name = channel["channel"]
    venue = venue_of(channel)
    return [name, "" if venue == name else venue, channel["feed"]]


def _headline(channel: Facts, show_socket: bool) -> list[str]:
    position = f"message {channel['seq']:,}" if channel["seq"] else "no messages yet"
    if channel.get("ts"):
        position += f" at {clock(channel['ts'])}"
    return [
        *_names(channel),
        channel["state"],
        "STALE" if channel["stale"] else "fresh",
        position,
        f"{channel['rate']:,} a second" if "rate" in channel else "",
        channel["socket"] if show_socket else "",
    ]


def _daemon_title(daemon: Facts) -> str:
    kind = "Daemon" if "version" in daemon else "Replay"
    return one_line(f"{kind} at {daemon['socket']}")


def _warn_of_shared_names(channels: list[Facts]) -> None:
    from ittod.client.venues import Identity, namesakes_warning

    for first, second in combinations(channels, 2):
        one, other = Identity.of(first), Identity.of(second)
        if one.name.lower() == other.name.lower() and not one.can_stand_in_for(other):
            warn(namesakes_warning(one, first["socket"], other, second["socket"]))
