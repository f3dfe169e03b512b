"""Reads captures, or bare Soup streams: finds their channels, and reads the one that is chosen."""

from collections.abc import Iterator
from itertools import chain

from ittod.dates import trading_date
from ittod.entries import Entry, Gap, Run
from ittod.files.content import Choices, Content
from ittod.files.days import opens_day
from ittod.files.flows import (
    SAMPLE_BYTES,
    CapturedChannel,
    choose,
    find_channels,
    looks_like_mold,
    no_choice,
    snapshot_channels,
)
from ittod.files.leftovers import Leftovers
from ittod.files.remarks import Remarks
from ittod.files.sample import Sample, date_received, first_run
from ittod.files.share import Share
from ittod.files.soup_connections import Snapshot
from ittod.files.sources import Source
from ittod.files.stream import ChoiceError, DamageError, FileError
from ittod.files.timeline import bursts
from ittod.files.traffic import Moment, bare_soup_moments, captured_moments

_MOST_SNAPSHOTS = 16  # that are kept while no channel has been found; the latest are
_MOST_FAULTS_NAMED = 5


class Capture:
    def __init__(self, sources: list[Source], remarks: Remarks, bare_soup: bool) -> None:
        self.leftovers = Leftovers()
        self._sources = sources
        self._remarks = remarks
        self._faults: list[FileError] = []
        if bare_soup:
            self.moments = bare_soup_moments(sources, self._on_fault)
        else:
            passed_over = self.leftovers.passed_over
            self.moments = captured_moments(bursts(sources, passed_over, self._on_fault), passed_over)

    def _on_fault(self, source: Source, error: FileError) -> None:
        self._faults.append(type(error)(source.blame(error)))

    def next_channels(self, moments: Iterator[Moment], choices: Choices) -> tuple[list[CapturedChannel], list[Moment]]:
        """Reads on to the first sample that holds any channel. There is none at the end."""
        snapshots: list[Snapshot] = []
        while sample := _take_sample(moments):
            sample[0].snapshots[:0] = snapshots
            if channels := find_channels(sample, choices.feed is not None):
                if not self.leftovers.listed:
                    self.leftovers.snapped = 0  # Until now, any cut packet that started with text was counted.
                self.leftovers.listed.update(flow for channel in channels for flow in channel.flows)
                return channels, sample
            snapshots = [snapshot for moment in sample for snapshot in moment.snapshots][-_MOST_SNAPSHOTS:]
            for moment in sample:
                if not self.leftovers.listed:
                    self.leftovers.snapped += sum(looks_like_mold(start.ljust(10)) for _, start in moment.snapped)
                self.leftovers.add(moment)
        time = snapshots[-1].began if snapshots else 0
        return snapshot_channels(snapshots), [Moment(time, time, snapshots=snapshots)]

    def share(self, channel: CapturedChannel, sample: list[Moment], choices: Choices) -> Share:
        if choices.first_seq and channel.numbered:
            raise ChoiceError("it numbers its own messages; leave --first-seq out")
        share = Share(channel, choices.feed, choices.first_seq or 1, self.leftovers, self._remarks)
        share.expect(sample)
        return share

    def content(self, choices: Choices) -> Content:
        channel, sample = self._choose(choices)
        began = sample[0].start
        found = Sample(self._entries(self.share(channel, sample, choices), sample), choices, channel.shapes)
        feed, reason = found.feed(FileError("it holds no messages"))
        run = first_run(found.seen)
        date = date_received(run, feed) if run else trading_date(began, 0)
        runs = (entry for entry in found.seen if isinstance(entry, Run))
        numbered = channel.numbered or choices.first_seq is not None or opens_day(runs, feed)
        entries = found.resume() if numbered else chain([Gap(1)], found.resume())
        return Content(feed, entries, date=date, numbered=numbered, misfit=reason, shapes=found.shapes)

    def _choose(self, choices: Choices) -> tuple[CapturedChannel, list[Moment]]:
        wanted = choices.channel
        listed: list[CapturedChannel] = []
        while True:
            channels, sample = self.next_channels(self.moments, choices)
            if not channels:
                break
            if listed and choose(channels, wanted):  # Its other lines may begin just past this sample.
                sample += _take_sample(self.moments)
                channels = find_channels(sample, choices.feed is not None) or channels
            if chosen := choose(channels, wanted):
                return chosen, sample
            if not listed:
                listed = channels
                self._remarks.warn(f"no channel at its start is {wanted!r}; looking further on")
            for moment in sample:
                self.leftovers.add(moment)
        if listed and not self._faults:
            raise no_choice(listed, wanted)
        raise self.nothing_found()

    def nothing_found(self) -> FileError:
        if fault := self._fault():
            return fault
        size = f"ends at byte {self._sources[0].offset} and " if len(self._sources) == 1 else ""
        verdict = f"the capture {size}holds no Mold messages, and no Soup of a known feed"
        return FileError("; ".join([verdict, *self.leftovers.sentences()[-_MOST_FAULTS_NAMED:]]))

    def _entries(self, share: Share, sample: list[Moment]) -> Iterator[Entry]:
        for moment in chain(emptied(sample), self.moments):
            yield from share.take(moment)
            self.leftovers.add(moment)
        yield from share.finish()
        self.finish()

    def finish(self) -> None:
        """Says what was not used, and raises FileError if any of the files was at fault."""
        self.leftovers.report(self._remarks)
        if fault := self._fault():
            raise fault

    def _fault(self) -> FileError | None:
        problems = [str(fault) for fault in self._faults[:_MOST_FAULTS_NAMED]]
        if more := len(self._faults) - len(problems):
            problems.append(f"{more} more files are cut or damaged")
        if self.leftovers.snapped:
            advice = "capture again with a larger one (tcpdump -s 0)"
            problems.append(f"the capture's snap length cut {self.leftovers.snapped} packets short; {advice}")
        kind = DamageError if any(isinstance(fault, DamageError) for fault in self._faults) else FileError
        return kind("; ".join(problems)) if problems else None


def _take_sample(moments: Iterator[Moment]) -> list[Moment]:
    sample = []
    size = 0
    while size < SAMPLE_BYTES and (moment := next(moments, None)):
        sample.append(moment)
        size += moment.size
    return sample


def emptied(sample: list[Moment]) -> Iterator[Moment]:
    """Lets go of each moment as it is taken."""
    sample.reverse()
    while sample:
        yield sample.pop()
