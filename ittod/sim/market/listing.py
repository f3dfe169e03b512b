"""Chooses a day's instruments: stocks, or option chains around their underlyings' prices."""

import math
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from functools import lru_cache
from itertools import count, islice, product
from random import Random
from string import ascii_uppercase
from typing import NamedTuple

from ittod.feeds import FEEDS
from ittod.feeds.table import Action, Feed, Role
from ittod.sim.layout import Values
from ittod.sim.market.instrument import DOLLAR, Instrument, Underlying

_TODAY = date(2026, 12, 21)
_FRIDAY = 4
_SPARES = 4  # listings beyond those asked for: three take turns from day to day, and one is listed late


class _Profile(NamedTuple):
    ticker: str
    spot: float  # dollars
    volatility: float
    mpv: str  # the minimum price variation of its options


class _Listing(NamedTuple):
    profile: _Profile
    terms: Values  # a ticker, or an option's root, expiry, right and strike
    years_to_expiry: float


_INDEX = _Profile("NDX", 21_150.0, 0.21, "S")
_WELL_KNOWN = (
    _Profile("AAPL", 231.4, 0.27, "P"),
    _Profile("SPY", 592.1, 0.15, "E"),
    _Profile("NVDA", 136.2, 0.48, "P"),
    _INDEX,
    _Profile("F", 10.3, 0.35, "P"),
    _Profile("MSFT", 431.8, 0.24, "P"),
    _Profile("TSLA", 342.5, 0.58, "P"),
    _Profile("QQQ", 514.7, 0.2, "E"),
    _Profile("AMZN", 218.9, 0.32, "P"),
    _Profile("JPM", 244.6, 0.23, "P"),
    _Profile("GOOGL", 187.3, 0.29, "P"),
    _Profile("XOM", 112.4, 0.22, "S"),
)


def lists_stocks(feed: Feed) -> bool:
    return any(Role.TICKER in message.roles for message in feed.messages)


def list_instruments(
    feed: Feed, wanted: int, letters: str, seed: int, day: int, chain_length: int = 60
) -> list[Instrument]:
    """The day's instruments and then one more, to list late. They do not depend on the feed's group."""
    most = _most_instruments(feed)
    if not 2 <= wanted <= most:
        raise ValueError(f"a market on {feed.name} has from 2 to {most:,} instruments")
    listings = (
        _stock_listings(wanted, letters) if lists_stocks(feed) else _option_listings(wanted, letters, chain_length)
    )
    every_day = listings[: wanted - 1]
    taking_turns = listings[wanted - 1 : -1]
    late = listings[-1]
    return _instruments(feed, [*every_day, taking_turns[day % len(taking_turns)], late], seed, day)


def list_underlying_stocks(tickers: Iterable[str], letters: str, seed: int, day: int) -> list[Instrument]:
    """The stocks of the first so many underlyings, and then two without options. An index has no stock."""
    wanted = len([ticker for ticker in tickers if ticker != _INDEX.ticker])
    return _instruments(FEEDS["itch-5.0"], _stock_listings(wanted, letters)[: wanted + 2], seed, day)


def _instruments(feed: Feed, chosen: list[_Listing], seed: int, day: int) -> list[Instrument]:
    are_stocks = lists_stocks(feed)
    most = _most_instruments(feed)
    profiles = {listing.profile for listing in chosen}
    underlyings = {each: Underlying(each.spot, each.spot, each.volatility) for each in profiles}
    instruments = []
    for number, (profile, terms, years) in zip(_ids(len(chosen), most + 1, seed, day), chosen, strict=True):
        details = {
            "underlying": profile.ticker,
            "mpv": "E" if are_stocks else profile.mpv,
            "closing_type": "L" if profile.mpv == "E" else "N",  # Options on ETFs close late.
        }
        instrument = Instrument({"id": number, **terms}, details, underlyings[profile], years)
        instrument.mid = instrument.fair_value()
        instruments.append(instrument)
    return instruments


