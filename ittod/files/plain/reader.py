"""Reads plain files as one recording: the pieces of a day, or one day after another."""

import datetime
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from ittod.disk.input import InputFile
from ittod.disk.stream import ChoiceError, FileError
from ittod.entries import Entry, Gap, Run, Tainted
from ittod.feeds import FEEDS, find_feed
from ittod.feeds.detect import best_fits, misfit
from ittod.feeds.table import Feed
from ittod.files.content import Choices, Content, SeveralChannelsError
from ittod.files.days import Days, Item, NextFile, opens_day, starts_messages
from ittod.files.plain.channels import plain_days
from ittod.files.plain.file_names import date_in_name, market_in_name
from ittod.files.plain.head import TEXT_FEED, FileHead, messages_in
from ittod.files.remarks import Remarks
from ittod.files.sample import FeedSample


@dataclass
class _Piece:
    source: InputFile
    starts_day: bool
    first_time: int | None


def _in_order(sources: list[InputFile], choices: Choices) -> tuple[list[InputFile], Counter[tuple[str, int]]]:
    """By date, and the pieces of one day by time. Where those do not tell, the order that was given stands."""
    first = FileHead(sources[0].head(), choices.feed)
    feed = choices.feed or next(iter(best_fits(first.shapes)), TEXT_FEED)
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
                yield from source.pieces(lambda stream: messages_in(stream, self._feed))
            except FileError as error:
                if source is self._sources[-1]:
                    raise type(error)(source.describe(error)) from None
                self._remarks.fail(source.describe(error))
                yield Tainted(f"the end of {source.name} is missing")
            finally:
                source.close()

    def no_messages(self) -> FileError:
        return FileError(f"it ends at byte {self._sources[-1].offset} and holds no messages")


def _of_one_channel(sources: list[InputFile], choices: Choices) -> tuple[list[InputFile], str | None]:
    """The files to read, and their channel's name if it is one of several."""
    days = plain_days(sources, choices) if len(sources) > 1 else []
    names = sorted({day.channel for day in days if day.channel})
    if not names:
        if choices.channel:
            raise ChoiceError("it is no capture, so it holds one channel; leave --channel out")
        return sources, None
    wanted = (choices.channel or "").strip()
    if wanted not in names:
        raise SeveralChannelsError(f"it holds several channels; choose with --channel: {', '.join(names)}")
    paths = {path for day in days if day.channel == wanted for path in day.paths}
    return [source for source in sources if source.name in paths], wanted


def read_day_files(sources: list[InputFile], choices: Choices, remarks: Remarks) -> Content:
    sources, channel = _of_one_channel(sources, choices)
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
    market = market_in_name(sources[0].name) if feed.market else None
    feed = find_feed(feed.name, feed.group, market) if market else feed
    last_date = date_in_name(sources[-1].name)
    return Content(feed, entries, channel, date, numbered, reason, sample.shapes, last_date=last_date)
