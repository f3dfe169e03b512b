"""Finds the days of each channel in captures, and which of the files each day needs."""

import datetime
from dataclasses import dataclass, replace
from os.path import basename

from ittod.dates import SECOND
from ittod.disk.input import InputFile
from ittod.files.capture.flows import CapturedChannel, names_of
from ittod.files.capture.passed_over import address_name
from ittod.files.capture.reader import Capture
from ittod.files.content import ChannelDay, Choices, distinct_names
from ittod.files.plain.file_names import as_channel_name
from ittod.files.remarks import Silence
from ittod.files.summary.captures import Facts, captured_channels

_LEAD = 3600 * SECOND  # A day's snapshot may have been captured this long before its first message.


@dataclass
class _Extent:
    """What one file holds."""

    source: InputFile
    addresses: set[str]  # of its UDP flows
    has_soup: bool = False
    start: int = 0
    end: int = 0

    def may_hold(self, day: Facts, channels_lines: set[str]) -> bool:
        own_lines = _lines(day)
        is_another_channels = not self.has_soup and self.addresses & channels_lines and not self.addresses & own_lines
        first, last = day["first_recv_ts"], day["last_recv_ts"]
        is_another_days = first and self.start and (self.end < first - _LEAD or self.start > last + _LEAD)
        return not is_another_channels and not is_another_days


def _extent(source: InputFile) -> _Extent:
    extent = _Extent(source, set())
    for time_slice in Capture([source], Silence(), bare_soup=False).slices:
        extent.addresses.update(map(address_name, time_slice.datagrams))
        extent.has_soup |= bool(time_slice.soup or time_slice.snapshots)
        extent.start = extent.start or time_slice.start
        extent.end = max(extent.end, time_slice.end)
    return extent


def _lines(day: Facts) -> set[str]:
    return {line["address"] for line in day["lines"] if line["address"]}


def _choice(channel: CapturedChannel, day: Facts) -> str | None:
    """An address that the channel had on that day, and if possible one that it began with."""
    first = [address_name(flow.address) for flow in channel.flows if flow.address]
    lines = sorted(day["lines"], key=lambda line: (line["address"] in first, line["messages"]))
    return lines[-1]["address"] if lines else None


def captured_days(sources: list[InputFile], choices: Choices, bare_soup: bool) -> list[ChannelDay]:
    """Faults are left for the reading of each channel to report."""
    capture = Capture(sources, Silence(), bare_soup)
    channels = [each for each in captured_channels(capture, Choices(choices.feed), None) if each[1]]
    lines = frozenset(line for _, days in channels for day in days for line in _lines(day))
    is_split = len(sources) > 1 and not bare_soup
    extents = [_extent(source) if is_split else _Extent(source, set()) for source in sources]

    def paths_of(day: Facts) -> tuple[str, ...]:
        return tuple(path for each in extents if each.may_hold(day, set(lines)) for path in each.source.paths)

    def date_of(day: Facts) -> datetime.date | None:
        return datetime.date.fromisoformat(day["date"]) if day["date"] else None

    names = distinct_names([as_channel_name(basename(paths_of(days[0])[0])) for _, days in channels])
    listed = []
    for number, ((channel, days), name) in enumerate(zip(channels, names, strict=True), 1):
        aliases = frozenset(names_of(number, channel))
        for day in days:
            found = ChannelDay(None, date_of(day), paths_of(day), aliases=aliases)
            if len(channels) > 1:
                found = replace(found, channel=name, choice=_choice(channel, day) or str(number), listed_lines=lines)
            listed.append(found)
    return listed
