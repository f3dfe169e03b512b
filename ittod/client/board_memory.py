"""Reads one channel's board from shared memory, as docs/subscribe/board.md describes. Importing this loads NumPy."""

import mmap
import threading
from collections.abc import Iterable
from time import monotonic, monotonic_ns, sleep
from typing import Any

import numpy
from numpy.typing import NDArray

from ittod.client.venues import Identity
from ittod.records.binary import dtype
from ittod.records.typed import plain_symbol

Words = NDArray[numpy.int64]  # a table with one line of 64-bit words for each row

_MAGIC = b"ITTODBRD"
# The header's fields, as positions among its 64-bit words.
_VERSION, _ROW_SIZE, _ROWS_OFFSET, _CAPACITY, _LOG_OFFSET, _LOG_SIZE, _MAX_SILENCE = range(1, 8)
_HEARTBEAT, _STALENESS, _RETIRED, _COUNT, _RELISTINGS, _ENDED = range(8, 14)
_LOG_BEGUN, _LOG_WRITTEN, _LOG_APPLIED, _SEQ, _CHANNEL_CHANGES = range(16, 21)
_SESSION_BYTES = slice(112, 128)

BID_PRICE_WORD, ASK_PRICE_WORD, FIRM_WORD = 3, 5, 16  # in a row
BID_FIRM, ASK_FIRM = 1, 2

_ROW_WORDS = 17
_CHANNEL_WORDS = 4  # A row that we give out ends with its channel's name.
_BEST_AT = 8
_SLICE = 8192  # rows copied between two looks at the log
_ATTEMPTS = 3  # at copying a few rows, before they are given as stale
_RETRY_SECONDS = 0.1  # seconds of trying for a sound copy, after which the last one is given as stale


def _row_dtype() -> "numpy.dtype[numpy.void]":
    best: Any = dtype("best", 88).fields
    fields: Any = {name: (kind, _BEST_AT + offset) for name, (kind, offset, *_) in best.items()}
    fields |= {
        "strike": ("<i8", 96),
        "expiry": ("<M8[D]", 104),
        "underlying": ("S15", 112),
        "right": ("S1", 127),
        "channel": ("S32", 136),
        "firm": ("u1", 128),
        "index": ("<u4", 4),
    }
    row: numpy.dtype[numpy.void] = numpy.dtype(fields)
    return row


ROW = _row_dtype()


def empty_rows(count: int = 0) -> Words:
    return numpy.empty((count, _ROW_WORDS + _CHANNEL_WORDS), numpy.int64)


def as_rows(words: Words) -> NDArray[numpy.void]:
    return numpy.ndarray(len(words), ROW, words)


def joined(parts: list[Words]) -> NDArray[numpy.void]:
    return as_rows(parts[0] if len(parts) == 1 else numpy.concatenate([empty_rows(), *parts]))


