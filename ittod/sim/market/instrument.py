"""A simulated stock or option: what it is worth, and the prices at which it may be quoted."""

import math
from dataclasses import dataclass
from random import Random

from ittod.sim.layout import Values

DOLLAR = 10_000
CENT = 100

# By the letter of an instrument's minimum price variation: the tick up to _TICK_BREAK, and the tick above it.
_TICKS = {"E": (CENT, CENT), "P": (CENT, 5 * CENT), "S": (5 * CENT, 10 * CENT)}
_TICK_BREAK = 3 * DOLLAR


@dataclass(slots=True)
class Underlying:
    opening: float  # dollars, like `spot`
    spot: float
    volatility: float

    def move(self, rng: Random, size: float = 1) -> None:
        """Takes a random step. The spot is drawn back to its opening, so that the listed strikes stay around it."""
        step = size * self.opening * self.volatility * (rng.random() - 0.5) / 1500
        reversion = (self.opening - self.spot) / 500
        self.spot += step + reversion


@dataclass(slots=True, eq=False)
class Instrument:
    identity: Values  # the values by which a message names it
    details: Values  # the rest of its directory entry
    underlying: Underlying
    years_to_expiry: float  # zero for a stock
    tradable: bool = True
    state: str = "H"
    mid: int = 0  # Every bid is below this price and no ask is, so the book never crosses.

    def fair_value(self) -> int:
        """A stock's spot, or an option's Black-Scholes value without interest."""
        spot = self.underlying.spot * DOLLAR
        if not self.years_to_expiry:
            return int(spot)
        strike: int = self.identity["strike"]
        deviation = self.underlying.volatility * math.sqrt(self.years_to_expiry)
        d1 = math.log(spot / strike) / deviation + deviation / 2
        d2 = d1 - deviation
        call = spot * _normal_cdf(d1) - strike * _normal_cdf(d2)
        put = call - spot + strike
        return max(CENT, int(call if self.identity["right"] == "C" else put))

    def price(self, buy: bool, ticks_away: int = 0) -> int:
        return self.bid_price(ticks_away) if buy else self.ask_price(ticks_away)

    def bid_price(self, ticks_away: int = 0) -> int:
        """So many ticks below the highest valid bid, or zero if no price is that low."""
        small_tick, large_tick = _TICKS[self.details["mpv"]]
        tick = small_tick if self.mid <= _TICK_BREAK else large_tick
        highest = (self.mid - 1) // tick * tick
        return max(0, highest - ticks_away * tick)

    def ask_price(self, ticks_away: int = 0) -> int:
        """So many ticks above the lowest valid ask."""
        small_tick, large_tick = _TICKS[self.details["mpv"]]
        tick = small_tick if self.mid <= _TICK_BREAK else large_tick
        price = _round_up(self.mid, tick) + ticks_away * tick
        return price if price <= _TICK_BREAK else _round_up(price, large_tick)


def _normal_cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


def _round_up(price: int, tick: int) -> int:
    return (price + tick - 1) // tick * tick
