"""Reads the core's books the way a subscription does."""

from ittod.book.books import STREAMS, Books
from ittod.book.cursor import Cursor
from ittod.book.encoder import Encoder
from ittod.feeds import FEEDS
from tests.harness import body, records


def present(books, stream="book", **options):
    cursor, lines = Cursor(Encoder(books, "x"), STREAMS[stream], **options), b""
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
