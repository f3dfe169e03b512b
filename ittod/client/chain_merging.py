"""Merges the boards' rows for a fixed list of contracts. Importing this loads NumPy.

All that does not change from read to read is worked out beforehand, so that a read is a few operations on whole arrays.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy
from numpy.typing import NDArray

from ittod.client.board_memory import (
    ASK_FIRM,
    ASK_PRICE_WORD,
    BID_FIRM,
    BID_PRICE_WORD,
    FIRM_WORD,
    MappedBoard,
)
from ittod.client.venues import Standing, usable_channels

Rows = NDArray[numpy.void]

MOST_VENUES = 16  # that list one underlying

# The words that are taken from each row. A side's size follows its price.
_WORDS = numpy.array([BID_PRICE_WORD, ASK_PRICE_WORD, BID_PRICE_WORD + 1, ASK_PRICE_WORD + 1, FIRM_WORD])
_FIRM_BITS = numpy.array([[BID_FIRM], [ASK_FIRM]])
_TERMS = ("symbol", "underlying", "expiry", "right", "strike")
_WORST = numpy.array([[-(1 << 62)], [1 << 62]])  # a bid and an ask


def _row_dtype(venues_length: int) -> "numpy.dtype[numpy.void]":
    venues = f"S{max(venues_length, 1)}"
    fields = [
        ("symbol", "S21"), ("underlying", "S15"), ("expiry", "<M8[D]"), ("right", "S1"), ("strike", "<i8"),
        ("bid_price", "<i8"), ("bid_size", "<i8"), ("bid_venues", venues),
        ("ask_price", "<i8"), ("ask_size", "<i8"), ("ask_venues", venues),
        ("stale", "?"), ("underlying_bid", "<i8"), ("underlying_ask", "<i8"),
    ]  # fmt: skip
    return numpy.dtype(fields, align=True)


def _venue_lists(venues: list[str]) -> NDArray[numpy.bytes_]:
    """The names in every set of the venues, with commas between. The set's bits give its place."""
    if len(venues) > MOST_VENUES:
        raise ValueError(f"a chain can have {MOST_VENUES} venues, and this has {len(venues)}; choose with `venues`")
    lists = [""]
    for venue in venues:
        lists += [f"{earlier},{venue}" if earlier else venue for earlier in lists]
    return numpy.array([each.encode() for each in lists])


class _Part(NamedTuple):
    """One board's share of the contracts."""

    board: MappedBoard
    indexes: NDArray[numpy.intp]  # of its rows, rising
    places: NDArray[numpy.intp]  # of each contract's words in a copy of those rows
    has_contract: NDArray[numpy.bool_]


def _part(board: MappedBoard, listed: Rows, contracts: Rows) -> _Part:
    listed = listed[numpy.isin(listed["symbol"], contracts["symbol"])]
    # If a symbol is listed twice, as after a correction, the later entry is the one in use.
    position_of = {symbol: position for position, symbol in enumerate(listed["symbol"].tolist())}
    positions = numpy.array([position_of.get(symbol, -1) for symbol in contracts["symbol"].tolist()], numpy.intp)
    places = positions.clip(0) * board.row_words + _WORDS[:, numpy.newaxis]
    return _Part(board, listed["index"].astype(numpy.intp), places, positions >= 0)


class Merger:
    def __init__(self, contracts: Rows, listings: Mapping[MappedBoard, Rows]) -> None:
        """`listings` has every options channel's board, with its rows on the underlying."""
        self._has_listing = {board: len(rows) > 0 for board, rows in listings.items()}
        parts = (_part(board, rows, contracts) for board, rows in listings.items() if len(rows))
        self._parts = [part for part in parts if len(part.indexes)]
        self._without_rows = listings.keys() - {part.board for part in self._parts}
        spellings = {part.board.identity.venue.lower(): part.board.identity.venue for part in self._parts}
        venues = sorted(spellings.values())
        self._venue_of = [venues.index(spellings[part.board.identity.venue.lower()]) for part in self._parts]
        self._venue_lists = _venue_lists(venues)
        self._venue_bits = (1 << numpy.array(self._venue_of, numpy.uint16)).astype(numpy.uint16).reshape(-1, 1, 1)
        blank = numpy.zeros(len(contracts), _row_dtype(self._venue_lists.itemsize))
        for name in _TERMS:
            blank[name] = contracts[name]
        self._dtype = blank.dtype
        self._blank = blank.view(numpy.uint8)  # Bytes are copied much faster than fields.
        self._words = numpy.zeros((len(self._parts), len(_WORDS), len(contracts)), numpy.int64)
        self._states: list[tuple[bool, bool]] | None = None
        self._waiting_for: list[str] = []
        self._counted = numpy.zeros((len(self._parts), 2, len(contracts)), numpy.int64)

    def read(self) -> tuple[Rows, list[str]]:
        """The rows, and the channels for lack of which they are stale."""
        stale = {board: board.stale for board in self._without_rows}
        for part, words in zip(self._parts, self._words, strict=True):
            copy, stale[part.board] = part.board.read_rows(part.indexes)
            copy.take(part.places, out=words, mode="clip")
        states = [(stale[board] or not board.has_firm_sides, board.ended) for board in self._has_listing]
        if states != self._states:
            self._count_only_usable(states)
        rows = self._blank.copy().view(self._dtype)
        if self._parts:
            self._fill(rows)
        return rows, self._waiting_for

    def _count_only_usable(self, states: list[tuple[bool, bool]]) -> None:
        """`_counted` has the bit that makes each side firm, or 0 where the side is to be left out."""
        self._states = states
        standings = [
            Standing(board.identity, stale, ended, has_listing)
            for (board, has_listing), (stale, ended) in zip(self._has_listing.items(), states, strict=True)
        ]
        usable, self._waiting_for = usable_channels(standings)
        is_usable = dict(zip(self._has_listing, usable, strict=True))
        # Two feeds of one venue show the same orders, so only the first counts.
        is_taken = numpy.zeros((len(self._parts), self._words.shape[2]), bool)
        for part, venue, counted in zip(self._parts, self._venue_of, self._counted, strict=True):
            counts = part.has_contract & ~is_taken[venue] & is_usable[part.board]
            is_taken[venue] |= counts
            counted[:] = counts * _FIRM_BITS

    def _fill(self, rows: Rows) -> None:
        """The arrays here go by board, side and contract."""
        words = self._words
        is_firm = (words[:, 4:] & self._counted) != 0
        prices = numpy.where(is_firm, words[:, :2], _WORST)
        best = numpy.empty(prices.shape[1:], numpy.int64)
        numpy.maximum.reduce(prices[:, 0], out=best[0])
        numpy.minimum.reduce(prices[:, 1], out=best[1])
        is_best = is_firm & (prices == best)
        sizes = numpy.add.reduce(words[:, 2:4] * is_best)
        venues = self._venue_lists.take(numpy.bitwise_or.reduce(is_best * self._venue_bits))
        best *= sizes != 0
        rows["bid_price"], rows["ask_price"] = best
        rows["bid_size"], rows["ask_size"] = sizes
        rows["bid_venues"], rows["ask_venues"] = venues
