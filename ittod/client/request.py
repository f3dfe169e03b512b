"""What a caller asks for, and the mistakes in it that deserve a warning."""

import datetime
import inspect
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from ittod.client.errors import FilterWarning, RefusedError
from ittod.client.venues import Carries, Identity
from ittod.records.typed import option_root, plain_symbol

Names = str | Iterable[str]
# Each is the lowest and the highest, with None for no bound.
Expiries = Sequence[str | datetime.date | None]
Strikes = Sequence[str | float | Decimal | None]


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
    venues: list[str] = field(default_factory=list)
    has_stocks_of_any_venue: bool = False
    is_quiet: bool = False  # It gives no warnings, since it only serves another request.

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.keys.get("symbols", ()), *self.keys.get("underlyings", ())]))

    def wants(self, channel: Identity) -> bool:
        if self.channels and channel.name.lower() not in map(str.lower, self.channels):
            return False
        if self.has_stocks_of_any_venue and channel.carries is Carries.STOCKS:
            return True
        return not self.venues or channel.venue.lower() in map(str.lower, self.venues)

    def missing_channels(self, known: Collection[Identity]) -> list[str]:
        names = {each.name.lower() for each in known if self.wants(each)}
        return [name for name in self.channels if name.lower() not in names]

    def missing_venues(self, known: Collection[Identity]) -> list[str]:
        venues = {each.venue.lower() for each in known if self.wants(each)}
        return [venue for venue in self.venues if venue.lower() not in venues]

    def missing(self, known: Collection[Identity]) -> list[str]:
        return self.missing_channels(known) + self.missing_venues(known)

    def refusal(self, known: Collection[Identity]) -> RefusedError | None:
        """The error for a channel or venue that is not among those of the daemons."""
        names = {each.name.lower(): each.name for each in known}
        venues = {each.venue.lower(): each.venue for each in known}
        for kind, wanted, choices in ("channel", self.channels, names), ("venue", self.venues, venues):
            if unknown := [name for name in wanted if name.lower() not in choices]:
                problem = f"there is no {kind} {unknown[0]!r}; the {kind}s are {', '.join(choices.values())}"
                return RefusedError(f"unknown_{kind}", problem)
        if missing := self.missing(known):
            return RefusedError("bad_request", f"channels and venues must both be met, which leaves out {missing[0]!r}")
        return None

    def set_bounds(self, **bounds: Expiries | Strikes | None) -> None:
        """Takes `expiries` and `strikes`. The daemon checks their values."""
        for key, pair in bounds.items():
            if pair is None:
                self.keys.pop(key, None)
            elif isinstance(pair, str) or not isinstance(pair, Sequence) or len(pair) != 2:
                raise ValueError(f"{key} is a pair of the lowest and the highest, and not {pair!r}")
            else:
                self.keys[key] = [None if bound is None else str(bound) for bound in pair]

    def warn_of_underlyings_as_symbols(self, channels: Iterable[Identity]) -> None:
        kinds = {channel.carries for channel in channels}
        if self.is_quiet or not kinds or Carries.STOCKS in kinds:
            return
        underlyings = set(map(plain_symbol, self.keys.get("underlyings", ())))
        for symbol in self.keys.get("symbols", ()):
            # An option with no directory entry goes by # and its id.
            if not option_root(symbol) and not symbol.startswith("#") and plain_symbol(symbol) not in underlyings:
                advice = f"for every option on it, use underlyings={symbol!r}"
                warn(f"symbols={symbol!r} matches nothing on an options feed; {advice}")
                return


def filtered(
    op: str, symbols: Names | None, underlyings: Names | None, channels: Names | None, venues: Names | None = ALL
) -> CallerRequest:
    """A list that a program has computed can come out empty, and then it would select the whole market."""
    request = CallerRequest(
        op, {"symbols": listed(symbols), "underlyings": listed(underlyings)}, listed(channels), listed(venues)
    )
    if not any(request.keys.values()) and (_given(symbols) or _given(underlyings)):
        name = "symbols" if _given(symbols) else "underlyings"
        warn(f"{name} is empty, which selects every instrument; leave it out if you mean that")
    if _given(channels) and not request.channels:
        warn("channels is empty, which selects every channel; leave it out if you mean that")
    if _given(venues) and not request.venues:
        warn("venues is empty, which selects every venue; leave it out if you mean that")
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
