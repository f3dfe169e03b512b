"""What trades: stocks, or option chains around their spot prices, and what each is worth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from itertools import count, islice, product
from random import Random
from string import ascii_uppercase

from ittod.feeds.table import Action, Feed, Role
from ittod.sim.layout import Values

DOLLAR = 10_000
CENT = 100

_TODAY = date(2026, 12, 21)
_SPARES = 4  # series beyond those asked for: three take turns from day to day, and one is listed late
_TICKS = {"E": (CENT, CENT), "P": (CENT, 5 * CENT), "S": (5 * CENT, 10 * CENT)}  # below and from three dollars

# Ticker, spot in dollars, volatility and minimum price variation.
_Profile = tuple[str, float, float, str]
_INDEX: _Profile = ("NDX", 21_150.0, 0.21, "S")
_KNOWN: tuple[_Profile, ...] = (
    ("AAPL", 231.4, 0.27, "P"),
    ("SPY", 592.1, 0.15, "E"),
    ("NVDA", 136.2, 0.48, "P"),
    _INDEX,
    ("F", 10.3, 0.35, "P"),
    ("MSFT", 431.8, 0.24, "P"),
    ("TSLA", 342.5, 0.58, "P"),
    ("QQQ", 514.7, 0.2, "E"),
    ("AMZN", 218.9, 0.32, "P"),
    ("JPM", 244.6, 0.23, "P"),
    ("GOOGL", 187.3, 0.29, "P"),
    ("XOM", 112.4, 0.22, "S"),
)


@dataclass(slots=True)
class Underlying:
    opening: float
    spot: float
    volatility: float

    def move(self, rng: Random) -> None:
        """A random step, drawn back to the opening so that the strikes stay around the spot."""
        self.spot += self.opening * self.volatility * (rng.random() - 0.5) / 1500 + (self.opening - self.spot) / 500


@dataclass(slots=True, eq=False)
class Instrument:
    identity: Values  # the values by which a message names it
    details: Values  # the rest of its directory entry
    underlying: Underlying
    years: float  # to expiry; zero for a stock
    tradable: bool = True
    state: str = "H"
    pivot: int = 0  # every bid is below this price and no ask is, so the book never crosses

    def worth(self) -> int:
        """The spot, or an option's Black-Scholes value without interest."""
        spot = self.underlying.spot * DOLLAR
        if not self.years:
            return int(spot)
        strike: int = self.identity["strike"]
        deviation = self.underlying.volatility * math.sqrt(self.years)
        d1 = math.log(spot / strike) / deviation + deviation / 2
        call = (spot * math.erfc(-d1 / math.sqrt(2)) - strike * math.erfc((deviation - d1) / math.sqrt(2))) / 2
        return max(CENT, int(call if self.identity["right"] == "C" else call - spot + strike))

    def price(self, buy: bool, ticks_away: int = 0) -> int:
        """A valid price on that side of the pivot. Zero if no bid is that low."""
        small, large = _TICKS[self.details["mpv"]]
        tick = small if self.pivot <= 3 * DOLLAR else large
        if buy:
            return max(0, ((self.pivot - 1) // tick - ticks_away) * tick)
        price = (-(-self.pivot // tick) + ticks_away) * tick
        return price if price <= 3 * DOLLAR else -(-price // large) * large


def lists_stocks(feed: Feed) -> bool:
    return any(Role.TICKER in message.roles for message in feed.messages)


def _profiles(letters: str, stocks: bool) -> Iterator[_Profile]:
    """The well-known names, and then as many invented ones as are wanted."""
    yield from (known for known in _KNOWN if known[0][0] in letters and not (stocks and known is _INDEX))
    taken = {known[0] for known in _KNOWN}
    endings = (ending for length in count(3) for ending in product(ascii_uppercase, repeat=length))
    for number, ticker in enumerate(letter + "".join(ending) for ending in endings for letter in letters):
        if ticker not in taken:
            yield ticker, 18.0 + number * 37 % 280, 0.2 + number % 7 / 20, "PS"[number % 2]


def _expiry(months: int) -> date:
    """The third Friday, that many months after next month's."""
    year, month = divmod(_TODAY.year * 12 + _TODAY.month + months, 12)
    fifteenth = date(year, month + 1, 15)
    return fifteenth + timedelta((4 - fifteenth.weekday()) % 7)


def _chain(root: str, spot: float, expiries: int) -> Iterator[tuple[Values, float]]:
    """Series without end, from the money outwards."""
    step = DOLLAR // 2 if spot < 25 else 5 * DOLLAR // 2 if spot < 200 else 5 * DOLLAR if spot < 2000 else 100 * DOLLAR
    middle = round(spot * DOLLAR / step) * step
    dates = [_expiry(months) for months in range(expiries)]
    for distance in count():
        for strike in sorted({middle + distance * step, middle - distance * step}):
            for expiry, right in product(dates, "CP") if strike > 0 else ():
                terms = {"year": expiry.year % 100, "month": expiry.month, "day": expiry.day}
                yield {"root": root, **terms, "right": right, "strike": strike}, (expiry - _TODAY).days / 365


@lru_cache(maxsize=4)
def _series(wanted: int, letters: str, stocks: bool) -> list[tuple[_Profile, Values, float]]:
    """`wanted` series, chain by chain, and then the spares."""
    if stocks:
        return [(item, {"ticker": item[0]}, 0.0) for item in islice(_profiles(letters, True), wanted + _SPARES)]
    names = max(2, min(wanted // 60, len(_KNOWN)), wanted // 1500)
    series: list[tuple[_Profile, Values, float]] = []
    spares: list[tuple[_Profile, Values, float]] = []
    for index, profile in enumerate(islice(_profiles(letters, False), names)):
        share = (wanted + names - 1 - index) // names
        chain = _chain(profile[0], profile[1], min(12, max(1, math.isqrt(share) // 2, min(2, share // 4))))
        listed = [(profile, *item) for item in islice(chain, share)]
        series += sorted(listed, key=lambda item: (item[2], item[1]["strike"]))
        spares = spares or [(profile, *item) for item in islice(chain, _SPARES)]
    return series + spares


def list_instruments(feed: Feed, wanted: int, letters: str, seed: int, day: int) -> list[Instrument]:
    """The day's instruments and then one more, to list late. They do not depend on the feed's group."""
    directory = next(message for message in feed.messages if message.action is Action.DIRECTORY)
    id_bytes = next((field.length for field in directory.fields if field.role is Role.ID), 4)
    most = 256**id_bytes - 2
    if not 2 <= wanted <= most:
        raise ValueError(f"a market on {feed.name} has from 2 to {most:,} instruments")
    stocks = lists_stocks(feed)
    series = _series(wanted, letters, stocks)
    turns = series[wanted - 1 : -1]
    chosen = [*series[: wanted - 1], turns[day % len(turns)], series[-1]]
    # Moving every id along by the day's number guarantees that yesterday's ids mean something else.
    id_range = min(most + 1, 4 * len(chosen))
    ids = Random(seed).sample(range(id_range), len(chosen))
    underlyings = {profile[0]: Underlying(profile[1], profile[1], profile[2]) for profile, _, _ in chosen}
    instruments = []
    for number, (profile, terms, years) in zip(ids, chosen, strict=True):
        ticker, _, _, mpv = profile
        details = {"underlying": ticker, "mpv": "E" if stocks else mpv, "closing_type": "NL"[mpv == "E"]}
        instrument = Instrument({"id": 1 + (number + day) % id_range, **terms}, details, underlyings[ticker], years)
        instrument.pivot = instrument.worth()
        instruments.append(instrument)
    return instruments
