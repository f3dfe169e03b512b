from ittod.book.books import Books

def share_an_instrument(some: Books, others: Books) -> bool:
    """Whether `others` have any of the first thousand instruments of `some`, by id or, without ids, by name."""
