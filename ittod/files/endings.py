"""What becomes of a channel that lacks messages while time goes on for the others."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from ittod.book.books import Books
from ittod.dates import SECOND

Item = TypeVar("Item")

# A channel whose recording stops before its day has ended is stale from this long after its last message.
ENDING_GRACE = SECOND
ENDING_REASON = "its recording ends here, and others go on"
SKIPPING_REASON = "messages are missing until the next snapshot"


def has_ended(books: Books) -> bool:
    """Whether the exchange has said that the day's business is over."""
    return books.market_event in ("E", "C")


def without_last_endings(items: Iterable[Item], is_ending: Callable[[Item], bool]) -> Iterator[Item]:
    """A channel's ending matters only if another channel goes on after it."""
    endings: list[Item] = []
    for item in items:
        endings.append(item)
        if not is_ending(item):
            yield from endings
            endings.clear()
