"""Downloads a GLIMPSE snapshot, and matches books with the day by the messages that came just before them."""

from collections.abc import Sequence

from ittod.book.books import Books
from ittod.book.overlap import share_an_instrument
from ittod.channel.checks.questions import look_up, note_lacking, report
from ittod.channel.checks.window import WINDOW, books_after, try_window
from ittod.channel.context import Context
from ittod.channel.evidence import Finding
from ittod.channel.sources.addresses import MessageServer
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps
from ittod.channel.trust import Verdict
from ittod.entries import Marker, Run, SpinData, SpinStart
from ittod.feeds import FEEDS
from ittod.feeds.table import Action, Feed
from ittod.ledger.ledger import Ledger
from ittod.transport.soup import Accepted, Ended, Failed

_TIMEOUTS_TO_PREPARE = 8  # of `soup_timeout`, for which heartbeats alone may come before a snapshot's first message
_ORDER_CHANGES = (Action.EXECUTE, Action.REPLACE, Action.REPLACE_QUOTE, Action.DELETE, Action.DELETE_QUOTE)


def spin_layout(feed: Feed, body: bytes) -> Feed:
    """The feed's own layout, unless the first message fits only that of its older GLIMPSE."""
    letter = body[2:3].decode("latin-1")
    length = int.from_bytes(body[:2])

    def fits(layout: Feed) -> bool:
        return letter in layout.by_type and layout.by_type[letter].fits(length)

    return FEEDS[feed.glimpse] if feed.glimpse and not fits(feed) and fits(FEEDS[feed.glimpse]) else feed


def download(context: Context, server: Server, ledger: Ledger) -> Steps[int | None]:
    """Fills `ledger.loading`, and returns the end marker. The caller must use those books or drop them."""
    timeout = context.limits.soup_timeout
    no_marker = f'no "{context.feed.snapshot_end}" has come'
    while not server.is_free(context.now):
        yield
    with server.connection(None, 1, context.now) as client:
        deadline = context.now + _TIMEOUTS_TO_PREPARE * timeout
        while context.now < deadline:
            for event in server.poll(context.now):
                match event:
                    case Failed():
                        return None
                    case Accepted(seq=seq) if seq != 1:
                        return _refuse(context, server, f"its snapshot starts at message {seq}, not 1")
                    case Ended():
                        server.give_up(Verdict.UNREACHABLE, "the session ended before the snapshot did", context.now)
                        return None
                    case Run(body=body):
                        _open(context, ledger, body)
                        ledger.apply(SpinData(body))
                        deadline = context.now + timeout
                    case Marker(next_seq):
                        _open(context, ledger, b"")
                        return next_seq
            if context.now - client.began_at >= timeout and ledger.loading and _has_order_changes(ledger.loading):
                return _refuse(context, server, f"{no_marker}, and it sends changes to orders, as a Soup server does")
            yield
    server.give_up(Verdict.UNREACHABLE, f"{no_marker} after {context.now - client.began_at:.0f} s", context.now)
    return None


def _refuse(context: Context, server: Server, reason: str) -> int | None:
    server.give_up(Verdict.CONTRADICTED, reason, context.now)
    return None


def _open(context: Context, ledger: Ledger, body: bytes) -> None:
    if ledger.loading is None:
        ledger.apply(SpinStart((context.setup.snapshot_layout or spin_layout(context.feed, body)).name))


def _has_order_changes(books: Books) -> bool:
    """A snapshot only adds orders."""
    types = books.feed.by_type
    return any(types[letter].action in _ORDER_CHANGES for letter, _ in books.shapes() if letter in types)


def wait_for_live_source(context: Context, server: Server, marker: int, books: Books | None = None) -> Steps[Finding]:
    """SAME once the live source has come to the marker. Books of other instruments are not waited for."""
    day = context.today
    deadline = context.now + context.patience
    may_be_yesterday = context.trust.is_young
    tried = None
    while day.position < marker:
        sample = day.sample()
        if books and sample and tried is None:
            tried = books_after(context.feed, sample)
            if tried.instruments and not share_an_instrument(tried, books):
                return Finding.DIFFERENT
        if context.now >= deadline and may_be_yesterday:
            return Finding.FAILED
        if context.now >= deadline:
            _refuse(context, server, f"its snapshot is of message {marker - 1}, which the live source has not reached")
            return Finding.FAILED
        yield
    return Finding.SAME


def match_snapshot(
    context: Context, server: Server, books: Books, marker: int, asked_at: float, servers: Sequence[MessageServer]
) -> Steps[Finding]:
    """Reports what it finds. `servers` may be asked for the messages before the marker."""
    if context.previous_day and context.previous_day.position == marker > context.today.position:
        server.stand_still("it still has the day before")
        return Finding.FAILED
    finding = yield from wait_for_live_source(context, server, marker, books)
    if finding is Finding.SAME:
        finding = yield from match_books(context, books, marker, servers)
    if finding is Finding.NOT_YET:
        return note_lacking(context, server, marker, asked_at)
    return report(context, server, finding, "its snapshot lacks what the live messages before its marker left")


def match_books(context: Context, books: Books, marker: int, servers: Sequence[MessageServer]) -> Steps[Finding]:
    """Whether they are the day's books as they stood before message `marker`, to which the live source has come."""
    day = context.today
    finding = try_window(context.feed, books, day.messages_before(marker, WINDOW))
    # The references in the messages after the marker would not fit another stream's orders.
    after = day.merger.take(marker)
    has_references = Action.ADD in context.feed.actions and after is not None and after.count >= WINDOW
    is_placed = day.has_place(marker) or has_references
    if finding is Finding.NOT_YET and marker > 1:
        window = yield from look_up(context, servers, max(marker - WINDOW, 1), marker)
        finding = try_window(context.feed, books, window)
    return Finding.PLACED if finding is Finding.NOT_YET and is_placed else finding
