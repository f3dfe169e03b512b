"""One instrument's book in the reference. Levels are summed when they are asked for, so they cannot go out of step."""

from dataclasses import dataclass, field
from typing import Any

from ittod.sim.layout import Values

Record = dict[str, Any]


def price_text(price: int) -> str:
    sign = "-" if price < 0 else ""
    whole, fraction = divmod(abs(price), 10_000)
    return f"{sign}{whole}.{fraction:04d}"


def symbol_of(values: Values) -> str:
    """The ticker, or the 21-character OSI symbol."""
    if "ticker" in values:
        return str(values["ticker"])
    expiry = f"{values['year']:02d}{values['month']:02d}{values['day']:02d}"
    return f"{values['root']:<6}{expiry}{values['right']}{values['strike'] // 10:08d}"


@dataclass(slots=True)
class Side:
    """An order, or one half of a quote."""

    ref: int
    buy: bool
    price: int
    size: int
    quote: bool
    attribution: str | None = None
    capacity: str = " "
    implied: bool = False


@dataclass(slots=True, eq=False)
class Book:
    symbol: str
    identity: Values  # the values by which a message names the instrument
    directory: Values | None = None  # the latest directory message
    trading_action: Values | None = None  # the latest
    halts: dict[str, str] = field(default_factory=dict)  # the latest operational halt action, by market
    reg_sho: str | None = None
    open: bool | None = None
    sides: dict[int, Side] = field(default_factory=dict)  # oldest first
    top: Values = field(default_factory=dict)  # a top-of-market feed's latest values for both sides

    def queue(self, buy: bool) -> list[Side]:
        """Best price first and then oldest first, sides of size zero included."""
        sides = [side for side in self.sides.values() if side.buy == buy]
        return sorted(sides, key=lambda side: side.price, reverse=buy)

    def levels(self, buy: bool, depth: int) -> list[list[Any]]:
        """The price, size and count of the best `depth` levels. A depth of zero gives them all."""
        if self.top:
            prefix = "" if buy else "ask_"
            size = self.top.get(f"{prefix}size")
            return [[price_text(self.top[f"{prefix}price"]), size, None]] if size else []
        sizes: dict[int, list[int]] = {}
        for side in self.sides.values():
            if side.buy == buy and side.size:
                sizes.setdefault(side.price, []).append(side.size)
        prices = sorted(sizes, reverse=buy)[: depth or None]
        return [[price_text(price), sum(sizes[price]), len(sizes[price])] for price in prices]
