from ittod.book.books import Books

def share_an_instrument(some: Books, others: Books) -> bool:
    """It tries only the first 1,000 instruments of `some`."""

def sides_held(recent: Books, snapshot: Books) -> int | None:
    """How many orders and quotes `recent` has, if the snapshot holds them all. None if it lacks one."""

def size_of_side(books: Books, reference: int) -> int:
    """0 if the books have no order or quote under that reference."""

def underlyings(books: Books, first: int, end: int) -> set[str]:
    """The underlyings or tickers in the directory of those instruments, counted from 0, in capitals with no spaces."""
