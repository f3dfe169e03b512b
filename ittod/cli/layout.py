"""Figures, times and columns, as people read them."""

from collections.abc import Container, Sequence
from itertools import zip_longest

from ittod.cli.terminal import printable


def clock(ts: int, digits: int = 0) -> str:
    """Nanoseconds since midnight as a time of day, with so many digits of the second's fraction."""
    seconds, fraction = divmod(ts, 10**9)
    whole = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{whole}.{f'{fraction:09}'[:digits]}" if digits else whole


def counted(number: int, noun: str) -> str:
    """For example "1 gap" or "1,200 gaps"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def one_line(text: str) -> str:
    """Text from the wire must not be able to pass for a line of our own."""
    return printable(text).replace("\n", "\\n")


def columns(rows: Sequence[Sequence[str]], right_aligned: Container[int] = ()) -> list[str]:
    """One line for each row, with the cells lined up. A column that is empty in every row takes no room."""
    padded = []
    for number, column in enumerate(zip_longest(*rows, fillvalue="")):
        cells = [one_line(cell) for cell in column]
        if width := max(map(len, cells)):
            align = str.rjust if number in right_aligned else str.ljust
            padded.append([align(cell, width) for cell in cells])
    return ["  ".join(cells).rstrip() for cells in zip(*padded, strict=True)]


def indented(lines: Sequence[str]) -> list[str]:
    return [f"  {line}" if line else "" for line in lines]
