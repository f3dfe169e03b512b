"""Options that take names. On every command, several names are given with commas or by repeating the option."""

from collections.abc import Callable, Iterable
from typing import Any

import typer

# Each stream's name, and what it holds if the name does not say.
STREAMS = {
    "book": "",
    "trades": "",
    "orders": "each change of a resting order",
    "instruments": "what is listed",
    "stats": "the day's last price and volume",
    "imbalances": "of auctions",
    "events": "halts, and the exchange's notices",
}


def described(choices: dict[str, str]) -> str:
    return ", ".join(f"{name} ({meaning})" if meaning else name for name, meaning in choices.items())


def split_names(given: list[str] | None) -> list[str]:
    """A value without a name is refused. It is often an unset shell variable, and no names would mean everything."""
    names = []
    for value in given or ():
        pieces = [piece.strip() for piece in value.split(",") if piece.strip()]
        if not pieces or not all(piece.isprintable() for piece in pieces):
            raise typer.BadParameter(f"{value!a} is not a name")
        names += pieces
    return names


def completing(choices: Iterable[str]) -> Callable[[str], list[str]]:
    """Has the shell complete an option's value, or the last of several with commas."""

    def complete(incomplete: str) -> list[str]:
        earlier, comma, last = incomplete.rpartition(",")
        return [earlier + comma + choice for choice in choices if choice.startswith(last)]

    return complete


def complete_feed(incomplete: str) -> list[str]:
    from ittod.feeds import FEEDS

    return [name for name in FEEDS if name.startswith(incomplete)]


def symbol_option(*other_spellings: str) -> Any:
    text = "Only these tickers, underlyings or OSI symbols, with commas between them."
    return typer.Option("--symbol", *other_spellings, metavar="NAMES", help=text, callback=split_names)
