"""One market on several venues and a stock feed, with one clock.

Every venue quotes a contract around the same fair value, so their prices never cross. When a stock moves, each venue
replaces the prices that the new values have passed.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count
from random import Random

from ittod.feeds import FEEDS
from ittod.sim.market.base import Clock, Market
from ittod.sim.market.depth import DepthMarket
from ittod.sim.market.instrument import Instrument, Underlying
from ittod.sim.market.listing import list_instruments, list_underlying_stocks
from ittod.sim.market.top import TopAndTradeMarket

STOCK_VENUE = "NASDAQ"
OPTION_FEEDS = {"NOM": "itto-4.0", "BX": "bx-top-2.2", "ISE": "options-depth-2.1"}  # by venue

Step = dict[str, list[bytes]]  # each venue's messages

_MOVE_SIZE = 10  # times the step of a market that stands alone, so that a stock passes a strike now and then
_FEWEST_STEPS_PER_MOVE = 40
_CHAIN_LENGTH = 130  # This gives an expiry more than ten strikes.


class _SharedUnderlying(Underlying):
    def move(self, rng: Random, size: float = 1) -> None:
        """No single venue may move it, since the others would be left behind."""

    def move_everywhere(self, rng: Random) -> None:
        super().move(rng, _MOVE_SIZE)


class _StockMarket(DepthMarket):
    def instrument_to_halt(self) -> Instrument:
        """One without options, since those would go on trading."""
        return self.instruments[-1]


class Venues:
    def __init__(self, seed: int, options: int, letters: str, day: int) -> None:
        self._rng = Random(f"{seed} {day} {letters} venues")
        self._underlyings: dict[str, _SharedUnderlying] = {}
        self._markets: dict[str, DepthMarket | TopAndTradeMarket] = {}
        clock = Clock()
        for index, (venue, name) in enumerate(OPTION_FEEDS.items()):
            # Each venue has ids of its own.
            listed = self._shared(list_instruments(FEEDS[name], options, letters, seed + index, day, _CHAIN_LENGTH))
            kind = TopAndTradeMarket if FEEDS[name].groups else DepthMarket
            self._markets[venue] = kind(FEEDS[name], listed, Random(f"{seed} {day} {letters} {venue}"), clock)
        stocks = self._shared(list_underlying_stocks(self._underlyings, letters, seed, day))
        self._markets[STOCK_VENUE] = _StockMarket(FEEDS["itch-5.0"], stocks, self._rng, clock)
        # A move can touch a whole chain, so long chains move less often.
        self._steps_per_move = max(_FEWEST_STEPS_PER_MOVE, options // len(self._underlyings))
        self._sent = 0

    def _shared(self, instruments: list[Instrument]) -> list[Instrument]:
        shared = []
        for each in instruments:
            own = each.underlying
            underlying = _SharedUnderlying(own.opening, own.spot, own.volatility)
            underlying = self._underlyings.setdefault(each.details["underlying"], underlying)
            shared.append(replace(each, underlying=underlying))
        return shared

    def steps(self, length: int | None) -> Iterator[Step]:
        """A day of about `length` messages in all, or an endless one. Between two steps the venues agree."""
        for _ in self._course(length):
            step = {venue: market.take_messages() for venue, market in self._markets.items()}
            self._sent += sum(map(len, step.values()))
            yield step

    def _course(self, length: int | None) -> Iterator[object]:
        markets: list[Market] = list(self._markets.values())
        for phase in zip(*(market.opening() for market in markets), strict=True):
            yield from chain(*phase)
        trading = [market.trading() for market in markets]
        underlyings = list(self._underlyings.values())
        closing_length = sum(market.closing_length() for market in markets)
        for step in count(1):
            if length is not None and self._sent + closing_length >= length:
                break
            if step % self._steps_per_move:
                next(self._rng.choice(trading))
            else:
                # Those listed first are the busiest.
                self._move(underlyings[int(self._rng.random() ** 2 * len(underlyings))])
            yield None
        for phase in zip(*(market.closing() for market in markets), strict=True):
            yield from chain(*phase)

    def _move(self, underlying: _SharedUnderlying) -> None:
        underlying.move_everywhere(self._rng)
        for market in reversed(self._markets.values()):  # The stock leads.
            for instrument in market.instruments_on(underlying):
                market.follow_underlying(instrument)
