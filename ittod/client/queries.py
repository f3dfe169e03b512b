"""Questions that are asked once, of every daemon."""

from collections.abc import AsyncGenerator, Iterator

from ittod.client.errors import UnreachableError
from ittod.client.feed import Feed, Names, Request, listed
from ittod.client.sockets import Sockets
from ittod.client.subscription import TIMEOUT, Subscription
from ittod.records.typed import Book, Status, decode_line


def books(
    *,
    symbols: Names = (),
    underlyings: Names = (),
    channels: Names = (),
    depth: int = 10,
    socket: Sockets = None,
    timeout: float = TIMEOUT,
) -> list[Book]:
    """Every book that the filters cover. Raises UnreachableError rather than give only some."""
    feed = Feed(socket, books_request(symbols, underlyings, channels, depth), timeout)
    found = [book for lines in _answer(feed) for book in _books_in(lines)]
    _require_all(feed, listed(channels))
    return found


async def books_async(
    *,
    symbols: Names = (),
    underlyings: Names = (),
    channels: Names = (),
    depth: int = 10,
    socket: Sockets = None,
    timeout: float = TIMEOUT,
) -> list[Book]:
    feed = Feed(socket, books_request(symbols, underlyings, channels, depth), timeout)
    found = [book async for lines in answer_async(feed) for book in _books_in(lines)]
    _require_all(feed, listed(channels))
    return found


def status(socket: Sockets = None, *, timeout: float = TIMEOUT) -> Status:
    """All the daemons' channels in one record. Raises UnreachableError only if none answers."""
    feed = Feed(socket, Request("status"), timeout)
    for _ in _answer(feed):
        pass
    return _merged(feed)


async def status_async(socket: Sockets = None, *, timeout: float = TIMEOUT) -> Status:
    feed = Feed(socket, Request("status"), timeout)
    async for _ in answer_async(feed):
        pass
    return _merged(feed)


def books_request(symbols: Names, underlyings: Names, channels: Names, depth: int) -> Request:
    keys = {"symbols": listed(symbols), "underlyings": listed(underlyings), "depth": depth}
    return Request("books", keys, listed(channels))


def _answer(feed: Feed) -> Iterator[list[bytes]]:
    with Subscription(feed) as reader:
        while not feed.complete:
            yield reader.lines()


async def answer_async(feed: Feed) -> AsyncGenerator[list[bytes]]:
    with Subscription(feed) as reader:
        while not feed.complete:
            yield await reader.lines_async()


def _books_in(lines: list[bytes]) -> Iterator[Book]:
    return (record for record in map(decode_line, lines) if isinstance(record, Book))


def _require_all(feed: Feed, channels: list[str]) -> None:
    if unreachable := feed.unreachable:
        answered = [status for path, status in feed.statuses.items() if path not in unreachable]
        known = {each["channel"].lower() for status in answered for each in status.channels}
        if not channels or not known.issuperset(map(str.lower, channels)):
            raise UnreachableError(unreachable)


def _merged(feed: Feed) -> Status:
    answers = sorted(feed.statuses.items())
    channels = [each | {"socket": path} for path, one in answers for each in one.channels]
    daemons = [one.daemon | {"socket": path} for path, one in answers]
    return Status(channels, answers[0][1].daemon if len(answers) == 1 else {}, daemons, feed.unreachable)
