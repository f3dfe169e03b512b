"""A trading day's messages, from the seeded market or from a file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from random import Random
from string import ascii_uppercase

from ittod.feeds.table import Action, Feed
from ittod.sim.market.depth import DepthMarket
from ittod.sim.market.listing import list_instruments
from ittod.sim.market.top import TopMarket, TradeMarket

_LONGEST = 65_000  # bytes of a message that a datagram can still carry


@dataclass(frozen=True)
class Day:
    """`messages` is made as it is read, so a day can be played only once."""

    feed: Feed
    session: str
    messages: Iterator[bytes]
    spin: list[bytes] | None = None  # what GLIMPSE serves, in place of a spin of the moment


def market_day(
    feed: Feed,
    *,
    seed: int = 1,
    instruments: int = 200,
    messages: int | None = None,
    number: int = 0,
    letters: str = ascii_uppercase,
) -> Day:
    """Day `number` of a seeded market, on underlyings that begin with one of `letters`.

    The day is endless unless `messages` is given. It then has about that many, but never cuts its opening and
    closing short. One more instrument than `instruments` is listed during the day.
    """
    letters = "".join(sorted(set(letters.upper())))
    if not letters or not set(letters) <= set(ascii_uppercase):
        raise ValueError("the underlyings' first letters must be one or more of A to Z")
    listed = list_instruments(feed, instruments, letters, seed, number)
    kind = DepthMarket if Action.ADD in feed.actions else TopMarket if feed.has_books else TradeMarket
    market = kind(feed, listed, Random(f"{seed} {number} {letters}"))
    return Day(feed, f"{seed % 10_000:04d}{number % 100_000:05d}B", market.messages(messages))


def file_day(feed: Feed, messages: Iterable[bytes], spin: Iterable[bytes] | None = None, *, number: int = 0) -> Day:
    """A day of recorded messages, numbered from 1. `number` only names the session."""
    markers = {message.type.encode() for message in feed.messages if message.action is Action.MARKER}
    # A marker takes no number in a live stream, and the text transports read an empty message as the session's end.
    live = (item[:_LONGEST] for item in messages if item[:1] not in markers and (item or not feed.text))
    return Day(feed, f"FILE{number % 100_000:05d}B", live, None if spin is None else list(spin))
