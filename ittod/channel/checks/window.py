"""Whether books hold the orders and quotes that the last few messages before them left."""

from ittod.book.books import Books
from ittod.book.overlap import share_an_instrument, sides_held, size_of_side
from ittod.channel.evidence import Finding, end_of
from ittod.entries import Run
from ittod.feeds.table import REFERENCES, Action, Feed, Kind, Role
from ittod.transport.runs import cut, messages

WINDOW = 32  # messages
_BEFORE_THE_OPEN = ("O", "S")  # the system events that start the messages, and the system's hours
_SIZE_OF = {Role.NEW_REF: Role.SIZE, Role.ASK_NEW_REF: Role.ASK_SIZE}


def try_window(feed: Feed, books: Books, window: Run | None) -> Finding:
    if window is None:
        return Finding.NOT_YET
    window = _from_base(feed, window)
    recent = books_after(feed, window)
    held = sides_held(recent, books)
    if held is None or (recent.instruments and not share_an_instrument(recent, books)):
        return Finding.DIFFERENT
    replaced = _left_by_replaces(feed, window)
    if held or (replaced and all(size_of_side(books, reference) == size for reference, size in replaced.items())):
        return Finding.SAME
    # Before the market opens there are no orders or quotes, and the instruments must do.
    is_whole = window.count >= min(WINDOW, end_of(window) - 1)
    is_enough = is_whole or books.market_event in _BEFORE_THE_OPEN
    return Finding.SAME if recent.instruments and is_enough and not replaced else Finding.NOT_YET


def books_after(feed: Feed, run: Run) -> Books:
    books = Books(feed)
    books.apply(run.body, run.seq)
    return books


def _from_base(feed: Feed, run: Run) -> Run:
    """On one feed, references are counted from a base that a message sets, and the base before the run is unknown."""
    bases = [kind.type.encode() for kind in feed.messages if kind.action is Action.BASE]
    starts = [seq for seq, message in enumerate(messages(run.body), run.seq) if message[:1] in bases]
    return cut(run, starts[0], end_of(run)) if starts else run


def _left_by_replaces(feed: Feed, run: Run) -> dict[int, int]:
    """The size under each new reference. A replace names no instrument, so books that begin here know nothing of it."""
    left: dict[int, int] = {}
    for message in messages(run.body) if Action.BASE not in feed.actions else ():
        kind = feed.by_type.get(message[:1].decode("latin-1"))
        if kind is None or not kind.fits(len(message)):
            continue
        values = {
            field.role: _number(field.kind, message[offset : offset + field.length])
            for offset, field in kind.placed()
            if field.role in (*REFERENCES, *_SIZE_OF.values())
        }
        for role in (Role.REF, Role.ASK_REF):
            left.pop(values.get(role, 0), None)
        left |= {values[role]: values[size] for role, size in _SIZE_OF.items() if role in values and values.get(size)}
    return left


def _number(kind: Kind, data: bytes) -> int:
    if kind is Kind.DIGITS:
        return int(data) if data.strip().isdigit() else 0
    return int.from_bytes(data)
