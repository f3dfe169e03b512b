"""An ITTO 4.0 workload: market makers requote along chains, with some orders and trades in between."""

from collections.abc import Iterator
from random import Random
from struct import Struct

import numpy as np

from benchmarks.truth import Array, levels_of

MAKERS = 4
CHAIN = 50  # options that one maker requotes in a run
FIRST_REF = 3_000_000_000
OPEN = 34_200 * 10**9

_HEAD = [("length", ">u2"), ("type", "S1"), ("time", ">u8")]  # The tracking number is the time's top two bytes.
_TERMS = [("bid", ">u2"), ("bid_size", ">u2"), ("ask", ">u2"), ("ask_size", ">u2")]
_DIRECTORY = np.dtype([
    *_HEAD, ("option", ">u4"), ("root", "S6"), ("expiry", "u1", 3), ("strike", ">u4"), ("right", "S1"),
    ("source", "u1"), ("underlying", "S13"), ("listing", "S3"),
])  # fmt: skip
_ACTION = np.dtype([*_HEAD, ("option", ">u4"), ("state", "S1")])
_QUOTE = np.dtype([*_HEAD, ("bid_ref", ">u8"), ("ask_ref", ">u8"), ("option", ">u4"), *_TERMS])
_ORDER = np.dtype([*_HEAD, ("ref", ">u8"), ("side", "S1"), ("option", ">u4"), ("price", ">u2"), ("size", ">u2")])
REQUOTE = np.dtype([*_HEAD, ("old_bid", ">u8"), ("bid_ref", ">u8"), ("old_ask", ">u8"), ("ask_ref", ">u8"), *_TERMS])
_ADD, _DELETE, _EXECUTE = Struct(">HcQQcIHH"), Struct(">HcQQ"), Struct(">HcQQIII")


