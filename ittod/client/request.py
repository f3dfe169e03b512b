"""What a caller asks for, and the mistakes in it that deserve a warning."""

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ittod.client.errors import FilterWarning
from ittod.records.typed import option_root, plain_symbol

Names = str | Iterable[str]


class _All(tuple[str, ...]):
    """The default of a filter. Unlike an empty one that the caller gives, it causes no warning."""


ALL = _All()


def listed(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(() if names is None else names)


@dataclass
class CallerRequest:
    op: str
    keys: dict[str, Any] = field(default_factory=dict)
    channels: list[str] = field(default_factory=list)

    def wants(self, channel: str) -> bool:
        return not self.channels or channel.lower() in map(str.lower, self.channels)

    def warn_of_underlyings_as_symbols(self, feeds: Iterable[str]) -> None:
        feeds = set(feeds)
        if not feeds or any(feed.startswith("itch") for feed in feeds):
            return
        underlyings = set(map(plain_symbol, self.keys.get("underlyings", ())))
        for symbol in self.keys.get("symbols", ()):
            # An option with no directory entry goes by # and its id.
            if not option_root(symbol) and not symbol.startswith("#") and plain_symbol(symbol) not in underlyings:
                advice = f"for every option on it, use underlyings={symbol!r}"
                warn(f"symbols={symbol!r} matches nothing on an options feed; {advice}")
                return


def filtered(op: str, symbols: Names | None, underlyings: Names | None, channels: Names | None) -> CallerRequest:
    """A list that a program has computed can come out empty, and then it would select the whole market."""
    request = CallerRequest(op, {"symbols": listed(symbols), "underlyings": listed(underlyings)}, listed(channels))
    if not any(request.keys.values()) and (_given(symbols) or _given(underlyings)):
        name = "symbols" if _given(symbols) else "underlyings"
        warn(f"{name} is empty, which selects every instrument; leave it out if you mean that")
    if _given(channels) and not request.channels:
        warn("channels is empty, which selects every channel; leave it out if you mean that")
    return request


def _given(names: Names | None) -> bool:
    return names is not None and names is not ALL


def warn(text: str) -> None:
    """The warning names the line of the caller's own code."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("ittod.client"):
        level = level + 1
        frame = frame.f_back
    warnings.warn(text, FilterWarning, stacklevel=level)
