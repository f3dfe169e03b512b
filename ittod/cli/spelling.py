"""Warns of symbols that match nothing that the daemons list."""

import contextlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from ittod import client
from ittod.cli.terminal import warn
from ittod.records.nearest import unmatched
from ittod.records.typed import option_root

_READING_SECONDS = 3.0  # A directory can have a million entries. Suggestions come from those read in this time.
_LISTING_SECONDS = 0.5  # A channel that has just gone live may be in the middle of its directory.


class _Named(msgspec.Struct, gc=False):
    type: str
    symbol: str | None = None
    underlying: str | None = None


class Spelling:
    def __init__(self, names: list[str], channels: list[str] | None, sockets: list[Path] | None) -> None:
        self._names = names
        self._channels = channels or None
        self._sockets = sockets

    def check(self) -> None:
        with contextlib.suppress(client.ClientError):  # The subscription itself reports a daemon that is gone.
            if missing := self._missing():
                roots = [root for name in missing if (root := option_root(name))]
                # The options of the same roots are the likeliest to be meant, and the time may run out before them.
                known = set(self._listed(roots)) if roots else set()
                known.update(self._listed(None))
                for sentence in unmatched(missing, known):
                    warn(sentence)

    def check_in_background(self) -> None:
        """The check can take seconds, and the subscription must be read meanwhile."""
        timer = threading.Timer(_LISTING_SECONDS, self.check)
        timer.daemon = True
        timer.start()

    def _missing(self) -> list[str]:
        known = set(self._listed(self._names, seconds=None))
        return [name for name in self._names if unmatched([name], known)]

    def _listed(self, names: list[str] | None, seconds: float | None = _READING_SECONDS) -> Iterator[str]:
        """The books are read too, because a stream that starts in mid-day has no directory."""
        decode = msgspec.json.Decoder(_Named).decode
        began = time.monotonic()
        with client.subscribe(
            ["instruments", "book"], symbols=names, underlyings=names, channels=self._channels, depth=1,
            socket=self._sockets,
        ) as feed:  # fmt: skip
            while seconds is None or time.monotonic() < began + seconds:
                for record in map(decode, feed.lines(1.0)):
                    if record.type == "snapshot_end":
                        return
                    yield from filter(None, (record.symbol, record.underlying))
                if feed.unreachable and time.monotonic() > began + _READING_SECONDS:
                    raise client.UnreachableError(feed.unreachable)
