"""The book rules in plain Python. The compiled core is tested against it, so the two share only the feed tables."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import replace

from ittod.feeds.table import Action, Effect, Feed
from ittod.sim.book import Book, Record, Side, price_text, symbol_of
from ittod.sim.codec import Decoder
from ittod.sim.layout import MalformedError, Values
from ittod.sim.tape import Tape

EVENTS_KEPT = 64
EMPTIED_HALVES_KEPT = 10_000  # A half executed to zero may never be named again, so the oldest are forgotten.

_IDENTITY = ("id", "ticker", "root", "year", "month", "day", "strike", "right")
_TOP_BID = ("price", "size", "market_size", "customer_size", "professional_size")
_TOP_ASK = tuple(f"ask_{key}" for key in _TOP_BID)
_TOP_KEYS = ("condition", *_TOP_BID, *_TOP_ASK)

_Found = tuple[Book, Side]


class Reference:
    """Books and trades after message `seq`.

    `touched` holds the symbols whose books the last message concerned. `faults` counts input that breaks the rules.
    """

    def __init__(self, feed: Feed, messages: Iterable[bytes] = ()) -> None:
        self.feed = feed
        self.seq = 0
        self.decoder = Decoder(feed)
        self.instruments: dict[int | str, Book] = {}
        self.book_by_ref: dict[int, Book] = {}
        self.events: deque[str] = deque(maxlen=EVENTS_KEPT)
        self.emergency: Effect | None = None  # HALT_ALL or QUOTE_ONLY
        self._tape = Tape()
        self.trades = self._tape.records
        self.touched: set[str] = set()
        self.faults: Counter[str] = Counter()
        self.emptied_halves: deque[Side] = deque()
        # Some feeds give reference 0 to the absent half of a quote. Once that is seen, naming 0 is no fault.
        self._has_absent_halves = False
        self._by_symbol: dict[str, Book] = {}
        for message in messages:
            self.apply(message)

    @classmethod
    def from_spin(cls, feed: Feed, spin: Iterable[bytes], layout: Feed | None = None) -> "Reference":
        """The books that a spin in `layout` describes, ready for the live message that its end marker names."""
        reference = cls(feed)
        live = reference.decoder
        snapshot = Decoder(layout or feed)
        reference.decoder = snapshot
        for message in spin:
            reference.apply(message)
        if feed.queues_by_reference:
            for book in reference.instruments.values():
                book.sides = dict(sorted(book.sides.items()))
        live.ts = snapshot.ts
        live.second = snapshot.second if Action.CLOCK in feed.actions else 0
        live.base = snapshot.base if Action.BASE in feed.actions else 0
        reference.decoder = live
        return reference

    def apply(self, message: bytes) -> None:
        self.seq += 1
        self.touched = set()
        try:
            decoded = self.decoder.decode(message)
        except MalformedError:
            self.faults["malformed"] += 1
            return
        if decoded is None:
            self.faults["unknown_type"] += 1
            return
        action, values = decoded
        if rule := _RULES.get(action):
            rule(self, values)

    def book(self, symbol: str, depth: int = 0) -> Record:
        book = self._by_symbol[symbol]
        return {
            "symbol": symbol,
            "state": self._state(book),
            "open": book.open,
            "bids": book.levels(True, depth),
            "asks": book.levels(False, depth),
        }

    def books(self, depth: int = 0) -> dict[str, Record]:
        return {symbol: self.book(symbol, depth) for symbol in sorted(self._by_symbol)}

    def orders(self, symbol: str, *, empty: bool = False) -> list[Record]:
        """The bids and then the asks, in priority order. Sides of size zero are left out unless `empty`."""
        book = self._by_symbol[symbol]
        return [
            {
                "ref": side.ref,
                "side": "buy" if side.buy else "sell",
                "price": price_text(side.price),
                "size": side.size,
                "attribution": side.attribution,
            }
            for side in book.queue(True) + book.queue(False)
            if side.size or empty
        ]

    def is_firm(self, symbol: str, buy: bool) -> bool:
        book = self._by_symbol[symbol]
        states = "trading", "sell_suspended" if buy else "buy_suspended"
        conditions = " ", "X" if buy else "Y"
        is_open = book.open or Action.OPEN not in self.feed.actions
        is_allowed = is_open and self._state(book) in states and book.top.get("condition", " ") in conditions
        return is_allowed and bool(book.levels(buy, 1))

    def top(self, symbol: str) -> Values:
        """A top-of-market feed's quote condition, prices and sizes, named after their roles."""
        return dict(self._by_symbol[symbol].top)

    def _state(self, book: Book) -> str:
        has_operational_halt = book.halts.get(self.feed.market or "") == "H"
        if book.trading_action is None or has_operational_halt or self.emergency is Effect.HALT_ALL:
            return "halted"
        state = self.feed.states.get(book.trading_action["state"], "unknown")
        if self.emergency is Effect.QUOTE_ONLY and state == "trading":
            return "quoting"
        return state

    def _instrument(self, values: Values) -> Book:
        """The book of the instrument that a message names, which is listed now if need be."""
        # No stock has locate 0. A file from which the locates were removed has it throughout, and goes by ticker.
        by_id = "id" in values and (values["id"] != 0 or "ticker" not in values)
        key = values["id"] if by_id else symbol_of(values)
        book = self.instruments.get(key)
        if book is None:
            symbol = values.get("ticker", f"#{key}") if by_id else key
            book = Book(symbol, {name: values[name] for name in _IDENTITY if name in values})
            self.instruments[key] = book
            self._by_symbol[symbol] = book
        self.touched.add(book.symbol)
        return book

    def _find(self, ref: int, fault: str = "unknown_reference") -> _Found | None:
        book = self.book_by_ref.get(ref)
        if book is None:
            if ref or not self._has_absent_halves:
                self.faults[fault] += 1
            return None
        self.touched.add(book.symbol)
        return book, book.sides[ref]

    def _remove(self, ref: int, fault: str = "unknown_reference") -> _Found | None:
        found = self._find(ref, fault)
        if found:
            self._forget(ref)
        return found

    def _forget(self, ref: int) -> None:
        book = self.book_by_ref.pop(ref)
        del book.sides[ref]

    def _insert(self, book: Book, side: Side) -> None:
        if not side.ref and not side.size:
            self._has_absent_halves = True
            return
        if side.ref in self.book_by_ref:
            existing = self.book_by_ref[side.ref].sides[side.ref]
            # An empty half may be gone at the exchange, which is then free to use its reference again.
            if existing.size or not existing.quote:
                self.faults["duplicate_reference"] += 1
            self._remove(side.ref)
        self.book_by_ref[side.ref] = book
        book.sides[side.ref] = side

    def _notice(self, values: Values) -> None:
        if "event" not in values:
            return
        self.events.append(values["event"])
        effect = self.feed.effects.get(values["event"])
        if effect in (Effect.HALT_ALL, Effect.QUOTE_ONLY, Effect.RESUME_ALL):
            self.emergency = None if effect is Effect.RESUME_ALL else effect
            self.touched = set(self._by_symbol)

    def _directory(self, values: Values) -> None:
        book = self._instrument(values)
        symbol = symbol_of(values)
        if self._by_symbol.get(book.symbol) is book:
            del self._by_symbol[book.symbol]
        self._by_symbol[symbol] = book
        book.symbol = symbol
        book.directory = values
        self.touched = {symbol}
        if values.get("tradable") == "N":
            book.top = {}
            for side in book.sides.values():
                if side.quote:
                    side.size = 0

    def _trading_action(self, values: Values) -> None:
        self._instrument(values).trading_action = values

    def _operational_halt(self, values: Values) -> None:
        if values["state"] in "HT":
            self._instrument(values).halts[values["market"]] = values["state"]

    def _reg_sho(self, values: Values) -> None:
        self._instrument(values).reg_sho = values["state"]

    def _open(self, values: Values) -> None:
        self._instrument(values).open = values["state"] == "Y"

    def _imbalance(self, values: Values) -> None:
        self._instrument(values)

    def _add(self, values: Values) -> None:
        buy = values["side"] in self.feed.buy
        if not buy and values["side"] not in self.feed.sell:
            self.faults["unknown_side"] += 1
            return
        side = Side(values["ref"], buy, values["price"], values["size"], False, values.get("attribution"))
        side.capacity = values.get("capacity", " ")
        side.implied = values["side"] in self.feed.implied
        self._insert(self._instrument(values), side)

    def _insert_quote(self, book: Book, bid_ref: int, ask_ref: int, values: Values) -> None:
        self._insert(book, Side(bid_ref, True, values["price"], values["size"], quote=True))
        self._insert(book, Side(ask_ref, False, values["ask_price"], values["ask_size"], quote=True))

    def _add_quote(self, values: Values) -> None:
        self._insert_quote(self._instrument(values), values["ref"], values["ask_ref"], values)

    def _reduce(self, values: Values) -> _Found | None:
        found = self._find(values["ref"])
        if found is None:
            return None
        _, side = found
        side.size -= values["size"]
        if side.size < 0:
            self.faults["excess_reduction"] += 1
            self._forget(side.ref)
        elif side.size == 0 and side.quote:  # Its market maker may yet update it.
            self._keep_emptied(side)
        elif side.size == 0:
            self._forget(side.ref)
        return found

    def _keep_emptied(self, half: Side) -> None:
        self.emptied_halves.append(half)
        if len(self.emptied_halves) > EMPTIED_HALVES_KEPT:
            oldest = self.emptied_halves.popleft()
            book = self.book_by_ref.get(oldest.ref)
            if book and book.sides[oldest.ref] is oldest and not oldest.size:
                self._forget(oldest.ref)

    def _execute(self, values: Values) -> None:
        if found := self._reduce(values):
            book, side = found
            self._trade(book, "execution", values.get("price", side.price), values)

    def _replace(self, values: Values) -> None:
        if found := self._remove(values["ref"]):
            book, old = found
            self._insert(book, replace(old, ref=values["new_ref"], price=values["price"], size=values["size"]))

    def _delete_quote(self, values: Values) -> Book | None:
        known = values["ref"] in self.book_by_ref or values["ask_ref"] in self.book_by_ref
        fault = "unknown_half" if known else "unknown_reference"
        bid = self._remove(values["ref"], fault)
        ask = self._remove(values["ask_ref"], fault)
        found = bid or ask
        return found[0] if found else None

    def _replace_quote(self, values: Values) -> None:
        if book := self._delete_quote(values):
            self._insert_quote(book, values["new_ref"], values["ask_new_ref"], values)

    def _update(self, values: Values) -> None:
        if found := self._find(values["ref"]):
            _, side = found
            side.price = values["price"]
            side.size = values["size"]

    def _delete(self, values: Values) -> None:
        self._remove(values["ref"])

    def _delete_block(self, values: Values) -> None:
        for ref in values["refs"]:
            self._remove(ref)

    def _top(self, values: Values) -> None:
        book = self._instrument(values)
        book.top.update((key, values[key]) for key in _TOP_KEYS if key in values)

    def _hidden_trade(self, values: Values) -> None:
        kind = "hidden" if values.get("cross_type", "N") == "N" else "cross"
        self._trade(self._instrument(values), kind, values["price"], values)

    def _cross_trade(self, values: Values) -> None:
        self._trade(self._instrument(values), "cross", values["price"], values)

    def _trade_report(self, values: Values) -> None:
        self._trade(self._instrument(values), "report", values["price"], values)

    def _trade(self, book: Book, kind: str, price: int, values: Values) -> None:
        is_empty_cross = kind == "cross" and not values["size"]
        if is_empty_cross or values.get("printable") == "N":
            return
        terms = book, price, values["size"]
        match = values["match"]
        details = {"cross_type": values["cross_type"]} if kind == "cross" else {}
        self._tape.remember(match, terms)
        self._tape.append("trade", terms, seq=self.seq, ts=self.decoder.ts, kind=kind, match=match, **details)

    def _break(self, values: Values) -> None:
        terms = self._tape.pop_trade(values["match"])
        # An unknown trade is no fault, since it may be older than the snapshot.
        if terms is None and "price" in values:
            terms = self._instrument(values), values["price"], values["size"]
        if terms:
            self._tape.append("break", terms, seq=self.seq, ts=self.decoder.ts, match=values["match"])

    def _marker(self, values: Values) -> None:
        self.seq = values["next_seq"] - 1


