"""Sorts plain files into channels and days, by their names and their first messages."""

import datetime
import operator
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import takewhile

from ittod.disk.input import InputFile
from ittod.disk.stream import ChoiceError
from ittod.feeds.detect import best_fits
from ittod.files.content import ChannelDay, Choices, distinct_names
from ittod.files.days import opens_day, starts_messages
from ittod.files.plain.file_names import channel_in_name, date_in_name, market_in_name
from ittod.files.plain.head import FileHead


@dataclass
class _File:
    source: InputFile
    starts_day: bool
    opens_day: bool  # perhaps with the directory, as a piece of a day may also do
    feeds: set[str]  # those that fit its start best


def _described(source: InputFile, choices: Choices) -> _File:
    head = FileHead(source.head(), choices.feed)
    feeds = [choices.feed] if choices.feed else best_fits(head.shapes)
    if not feeds:
        return _File(source, False, False, set())
    names = {feed.name for feed in feeds}
    return _File(source, starts_messages(head.runs, feeds[0]), opens_day(head.runs, feeds[0]), names)


def _shared_start(first: str, second: str) -> int:
    return len(list(takewhile(bool, map(operator.eq, first, second))))


def _streams(files: list[_File]) -> list[list[_File]]:
    """Among files of one date and market, each that starts the day is a channel. Its pieces are named most like it."""
    if not any(file.starts_day for file in files):
        files = [replace(file, starts_day=file.opens_day) for file in files]
    streams = [[file] for file in files if file.starts_day]
    if len(streams) < 2:
        return [sorted(files, key=lambda file: not file.starts_day)]
    for file in files:
        if not file.starts_day:
            shared = [_shared_start(file.source.name, each[0].source.name) for each in streams]
            if shared.count(max(shared)) > 1:
                raise ChoiceError(f"{file.source.name} starts in mid-day, and its name does not show its channel")
            streams[shared.index(max(shared))].append(file)
    return streams


def plain_days(sources: list[InputFile], choices: Choices) -> list[ChannelDay]:
    """Files without a date in their names are the days of one channel, which cannot be told apart unread."""
    groups: dict[tuple[datetime.date, str | None], list[_File]] = defaultdict(list)
    for source in sources:
        if date := date_in_name(source.name):
            groups[date, market_in_name(source.name)].append(_described(source, choices))
    streams = {key: _streams(files) for key, files in groups.items()}
    days = [
        ChannelDay(name, date, tuple(path for file in stream for path in file.source.paths))
        for (date, _), of_date in streams.items()
        for stream, name in zip(of_date, _names(of_date), strict=True)
    ]
    feeds = [stream[0].feeds for of_date in streams.values() for stream in of_date if stream[0].starts_day]
    is_one_channel = (
        len(days) == len({date for date, _ in groups})
        and len({market for _, market in groups}) <= 1
        and (not feeds or bool(set.intersection(*feeds)))
    )
    undated = [source for source in sources if date_in_name(source.name) is None]
    if undated and not is_one_channel:
        raise ChoiceError(f"it holds several channels, and the name {undated[0].name} has no date to place it by")
    if undated:
        return [ChannelDay(None, None, tuple(path for source in sources for path in source.paths))]
    return [replace(day, channel=None) for day in days] if is_one_channel else days


def _names(streams: list[list[_File]]) -> list[str]:
    return distinct_names([channel_in_name(stream[0].source.name) for stream in streams])
