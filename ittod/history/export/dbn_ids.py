"""The ids by which DBN's records name instruments.

Readers find a record's symbol from its id and its date in UTC, where an evening in New York shares a date with the
next day. A feed gives its ids anew each day, and each channel has its own. So an id has one symbol in the whole file.
"""

import zlib
from collections import Counter

import numpy as np

from ittod.history.watchers.rows import Array

_ENTRY = np.dtype([("key", "u8"), ("symbol", "S21"), ("id", "u4")])


class FileIds:
    def __init__(self) -> None:
        self.symbols: dict[int, bytes] = {}
        self._by_symbol: dict[bytes, int] = {}
        self._users: Counter[int] = Counter()  # the days and channels that have had each id

    def assign(self, key: int, symbol: bytes, taken: set[int]) -> int:
        """The symbol's id so far, or else the feed's own. Failing those it is a checksum, so that exports agree."""
        number = self._by_symbol.get(symbol, 0)
        # Before its directory entry, an option is named for the feed's id, which means nothing on another day.
        if number in taken or self.symbols.get(number) != symbol or symbol.startswith(b"#"):
            # On a feed without ids, the core's key is a hash of the name.
            number = key if 0 < key < 2**32 and key not in self.symbols else zlib.crc32(symbol)
            while number in self.symbols:
                number = (number + 1) % 2**32
        self._name(number, symbol)
        self._users[number] += 1
        return number

    def rename(self, number: int, symbol: bytes) -> bool:
        """False if that would put the new symbol on another day's or another channel's records."""
        if self._users[number] == 1:
            self._name(number, symbol)
        return self._users[number] == 1

    def _name(self, number: int, symbol: bytes) -> None:
        self.symbols[number] = symbol
        self._by_symbol[symbol] = number


class DayIds:
    """Those of one day of one channel."""

    def __init__(self, of_file: FileIds) -> None:
        self._of_file = of_file
        self._taken: set[int] = set()
        self._entries: dict[int, tuple[int, bytes, int]] = {}  # by the core's key
        self._index = np.zeros(0, _ENTRY)  # the entries in order of key, as of the last time that they were sorted
        self._misses = 0

    def id_of(self, key: int, symbol: bytes) -> int:
        if not key:  # a definition, on a feed without ids
            return self._of_file.assign(key, symbol, set())
        _, known_symbol, number = self._entries.get(key, (key, None, 0))
        if known_symbol == symbol:
            return number
        if known_symbol is None or not self._of_file.rename(number, symbol):
            number = self._of_file.assign(key, symbol, self._taken)
        self._taken.add(number)
        self._entries[key] = key, symbol, number
        return number

    def ids_of(self, rows: Array) -> Array:
        """Most rows are found in the index. It is rebuilt once the misses outnumber its entries."""
        if self._misses > len(self._entries):
            self._index = self.entries()
            self._misses = 0
        ids = np.zeros(len(rows), np.uint32)
        is_missed = np.ones(len(rows), np.bool_)
        if len(self._index):
            places = np.searchsorted(self._index["key"], rows["key"])
            found = self._index.take(places, mode="clip")
            ids[:] = found["id"]
            is_missed = (found["key"] != rows["key"]) | (found["symbol"] != rows["symbol"])
        missed = rows[["key", "symbol"]][is_missed].tolist()
        ids[is_missed] = [self.id_of(key, symbol) for key, symbol in missed]
        self._misses += len(missed)
        return ids

    def entries(self) -> Array:
        return np.array(sorted(self._entries.values()), _ENTRY)
