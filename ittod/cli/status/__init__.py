"""`ittod status`.

It reads daemons of every release, and replays. So only the keys that all of them send are taken for granted.
"""

from itertools import combinations
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.layout import clock, columns, indented, one_line
from ittod.cli.sockets import Sockets, explained
from ittod.cli.status.details import channel_details, daemon_details
from ittod.cli.status.problems import channel_problems, daemon_problems
from ittod.cli.status.wording import Facts
from ittod.cli.terminal import FAILURE, emit, warn

if TYPE_CHECKING:
    from ittod.client import Status


def status(
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Also show every address and counter.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything as one JSON object.")] = False,
    socket: Sockets = None,
) -> None:
    """Show a line for each channel, and whatever is wrong.

    The exit status is 1 if any channel is stale or a daemon does not answer.

    \b
    Examples:
      ittod status
      ittod status --verbose --socket ittod-sim.sock
    """
    import msgspec

    from ittod import client
    from ittod.client.errors import explain

    with explained():
        found = client.status(socket)
    if as_json:
        emit(msgspec.json.encode(found) + b"\n")
    else:
        lines = summary(found) + (details(found) if verbose else [])
        emit("".join(f"{line}\n" for line in lines).encode())
    for path, reason in found.unreachable.items():
        warn(explain(path, reason), "error")
    _warn_of_shared_names(found.channels)
    if found.unreachable or any(channel["stale"] for channel in found.channels):
        raise typer.Exit(FAILURE)


def summary(found: "Status") -> list[str]:
    show_sockets = len(found.daemons) > 1
    headlines = columns([_headline(channel, show_sockets) for channel in found.channels])
    lines = []
    for channel, headline in zip(found.channels, headlines, strict=True):
        lines.append(headline)
        lines += indented([one_line(problem) for problem in channel_problems(channel)])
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


def _headline(channel: Facts, show_socket: bool) -> list[str]:
    position = f"message {channel['seq']:,}" if channel["seq"] else "no messages yet"
    if channel.get("ts"):
        position += f" at {clock(channel['ts'])}"
    return [
        channel["channel"],
        channel["venue"] if channel.get("venue", channel["channel"]) != channel["channel"] else "",
        channel["feed"],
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
