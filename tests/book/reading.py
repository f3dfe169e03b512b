"""Reads the core's books the way a subscription does."""

import json

from ittod.book.books import STREAMS, Books
from ittod.entries import SpinData, SpinEnd, SpinStart
from ittod.feeds import FEEDS
from ittod.journal import image
from ittod.ledger.ledger import Ledger
from ittod.output.cursor import Cursor
from ittod.output.encoder import Encoder
from tests.harness import body, records


def present(books, stream="book", **options):
    cursor = Cursor(Encoder(books, "x"), STREAMS[stream], **options)
    lines = b""
    while cursor.sweeping:
        lines += cursor.sweep(1000)
    return records(lines)


class Follower:
    """Applies messages, and returns the records that one subscription is sent for them."""

    def __init__(self, *streams, feed=FEEDS["itto-4.0"], trades=10_000, **options):
        self.books = Books(feed, trades)
        wanted = sum(STREAMS[stream] for stream in streams)
        self.books.listening = wanted | STREAMS["instruments"]
        self.encoder = Encoder(self.books, "x")
        self.encoder.judge(False, True)
        self.cursor = Cursor(self.encoder, wanted, **options)
        self.cursor.sweep(1)

    def apply(self, *messages):
        assert self.books.apply(body(*messages), self.books.seq + 1) == len(messages)
        lines = self.cursor.collect()
        self.books.settle()
        return records(lines + self.cursor.drain(1 << 30))


def restored(books, feed=None):
    """A copy made as a checkpoint makes it."""
    feed = feed or books.feed
    pieces = []
    image.save(books, pieces.append)
    loader = image.Loader(Books(feed, 10_000), json.loads(json.dumps(image.describe(books))), [feed])
    for piece in pieces:
        loader.load(piece)
    return loader.finish()


def after_snapshot(feed, *pieces):
    """A ledger that has loaded a snapshot in those pieces, each a list of messages, and expects message 100."""
    ledger = Ledger(feed)
    for entry in SpinStart(feed.name), *(SpinData(body(*piece)) for piece in pieces), SpinEnd(100):
        ledger.apply(entry)
    return ledger
