"""`ittod status`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ittod.cli.sockets import Sockets, explained
from ittod.cli.terminal import FAILURE, emit, printable, warn

if TYPE_CHECKING:
    from ittod.client import Status

Row = dict[str, Any]

# Each table's columns, as heading and key. A column that no row has is left out.
_CHANNELS = {
    "CHANNEL": "channel", "FEED": "feed", "STATE": "state", "DATA": "data", "SESSION": "session", "SEQ": "seq",
    "LAG": "lag", "MSG/S": "rate", "STALE S": "stale_seconds",
}  # fmt: skip
_BOOKS = {
    "BOOKS": "channel", "TIME": "time", "MESSAGES": "messages", "INSTRUMENTS": "instruments", "SIDES": "sides",
    "REASON": "reason",
}  # fmt: skip
_LINES = {
    "LINE": "name", "ADDRESS": "address", "STATE": "state", "QUIET S": "silent_seconds", "PACKETS": "packets",
    "FIRST": "first_arrivals", "LOST": "lost", "BAD": "malformed", "STRAY": "strays", "DROPS": "kernel_drops",
}  # fmt: skip
_GAPS = {
    "GAPS FILLED BY": "channel", "LINE": "line", "REQUESTS": "requests", "REPLAY": "replay", "SNAPSHOT": "snapshot",
    "NOTHING": "none",
}  # fmt: skip
_RECOVERY = {
    "RECOVERY": "channel",
    "RUNG": "rung",
    "REQUESTS": "requests",
    "ANSWERS": "answers",
    "HELD B": "held_bytes",
}
_SERVICES = {"SERVICE": "name", "STATE": "state", "LOGINS": "logins", "PROBLEM": "problem"}
_DAEMONS = {
    "DAEMON": "socket", "VERSION": "version", "PID": "pid", "UP S": "uptime_seconds", "MEMORY MB": "megabytes",
    "FILES": "open_files", "DELAY MS": "delay", "WORST MS": "longest_delay",
}  # fmt: skip
_READERS = {
    "READERS": "socket", "CONNECTED": "connections", "SUBSCRIPTIONS": "subscriptions", "QUEUED B": "queued_bytes",
    "CONFLATED": "conflations", "SENT AWAY": "sent_away",
}  # fmt: skip


def status(
    as_json: Annotated[bool, typer.Option("--json", help="Print the status record.")] = False,
    socket: Sockets = None,
) -> None:
    """Show each channel's health. Exits 1 if any is stale, or a daemon does not answer."""
    import msgspec

    from ittod import client
    from ittod.client.errors import explain

    with explained():
        found = client.status(socket)
    emit(msgspec.json.encode(found) + b"\n" if as_json else "\n".join(filter(None, _tables(found))).encode())
    for path, reason in found.unreachable.items():
        warn(explain(path, reason), "error")
    feeds = {(each["channel"], each["feed"]) for each in found.channels}
    for name, count in Counter(name for name, _ in feeds).items():
        if count > 1:
            warn(f"{count} different feeds are named {name}, so subscribers take them for a daemon and its standby")
    if found.unreachable or any(each["stale"] for each in found.channels):
        raise typer.Exit(FAILURE)


def clock(ts: int) -> str:
    """Nanoseconds since midnight as a time of day."""
    seconds = ts // 10**9
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _tables(found: "Status") -> Iterator[str]:
    channels = found.channels
    yield _table(_CHANNELS, [each | {"data": "STALE" if each["stale"] else "fresh"} for each in channels])
    yield _table(_BOOKS, [each | {"time": clock(each.get("ts", 0))} for each in channels])
    lines = [
        line | {"name": f"{each['channel']} {line['name']}", "state": "SILENT" if line["silent"] else "heard"}
        for each in channels
        for line in each.get("lines", ())
    ]
    yield _table(_LINES, lines)
    yield _table(_GAPS, [each["gaps"] | {"channel": each["channel"]} for each in channels if "gaps" in each])
    yield _table(_RECOVERY, [each for each in channels if "requests" in each])
    services = [
        facts | {"name": f"{each['channel']} {name}", "state": _service_state(facts)}
        for each in channels
        for name, facts in each.get("services", {}).items()
    ]
    yield _table(_SERVICES, services)
    counts = [{"channel": each["channel"], "counts": _counts(each.get("counters", {}))} for each in channels]
    yield _table({"ANOMALIES": "channel", "COUNTS": "counts"}, counts)
    recordings = [{"recording": each["channel"]} | each["recording"] for each in channels if "recording" in each]
    yield _table({key.upper().replace("_", " "): key for row in recordings for key in row}, recordings)
    yield _table(_DAEMONS, [each | _vitals(each) for each in found.daemons if "pid" in each])
    yield _table(_READERS, [each | {"sent_away": _counts(each.get("disconnects", {}))} for each in found.daemons])


def _service_state(facts: Row) -> str:
    return "REJECTED" if facts["rejected"] else "logged in" if facts["logged_in"] else "idle"


def _vitals(daemon: Row) -> Row:
    return {
        "pid": str(daemon["pid"]),
        "megabytes": daemon["resident_bytes"] // 10**6,
        "delay": daemon["loop_delay_seconds"] * 1000.0,
        "longest_delay": daemon["longest_loop_delay_seconds"] * 1000.0,
    }


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {count:,}" for name, count in counts.items() if count) or "none"


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if isinstance(value, int | float):
        return f"{value:,.1f}" if isinstance(value, float) else f"{value:,}"
    return "-" if value in (None, "") else printable(str(value).replace("\n", " "))


def _table(headings: dict[str, str], rows: Sequence[Row]) -> str:
    columns = []
    for heading, key in headings.items():
        values = [row.get(key) for row in rows]
        if any(value is not None for value in values):
            cells = [heading, *map(_cell, values)]
            align = str.rjust if any(type(value) in (int, float) for value in values) else str.ljust
            columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "".join("  ".join(cells).rstrip() + "\n" for cells in zip(*columns, strict=True))
