"""Gives each channel what it leaves to `[defaults]`. It works on the parsed file, before any value is checked."""

from typing import Any

Table = dict[str, Any]

PASSWORD_KEYS = {"password_env", "password_file"}
_LARGEST_TOTAL = 1 << 20  # characters of defaults, counted once for each channel


def with_defaults(document: Table) -> Table:
    """A channel of the wrong shape is left as it is, for the rules to refuse."""
    defaults = document.get("defaults", {})
    channels = document.get("channel")
    if not isinstance(defaults, dict):
        raise ValueError("defaults: it should be one section; write [defaults], with single brackets")
    if not isinstance(channels, list):
        return document
    if "name" in defaults:
        raise ValueError("defaults.name: channels cannot share a name; give each its own")
    if len(str(defaults)) * len(channels) > _LARGEST_TOTAL:
        raise ValueError(f"defaults: written out for every channel it is over {_LARGEST_TOTAL} bytes, the limit")
    return document | {"channel": [_channel(own, defaults) if isinstance(own, dict) else own for own in channels]}


def _channel(own: Table, defaults: Table) -> Table:
    channel = dict(own)
    for key, shared in defaults.items():
        if key not in own:
            # A section such as `soup` turns something on, so a channel must name it. Every channel has limits.
            if key == "limits" or not isinstance(shared, dict):
                channel[key] = shared
        elif isinstance(shared, dict) and isinstance(own[key], dict):
            channel[key] = _section(own[key], shared)
    return channel


def _section(own: Table, shared: Table) -> Table:
    if PASSWORD_KEYS & own.keys():  # Either way of naming a password replaces both.
        shared = {key: value for key, value in shared.items() if key not in PASSWORD_KEYS}
    return shared | own
