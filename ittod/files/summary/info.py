"""What a recording holds, found in one pass: every channel and every day of it."""

import dataclasses
import datetime
from collections.abc import Sequence

from ittod.dates import trading_date
from ittod.disk.input import InputFile, Progress, find_sources
from ittod.disk.stream import ChoiceError, FileError
from ittod.entries import Session
from ittod.files.capture.reader import Capture
from ittod.files.content import Choices
from ittod.files.journals import openings
from ittod.files.plain.channels import plain_days
from ittod.files.reader import FileKind, read_kind, recognise
from ittod.files.recording import Options, named_feed, recording_name, relabelling
from ittod.files.remarks import NamedRemarks, Remarks
from ittod.files.summary.captures import Facts, captured_channels
from ittod.files.summary.day import DaySummary


def summarize(paths: Sequence[str], remarks: Remarks, options: Options, progress: Progress | None = None) -> Facts:
    """The arguments and the errors are those of `open_recording`. A gap is a fact here, and no failure."""
    facts = _of_every_day(list(paths), remarks, options, progress)
    if options.day:
        facts["channels"] = [each for each in facts["channels"] if each["date"] == options.day.isoformat()]
        if not facts["channels"]:
            raise ChoiceError(f"{recording_name(list(paths))}: it does not hold {options.day}")
    return facts


def _of_every_day(names: list[str], remarks: Remarks, options: Options, progress: Progress | None) -> Facts:
    date = options.date
    choices = Choices(named_feed(options.feed), options.channel, options.first_seq)
    sources = find_sources(names, progress)
    named = NamedRemarks(recording_name(names), remarks)
    try:
        kind, readable = recognise(sources, choices, named)
        if kind in (FileKind.CAPTURE, FileKind.SOUP):
            return _of_capture(Capture(readable, named, bare_soup=kind is FileKind.SOUP), choices, date, named)
        channels = [
            facts
            for each in _each_channel(kind, readable, choices)
            for facts in _of_file(kind, readable, each, date, named)
        ]
        return {"channels": channels, "passed_over": {}}
    except (FileError, ChoiceError) as error:
        raise type(error)(f"{named.name}: {error}") from None
    finally:
        for source in sources:
            source.close()


def _each_channel(kind: FileKind | None, sources: list[InputFile], choices: Choices) -> list[Choices]:
    names: set[str | None] = {choices.channel}
    if kind is FileKind.JOURNAL and not choices.channel:
        names = {opening.channel for _, opening in openings(sources)}
    elif kind is FileKind.PLAIN and not choices.channel and len(sources) > 1:
        names = {day.channel for day in plain_days(sources, choices)}
    return [dataclasses.replace(choices, channel=name) for name in sorted(names, key=str)]


def _of_file(
    kind: FileKind | None, sources: list[InputFile], choices: Choices, date: datetime.date | None, remarks: Remarks
) -> list[Facts]:
    content = read_kind(kind, sources, choices, remarks)
    if content.misfit:
        remarks.fail(content.misfit)
    if warning := relabelling(content.date, date):
        remarks.warn(warning)
    finished: list[Facts] = []
    day = DaySummary(content.feed, None, date or content.date)
    named = False
    try:
        for entry in content.entries:
            if isinstance(entry, Session):
                if named:
                    finished.append(day.facts())
                    day = DaySummary(content.feed, None, entry.date)
                named = True
                day.session = entry.name if kind is FileKind.JOURNAL else None
            day.add(entry)
    except FileError as error:
        remarks.fail(str(error))
    if not day.is_empty:
        finished.append(day.facts())
    return [{"feed": content.feed.name, "channel": content.channel, **facts} for facts in finished]


def _of_capture(capture: Capture, choices: Choices, date: datetime.date | None, remarks: Remarks) -> Facts:
    summaries = [facts for _, days in captured_channels(capture, choices, date) for facts in days]
    first = summaries[0] if summaries else {}
    if warning := relabelling(trading_date(first.get("first_recv_ts") or 0, first.get("first_ts") or 0), date):
        remarks.warn(warning)
    try:
        capture.finish()
    except FileError as error:
        remarks.fail(str(error))
    return {"channels": summaries, "passed_over": dict(capture.unused.passed_over.counts.most_common())}
