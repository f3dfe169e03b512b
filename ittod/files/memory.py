"""Helps the readers to keep within their bounds on memory."""

from collections.abc import Iterator
from typing import TypeVar

Item = TypeVar("Item")

OBJECT_OVERHEAD = 200  # about how many bytes a packet or an entry takes, besides its messages


def drained(items: list[Item]) -> Iterator[Item]:
    """The items in order. Each is taken out of the list, so that it can be freed once it has been used."""
    items.reverse()
    while items:
        yield items.pop()