_RULES: dict[Action, Callable[[Reference, Values], object]] = {
    Action.NOTICE: Reference._notice,
    Action.DIRECTORY: Reference._directory,
    Action.TRADING_ACTION: Reference._trading_action,
    Action.OPERATIONAL_HALT: Reference._operational_halt,
    Action.REG_SHO: Reference._reg_sho,
    Action.OPEN: Reference._open,
    Action.IMBALANCE: Reference._imbalance,
    Action.ADD: Reference._add,
    Action.ADD_QUOTE: Reference._add_quote,
    Action.EXECUTE: Reference._execute,
    Action.CANCEL: Reference._reduce,
    Action.REPLACE: Reference._replace,
    Action.REPLACE_QUOTE: Reference._replace_quote,
    Action.UPDATE: Reference._update,
    Action.DELETE: Reference._delete,
    Action.DELETE_QUOTE: Reference._delete_quote,
    Action.DELETE_BLOCK: Reference._delete_block,
    Action.TOP: Reference._top,
    Action.HIDDEN_TRADE: Reference._hidden_trade,
    Action.CROSS_TRADE: Reference._cross_trade,
    Action.TRADE_REPORT: Reference._trade_report,
    Action.BREAK: Reference._break,
    Action.MARKER: Reference._marker,
}
