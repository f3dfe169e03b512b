"""The ids by which DBN's records name one day's instruments."""

import zlib

import numpy as np

from ittod.history.watchers.rows import Array

_ENTRY = np.dtype([("key", "u8"), ("symbol", "S21"), ("id", "u4")])


class DayIds:
    def __init__(self) -> None:
        self.symbols: dict[int, bytes] = {}  # each id's latest symbol
        self._entries: dict[int, tuple[int, bytes, int]] = {}  # by the core's key
        self._index = np.zeros(0, _ENTRY)  # the entries in order of key, as of the last time that they were sorted
        self._misses = 0

    def id_of(self, key: int, symbol: bytes) -> int:
        """The feed's own id. Without one it is a checksum of the symbol, so that separate exports agree."""
        number = key
        if not 0 < key < 2**32:  # The core's key is then a hash of the name.
            number = zlib.crc32(symbol)
            while self.symbols.get(number, symbol) != symbol:
                number = (number + 1) % 2**32
        self.symbols[number] = symbol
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
