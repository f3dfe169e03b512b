"""The messages of one plain file, in whichever framing it has, and a look at the first of them."""

import contextlib
import json
from collections import Counter
from collections.abc import Iterator

from ittod.disk.stream import ByteStream, FileError
from ittod.entries import Marker, Run, Tainted
from ittod.feeds import FEEDS
from ittod.feeds.detect import best_fits
from ittod.feeds.table import Action, Feed
from ittod.files.plain import prefixed as plain
from ittod.files.plain import text
from ittod.files.plain.lengthless import feed_by_lengths, has_zeroed_lengths, lengthless
from ittod.files.scan import add_shapes
from ittod.output.decoder import Decoder

TEXT_FEED = next(feed for feed in FEEDS.values() if feed.text)


def messages_in(stream: ByteStream, feed: Feed | None) -> Iterator[Run | Marker | Tainted]:
    head = stream.peek(16)
    if text.is_text(head):
        return text.lines(stream, TEXT_FEED)
    if has_zeroed_lengths(head):
        return lengthless(stream, feed or feed_by_lengths(stream, 2), 2)
    if head[:1].isalpha():
        return lengthless(stream, feed or feed_by_lengths(stream, 0), 0)
    return plain.prefixed(stream)


class FileHead:
    """The messages at the start of a plain file."""

    def __init__(self, head: bytes, feed: Feed | None) -> None:
        self.runs: list[Run] = []
        self.shapes: Counter[tuple[str, int]] = Counter()
        with contextlib.suppress(FileError):  # The head ends in mid-message. A real fault is reported later.
            for item in messages_in(ByteStream(iter([head])), feed):
                if isinstance(item, Tainted):
                    break
                if isinstance(item, Run):
                    self.runs.append(item)
                    add_shapes(self.shapes, item.body)

    @property
    def fits_a_feed(self) -> bool:
        return bool(self.shapes) and bool(best_fits(self.shapes))

    def first_time(self, feed: Feed) -> int | None:
        """Where a feed has clock messages, times mean nothing before the first that gives the second."""
        decoder = Decoder(feed)
        for run in self.runs:
            for record in map(json.loads, decoder.decode(run.body, None).splitlines()):
                if "ts" in record and ("second" in record or Action.CLOCK not in feed.actions):
                    return int(record["ts"])
        return None
