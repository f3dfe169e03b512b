"""Best prices as an Arrow table, one row for each instrument. pyarrow is loaded at the first call."""

import datetime
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

from ittod.client.mirror import Mirror
from ittod.records.typed import OSI, Book, Instrument, Level, Record, plain_symbol

if TYPE_CHECKING:
    import numpy
    import pyarrow

    Rows = numpy.ndarray[Any, numpy.dtype[numpy.void]]

# Integers are signed, so that subtracting one from another cannot wrap.
_COLUMNS = {
    "channel": "string", "symbol": "string", "underlying": "string", "expiry": "date32", "right": "string",
    "strike": "float64", "bid_price": "float64", "bid_size": "int64", "bid_count": "int64", "ask_price": "float64",
    "ask_size": "int64", "ask_count": "int64", "stale": "bool", "state_code": "string", "seq": "int64", "ts": "int64",
    "bid_firm": "bool", "ask_firm": "bool",
}  # fmt: skip
_ORDER = ("underlying", "expiry", "strike", "right", "symbol", "channel")
_RIGHTS = {"C": "call", "P": "put"}
_PRICE_UNIT = 10_000
_STALE_FLAG = 1


class _Board(Protocol):
    def read(self) -> "Rows": ...


def table(source: "Iterable[Record] | Mirror | _Board | Rows") -> "pyarrow.Table":
    """A row for each book in a list, a `Mirror`, a board or its rows, or for each contract of a chain."""
    try:
        import pyarrow
    except ImportError:
        raise ImportError("ittod.client.table needs pyarrow; run: pip install pyarrow") from None

    if not isinstance(source, Mirror | Iterable):
        source = source.read()
    if "bid_venues" in (getattr(getattr(source, "dtype", None), "names", None) or ()):
        return pyarrow.table(_of_chain(source))
    if isinstance(source, Mirror):
        columns = _of_books(source.books(), source.instruments())
    elif hasattr(source, "dtype"):
        columns = _of_rows(source)
    else:
        if hasattr(source, "lines"):  # Reading a subscription to its end would never return.
            raise TypeError("table takes books, a Mirror or a board; apply the subscription's records to a Mirror")
        records = list(source)
        books = [each for each in records if isinstance(each, Book)]
        columns = _of_books(books, [each for each in records if isinstance(each, Instrument)])
    schema = pyarrow.schema({name: pyarrow.type_for_alias(kind) for name, kind in _COLUMNS.items()})
    return pyarrow.table(columns, schema).sort_by([(name, "ascending") for name in _ORDER])


def _of_books(books: Iterable[Book], instruments: Iterable[Instrument]) -> Mapping[str, Any]:
    directory = {(each.channel, each.symbol): each for each in instruments}
    rows = [
        (
            book.channel,
            book.symbol,
            *_terms(book.symbol, directory.get((book.channel, book.symbol))),
            *_best(book.bid),
            *_best(book.ask),
            book.stale,
            book.state_code,
            book.seq,
            book.ts,
            book.bid_firm,
            book.ask_firm,
        )
        for book in books
    ]
    return {name: [row[place] for row in rows] for place, name in enumerate(_COLUMNS)}


def _terms(symbol: str, entry: Instrument | None) -> tuple[str | None, datetime.date | None, str | None, float | None]:
    """The underlying, expiry, right and strike. Without a directory entry, an option's root is its underlying."""
    found = OSI.fullmatch(plain_symbol(symbol))
    if found is None:
        ticker = None if symbol.startswith("#") else symbol  # Before its directory entry, an option has only an id.
        return entry.underlying if entry else ticker, None, None, None
    root, year, month, day, right, thousandths = found.groups()
    try:
        expiry = datetime.date(2000 + int(year), int(month), int(day))
    except ValueError:  # A feed can name a day that no calendar has.
        expiry = None
    strike = float(entry.strike) if entry and entry.strike is not None else int(thousandths) / 1000
    return entry.underlying if entry else root, expiry, _RIGHTS[right], strike


def _best(level: Level | None) -> tuple[float | None, int, int | None]:
    return (float(level.price), level.size, level.count) if level else (None, 0, None)


def _text(rows: Any, name: str) -> Any:
    import numpy
    import pyarrow

    return pyarrow.array(numpy.char.decode(rows[name], "latin-1"), pyarrow.string(), mask=rows[name] == b"")


def _contract_columns(rows: Any) -> dict[str, Any]:
    import numpy
    import pyarrow

    is_stock = rows["right"] == b""
    columns = {name: _text(rows, name) for name in ("symbol", "underlying")}
    columns["expiry"] = pyarrow.array(rows["expiry"].copy(), pyarrow.date32(), mask=numpy.isnat(rows["expiry"]))
    columns["right"] = pyarrow.array(numpy.where(rows["right"] == b"C", "call", "put"), mask=is_stock)
    columns["strike"] = pyarrow.array(rows["strike"] / _PRICE_UNIT, mask=is_stock)
    return columns


def _side_columns(rows: Any, side: str) -> dict[str, Any]:
    import pyarrow

    size = rows[f"{side}_size"].astype("int64")
    return {f"{side}_price": pyarrow.array(rows[f"{side}_price"] / _PRICE_UNIT, mask=size == 0), f"{side}_size": size}


def _of_rows(rows: Any) -> Mapping[str, Any]:
    import pyarrow

    if "underlying" not in (rows.dtype.names or ()):
        raise TypeError("table takes a board's rows, and this array is not that")
    columns = {"channel": _text(rows, "channel")} | _contract_columns(rows)
    for side, firm_bit in ("bid", 1), ("ask", 2):
        count = rows[f"{side}_count"].astype("int64")
        columns |= _side_columns(rows, side)
        columns[f"{side}_count"] = pyarrow.array(count, mask=count == 0)  # A top-of-market feed gives none.
        columns[f"{side}_firm"] = rows["firm"] & firm_bit != 0
    columns["stale"] = rows["flags"] & _STALE_FLAG != 0
    columns["state_code"] = _text(rows, "state")
    return columns | {name: rows[name].astype("int64") for name in ("seq", "ts")}


def _of_chain(rows: Any) -> Mapping[str, Any]:
    import pyarrow

    columns = _contract_columns(rows)
    for side in "bid", "ask":
        venues: list[list[str]] = [each.decode().split(",") if each else [] for each in rows[f"{side}_venues"].tolist()]
        columns |= _side_columns(rows, side)
        columns[f"{side}_venues"] = pyarrow.array(venues, pyarrow.list_(pyarrow.string()))
    columns["stale"] = rows["stale"].copy()
    for name in "underlying_bid", "underlying_ask":
        columns[name] = pyarrow.array(rows[name] / _PRICE_UNIT, mask=rows[name] == 0)
    return columns
