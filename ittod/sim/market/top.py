"""Markets seen from above: best bids and offers, or trade reports."""

from ittod.feeds.table import Action
from ittod.sim.layout import Values
from ittod.sim.market.base import BLOCK_SIZE, Event, Market
from ittod.sim.market.listing import Instrument


class TopMarket(Market):
    def common_events(self) -> list[Event]:
        return [self._requote, self._one_side, self._one_side]

    def rare_events(self) -> list[Event]:
        return [self._block]

    def start_trading(self, instrument: Instrument) -> None:
        instrument.pivot = instrument.worth()
        self._update(instrument, self._side(instrument, True) | self._side(instrument, False))

    def purge(self, instrument: Instrument) -> None:
        """The directory message has cleared both sides by itself."""

    def _side(self, instrument: Instrument, buy: bool, size: int = 0) -> Values:
        price = instrument.price(buy, self.below(3))
        size = size or (self.size() if price and self.random() > 0.04 else 0)
        customer = self.below(size + 1) if self.random() < 0.3 else 0
        prefix = "" if buy else "ask_"
        return {
            f"{prefix}price": price if size else 0,
            f"{prefix}size": size,
            f"{prefix}market_size": self.size() if size and self.random() < 0.03 else 0,
            f"{prefix}customer_size": customer,
            f"{prefix}professional_size": self.below(size - customer + 1) if self.random() < 0.15 else 0,
        }

    def _update(self, instrument: Instrument, sides: Values) -> None:
        self.emit(Action.TOP, instrument, condition=" " if self.random() < 0.95 else "XY"[self.below(2)], **sides)

    def _requote(self) -> None:
        run = self.run(6)
        run[0].underlying.move(self.rng)
        for instrument in run:
            self.start_trading(instrument)

    def _one_side(self) -> None:
        instrument = self.pick()
        self._update(instrument, self._side(instrument, self.random() < 0.5))

    def _block(self) -> None:
        """A very large order comes and goes."""
        instrument = self.pick()
        ask = self._side(instrument, False, BLOCK_SIZE)
        self._update(instrument, ask)
        if instrument.price(True, 2):
            self._update(instrument, self._side(instrument, True, BLOCK_SIZE))
        self._update(instrument, self._side(instrument, True) | ask)
        self.start_trading(instrument)


class TradeMarket(Market):
    def common_events(self) -> list[Event]:
        return [self._report]

    def rare_events(self) -> list[Event]:
        return []

    def start_trading(self, instrument: Instrument) -> None:
        """Nothing shows until the first trade."""

    def purge(self, instrument: Instrument) -> None:
        """There are no quotes to purge."""

    def _report(self) -> None:
        instrument = self.pick()
        if instrument.state == "T":
            instrument.underlying.move(self.rng)
            instrument.pivot = instrument.worth()
            price = instrument.price(self.random() < 0.5) or instrument.price(False)
            condition = "IIIISaf"[self.below(7)]
            self.trade(Action.TRADE_REPORT, instrument, price, price=price, size=self.size(), condition=condition)
