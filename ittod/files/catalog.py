"""Lists the days of each channel that some files hold."""

import dataclasses
import datetime
from collections import defaultdict
from collections.abc import Sequence

from ittod.disk.input import find_sources
from ittod.disk.stream import ChoiceError, FileError
from ittod.files.content import ChannelDay, Choices
from ittod.files.journals import openings
from ittod.files.plain.channels import plain_days
from ittod.files.reader import FileKind, recognise
from ittod.files.recording import default_channel, recording_name
from ittod.files.remarks import NamedRemarks, Remarks


def list_days(paths: Sequence[str], choices: Choices, remarks: Remarks) -> list[ChannelDay]:
    """In order of date. Captures are read through for this, and other files only at their starts."""
    sources = find_sources(paths, None)
    named = NamedRemarks(recording_name(list(paths)), remarks)
    try:
        kind, sources = recognise(sources, choices, named)
        if kind is FileKind.JOURNAL:
            journals: dict[tuple[str, datetime.date | None], list[str]] = defaultdict(list)
            for source, opening in openings(sources):
                journals[opening.channel, opening.date] += source.paths
            days = [ChannelDay(name, date, tuple(files)) for (name, date), files in journals.items()]
        elif kind in (FileKind.CAPTURE, FileKind.SOUP):
            from ittod.files.summary.captured_days import captured_days  # Plain files are spared its loading.

            days = captured_days(sources, choices, bare_soup=kind is FileKind.SOUP)
        else:
            days = plain_days(sources, choices)
    except (FileError, ChoiceError) as error:
        raise type(error)(f"{named.name}: {error}") from None
    days = [dataclasses.replace(day, channel=day.channel or default_channel(paths[0])) for day in days]
    return sorted(days, key=lambda day: day.date or datetime.date.min)
