"""Markets for the feeds without orders: those of best bids and offers, and those of trade reports."""

from collections import defaultdict
from random import Random

from ittod.feeds.table import Action, Feed
from ittod.sim.layout import Values
from ittod.sim.market.base import BLOCK_SIZE, Clock, Event, Market
from ittod.sim.market.instrument import Instrument

_TRADE_CONDITIONS = "IIIISaf"  # Most trades are ordinary automatic executions, which are "I".


class TopMarket(Market):
    def common_events(self) -> list[Event]:
        return [self._requote, self._change_one_side, self._change_one_side]

    def rare_events(self) -> list[Event]:
        return [self._large_order]

    def start_trading(self, instrument: Instrument) -> None:
        self._quote_both_sides(instrument)

    def purge_quotes(self, instrument: Instrument) -> None:
        """The directory message has cleared both sides by itself."""

    def _side(self, instrument: Instrument, buy: bool, size: int = 0) -> Values:
        """The values of a new bid or ask. Unless `size` is given it is random, and now and then zero."""
        price = instrument.price(buy, self.random_below(3))
        if not size and price and self.random() > 0.04:
            size = self.random_size()
        customer_size = self.random_below(size + 1) if self.random() < 0.3 else 0
        market_size = self.random_size() if size and self.random() < 0.03 else 0
        professional_size = self.random_below(size - customer_size + 1) if self.random() < 0.15 else 0
        prefix = "" if buy else "ask_"
        return {
            f"{prefix}price": price if size else 0,
            f"{prefix}size": size,
            f"{prefix}market_size": market_size,
            f"{prefix}customer_size": customer_size,
            f"{prefix}professional_size": professional_size,
        }

    def _emit_top(self, instrument: Instrument, sides: Values) -> None:
        condition = " " if self.random() < 0.95 else self.random_item("XY")
        self.emit(Action.TOP, instrument, condition=condition, **sides)

    def _quote_both_sides(self, instrument: Instrument) -> None:
        instrument.mid = instrument.fair_value()
        self._emit_top(instrument, self._side(instrument, buy=True) | self._side(instrument, buy=False))

    def _requote(self) -> None:
        neighbours = self.random_neighbours(6)
        neighbours[0].underlying.move(self.rng)
        for instrument in neighbours:
            self._quote_both_sides(instrument)

    def _change_one_side(self) -> None:
        instrument = self.random_instrument()
        self._emit_top(instrument, self._side(instrument, buy=self.random() < 0.5))

    def _large_order(self) -> None:
        """Very large sizes come and go, which brings out the long form of each message."""
        instrument = self.random_instrument()
        ask = self._side(instrument, buy=False, size=BLOCK_SIZE)
        self._emit_top(instrument, ask)
        if instrument.bid_price(ticks_away=2):
            self._emit_top(instrument, self._side(instrument, buy=True, size=BLOCK_SIZE))
        self._emit_top(instrument, self._side(instrument, buy=True) | ask)
        self._quote_both_sides(instrument)


class TopAndTradeMarket(TopMarket):
    """Both groups of a feed at once, so that its trades are at its own quotes."""

    def __init__(self, feed: Feed, instruments: list[Instrument], rng: Random, clock: Clock) -> None:
        super().__init__(feed, instruments, rng, clock)
        self._quotes: defaultdict[Instrument, Values] = defaultdict(dict)

    def common_events(self) -> list[Event]:
        return [*super().common_events(), self._trade]

    def purge_quotes(self, instrument: Instrument) -> None:
        self._quotes.pop(instrument, None)

    def follow_underlying(self, instrument: Instrument) -> None:
        """Quotes anew if the instrument's new value has passed its bid or its ask."""
        instrument.mid = instrument.fair_value()
        quote = self._quotes[instrument]
        is_bid_passed = quote.get("size") and quote["price"] >= instrument.mid
        is_ask_passed = quote.get("ask_size") and quote["ask_price"] < instrument.mid
        if is_bid_passed or is_ask_passed:
            self._quote_both_sides(instrument)

    def _emit_top(self, instrument: Instrument, sides: Values) -> None:
        self._quotes[instrument] |= sides
        super()._emit_top(instrument, sides)

    def _trade(self) -> None:
        instrument = self.random_instrument()
        buy = self.random() < 0.5
        prefix = "" if buy else "ask_"
        quote = self._quotes[instrument]
        if instrument.state != "T" or not quote.get(f"{prefix}size"):
            return
        price = quote[f"{prefix}price"]
        terms = {"size": min(quote[f"{prefix}size"], self.random_size()), "condition": "I"}
        self.emit_trade(Action.TRADE_REPORT, instrument, price, price=price, **terms)
        self._emit_top(instrument, self._side(instrument, buy))


class TradeMarket(Market):
    def common_events(self) -> list[Event]:
        return [self._report_trade]

    def rare_events(self) -> list[Event]:
        return []

    def start_trading(self, instrument: Instrument) -> None:
        """Nothing shows until the first trade."""

    def purge_quotes(self, instrument: Instrument) -> None:
        """There are no quotes to purge."""

    def _report_trade(self) -> None:
        instrument = self.random_instrument()
        if instrument.state != "T":
            return
        instrument.underlying.move(self.rng)
        instrument.mid = instrument.fair_value()
        price = instrument.price(buy=self.random() < 0.5) or instrument.ask_price()
        condition = self.random_item(_TRADE_CONDITIONS)
        size = self.random_size()
        self.emit_trade(Action.TRADE_REPORT, instrument, price, price=price, size=size, condition=condition)
