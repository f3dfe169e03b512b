"""Words for the keys and values of the status record."""

from typing import Any

Facts = dict[str, Any]  # one object of the status record

_SOURCES = {"request": "request server", "soup": "Soup server", "glimpse": "GLIMPSE server"}


def venue_of(channel: Facts) -> str:
    """Before release 0.3 a channel had none, and its name stands in."""
    return str(channel.get("venue") or channel["channel"])


def source_name(source: Facts, channel: Facts) -> str:
    """For example "line A" or "Soup server"."""
    kind: str = source["source"]
    for line in channel.get("lines", ()):
        if kind == "line" and line["address"] == source["address"]:
            return f"line {line['name']}"
    return _SOURCES.get(kind, kind)


def nonzero_counts(counts: dict[str, int]) -> str:
    """For example "too slow 3, too many connections 1". It is empty if every count is 0."""
    return ", ".join(f"{name.replace('_', ' ')} {count:,}" for name, count in counts.items() if count)


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, seconds = divmod(int(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours:,} h {minutes} min" if hours else f"{minutes} min {seconds} s"


def size(count: int) -> str:
    for unit, unit_bytes in (("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if count >= unit_bytes:
            return f"{count / unit_bytes:,.1f} {unit}"
    return f"{count} bytes"
