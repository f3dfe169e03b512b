"""Questions that are asked once, of every daemon."""

from collections.abc import AsyncGenerator, Iterator

from ittod.client import spelling
from ittod.client.errors import UnreachableError
from ittod.client.feed import MergedFeed
from ittod.client.request import ALL, CallerRequest, Expiries, Names, Strikes, filtered
from ittod.client.sockets import Sockets
from ittod.client.subscription import TIMEOUT, Subscription
from ittod.records.typed import Book, Status, decode_line


def books(
    *,
    symbols: Names | None = ALL,
    underlyings: Names | None = ALL,
    channels: Names | None = ALL,
    venues: Names | None = ALL,
    expiries: Expiries | None = None,
    strikes: Strikes | None = None,
    depth: int = 10,
    socket: Sockets = None,
    timeout: float = TIMEOUT,
) -> list[Book]:
    """Every book that the filters cover. Raises UnreachableError rather than give only some."""
    request = books_request(symbols, underlyings, channels, depth, venues)
    request.set_bounds(expiries=expiries, strikes=strikes)
    feed = MergedFeed(socket, request, timeout)
    found = [book for lines in _answer(feed) for book in _books_in(lines)]
    found = _whole(found, feed, request)
    spelling.check(request, socket, (book.symbol for book in found))
    return found


async def books_async(
    *,
    symbols: Names | None = ALL,
    underlyings: Names | None = ALL,
    channels: Names | None = ALL,
    venues: Names | None = ALL,
    expiries: Expiries | None = None,
    strikes: Strikes | None = None,
    depth: int = 10,
    socket: Sockets = None,
    timeout: float = TIMEOUT,
) -> list[Book]:
    request = books_request(symbols, underlyings, channels, depth, venues)
    request.set_bounds(expiries=expiries, strikes=strikes)
    feed = MergedFeed(socket, request, timeout)
    found = [book async for lines in answer_async(feed) for book in _books_in(lines)]
    found = _whole(found, feed, request)
    await spelling.check_async(request, socket, (book.symbol for book in found))
    return found


def status(socket: Sockets = None, *, timeout: float = TIMEOUT) -> Status:
    """All the daemons' channels in one record. Raises UnreachableError only if none answers."""
    feed = MergedFeed(socket, CallerRequest("status"), timeout)
    for _ in _answer(feed):
        pass
    return _merged(feed)


async def status_async(socket: Sockets = None, *, timeout: float = TIMEOUT) -> Status:
    feed = MergedFeed(socket, CallerRequest("status"), timeout)
    async for _ in answer_async(feed):
        pass
    return _merged(feed)


def books_request(
    symbols: Names | None, underlyings: Names | None, channels: Names | None, depth: int, venues: Names | None
) -> CallerRequest:
    request = filtered("books", symbols, underlyings, channels, venues)
    request.keys["depth"] = depth
    return request


def _answer(feed: MergedFeed) -> Iterator[list[bytes]]:
    with Subscription(feed) as reader:
        while not feed.complete:
            yield reader.lines()


async def answer_async(feed: MergedFeed) -> AsyncGenerator[list[bytes]]:
    with Subscription(feed) as reader:
        while not feed.complete:
            yield await reader.lines_async()


def _books_in(lines: list[bytes]) -> Iterator[Book]:
    return (record for record in map(decode_line, lines) if isinstance(record, Book))


def _whole(found: list[Book], feed: MergedFeed, request: CallerRequest) -> list[Book]:
    unreachable = feed.daemons.unreachable
    if not unreachable:
        return found
    # Unless the channels were named, there is no telling which ones a missing daemon carries.
    if not request.channels or not feed.answered.issuperset(map(str.lower, request.channels)):
        raise UnreachableError(unreachable)
    # A standby gives the whole channel again if a daemon is lost in the middle of its answer.
    return list({(book.channel, book.symbol): book for book in found}.values())


def _merged(feed: MergedFeed) -> Status:
    answers = sorted({daemon.path: daemon.status for daemon in feed.daemons if daemon.status}.items())
    channels = [each | {"socket": path} for path, one in answers for each in one.channels]
    daemons = [one.daemon | {"socket": path} for path, one in answers]
    return Status(channels, answers[0][1].daemon if len(answers) == 1 else {}, daemons, feed.daemons.unreachable)
