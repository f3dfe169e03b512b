"""Reads captures, or bare Soup streams: finds their channels, and reads the one that is chosen."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

from ittod.dates import trading_date
from ittod.disk.input import InputFile, Meter
from ittod.disk.stream import ChoiceError, DamageError, FileError
from ittod.entries import Entry, Gap, Run
from ittod.files.capture.demux import Demultiplexer
from ittod.files.capture.flows import (
    SAMPLE_BYTES,
    CapturedChannel,
    choose,
    find_channels,
    looks_like_mold,
    no_choice,
    snapshot_channels,
)
from ittod.files.capture.network.timeline import bursts
from ittod.files.capture.soup.connections import CapturedSnapshot, Flow
from ittod.files.capture.traffic import TimeSlice, bare_soup_slices, captured_slices
from ittod.files.capture.unused import UnusedTraffic
from ittod.files.content import Choices, Content, SeveralChannelsError
from ittod.files.days import opens_day
from ittod.files.memory import drained
from ittod.files.remarks import Remarks, Silence
from ittod.files.sample import FeedSample, date_received, first_run

_MOST_SNAPSHOTS = 16  # that are kept while no channel has been found; the latest are
_MOST_FAULTS_NAMED = 5


class Capture:
    def __init__(self, sources: list[InputFile], remarks: Remarks, bare_soup: bool) -> None:
        self.unused = UnusedTraffic()
        self._sources = sources
        self._remarks = remarks
        self._bare_soup = bare_soup
        self._faults: list[FileError] = []
        if bare_soup:
            self.slices = bare_soup_slices(sources, self._on_fault)
        else:
            passed_over = self.unused.passed_over
            self.slices = captured_slices(bursts(sources, passed_over, self._on_fault), passed_over)

    def _on_fault(self, source: InputFile, error: FileError) -> None:
        self._faults.append(type(error)(source.describe(error)))

    def next_channels(
        self, slices: Iterator[TimeSlice], choices: Choices
    ) -> tuple[list[CapturedChannel], list[TimeSlice]]:
        """Reads on to the first sample that holds any channel. There is none at the end."""
        snapshots: list[CapturedSnapshot] = []
        while sample := _take_sample(slices):
            sample[0].snapshots[:0] = snapshots
            if channels := find_channels(sample, choices.feed is not None):
                if not self.unused.listed:
                    self.unused.snapped = 0  # Until now, any cut packet that started with text was counted.
                self.unused.listed.update(flow for channel in channels for flow in channel.flows)
                return channels, sample
            snapshots = [snapshot for time_slice in sample for snapshot in time_slice.snapshots][-_MOST_SNAPSHOTS:]
            for time_slice in sample:
                if not self.unused.listed:
                    self.unused.snapped += sum(looks_like_mold(start.ljust(10)) for _, start in time_slice.snapped)
                self.unused.add(time_slice)
        time = snapshots[-1].began if snapshots else 0
        return snapshot_channels(snapshots), [TimeSlice(time, time, snapshots=snapshots)]

    def demultiplexer(self, channel: CapturedChannel, sample: list[TimeSlice], choices: Choices) -> Demultiplexer:
        if choices.first_seq and channel.numbered:
            raise ChoiceError("it numbers its own messages; leave --first-seq out")
        demultiplexer = Demultiplexer(channel, choices.feed, choices.first_seq or 1, self.unused, self._remarks)
        demultiplexer.expect(sample)
        return demultiplexer

    def content(self, choices: Choices) -> Content:
        self.unused.read_elsewhere = choices.listed_lines
        lines: set[Flow] = set()
        latest_start = 0
        for start in self._starts() if choices.is_all else ():
            lines.update(flow for each in find_channels(start, False) for flow in each.flows if flow.kind == "mold")
            latest_start = max(latest_start, start[0].start)
        channel, sample = self._choose(choices)
        # A channel with a file of its own may begin long after the sample.
        if not choices.channel and lines - set(channel.flows):
            raise SeveralChannelsError("its files are of different lines")
        began = sample[0].start
        found = FeedSample(self._entries(self.demultiplexer(channel, sample, choices), sample), choices, channel.shapes)
        feed, reason = found.feed(FileError("it holds no messages"))
        run = first_run(found.seen)
        date = date_received(run, feed) if run else trading_date(began, 0)
        runs = (entry for entry in found.seen if isinstance(entry, Run))
        numbered = channel.numbered or choices.first_seq is not None or opens_day(runs, feed)
        entries = found.resume() if numbered else chain([Gap(1)], found.resume())
        last_date = trading_date(latest_start, 0)
        return Content(feed, entries, None, date, numbered, reason, found.shapes, last_date=last_date)

    def _starts(self) -> Iterator[list[TimeSlice]]:
        """The first packets of each file, if there are several."""
        for source in self._sources if len(self._sources) > 1 and not self._bare_soup else ():
            head = InputFile(source.name, partial(iter, [source.head()]), Meter(), rereadable=True)
            yield list(Capture([head], Silence(), bare_soup=False).slices)

    def _choose(self, choices: Choices) -> tuple[CapturedChannel, list[TimeSlice]]:
        wanted = choices.channel
        listed: list[CapturedChannel] = []
        while True:
            channels, sample = self.next_channels(self.slices, choices)
            if not channels:
                break
            if listed and choose(channels, wanted):  # Its other lines may begin just past this sample.
                sample += _take_sample(self.slices)
                channels = find_channels(sample, choices.feed is not None) or channels
            if chosen := choose(channels, wanted):
                return chosen, sample
            if not listed and not choices.listed_lines:
                self._remarks.warn(f"no channel at its start is {wanted!r}; looking further on")
            listed = listed or channels
            for time_slice in sample:
                self.unused.add(time_slice)
        if listed and not self._faults:
            raise no_choice(listed, wanted)
        raise self.nothing_found()

    def nothing_found(self) -> FileError:
        if fault := self._fault():
            return fault
        size = f"ends at byte {self._sources[0].offset} and " if len(self._sources) == 1 else ""
        verdict = f"the capture {size}holds no Mold messages, and no Soup of a known feed"
        return FileError("; ".join([verdict, *self.unused.sentences()[-_MOST_FAULTS_NAMED:]]))

    def _entries(self, demultiplexer: Demultiplexer, sample: list[TimeSlice]) -> Iterator[Entry]:
        for time_slice in chain(drained(sample), self.slices):
            yield from demultiplexer.take(time_slice)
            self.unused.add(time_slice)
        yield from demultiplexer.finish()
        self.finish()

    def finish(self) -> None:
        """Says what was not used, and raises FileError if any of the files was at fault."""
        self.unused.report(self._remarks)
        if fault := self._fault():
            raise fault

    def _fault(self) -> FileError | None:
        problems = [str(fault) for fault in self._faults[:_MOST_FAULTS_NAMED]]
        if more := len(self._faults) - len(problems):
            problems.append(f"{more} more files are cut or damaged")
        if self.unused.snapped:
            advice = "capture again with a larger one (tcpdump -s 0)"
            problems.append(f"the capture's snap length cut {self.unused.snapped} packets short; {advice}")
        kind = DamageError if any(isinstance(fault, DamageError) for fault in self._faults) else FileError
        return kind("; ".join(problems)) if problems else None


def _take_sample(slices: Iterator[TimeSlice]) -> list[TimeSlice]:
    sample = []
    size = 0
    while size < SAMPLE_BYTES and (time_slice := next(slices, None)):
        sample.append(time_slice)
        size += time_slice.size
    return sample
