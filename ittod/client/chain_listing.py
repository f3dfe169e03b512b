"""The contracts that the boards list on one underlying, and which of them a chain shows. Importing this loads NumPy."""

from bisect import bisect

import numpy
from numpy.typing import NDArray

from ittod.client.board_memory import (
    ASK_FIRM,
    ASK_PRICE_WORD,
    BID_FIRM,
    BID_PRICE_WORD,
    FIRM_WORD,
    MappedBoard,
    as_rows,
    empty_rows,
)
from ittod.client.chain_merging import Merger, Rows
from ittod.client.venues import Carries
from ittod.records.typed import plain_symbol


class ChainListing:
    """It holds good until a board is replaced, or lists or renames one of the underlying's instruments."""

    def __init__(
        self,
        boards: list[MappedBoard],
        symbols: list[str],
        expiries: int | None,
        strikes: int | None,
        centre: int | None,
    ) -> None:
        self.boards = boards
        self.centre = centre  # the underlying's last known price
        self._strikes = strikes
        self._with_books = [board for board in boards if board.identity.carries is not Carries.TRADES]
        self._versions = self._present_versions()
        listed = {board: as_rows(board.read()[0]) for board in self._with_books}
        # A read that met a renaming, or could not keep up, has given earlier rows.
        self._is_whole = all(
            relistings % 2 == 0 and len(rows) == count
            for rows, (relistings, count) in zip(listed.values(), self._versions, strict=True)
        )
        self._options = {board: rows for board, rows in listed.items() if board.identity.carries is Carries.OPTIONS}
        self._stocks = {
            board: rows["index"].astype(numpy.intp)
            for board, rows in listed.items()
            if board not in self._options and board.has_firm_sides and len(rows)
        }
        self.has_options_channel = bool(self._options)
        self.venues = {board.identity.venue.lower() for board, rows in self._options.items() if len(rows)}

        contracts = _contracts(list(self._options.values()), symbols)
        dates = numpy.unique(contracts["expiry"])[:expiries].view(numpy.int64)  # An impossible date sorts last.
        self._by_expiry = [contracts[contracts["expiry"].view(numpy.int64) == date] for date in dates] or [contracts]
        self._ladders = [numpy.unique(each["strike"]) for each in self._by_expiry]
        # In each expiry, the prices at which the lowest of the nearest strikes gives way to the next above them.
        self._turns: list[list[int]] = [
            ((ladder[:-strikes] + ladder[strikes:]) // 2).tolist() if strikes else [] for ladder in self._ladders
        ]
        self._shown: tuple[list[int], Merger] | None = None
        self._nearest_expiry: Merger | None = None

    def _present_versions(self) -> list[tuple[int, int]]:
        return [board.listing_version() for board in self._with_books]

    def is_current(self) -> bool:
        return self._is_whole and self._present_versions() == self._versions

    def read(self) -> tuple[Rows, list[str]]:
        """The rows, and the channels for lack of which they are stale."""
        bid, ask = self._stock_prices()
        if self._strikes:
            self.centre = ((bid + ask) // 2 if bid and ask else bid or ask) or self._implied_price() or self.centre
        firsts = [len(turns) // 2 if self.centre is None else bisect(turns, self.centre) for turns in self._turns]
        if self._shown is None or self._shown[0] != firsts:
            self._shown = firsts, Merger(self._nearest_contracts(firsts), self._options)
        rows, waiting_for = self._shown[1].read()
        rows["underlying_bid"] = bid
        rows["underlying_ask"] = ask
        return rows, waiting_for

    def _nearest_contracts(self, firsts: list[int]) -> Rows:
        parts = []
        for contracts, ladder, first in zip(self._by_expiry, self._ladders, firsts, strict=True):
            parts.append(contracts[numpy.isin(contracts["strike"], ladder[first:][: self._strikes])])
        return numpy.concatenate(parts)

    def _stock_prices(self) -> tuple[int, int]:
        """The best firm bid and offer. Each is 0 if there is none."""
        bid = ask = 0
        for board, indexes in self._stocks.items():
            words, stale = board.read_rows(indexes)
            if stale or (board.ended and not all(each.ended or each.stale for each in self._with_books)):
                continue
            for row in words.tolist():
                if row[FIRM_WORD] & BID_FIRM:
                    bid = max(bid, row[BID_PRICE_WORD])
                if row[FIRM_WORD] & ASK_FIRM:
                    ask = min(ask or row[ASK_PRICE_WORD], row[ASK_PRICE_WORD])
        return bid, ask

    def _implied_price(self) -> int | None:
        """For an index, or a stock with no price. A call less a put is worth about the stock less the strike."""
        self._nearest_expiry = self._nearest_expiry or Merger(self._by_expiry[0], self._options)
        rows = self._nearest_expiry.read()[0]
        rows = rows[(rows["bid_size"] > 0) & (rows["ask_size"] > 0)]
        calls, puts = rows[rows["right"] == b"C"], rows[rows["right"] == b"P"]
        strikes, of_calls, of_puts = numpy.intersect1d(calls["strike"], puts["strike"], return_indices=True)
        differences = _mids(calls[of_calls]) - _mids(puts[of_puts])
        if not len(strikes):
            return None
        nearest = numpy.abs(differences).argmin()
        return int(strikes[nearest] + differences[nearest])


def _mids(rows: Rows) -> NDArray[numpy.int64]:
    mids: NDArray[numpy.int64] = (rows["bid_price"] + rows["ask_price"]) // 2
    return mids


def _contracts(listings: list[Rows], symbols: list[str]) -> Rows:
    """One board row for each contract, in the order of a chain."""
    rows = numpy.concatenate([as_rows(empty_rows()), *listings])
    rows = rows[numpy.unique(rows["symbol"], return_index=True)[1]]
    if symbols:
        wanted = set(map(plain_symbol, symbols))
        rows = rows[numpy.array([plain_symbol(each.decode("latin-1")) in wanted for each in rows["symbol"]], bool)]
    return rows[numpy.lexsort((rows["symbol"], rows["right"], rows["strike"], rows["expiry"]))]
