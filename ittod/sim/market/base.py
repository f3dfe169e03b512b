"""The course of a day, and the events that every kind of feed has."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count, cycle
from random import Random
from typing import Any

from ittod.feeds.table import MARKETS, Action, Effect, Feed, Kind, Message, Role
from ittod.sim.codec import MILLISECOND, SECOND, Encoder
from ittod.sim.layout import Values
from ittod.sim.market.listing import Instrument, lists_stocks

Event = Callable[[], None]

BLOCK_SIZE = 70_000  # too large for any short form

_MINUTE = 60 * SECOND
_HOUR = 60 * _MINUTE
_CLOSE = 16 * _HOUR
_REBASE_EVERY = 150
_BREAKABLE = 32  # how many of the latest trades may be broken
_EVENTFUL = 2000  # rare events come thick for this many steps, so that a short day has them all


class Market(ABC):
    def __init__(self, feed: Feed, instruments: list[Instrument], rng: Random) -> None:
        self.feed = feed
        self.rng = rng
        self.random = rng.random
        self.instruments = instruments[:-1]
        self.stocks = lists_stocks(feed)
        self._unlisted = instruments[-1:]
        self._encoder = Encoder(feed, _REBASE_EVERY)
        self._ts = 2 * _HOUR
        self._sent = 0
        self._matches = count(5_000_000, 4)
        self._breakable: deque[tuple[Instrument, Values]] = deque(maxlen=_BREAKABLE)
        self._interruptions = cycle([letter for letter in feed.states if letter != "T"])
        self._interrupted: Instrument | None = None
        self._withdrawn: Instrument | None = None
        self._emergency_codes = iter("ARB")
        self._markets = cycle(MARKETS)
        self._halted: tuple[Instrument, str] | None = None  # by an operational halt, on that market
        self._phased = "pre_open" in feed.states.values()
        self._has_open = Action.OPEN in feed.actions

    @abstractmethod
    def common_events(self) -> list[Event]:
        """What mostly happens, each as many times as its weight."""

    @abstractmethod
    def rare_events(self) -> list[Event]:
        """What happens in turn, now and then."""

    @abstractmethod
    def start_trading(self, instrument: Instrument) -> None:
        """The first activity in an instrument that has just opened."""

    @abstractmethod
    def purge(self, instrument: Instrument) -> None:
        """Follows a directory message that made the instrument not tradable."""

    def messages(self, length: int | None) -> Iterator[bytes]:
        out = self._encoder.out
        for _ in self._steps(length):
            self._sent += len(out)
            yield from out
            out.clear()

    def emit(self, operation: Action | str, instrument: Instrument | None, **values: Any) -> None:
        if instrument:
            values.update(instrument.identity)
        self._ts += 1 + int(self.random() * 900)
        self._encoder.encode(operation, self._ts, values)

    def below(self, limit: int) -> int:
        return int(self.random() * limit)

    def size(self) -> int:
        lots = 1 + int(self.random() ** 3 * (12 if self.stocks else 150))
        return lots * 100 if self.stocks and self.random() < 0.8 else lots

    def run(self, longest: int) -> list[Instrument]:
        """Up to `longest` tradable neighbours, and at least one. Those listed first are the busiest."""
        while True:
            first = int(self.random() ** 2 * len(self.instruments))
            if run := [item for item in self.instruments[first : first + 1 + self.below(longest)] if item.tradable]:
                return run

    def pick(self) -> Instrument:
        return self.run(1)[0]

    def trade(self, action: Action, instrument: Instrument, traded_at: int, **values: Any) -> None:
        """Emits a trade under new cross and match numbers, and remembers it for a break."""
        match = next(self._matches)
        numbers = {"match": match, "cross": match // 4 - 250_000}
        self.emit(action, instrument, **numbers, **values)
        if values["size"] and values.get("printable") != "N":
            self._breakable.append((instrument, {**numbers, "price": traded_at, "size": values["size"]}))

    def _steps(self, length: int | None) -> Iterator[None]:
        yield from self._opening()
        common, rare = self.common_events(), self._shared_events() + self.rare_events()
        self.rng.shuffle(rare)
        turns = cycle(rare)
        closing = (3 if self.stocks else 4) + len(self.instruments) * (self._phased or self._has_open)
        for step in count(1):
            if length is not None and self._sent + closing >= length:
                break
            if self._ts < _CLOSE - _MINUTE:
                self._ts += int(self.random() ** 3 * 40 * MILLISECOND)
            if step % (5 if step < _EVENTFUL else 100):
                common[self.below(len(common))]()
            else:
                next(turns)()
            yield
        yield from self._closing()

    def _opening(self) -> Iterator[None]:
        self._system_event("O", 2 * _HOUR)
        for instrument in self.instruments:
            self._directory(instrument)
            yield
        self._system_event("S", 7 * _HOUR)
        for instrument in self.instruments:
            self._set_state(instrument, "I" if self._phased else "T")
            yield
        self._system_event("Q", 9 * _HOUR + 30 * _MINUTE)
        for instrument in self.instruments:
            self._open(instrument)
            yield

    def _closing(self) -> Iterator[None]:
        self._system_event("M" if self.stocks else "N", _CLOSE)
        for instrument in self.instruments:
            if self._has_open:
                self.emit(Action.OPEN, instrument, state="N")
            elif self._phased and instrument.state == "T":
                self._set_state(instrument, "X")
            yield
        if not self.stocks:
            self._system_event("L", _CLOSE + 15 * _MINUTE)
        end = 20 * _HOUR if self.stocks else 17 * _HOUR + 15 * _MINUTE
        self._system_event("E", end)
        self._system_event("C", end + 5 * _MINUTE)
        yield

    def _shared_events(self) -> list[Event]:
        events = [self._interrupt, self._resume, self._list_late]
        for message in self.feed.messages:
            if Role.TRADABLE in message.roles:
                events.append(self._withdraw)
            elif message.action is Action.BREAK:
                events.append(self._break)
            elif message.action is Action.OPERATIONAL_HALT:
                events.append(self._operational_halt)
            elif message.action is Action.REG_SHO:
                events.append(self._reg_sho)
            elif message.action in (Action.NOTICE, Action.IMBALANCE) and Role.EVENT not in message.roles:
                events.append(self._announcer(message))
        if Effect.HALT_ALL in self.feed.effects.values():
            events.append(self._emergency)
        return events

    def _system_event(self, code: str, ts: int = 0) -> None:
        self._ts = max(self._ts, ts)
        self.emit("system_event", None, event=code)

    def _directory(self, instrument: Instrument) -> None:
        self.emit(Action.DIRECTORY, instrument, **instrument.details, tradable="NY"[instrument.tradable])

    def _set_state(self, instrument: Instrument, letter: str) -> None:
        instrument.state = letter
        reason = {"T": " ", "P": "LUDP", "H": "T1", "V": "T1"}.get(letter, "T3")
        self.emit(Action.TRADING_ACTION, instrument, state=letter, reason=reason)

    def _open(self, instrument: Instrument) -> None:
        if instrument.state != "T":
            self._set_state(instrument, "T")
        if self._has_open:
            self.emit(Action.OPEN, instrument, state="Y")
        self.start_trading(instrument)

    def _interrupt(self) -> None:
        self._resume()
        self._interrupted = self.pick()
        self._set_state(self._interrupted, next(self._interruptions))

    def _resume(self) -> None:
        if self._interrupted:
            if self._phased and self._interrupted.state == "H":
                self._set_state(self._interrupted, "R")
            self._set_state(self._interrupted, "T")
            self._interrupted = None

    def _list_late(self) -> None:
        if self._unlisted:
            instrument = self._unlisted.pop()
            self.instruments.append(instrument)
            self._directory(instrument)
            self._open(instrument)

    def _withdraw(self) -> None:
        """Makes an option not tradable, or brings back the one that is."""
        instrument = self._withdrawn or self.instruments[self.below(len(self.instruments))]
        instrument.tradable = not instrument.tradable
        self._withdrawn = None if instrument.tradable else instrument
        self._directory(instrument)
        if not instrument.tradable:
            self.purge(instrument)

    def _break(self) -> None:
        if self._breakable:
            self._breakable.rotate(self.below(_BREAKABLE))
            instrument, values = self._breakable.pop()
            self.emit(Action.BREAK, instrument, **values)

    def _emergency(self) -> None:
        """Halt, quote only and resume, a step at a time and once a day."""
        if code := next(self._emergency_codes, None):
            self._system_event(code)

    def _operational_halt(self) -> None:
        """Halts a stock on the next market in turn, or lifts the halt that is in force."""
        instrument, market = self._halted or (self.pick(), next(self._markets))
        self.emit(Action.OPERATIONAL_HALT, instrument, market=market, state="T" if self._halted else "H")
        self._halted = None if self._halted else (instrument, market)

    def _reg_sho(self) -> None:
        self.emit(Action.REG_SHO, self.pick(), state=self.rng.choice("012"))

    def _announcer(self, message: Message) -> Event:
        """An imbalance or a notice, with its prices near the market."""

        def announce() -> None:
            instrument = self.pick()
            values: Values = {"imbalance_direction": "BS"[self.below(2)], "auction_id": self._sent}
            for field in message.fields:
                if field.decimals:
                    values[field.name] = instrument.price(False, self.below(3))
                elif field.kind is not Kind.ALPHA and field.name.startswith(("paired", "imbalance")):
                    values[field.name] = self.size()
            if message.action is Action.IMBALANCE:
                self.emit(Action.IMBALANCE, instrument, **values)
            else:
                self.emit(message.name, instrument if Role.TICKER in message.roles else None, **values)

        return announce
