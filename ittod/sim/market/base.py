"""The course of a trading day, and the events that every kind of feed has."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, count, cycle
from random import Random
from typing import Any, TypeVar

from ittod.feeds.table import MARKETS, Action, Effect, Feed, Kind, Message, Role
from ittod.sim.codec import MILLISECOND, SECOND, Encoder
from ittod.sim.layout import Values, key_of
from ittod.sim.market.instrument import Instrument, Underlying
from ittod.sim.market.listing import lists_stocks

Event = Callable[[], None]
Item = TypeVar("Item")

BLOCK_SIZE = 70_000  # This does not fit in two bytes, so it needs the long form of a message.

_MINUTE = 60 * SECOND
_HOUR = 60 * _MINUTE
_CLOSE = 16 * _HOUR
_REBASE_EVERY = 150  # messages with references between one base reference and the next
_BREAKABLE_TRADES = 32  # Only this many of the latest trades may be broken.

# Rare events come often at first, so that even a short day has them all.
_EARLY_STEPS = 2000
_EARLY_STEPS_PER_RARE_EVENT = 5
_STEPS_PER_RARE_EVENT = 100

_REASON_BY_STATE = {"T": " ", "P": "LUDP", "H": "T1", "V": "T1"}


@dataclass(slots=True)
class Clock:
    ts: int = 2 * _HOUR


class Market(ABC):
    """A subclass supplies the trading. The last of `instruments` is listed during the day."""

    def __init__(self, feed: Feed, instruments: list[Instrument], rng: Random, clock: Clock | None = None) -> None:
        self.feed = feed
        self.rng = rng
        self.random = rng.random
        self.instruments = instruments[:-1]
        self.has_stocks = lists_stocks(feed)
        self._has_pre_open = "pre_open" in feed.states.values()
        self._has_open_message = Action.OPEN in feed.actions
        self._encoder = Encoder(feed, _REBASE_EVERY)
        self._clock = clock or Clock()
        self._sent = 0
        self._match_numbers = count(5_000_000, 4)
        self._breakable: deque[tuple[Instrument, Values]] = deque(maxlen=_BREAKABLE_TRADES)
        self._unlisted = instruments[-1:]
        self._non_trading_states = cycle([letter for letter in feed.states if letter != "T"])
        self._interrupted: Instrument | None = None  # the one that is in such a state
        self._untradable: Instrument | None = None
        self._emergency_codes = iter("ARB")  # halt, quote only, resume
        self._markets = cycle(MARKETS)
        self._operational_halt: tuple[Instrument, str] | None = None  # the stock and the market

    @abstractmethod
    def common_events(self) -> list[Event]:
        """Most steps are one of these, chosen at random. An event that is listed twice is twice as likely."""

    @abstractmethod
    def rare_events(self) -> list[Event]:
        """The other steps take these in turn."""

    @abstractmethod
    def start_trading(self, instrument: Instrument) -> None:
        """Emits the first activity in an instrument that has just opened."""

    @abstractmethod
    def purge_quotes(self, instrument: Instrument) -> None:
        """Called after a directory message has made the instrument not tradable."""

    def messages(self, length: int | None) -> Iterator[bytes]:
        """A day of about `length` messages, or an endless one."""
        for _ in self._steps(length):
            yield from self.take_messages()

    def take_messages(self) -> list[bytes]:
        """Those emitted since the last call."""
        messages = self._encoder.messages
        self._encoder.messages = []
        self._sent += len(messages)
        return messages

    def instruments_on(self, underlying: Underlying) -> list[Instrument]:
        return [each for each in self.instruments if each.underlying is underlying]

    def emit(self, operation: Action | str, instrument: Instrument | None, **values: Any) -> None:
        if instrument:
            values.update(instrument.identity)
        self._clock.ts += 1 + int(self.random() * 900)
        self._encoder.encode(operation, self._clock.ts, values)

    def emit_trade(self, action: Action, instrument: Instrument, trade_price: int, **values: Any) -> None:
        """Emits a trade under new cross and match numbers, and remembers it for a break.

        `trade_price` is separate from `values`, because a plain execution does not state its price.
        """
        match = next(self._match_numbers)
        numbers = {"match": match, "cross": match // 4 - 250_000}
        self.emit(action, instrument, **numbers, **values)
        if values["size"] and values.get("printable") != "N":
            self._breakable.append((instrument, {**numbers, "price": trade_price, "size": values["size"]}))

    # Random choices. Cubing or squaring a number between 0 and 1 makes small results the most likely.

    def random_below(self, limit: int) -> int:
        """It is faster than `Random.randrange`."""
        return int(self.random() * limit)

    def random_item(self, items: Sequence[Item]) -> Item:
        return items[int(self.random() * len(items))]

    def random_size(self) -> int:
        most_lots = 12 if self.has_stocks else 150
        lots = 1 + int(self.random() ** 3 * most_lots)
        is_round_lot = self.has_stocks and self.random() < 0.8
        return lots * 100 if is_round_lot else lots

    def random_neighbours(self, most: int) -> list[Instrument]:
        """From one to `most` tradable instruments that are listed together. Those listed first are the busiest."""
        while True:
            first = int(self.random() ** 2 * len(self.instruments))
            end = first + 1 + self.random_below(most)
            if neighbours := [each for each in self.instruments[first:end] if each.tradable]:
                return neighbours

    def random_instrument(self) -> Instrument:
        return self.random_neighbours(1)[0]

    def instrument_to_halt(self) -> Instrument:
        return self.random_instrument()

    # The course of the day. These generators yield whenever the messages so far may be handed on.

    def _steps(self, length: int | None) -> Iterator[None]:
        yield from chain(*self.opening())
        trading = self.trading()
        closing_length = self.closing_length()
        while length is None or self._sent + closing_length < length:
            yield next(trading)
        yield from chain(*self.closing())

    def opening(self) -> list[Iterator[None]]:
        """Its phases. Markets that share a clock must all finish one before any begins the next."""
        first_state = partial(self._set_state, letter="I" if self._has_pre_open else "T")
        return [
            self._phase("O", 2 * _HOUR, self._directory),  # start of messages
            self._phase("S", 7 * _HOUR, first_state),  # start of system hours
            self._phase("Q", 9 * _HOUR + 30 * _MINUTE, self._open),  # start of market hours
        ]

    def trading(self) -> Iterator[None]:
        common = self.common_events()
        rare = self._rare_events_of_any_market() + self.rare_events()
        self.rng.shuffle(rare)
        rare_in_turn = cycle(rare)
        for step in count(1):
            if self._clock.ts < _CLOSE - _MINUTE:
                self._clock.ts += int(self.random() ** 3 * 40 * MILLISECOND)
            period = _EARLY_STEPS_PER_RARE_EVENT if step < _EARLY_STEPS else _STEPS_PER_RARE_EVENT
            event = next(rare_in_turn) if step % period == 0 else self.random_item(common)
            event()
            yield

    def closing(self) -> list[Iterator[None]]:
        """Its phases: the end of market hours, and then the evenings of the options and of the stocks."""
        close = self._phase("M" if self.has_stocks else "N", _CLOSE, self._close)
        # These are the ends of late hours, of system hours and of messages.
        options = {"L": _CLOSE + 15 * _MINUTE, "E": 17 * _HOUR + 15 * _MINUTE, "C": 17 * _HOUR + 20 * _MINUTE}
        stocks = {"E": 20 * _HOUR, "C": 20 * _HOUR + 5 * _MINUTE}
        late = self._evening({} if self.has_stocks else options)
        return [close, late, self._evening(stocks if self.has_stocks else {})]

    def _phase(self, code: str, not_before: int, emit_for: Callable[[Instrument], None]) -> Iterator[None]:
        self._system_event(code, not_before)
        for instrument in self.instruments:
            emit_for(instrument)
            yield

    def _evening(self, events: dict[str, int]) -> Iterator[None]:
        for code, not_before in events.items():
            self._system_event(code, not_before)
            yield

    def _close(self, instrument: Instrument) -> None:
        if self._has_open_message:
            self.emit(Action.OPEN, instrument, state="N")
        elif self._has_pre_open and instrument.state == "T":
            self._set_state(instrument, "X")

    def closing_length(self) -> int:
        """About how many messages the closing emits."""
        system_events = 3 if self.has_stocks else 4
        if self._has_pre_open or self._has_open_message:
            return system_events + len(self.instruments)
        return system_events

    def _system_event(self, code: str, not_before: int = 0) -> None:
        self._clock.ts = max(self._clock.ts, not_before)
        self.emit("system_event", None, event=code)

    def _directory(self, instrument: Instrument) -> None:
        self.emit(Action.DIRECTORY, instrument, **instrument.details, tradable="Y" if instrument.tradable else "N")

    def _set_state(self, instrument: Instrument, letter: str) -> None:
        instrument.state = letter
        self.emit(Action.TRADING_ACTION, instrument, state=letter, reason=_REASON_BY_STATE.get(letter, "T3"))

    def _open(self, instrument: Instrument) -> None:
        if instrument.state != "T":
            self._set_state(instrument, "T")
        if self._has_open_message:
            self.emit(Action.OPEN, instrument, state="Y")
        self.start_trading(instrument)

    # Rare events.

    def _rare_events_of_any_market(self) -> list[Event]:
        events: list[Event] = [self._interrupt_trading, self._resume_trading, self._list_late]
        for message in self.feed.messages:
            if Role.TRADABLE in message.roles:
                events.append(self._toggle_tradable)
            elif message.action is Action.BREAK:
                events.append(self._break_trade)
            elif message.action is Action.OPERATIONAL_HALT:
                events.append(self._toggle_operational_halt)
            elif message.action is Action.REG_SHO:
                events.append(self._reg_sho)
            elif message.action in (Action.NOTICE, Action.IMBALANCE) and Role.EVENT not in message.roles:
                events.append(partial(self._announce, message))
        if Effect.HALT_ALL in self.feed.effects.values():
            events.append(self._next_emergency_stage)
        return events

    def _interrupt_trading(self) -> None:
        self._resume_trading()
        self._interrupted = self.instrument_to_halt()
        self._set_state(self._interrupted, next(self._non_trading_states))

    def _resume_trading(self) -> None:
        if self._interrupted:
            if self._has_pre_open and self._interrupted.state == "H":
                self._set_state(self._interrupted, "R")  # re-opening
            self._set_state(self._interrupted, "T")
            self._interrupted = None

    def _list_late(self) -> None:
        if self._unlisted:
            instrument = self._unlisted.pop()
            self.instruments.append(instrument)
            self._directory(instrument)
            self._open(instrument)

    def _toggle_tradable(self) -> None:
        """Makes an option not tradable, or makes that option tradable again."""
        instrument = self._untradable or self.random_item(self.instruments)
        instrument.tradable = not instrument.tradable
        self._untradable = None if instrument.tradable else instrument
        self._directory(instrument)
        if not instrument.tradable:
            self.purge_quotes(instrument)

    def _break_trade(self) -> None:
        if self._breakable:
            self._breakable.rotate(self.random_below(_BREAKABLE_TRADES))
            instrument, values = self._breakable.pop()
            self.emit(Action.BREAK, instrument, **values)

    def _next_emergency_stage(self) -> None:
        """A day has one emergency, so this does nothing once trading has resumed."""
        if code := next(self._emergency_codes, None):
            self._system_event(code)

    def _toggle_operational_halt(self) -> None:
        """Lifts the halt that is in force, or else halts a stock on the next market in turn."""
        if self._operational_halt:
            instrument, market = self._operational_halt
            self.emit(Action.OPERATIONAL_HALT, instrument, market=market, state="T")
            self._operational_halt = None
        else:
            instrument = self.instrument_to_halt()
            market = next(self._markets)
            self.emit(Action.OPERATIONAL_HALT, instrument, market=market, state="H")
            self._operational_halt = instrument, market

    def _reg_sho(self) -> None:
        self.emit(Action.REG_SHO, self.random_instrument(), state=self.rng.choice("012"))

    def _announce(self, message: Message) -> None:
        """Emits an imbalance or a notice, with its prices near the market."""
        instrument = self.random_instrument()
        values: Values = {"imbalance_side": self.random_item("BS"), "auction_id": self._sent}
        for field in message.fields:
            if field.decimals:
                values[key_of(field)] = instrument.ask_price(self.random_below(3))
            elif field.kind is not Kind.ALPHA and field.name.startswith(("paired", "imbalance")):
                values[key_of(field)] = self.random_size()
        if message.action is Action.IMBALANCE:
            self.emit(Action.IMBALANCE, instrument, **values)
        else:
            self.emit(message.name, instrument if Role.TICKER in message.roles else None, **values)
