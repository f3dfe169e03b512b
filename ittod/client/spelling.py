"""Warns of the names in a filter that match nothing that the daemons list. It asks them without blocking."""

import asyncio
import contextlib
import re
import select
from collections.abc import Generator, Iterable
from math import inf
from time import monotonic

import msgspec

from ittod.client.errors import ClientError
from ittod.client.feed import MergedFeed
from ittod.client.request import CallerRequest, warn
from ittod.client.sockets import Sockets
from ittod.records.nearest import unmatched
from ittod.records.typed import option_root, plain_symbol

_READING_SECONDS = 1.0  # A directory can have a million entries. Suggestions come from those read in this time.
_LISTING_SECONDS = 0.5  # A channel that has just gone live may be in the middle of its directory.
_TIMEOUT = 3.0
_TICK = 0.05
_SYMBOL = re.compile(rb'"symbol":"([^"]*)"')


class _Named(msgspec.Struct, gc=False):
    symbol: str | None = None
    underlying: str | None = None


_named = msgspec.json.Decoder(_Named).decode

Lookup = Generator[MergedFeed, None, None]  # It yields the feed on which it is waiting.


def _not_among(names: list[str], symbols: Iterable[str]) -> list[str]:
    """A root counts as well, since it is nearly always its underlying's name."""
    if not names:
        return []
    seen = {plain_symbol(symbol) for symbol in symbols}
    seen.update([root for symbol in seen if (root := option_root(symbol))])
    return [name for name in names if plain_symbol(name) not in seen]


def _look_up(request: CallerRequest, sockets: Sockets, names: list[str]) -> Lookup:
    known: dict[str, str] = {}
    with contextlib.suppress(ClientError):  # The caller's own request reports a daemon that is gone.
        if not names or not (yield from _read_names(request, sockets, names, known, inf)):
            return
        found = set(map(plain_symbol, known))
        if missing := [name for name in names if plain_symbol(name) not in found]:
            # The options of the same roots are the likeliest to be meant, and the time may run out before them.
            if roots := [root for name in missing if (root := option_root(name))]:
                yield from _read_names(request, sockets, roots, known, _READING_SECONDS)
            yield from _read_names(request, sockets, [], known, _READING_SECONDS)
            for sentence in unmatched(missing, known):
                warn(sentence)


def _read_names(
    request: CallerRequest, sockets: Sockets, names: list[str], known: dict[str, str], seconds: float
) -> Generator[MergedFeed, None, bool]:
    """Adds to `known`, and says whether it has read the whole directory of every channel."""
    # The books are read too, because a stream that starts in mid-day has no directory.
    keys = {"streams": ["instruments", "book"], "symbols": names, "underlyings": names, "depth": 1}
    listing = CallerRequest("subscribe", keys, request.channels, request.venues, is_quiet=True)
    deadline = monotonic() + seconds
    with contextlib.closing(MergedFeed(sockets, listing, _TIMEOUT)) as feed:
        while not feed.complete and monotonic() < deadline:
            for record in map(_named, feed.poll()):
                if record.symbol and record.underlying:
                    known[record.symbol] = known[record.underlying] = record.underlying
                elif record.symbol:
                    known.setdefault(record.symbol, option_root(record.symbol) or record.symbol)
            if feed.daemons.unreachable and not feed.is_reading:
                return False
            if not feed.complete:
                yield feed
        return feed.has_joined


def check(request: CallerRequest, sockets: Sockets, seen: Iterable[str] = ()) -> None:
    """`seen` has the symbols and underlyings that the request has brought."""
    for feed in _look_up(request, sockets, _not_among(request.names, seen)):
        feed.poller.poll(_TICK)


async def check_async(request: CallerRequest, sockets: Sockets, seen: Iterable[str]) -> None:
    with contextlib.closing(_look_up(request, sockets, _not_among(request.names, seen))) as lookup:
        for feed in lookup:
            await asyncio.sleep(0 if feed.poller.poll(0) else _TICK / 10)


class RunningCheck:
    """The same for a subscription, a step at each of its reads. Names that its own records show cost nothing more."""

    def __init__(self, request: CallerRequest, sockets: Sockets, feed: MergedFeed) -> None:
        self._request = request
        self._sockets = sockets
        self._feed = feed
        self._unseen = request.names
        self._due_at = inf
        self._lookup: Lookup | None = None

    def step(self, lines: list[bytes]) -> bool:
        """Says whether it has more to do."""
        if self._lookup:
            waiting_on = next(self._lookup, None)
            if waiting_on:
                with contextlib.suppress(FileExistsError):  # This wakes the caller for the next step.
                    self._feed.poller.register(waiting_on.poller, select.EPOLLIN)
            return waiting_on is not None
        symbols = set(_SYMBOL.findall(b"".join(lines)))
        self._unseen = _not_among(self._unseen, (symbol.decode("latin-1") for symbol in symbols))
        now = monotonic()
        self._due_at = min(self._due_at, now + _LISTING_SECONDS) if self._feed.has_joined else inf
        if now >= self._due_at:
            self._lookup = _look_up(self._request, self._sockets, self._unseen)
        return bool(self._unseen)
