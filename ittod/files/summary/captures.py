"""Sums up every channel and day of a capture, in one pass."""

import datetime
from collections.abc import Iterator
from itertools import chain
from typing import Any

from ittod.entries import Entry, SpinStart
from ittod.feeds import FEEDS
from ittod.feeds.detect import Shapes, best_fits
from ittod.feeds.table import Feed
from ittod.files.capture.day import CapturedDay
from ittod.files.capture.demux import Demultiplexer
from ittod.files.capture.flows import CapturedChannel, choose, no_choice
from ittod.files.capture.lines import Arrival
from ittod.files.capture.reader import Capture
from ittod.files.capture.traffic import TimeSlice
from ittod.files.content import Choices
from ittod.files.memory import drained
from ittod.files.sample import LIVE_FEEDS, by_text_fields
from ittod.files.summary.day import DaySummary

Facts = dict[str, Any]

_MOST_SEARCHES = 64  # for channels that start later than the ones before; further ones are counted as passed over


class _CapturedDays:
    """The summaries of one channel in a capture."""

    def __init__(
        self, channel: CapturedChannel, demultiplexer: Demultiplexer, feed: Feed | None, date: datetime.date | None
    ) -> None:
        self.channel = channel
        self._demultiplexer = demultiplexer
        self._named_feed = feed
        self._layout: Feed | None = None  # of its snapshot
        self._date = date
        self._finished: list[Facts] = []
        self._day: CapturedDay | None = None
        self._summary: DaySummary | None = None
        self._arrivals: list[tuple[CapturedDay, Arrival]] = []
        demultiplexer.reader.lines.arrival_log = self._arrivals
        self._malformed = demultiplexer.malformed.copy()

    def take(self, time_slice: TimeSlice) -> None:
        self._add(self._demultiplexer.take(time_slice))

    def finish(self) -> list[Facts]:
        self._add(self._demultiplexer.finish())
        self._close_day()
        return self._finished

    def _add(self, entries: Iterator[Entry]) -> None:
        for entry in entries:
            self._add_packets()
            if isinstance(entry, SpinStart):
                self._layout = FEEDS[entry.feed]
            self._summary_of(self._demultiplexer.reader.lines.day).add(entry)
        self._add_packets()

    def _add_packets(self) -> None:
        for day, arrival in self._arrivals:
            self._summary_of(day).add_packet(arrival.line.flow, arrival.packet)
        self._arrivals.clear()

    def _feeds(self, shapes: Shapes) -> list[Feed]:
        if self._named_feed:
            return [self._named_feed]
        if not shapes:
            return [self._layout] if self._layout else []
        return by_text_fields(best_fits(shapes, LIVE_FEEDS), self.channel.bodies)

    def _summary_of(self, day: CapturedDay) -> DaySummary:
        if self._summary is None or day is not self._day:
            self._close_day()
            feed = next(iter(self._feeds(self.channel.shapes)), None)  # Feeds that tie keep their times alike.
            self._summary = DaySummary(feed, day.name, self._date)
            self._day = day
            self._date = None
        return self._summary

    def _close_day(self) -> None:
        if self._summary is None or self._summary.is_empty:
            return
        for flow, count in (self._demultiplexer.malformed - self._malformed).items():
            self._summary.add_malformed(flow, count)
        self._malformed = self._demultiplexer.malformed.copy()
        feeds = [feed.name for feed in self._feeds(self._summary.shapes)]
        naming = {"feed": feeds[0]} if len(feeds) == 1 else {"feed": None, "could_be": feeds}
        self._finished.append({**naming, "channel": None, **self._summary.facts()})


def _rest_of(slices: Iterator[TimeSlice], channels: list[_CapturedDays]) -> Iterator[TimeSlice]:
    """Lets each channel take its packets, and yields what is left."""
    for time_slice in slices:
        for channel in channels:
            channel.take(time_slice)
        time_slice.snapshots = []
        if time_slice.datagrams or time_slice.soup or time_slice.snapped:
            yield time_slice


def captured_channels(
    capture: Capture, choices: Choices, date: datetime.date | None
) -> list[tuple[CapturedChannel, list[Facts]]]:
    """Each channel with the facts of its days."""
    slices = capture.slices
    first_listed: list[CapturedChannel] = []
    found: list[_CapturedDays] = []
    for _ in range(_MOST_SEARCHES):
        channels, sample = capture.next_channels(slices, choices)
        if not channels:
            break
        first_listed = first_listed or channels
        if choices.channel:
            chosen = choose(channels, choices.channel)
            channels = [chosen] if chosen else []
        days = [
            _CapturedDays(each, capture.demultiplexer(each, sample, choices), choices.feed, date) for each in channels
        ]
        found += days
        slices = _rest_of(chain(drained(sample), slices), days) if days else slices
        if choices.channel and days:
            break
    for time_slice in slices:
        capture.unused.add(time_slice)
    if not found:
        raise no_choice(first_listed, choices.channel) if first_listed else capture.nothing_found()
    return [(days.channel, days.finish()) for days in found]
