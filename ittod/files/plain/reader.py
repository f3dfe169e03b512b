"""Reads plain files as one recording: the pieces of a day, or one day after another."""

import contextlib
import datetime
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from ittod.disk.input import InputFile
from ittod.disk.stream import ByteStream, ChoiceError, FileError
from ittod.entries import Entry, Gap, Marker, Run, Tainted
from ittod.feeds import FEEDS
from ittod.feeds.detect import best_fits, misfit
from ittod.feeds.table import Action, Feed
from ittod.files.content import Choices, Content
from ittod.files.days import Days, Item, NextFile, opens_day, starts_messages
from ittod.files.plain import prefixed as plain
from ittod.files.plain import text
from ittod.files.plain.file_names import date_in_name
from ittod.files.plain.lengthless import feed_by_lengths, has_zeroed_lengths, lengthless
from ittod.files.remarks import Remarks
from ittod.files.sample import FeedSample
from ittod.files.scan import add_shapes
from ittod.output.decoder import Decoder

_TEXT_FEED = next(feed for feed in FEEDS.values() if feed.text)


def _messages(stream: ByteStream, feed: Feed | None) -> Iterator[Run | Marker | Tainted]:
    head = stream.peek(16)
    if text.is_text(head):
        return text.lines(stream, _TEXT_FEED)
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
            for item in _messages(ByteStream(iter([head])), feed):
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


@dataclass
class _Piece:
    source: InputFile
    starts_day: bool
    first_time: int | None


def _in_order(sources: list[InputFile], choices: Choices) -> tuple[list[InputFile], Counter[tuple[str, int]]]:
    """By date, and the pieces of one day by time. Where those do not tell, the order that was given stands."""
    first = FileHead(sources[0].head(), choices.feed)
    feed = choices.feed or next(iter(best_fits(first.shapes)), _TEXT_FEED)
    shapes: Counter[tuple[str, int]] = Counter()
    by_date: dict[datetime.date | None, list[_Piece]] = {}
    for source in sources:
        head = FileHead(source.head(), choices.feed)
        if not choices.feed and head.fits_a_feed and not _share_a_feed(first, head):
            names = [best_fits(each.shapes)[0].name for each in (first, head)]
            raise ChoiceError(f"{sources[0].name} is {names[0]} and {source.name} is {names[1]}; read one at a time")
        shapes += head.shapes
        piece = _Piece(source, starts_messages(head.runs, feed), head.first_time(feed))
        by_date.setdefault(date_in_name(source.name), []).append(piece)
    if None in by_date and len(by_date) > 1:
        return sources, shapes
    ordered: list[InputFile] = []
    for date in sorted(by_date, key=lambda date: date or datetime.date.min):
        pieces = by_date[date]
        is_one_day = sum(piece.starts_day for piece in pieces) < 2
        if is_one_day and all(piece.first_time is not None for piece in pieces):
            pieces.sort(key=lambda piece: (not piece.starts_day, piece.first_time))
        ordered += [piece.source for piece in pieces]
    return ordered, shapes


def _share_a_feed(first: FileHead, other: FileHead) -> bool:
    if not first.fits_a_feed:
        return True
    return any(not misfit(feed, other.shapes) for feed in best_fits(first.shapes))


class _Files:
    def __init__(self, sources: list[InputFile], feed: Feed | None, remarks: Remarks) -> None:
        self._sources = sources
        self._feed = feed
        self._remarks = remarks

    def items(self) -> Iterator[Item]:
        for source in self._sources:
            if source is not self._sources[0]:
                yield NextFile(date_in_name(source.name))
            try:
                yield from source.pieces(lambda stream: _messages(stream, self._feed))
            except FileError as error:
                if source is self._sources[-1]:
                    raise type(error)(source.describe(error)) from None
                self._remarks.fail(source.describe(error))
                yield Tainted(f"the end of {source.name} is missing")
            finally:
                source.close()

    def no_messages(self) -> FileError:
        return FileError(f"it ends at byte {self._sources[-1].offset} and holds no messages")


def read_day_files(sources: list[InputFile], choices: Choices, remarks: Remarks) -> Content:
    if choices.channel:
        raise ChoiceError("it is no capture, so it holds one channel; leave --channel out")
    known = None
    if len(sources) > 1:
        sources, known = _in_order(sources, choices)
    # A short piece with no lengths may not show its feed, which the other pieces then must.
    fits = best_fits(known) if known else []
    shown = FEEDS[fits[0].name] if len(fits) == 1 else None  # the whole feed, where the fit is one of its groups
    files = _Files(sources, choices.feed or shown, remarks)
    sample = FeedSample(files.items(), choices, known)
    feed, reason = sample.feed(files.no_messages())
    first_seq = choices.first_seq or 1
    from_start = opens_day((item for item in sample.seen if isinstance(item, Run)), feed)
    numbered = from_start or choices.first_seq is not None
    date = date_in_name(sources[0].name)
    entries: Iterator[Entry] = Days(feed, first_seq, from_start).entries(sample.resume(), date)
    if not numbered or first_seq > 1:
        entries = chain([Gap(first_seq)], entries)
    return Content(feed, entries, date=date, numbered=numbered, misfit=reason, shapes=sample.shapes)