def _root(number: int) -> str:
    return "".join(chr(65 + number // 26**place % 26) for place in (3, 2, 1, 0))


class Options:
    """Each option has four quotes and, if `orders`, one order. Every run goes to a chain picked at random."""

    def __init__(self, count: int, orders: bool = True, seed: int = 1) -> None:
        self.count = count
        self._rng, self._random = np.random.default_rng(seed), Random(seed)
        self._next_ref, self._time = FIRST_REF, OPEN
        self._middle = self._rng.integers(20, 3000, count)
        self.quotes = np.zeros(count * MAKERS, REQUOTE)  # by maker, then option: the message that set each
        self._order_refs: list[int] = []
        self._order_prices = (self._middle - self._rng.integers(1, 8, count))[: count * orders]

    def symbols(self) -> list[str]:
        return [
            f"{_root(n // 200):6}27{n // 50 % 4 + 1:02}15{'CP'[n % 2]}{(n % 50 // 2 + 1) * 5000:08}"
            for n in range(self.count)
        ]

    def _blank(self, kind: np.dtype[np.void], letter: bytes, count: int) -> Array:
        block = np.zeros(count, kind)
        block["length"], block["type"] = kind.itemsize - 2, letter
        block["time"] = self._time + 1000 * np.arange(count)
        self._time += 1000 * count
        return block

    def _refs(self, count: int) -> Array:
        self._next_ref += 4 * count
        return np.arange(self._next_ref - 4 * count, self._next_ref, 4)

    def listing(self) -> list[Array]:
        number = np.arange(self.count)
        roots = [_root(n) for n in range(self.count // 200 + 1)]
        entries, actions = self._blank(_DIRECTORY, b"R", self.count), self._blank(_ACTION, b"H", self.count)
        entries["option"] = actions["option"] = number + 1
        entries["root"] = np.array([root.ljust(6) for root in roots], "S6")[number // 200]
        entries["underlying"] = np.array([root.ljust(13) for root in roots], "S13")[number // 200]
        entries["expiry"], entries["expiry"][:, 1] = (27, 0, 15), number // 50 % 4 + 1
        entries["strike"], entries["right"] = (number % 50 // 2 + 1) * 50_000, np.where(number % 2, b"P", b"C")
        entries["source"], entries["listing"], actions["state"] = 1, b"NYS", b"T"
        return [entries, actions]

    def opening(self) -> list[Array]:
        """The directory, and then all that rests."""
        blocks, slots = self.listing(), np.arange(self.count * MAKERS)
        requotes, quotes = self.requote(slots), self._blank(_QUOTE, b"j", len(slots))
        for name in ("bid_ref", "ask_ref", "bid", "bid_size", "ask", "ask_size"):
            quotes[name] = requotes[name]
        quotes["option"] = slots % self.count + 1
        orders = self._blank(_ORDER, b"a", len(self._order_prices))
        orders["ref"], orders["side"], orders["size"] = self._refs(len(orders)), b"B", 10
        orders["option"], orders["price"] = np.arange(len(orders)) + 1, self._order_prices
        self._order_refs = orders["ref"].tolist()
        return [*blocks, quotes, orders]

    def requote(self, slots: Array, best: bool = False) -> Array:
        """Replaces those quotes, each at most once. If `best`, each changes its option's best bid and offer."""
        block, middle, refs = (
            self._blank(REQUOTE, b"k", len(slots)),
            self._middle[slots % self.count],
            self._refs(2 * len(slots)),
        )
        block["old_bid"], block["old_ask"] = self.quotes["bid_ref"][slots], self.quotes["ask_ref"][slots]
        block["bid_ref"], block["ask_ref"] = refs[::2], refs[1::2]
        for side, sign in ("bid", -1), ("ask", 1):
            block[side] = middle + sign * (1 if best else self._rng.integers(1, 6, len(slots), np.int16))
            sizes = self.quotes[f"{side}_size"][slots] + 1 if best else self._rng.integers(1, 200, len(slots), np.int16)
            block[f"{side}_size"] = sizes
        self.quotes[slots] = block
        return block

    def rounds(self) -> Iterator[Array]:
        """Quote replaces without end, a million or fewer at a time."""
        while True:
            runs = self._rng.permutation(self.count * MAKERS // CHAIN)
            for part in np.array_split(runs, len(runs) // 20_000 + 1):
                yield (part[:, None] * CHAIN + np.arange(CHAIN)).ravel()

    def trading(self, messages: int) -> Iterator[bytes]:
        """After each run, two orders leave, by a delete and an execution, and two take their place."""
        runs = messages // (CHAIN + 4)
        for slots in self.rounds():
            slots, pieces = slots[: runs * CHAIN], []
            for run in self.requote(slots).reshape(-1, CHAIN):
                pieces += run.tobytes(), self._renew_order(False), self._renew_order(True)
            yield b"".join(pieces)
            if not (runs := runs - len(slots) // CHAIN):
                return

    def _renew_order(self, executed: bool) -> bytes:
        option, time = self._random.randrange(self.count), self._time
        old, self._order_refs[option] = self._order_refs[option], self._next_ref
        self._next_ref += 4
        match = self._next_ref % (1 << 32)
        gone = _EXECUTE.pack(29, b"E", time, old, 10, match, match) if executed else _DELETE.pack(17, b"D", time, old)
        return gone + _ADD.pack(26, b"a", time, self._next_ref - 4, b"B", option + 1, self._order_prices[option], 10)

    def levels(self, quotes: Array | None = None) -> Array:
        quotes, orders = self.quotes if quotes is None else quotes, len(self._order_prices)
        option = np.arange(len(quotes)) % self.count
        return levels_of(
            np.concatenate([option, option, np.arange(orders)]),
            np.repeat([0, 1, 0], [len(quotes), len(quotes), orders]),
            np.concatenate([quotes["bid"], quotes["ask"], self._order_prices]).astype(np.int64) * 100,
            np.concatenate([quotes["bid_size"], quotes["ask_size"], np.full(orders, 10)]),
        )