class MappedBoard:
    def __init__(
        self, file: int, identity: Identity, symbols: Iterable[str], underlyings: Iterable[str], timeout: float
    ) -> None:
        """Raises ValueError if the file is no board. The caller closes the file."""
        self._memory = mmap.mmap(file, 0, prot=mmap.PROT_READ)
        self._header = header = memoryview(self._memory)[:256].cast("Q")
        if self._memory[:8] != _MAGIC or header[_VERSION] != 1:
            raise ValueError("its board has a layout that this client does not know")
        self.identity = identity
        self.row_words = header[_ROW_SIZE] // 8  # A later release may add fields at the end of a row.
        self.has_firm_sides = self.row_words > FIRM_WORD  # Release 0.2 had none.
        self._known_words = min(self.row_words, _ROW_WORDS)
        self._rows = self._table(header[_ROWS_OFFSET], header[_CAPACITY])
        self._log = self._table(header[_LOG_OFFSET], header[_LOG_SIZE])
        self._channel = numpy.array([identity.name.encode()], "S32").view(numpy.int64)
        self._max_silence = min(header[_MAX_SILENCE], timeout * 1e9)
        filters = {"symbol": set(map(plain_symbol, symbols)), "underlying": set(map(plain_symbol, underlyings))}
        self._filters = {field: names for field, names in filters.items() if names}
        self._chosen = numpy.empty(0, numpy.intp)  # the rows that pass the filters, in rising order
        self._examined = 0
        self._relistings = 0
        self._last = empty_rows()
        self._lock = threading.Lock()
        self._lock.acquire()

    def _table(self, offset: int, rows: int) -> Words:
        return numpy.ndarray((rows, self.row_words), numpy.int64, self._memory, offset)

    def _barrier(self) -> None:
        """Keeps the reads before it ahead of those after it, which processors other than x86 do not do unasked."""
        self._lock.release()
        self._lock.acquire()

    @property
    def abandoned(self) -> bool:
        """Whether the daemon has given this board up, or has not been running lately."""
        heartbeat = self._header[_HEARTBEAT]
        return bool(self._header[_RETIRED]) or abs(monotonic_ns() - heartbeat) > self._max_silence

    @property
    def stale(self) -> bool:
        return bool(self._header[_STALENESS] & 1) or self.abandoned

    @property
    def ended(self) -> bool:
        return bool(self._header[_ENDED])

    @property
    def channel_changes(self) -> int:
        return self._header[_CHANNEL_CHANGES]

    @property
    def session(self) -> bytes:
        return self._memory[_SESSION_BYTES].rstrip(b"\0")

    def read(self) -> tuple[Words, bool]:
        """The rows as they were between two batches of messages, and whether they are stale."""
        deadline = None
        while True:
            staleness = self._header[_STALENESS]
            words = self._copy()
            if words is not None:
                self._last = words
                stale = bool(staleness & 1) or self._header[_STALENESS] != staleness or self.abandoned
                return (marked_stale(words) if stale else words), stale
            deadline = deadline or monotonic() + _RETRY_SECONDS
            if self.abandoned or monotonic() > deadline:
                return marked_stale(self._last.copy()), True
            sleep(0)

    def names(self) -> set[str]:
        """The symbols and underlyings of the rows that pass the filters."""
        rows = as_rows(self.read()[0])
        return {name.decode("latin-1") for field in ("symbol", "underlying") for name in rows[field].tolist()}

    def listing_version(self) -> tuple[int, int]:
        """It changes when other rows come to pass the filters, or a row changes its names."""
        relistings = self._header[_RELISTINGS]
        count = self._header[_COUNT]
        if count != self._examined or relistings != self._relistings:
            self._barrier()
            self._choose(count, relistings)
        return relistings, len(self._chosen)

    def read_rows(self, indexes: NDArray[numpy.intp]) -> tuple[Words, bool]:
        """As `read`, for a few rows in rising order, and without the channel's name. Stale rows may be unsound."""
        header = self._header
        for _ in range(_ATTEMPTS):
            staleness = header[_STALENESS]
            position = header[_LOG_APPLIED]
            self._barrier()
            words = self._rows.take(indexes, 0)
            self._barrier()
            written = header[_LOG_WRITTEN]
            if written == position or self._replay(words, indexes, position, written):
                return words, bool(staleness & 1 or header[_STALENESS] != staleness or self.abandoned)
        return words, True

    def _copy(self) -> Words | None:
        """None if the daemon overwrote the log, or renamed rows, while they were being copied."""
        header = self._header
        relistings = header[_RELISTINGS]
        count = header[_COUNT]
        self._barrier()
        if self._filters:
            self._choose(count, relistings)
            count = len(self._chosen)
        words = empty_rows(count)
        words[:, FIRM_WORD] = 0
        words[:, _ROW_WORDS:] = self._channel
        known = self._known_words
        chosen = self._chosen if self._filters else None
        position = header[_LOG_APPLIED]
        for start in range(0, count, _SLICE):
            end = min(start + _SLICE, count)
            # The log has every change that the slice may lack, from here on.
            position = min(position, header[_LOG_APPLIED])
            self._barrier()
            words[start:end, :known] = self._rows[slice(start, end) if chosen is None else chosen[start:end], :known]
            self._barrier()
            written = header[_LOG_WRITTEN]
            if written > position and not self._replay(words[:end], chosen, position, written):
                return None
            position = written
        if self._filters and (relistings & 1 or header[_RELISTINGS] != relistings):
            return None
        return words

    def _replay(self, words: Words, chosen: NDArray[numpy.intp] | None, first: int, end: int) -> bool:
        """Applies these entries to a copy of the `chosen` rows, or of all. False if some were overwritten."""
        size = len(self._log)
        if end - first > size:
            return False
        self._barrier()
        entries = self._log[numpy.arange(first, end) % size]
        self._barrier()
        if self._header[_LOG_BEGUN] - first > size:
            return False
        indexes = entries[:, 0] >> 32
        places = indexes if chosen is None else numpy.searchsorted(chosen, indexes)
        ours = places < len(words)
        if chosen is not None:
            ours[ours] = chosen[places[ours]] == indexes[ours]
        known = self._known_words
        words[places[ours], :known] = entries[ours, :known]  # Of several entries for one row, NumPy keeps the last.
        return True

    def _choose(self, count: int, relistings: int) -> None:
        """Tries the filters on the rows that are new, or on all if any has changed its names."""
        if relistings != self._relistings:
            self._chosen = self._chosen[:0]
            self._examined = 0
            self._relistings = relistings
        while self._examined < count:
            start = self._examined
            end = min(self._examined + _SLICE, count)
            words = empty_rows(end - start)
            words[:, : self._known_words] = self._rows[start:end, : self._known_words]
            passes = numpy.zeros(len(words), bool)
            for field, wanted in self._filters.items():
                names = as_rows(words)[field].tolist()
                if found := {name for name in set(names) if plain_symbol(name.decode("latin-1")) in wanted}:
                    passes |= [name in found for name in names]
            self._chosen = numpy.append(self._chosen, start + numpy.flatnonzero(passes))
            self._examined = end


def marked_stale(words: Words) -> Words:
    as_rows(words)["flags"] |= 1
    return words
