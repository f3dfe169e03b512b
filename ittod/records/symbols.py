"""What to tell someone whose symbol matches nothing."""

import difflib
import re
from collections.abc import Iterable

_OSI = re.compile(r"(.{1,6}?)\d{6}[CP]\d{8}", re.ASCII)
_SUGGESTIONS = 3
_MOST_COMPARED = 30_000  # Past this many names of one kind, the rest are not compared, because comparing is slow.


def plain_symbol(symbol: str) -> str:
    """The form in which symbols are compared."""
    return symbol.replace(" ", "").upper()


def option_root(symbol: str) -> str | None:
    """The root of an OSI symbol, such as AAPL. None if the symbol does not name one option."""
    found = _OSI.fullmatch(plain_symbol(symbol))
    return found[1] if found else None


def nearest(symbol: str, listed: Iterable[str]) -> list[str]:
    """The listed names that are most like `symbol`. `listed` may mix tickers, underlyings and OSI symbols."""
    wanted_root = option_root(symbol)
    short_names: dict[str, str] = {}
    same_root: dict[str, str] = {}
    for name in listed:
        root = option_root(name)
        if root is None:
            short_names[plain_symbol(name)] = name
        elif root == wanted_root:
            same_root[plain_symbol(name)] = name
        else:
            short_names.setdefault(root, root)

    wanted = plain_symbol(symbol) if same_root else wanted_root or plain_symbol(symbol)
    choices = same_root or short_names
    close = difflib.get_close_matches(wanted, list(choices)[:_MOST_COMPARED], _SUGGESTIONS)
    return [choices[name] for name in close]


def no_match(symbol: str, listed: Iterable[str]) -> str:
    """The warning for a symbol that is not among those `listed`."""
    close = nearest(symbol, listed)
    return f"nothing matches {symbol}" + (f"; did you mean {' or '.join(close)}?" if close else "")
