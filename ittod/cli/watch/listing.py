"""How symbols are laid out: an underlying's chain by expiry, or a plain list."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from ittod.records.typed import OSI, plain_symbol


@dataclass(frozen=True)
class ListedOption:
    root: str
    expiry: str
    put: bool
    strike: Decimal


@dataclass
class Row:
    label: str
    symbols: list[str | None]  # a call and a put, or one stock


def option_of(symbol: str) -> ListedOption | None:
    if not (found := OSI.fullmatch(plain_symbol(symbol))):
        return None
    root, year, month, day, right, strike = found.groups()
    return ListedOption(root, f"20{year}-{month}-{day}", right == "P", Decimal(strike) / 1000)


def chain(underlying: str, symbols: Iterable[str]) -> dict[str, list[Row]]:
    """The rows of each expiry. A root other than the underlying's, such as an adjusted one, has pages of its own."""
    pages: dict[str, dict[Decimal, Row]] = {}
    for symbol in symbols:
        if option := option_of(symbol):
            title = option.expiry if option.root == underlying else f"{option.expiry} {option.root}"
            page = pages.setdefault(title, {})
            row = page.setdefault(option.strike, Row(f"{option.strike:f}", [None, None]))
            row.symbols[1 if option.put else 0] = symbol
    return {title: [row for _, row in sorted(page.items())] for title, page in sorted(pages.items())}


def plain_list(symbols: Iterable[str]) -> dict[str, list[Row]]:
    return {"": [Row(symbol, [symbol]) for symbol in sorted(symbols)]}