def _most_instruments(feed: Feed) -> int:
    """No instrument has id 0, and one id is kept for the late listing."""
    directory = next(message for message in feed.messages if message.action is Action.DIRECTORY)
    id_bytes = next((field.length for field in directory.fields if field.role is Role.ID), 4)
    return (1 << 8 * id_bytes) - 2


def _ids(wanted: int, highest: int, seed: int, day: int) -> list[int]:
    """Every id moves along by one each day, so that yesterday's ids never mean the same today."""
    highest = min(highest, 4 * wanted)
    return [1 + (number + day) % highest for number in Random(seed).sample(range(highest), wanted)]


@lru_cache(maxsize=4)
def _stock_listings(wanted: int, letters: str) -> list[_Listing]:
    """`wanted` stocks, and then the spares."""
    stocks = (profile for profile in _profiles(letters) if profile is not _INDEX)
    return [_Listing(profile, {"ticker": profile.ticker}, 0.0) for profile in islice(stocks, wanted + _SPARES)]


@lru_cache(maxsize=4)
def _option_listings(wanted: int, letters: str, chain_length: int) -> list[_Listing]:
    """`wanted` options, chain by chain, and then the spares."""
    # Chains have about that length until the well-known names run out. They then grow to 1,500 before more are added.
    chains = max(2, min(wanted // chain_length, len(_WELL_KNOWN)), wanted // 1500)
    shortest, longer_chains = divmod(wanted, chains)
    listings: list[_Listing] = []
    spares: list[_Listing] = []
    for index, profile in enumerate(islice(_profiles(letters), chains)):
        length = shortest + 1 if index < longer_chains else shortest
        chain = _chain(profile, _expiry_count(length))
        listings += sorted(islice(chain, length), key=lambda each: (each.years_to_expiry, each.terms["strike"]))
        if not spares:
            spares = list(islice(chain, _SPARES))
    return listings + spares


def _profiles(letters: str) -> Iterator[_Profile]:
    """The well-known names that begin with one of `letters`, and then invented ones without end."""
    yield from (profile for profile in _WELL_KNOWN if profile.ticker[0] in letters)
    taken = {profile.ticker for profile in _WELL_KNOWN}
    endings = ("".join(ending) for length in count(3) for ending in product(ascii_uppercase, repeat=length))
    tickers = (letter + ending for ending in endings for letter in letters)
    for number, ticker in enumerate(tickers):
        if ticker not in taken:
            spot = 18.0 + number * 37 % 280
            volatility = 0.2 + number % 7 / 20
            yield _Profile(ticker, spot, volatility, "S" if number % 2 else "P")


def _expiry_count(chain_length: int) -> int:
    """A chain has about twice as many strikes as expiries, and a year of expiries at most."""
    fewest = 2 if chain_length >= 8 else 1
    return min(12, max(fewest, math.isqrt(chain_length) // 2))


def _chain(profile: _Profile, expiry_count: int) -> Iterator[_Listing]:
    """Options without end, from the money outwards."""
    interval = _strike_interval(profile.spot)
    at_the_money = round(profile.spot * DOLLAR / interval) * interval
    expiries = [_expiry(months) for months in range(expiry_count)]
    for distance in count(0, interval):
        strikes = [strike for strike in sorted({at_the_money - distance, at_the_money + distance}) if strike > 0]
        for strike, expiry, right in product(strikes, expiries, "CP"):
            expiry_terms = {"year": expiry.year % 100, "month": expiry.month, "day": expiry.day}
            terms = {"root": profile.ticker, **expiry_terms, "right": right, "strike": strike}
            yield _Listing(profile, terms, (expiry - _TODAY).days / 365)


def _strike_interval(spot: float) -> int:
    if spot < 25:
        return DOLLAR // 2
    if spot < 200:
        return 5 * DOLLAR // 2
    if spot < 2000:
        return 5 * DOLLAR
    return 100 * DOLLAR


def _expiry(months: int) -> date:
    """The third Friday, that many months after next month's."""
    year, month = divmod(_TODAY.year * 12 + _TODAY.month + months, 12)
    fifteenth = date(year, month + 1, 15)
    return fifteenth + timedelta((_FRIDAY - fifteenth.weekday()) % 7)
