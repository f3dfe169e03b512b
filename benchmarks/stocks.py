"""A TotalView-ITCH 5.0 workload: orders come and go, most of them soon, and a few stocks get much of the traffic."""

from collections.abc import Iterator
from random import Random
from struct import Struct
from typing import NamedTuple

import numpy as np

from benchmarks.truth import Array, levels_of

_EVENT = Struct(">HcHQc")  # The tracking number is the time's top two bytes.
_DIRECTORY = Struct(">HcHQ8s2sI9sIc")
_ADD = Struct(">HcHQQcI8sI")
_DELETE = Struct(">HcHQQ")
_REPLACE = Struct(">HcHQQQII")
_EXECUTE = Struct(">HcHQQIQ")
_CANCEL = Struct(">HcHQQI")
_RECENT = 5000  # Half of all changes are to one of this many latest orders, and half to any order.


class Mix(NamedTuple):
    adds: float  # the chance that a message is an add, once enough orders rest
    replaces: float  # the chance that any other message is a replace


FEW_REPLACES = Mix(0.4, 0.15)  # 8% of all messages
AS_IN_2026 = Mix(0.3, 0.455)  # 28%


class Stocks:
    """Orders rest `spread` ticks from the middle on average: exponentially so, or evenly if `even`."""

    def __init__(
        self, count: int, resting: int, spread: int = 25, even: bool = False, seed: int = 1, mix: Mix = FEW_REPLACES
    ) -> None:
        self.count = count
        self._mix = mix
        self._resting, self._spread, self._even, self._seed = resting, spread, even, seed
        self._orders: list[tuple[int, int, int, int, int]] = []  # reference, stock, sell, price, size

    def symbols(self) -> list[str]:
        return [f"S{number:04}" for number in range(self.count)]

    def _terms(self) -> Iterator[tuple[int, int, int, int]]:
        rng, weights = np.random.default_rng(self._seed), 1 / (np.arange(self.count) + 20)
        while True:
            stock, sell = rng.choice(self.count, 100_000, p=weights / weights.sum()), rng.integers(0, 2, 100_000)
            away = rng.uniform(0, 2 * self._spread, 100_000) if self._even else rng.exponential(self._spread, 100_000)
            columns = stock, sell, np.minimum(away.astype(int) + 1, 199_999) * 100, rng.integers(2, 10, 100_000) * 100
            yield from zip(*(column.tolist() for column in columns), strict=True)

    def day(self, messages: int) -> Iterator[bytes]:
        random, terms, orders = Random(self._seed).random, self._terms(), self._orders
        names = [symbol.ljust(8).encode() for symbol in self.symbols()]
        yield _EVENT.pack(12, b"S", 0, 1, b"O")
        for locate, name in enumerate(names, 1):
            yield _DIRECTORY.pack(39, b"R", locate, 1, name, b"QN", 100, b"NCZ PN 1N", 0, b"N")
        for ref in range(1, messages - self.count):
            stock, sell, away, size = next(terms)
            chance, time = random(), 34_200 * 10**9 + 1000 * ref
            if chance < (0.9 if len(orders) < self._resting else self._mix.adds) or not orders:
                price = 20_000_000 + (away if sell else -away)
                orders.append((ref, stock, sell, price, size))
                yield _ADD.pack(36, b"A", stock + 1, time, ref, b"S" if sell else b"B", size, names[stock], price)
                continue
            at = len(orders) - 1 - int(random() * min(len(orders), _RECENT if ref & 1 else len(orders)))
            old, stock, sell, price, left = orders[at]
            if (chance := random()) < self._mix.replaces:
                orders[at] = ref, stock, sell, (price := 20_000_000 + (away if sell else -away)), size
                yield _REPLACE.pack(35, b"U", stock + 1, time, old, ref, size, price)
            elif chance < self._mix.replaces + 0.03 and left > 100:
                orders[at] = old, stock, sell, price, left - 100
                yield _CANCEL.pack(23, b"X", stock + 1, time, old, 100)
            else:
                orders[at] = orders[-1]
                orders.pop()
                yield (
                    _EXECUTE.pack(31, b"E", stock + 1, time, old, left, ref)
                    if chance < self._mix.replaces + 0.09
                    else _DELETE.pack(19, b"D", stock + 1, time, old)
                )

    def levels(self) -> Array:
        return levels_of(*np.array(self._orders).T[1:])
