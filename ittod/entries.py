"""What happens to a channel's stream, in order. Live sources, files and the journal all give these entries."""

import datetime
from dataclasses import dataclass


@dataclass(slots=True)
class Run:
    """Consecutive messages from number `seq`, each behind a two-byte big-endian length.

    `times` says when they were received, or is empty if that is not known. It is pairs of little-endian 64-bit
    numbers, in rising order: a message's number, and nanoseconds since 1970. A pair holds until the next one.
    """

    seq: int
    count: int
    body: bytes
    times: bytes = b""


@dataclass(frozen=True, slots=True)
class Session:
    """The stream's session. The first one names the stream so far; a later one starts a new day."""

    name: str
    date: datetime.date | None = None  # if the source knows it; otherwise it is found from the receive times


@dataclass(frozen=True, slots=True)
class SpinStart:
    """A GLIMPSE spin in the layout of `feed` begins to load, beside the books in use."""

    feed: str


@dataclass(frozen=True, slots=True)
class SpinData:
    """The spin's next messages, each behind its length."""

    body: bytes


@dataclass(frozen=True, slots=True)
class SpinEnd:
    """The spin replaces the books, and `next_seq` is the first live message to apply to them."""

    next_seq: int


@dataclass(frozen=True, slots=True)
class SpinDrop:
    """The spin broke off or was not needed after all."""


@dataclass(frozen=True, slots=True)
class Marker:
    """An "M" message: what came before was a spin or a replay, and `next_seq` follows it."""

    next_seq: int
    body: bytes = b""


@dataclass(frozen=True, slots=True)
class Gap:
    """The messages before `next_seq` that have not come are given up. `Gap(1)` is a start in mid-day."""

    next_seq: int


@dataclass(frozen=True, slots=True)
class Tainted:
    """The messages so far may not all be this channel's, so the books are stale until they are replaced."""

    reason: str


@dataclass(frozen=True, slots=True)
class Rewind:
    """The books are dropped, to be built again from message 1 of the same session."""


Entry = Run | Session | SpinStart | SpinData | SpinEnd | SpinDrop | Marker | Gap | Tainted | Rewind
