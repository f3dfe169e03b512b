"""A trading day's messages, from the seeded market or from a file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from random import Random
from string import ascii_uppercase

from ittod.feeds.table import Action, Feed
from ittod.sim.market.base import Market
from ittod.sim.market.depth import DepthMarket
from ittod.sim.market.instrument import Instrument
from ittod.sim.market.listing import list_instruments
from ittod.sim.market.top import TopMarket, TradeMarket

_LONGEST_MESSAGE = 65_000  # bytes; a longer one would not fit in a datagram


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
    letters = checked_letters(letters)
    listed = list_instruments(feed, instruments, letters, seed, number)
    market = _market_for(feed, listed, Random(f"{seed} {number} {letters}"))
    return Day(feed, session_name(seed, number), market.messages(messages))


def checked_letters(letters: str) -> str:
    letters = "".join(sorted(set(letters.upper())))
    if not letters or not set(letters) <= set(ascii_uppercase):
        raise ValueError("the underlyings' first letters must be one or more of A to Z")
    return letters


def session_name(seed: int, day: int) -> str:
    return f"{seed % 10_000:04d}{day % 100_000:05d}B"


def _market_for(feed: Feed, instruments: list[Instrument], rng: Random) -> Market:
    if Action.ADD in feed.actions:
        return DepthMarket(feed, instruments, rng)
    if feed.has_books:
        return TopMarket(feed, instruments, rng)
    return TradeMarket(feed, instruments, rng)


def file_day(feed: Feed, messages: Iterable[bytes], spin: Iterable[bytes] | None = None, *, number: int = 0) -> Day:
    """A day of recorded messages, numbered from 1. `number` only names the session."""

    def can_be_sent(message: bytes) -> bool:
        if not message:
            return not feed.text  # The text transports read an empty message as the end of the session.
        return message[0] not in feed.markers  # A marker takes no number in a live stream.

    live = (message[:_LONGEST_MESSAGE] for message in messages if can_be_sent(message))
    return Day(feed, f"FILE{number % 100_000:05d}B", live, None if spin is None else list(spin))
