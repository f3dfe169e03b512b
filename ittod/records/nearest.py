"""What to say about a symbol that matches nothing."""

import bisect
import difflib
from collections.abc import Iterable, Mapping

from ittod.records.typed import option_root, plain_symbol

_SUGGESTIONS = 3
_LONGEST_NAME = 32  # Longer text resembles no symbol, and comparing it is slow.
# Comparing a name with a million options would take many seconds, so only those that sort near it are compared.
_NEIGHBOURS = 1000
_LONGEST_TICKER = 8


def unmatched(wanted: Iterable[str], known: Mapping[str, str], what: str = "instrument") -> list[str]:
    """One sentence, with the nearest names, for each of `wanted` that is not among `known`.

    `known` gives the underlying of each symbol and underlying. Letter case and padding make no difference.
    """
    spellings = {plain_symbol(name): name for name in known}
    missing = [name for name in dict.fromkeys(wanted) if plain_symbol(name) not in spellings]
    ordered = sorted(spellings) if missing else []
    tickers = [name for name in ordered if len(name) <= _LONGEST_TICKER]
    sentences = []
    for name in missing:
        if underlying := _underlying_of_root(plain_symbol(name), ordered, spellings, known):
            sentences.append(f"no {what} matches {name}; it is the root of options on {underlying}, so ask for that")
            continue
        nearest = [spellings[each].strip() for each in _nearest(plain_symbol(name), ordered, tickers)]
        advice = f"; the nearest names are {', '.join(nearest)}" if nearest else ""
        sentences.append(f"no {what} matches {name}{advice}")
    return sentences


def _underlying_of_root(
    root: str, ordered: list[str], spellings: dict[str, str], known: Mapping[str, str]
) -> str | None:
    """An option's symbol begins with its root, which is not always its underlying's name."""
    place = bisect.bisect(ordered, root)
    for symbol in ordered[place : place + _NEIGHBOURS]:
        if option_root(symbol) == root and plain_symbol(underlying := known[spellings[symbol]]) != root:
            return underlying.strip()
    return None


def _nearest(name: str, ordered: list[str], tickers: list[str]) -> list[str]:
    name = name[:_LONGEST_NAME]
    place = bisect.bisect(ordered, name)
    neighbours = ordered[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
    candidates = sorted({*neighbours, *tickers})
    return difflib.get_close_matches(name, candidates, _SUGGESTIONS, cutoff=0.5)
