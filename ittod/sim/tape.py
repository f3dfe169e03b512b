"""The reference's trades and breaks."""

from collections import OrderedDict

from ittod.sim.book import Book, Record, price_text

TRADES_KEPT = 500_000  # At least this many of the newest can be read and broken.

Terms = tuple[Book, int, int]  # instrument, price and size


class Tape:
    def __init__(self) -> None:
        self.records: list[Record] = []
        self._unbroken: OrderedDict[int, Terms] = OrderedDict()  # by match number

    def remember(self, match: int, terms: Terms) -> None:
        self._unbroken[match] = terms
        if len(self._unbroken) > TRADES_KEPT:
            self._unbroken.popitem(last=False)

    def pop_trade(self, match: int) -> Terms | None:
        return self._unbroken.pop(match, None)

    def append(self, record_type: str, terms: Terms, **more: int | str) -> None:
        book, price, size = terms
        if len(self.records) >= 2 * TRADES_KEPT:
            del self.records[:TRADES_KEPT]
        self.records.append(
            {"type": record_type, "symbol": book.symbol, "price": price_text(price), "size": size, **more}
        )
