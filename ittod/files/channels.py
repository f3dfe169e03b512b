"""Opens every channel that some files hold, each as a recording of its own."""

import contextlib
import datetime
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ittod.disk.input import DESCRIPTORS, Progress
from ittod.disk.stream import ChoiceError
from ittod.feeds.table import Action
from ittod.files.catalog import list_days
from ittod.files.content import ChannelDay, Choices, SeveralChannelsError
from ittod.files.recording import Options, Recording, named_feed, open_recording, recording_name
from ittod.files.remarks import Findings, NamedRemarks, Remarks, Silence


@dataclass(frozen=True)
class Selection:
    """Which recordings to read, and how. It can be pickled."""

    paths: tuple[str, ...]
    options: Options
    venue: str | None = None
    days: tuple[ChannelDay, ...] | None = None  # what the files hold, once that has been listed

    @property
    def name(self) -> str:
        return recording_name(list(self.paths))

    @property
    def has_pipe(self) -> bool:
        paths = filter(None, [*self.paths, self.options.snapshot])
        return any(_is_pipe(path) for path in paths)

    def listed(self, remarks: Remarks) -> "Selection":
        if self.days is not None:
            return self
        days = list_days(self.paths, Choices(named_feed(self.options.feed)), remarks)
        return replace(self, days=tuple(days))

    def date_of(self, day: ChannelDay) -> datetime.date | None:
        """The option `date` stands in for the first day's own."""
        assert self.days
        return (self.options.date if day.date == self.days[0].date else None) or day.date

    def on(self, date: datetime.date | None) -> "Selection":
        return replace(self, options=replace(self.options, day=date))

    def chosen_days(self) -> dict[str, list[ChannelDay]]:
        """By channel, in order of name."""
        days = list(self.days or ())
        if self.options.channel:
            wanted = self.options.channel.strip().upper()
            chosen = [day for day in days if wanted in {str(day.channel).upper(), *day.aliases}]
            if len({day.channel for day in chosen}) != 1:
                known = _listing(day.channel for day in days)
                raise ChoiceError(f"{self.name}: {self.options.channel!r} does not pick out one of {known}")
            days = chosen
        if self.options.day:
            chosen = [day for day in days if self.date_of(day) == self.options.day]
            if not chosen:
                known = _listing(self.date_of(day) or "a day of unknown date" for day in days)
                raise ChoiceError(f"{self.name}: it does not hold {self.options.day}, but {known}")
            days = chosen
        by_channel: dict[str, list[ChannelDay]] = defaultdict(list)
        for day in days:
            by_channel[str(day.channel)].append(day)
        return dict(sorted(by_channel.items()))


def _is_pipe(path: str) -> bool:
    is_special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return path == "-" or path.startswith(DESCRIPTORS) or is_special


def _listing(items: Iterable[object]) -> str:
    return ", ".join(sorted(set(map(str, items))))


class Channels(NamedRemarks):
    """The recordings of one reading. Its own remarks are about them all."""

    def __init__(self, selection: Selection, recordings: list[Recording], remarks: Remarks) -> None:
        super().__init__(selection.name, remarks)
        self.selection = selection
        self.recordings = recordings
        self.findings = Findings()
        for recording in recordings:
            recording.findings = self.findings

    @property
    def are_several(self) -> bool:
        return len(self.recordings) > 1

    def only(self, what: str) -> Recording:
        """For `what`, which is of one channel."""
        if self.are_several:
            names = _listing(recording.channel for recording in self.recordings)
            raise ChoiceError(f"{self.name}: {what} is of one channel; choose with --channel: {names}")
        return self.recordings[0]

    def with_orders(self, advice: str) -> list[Recording]:
        """Those whose feeds carry orders. It is an error if none does."""
        chosen = [each for each in self.recordings if Action.ADD in each.feed.actions]
        if not chosen:
            feeds = _listing(each.feed.name for each in self.recordings)
            raise ChoiceError(f"{self.name}: {feeds} carries no orders{advice}")
        return chosen

    def dates(self) -> list[datetime.date]:
        """Those that have been listed."""
        chosen = self.selection.chosen_days()
        dates = {self.selection.date_of(day) for each in self.recordings for day in chosen[each.channel]}
        return sorted(filter(None, dates))

    def on(self, date: datetime.date) -> "Channels":
        self.close()
        return open_channels(self.selection.on(date), self._remarks)

    def again(self, what: str, recordings: list[Recording]) -> "Channels":
        """A second reading of those channels, which does not repeat the remarks of the first."""
        if self.selection.has_pipe:
            raise ChoiceError(f"{self.name}: {what} takes two readings, so save the pipe's bytes to a file")
        if not self.are_several:
            return open_channels(self.selection, Silence())
        chosen = self.selection.chosen_days()
        reopened = [_open_days(self.selection, chosen[each.channel], Silence(), None) for each in recordings]
        return Channels(self.selection, reopened, Silence())

    def are_useless(self, has_been_read: bool) -> bool:
        """Whether a feed is wrong, or faults have left no message at all."""
        recordings = self.recordings
        gave_nothing = any(each.failed for each in recordings) and not any(each.gave_messages for each in recordings)
        return any(each.wrong_feed for each in recordings) or (has_been_read and gave_nothing)

    def close(self) -> None:
        for recording in self.recordings:
            recording.close()


def open_channels(selection: Selection, remarks: Remarks, progress: Progress | None = None) -> Channels:
    """Raises what `open_recording` does. Files of one channel are read with no listing first, and so is a pipe."""
    has_pipe = selection.has_pipe
    listing_remarks = remarks
    if has_pipe or (selection.days is None and selection.options.day is None):
        try:
            recording = open_recording(selection.paths, remarks, selection.options, progress, is_all=not has_pipe)
            return Channels(selection, _of_venue(selection, [recording]), remarks)
        except SeveralChannelsError:
            if has_pipe:
                raise
            listing_remarks = Silence()  # What there is to say of the files has just been said.
    selection = selection.listed(listing_remarks)
    chosen = selection.chosen_days()
    options = selection.options
    if len(chosen) > 1 and (options.snapshot or options.first_seq):
        raise ChoiceError(
            f"{selection.name}: --snapshot and --first-seq are for one channel; choose with --channel: "
            + _listing(chosen)
        )
    shares = _ProgressShares(progress)
    with contextlib.ExitStack() as opened:
        recordings = [
            opened.enter_context(contextlib.closing(_open_days(selection, days, remarks, shares.share())))
            for days in chosen.values()
        ]
        channels = Channels(selection, _of_venue(selection, recordings), remarks)
        opened.pop_all()
    _warn_of_overlap(channels, chosen)
    return channels


def _warn_of_overlap(channels: Channels, days: dict[str, list[ChannelDay]]) -> None:
    """A stock market has one channel, so a second is a part of the first, or another market under the wrong name."""
    first_of: dict[tuple[str, datetime.date | None], str] = {}
    for recording in (each for each in channels.recordings if each.has_stocks):
        for day in days[recording.channel]:
            first = first_of.setdefault((recording.venue, day.date), recording.channel)
            if first != recording.channel:
                both = f"{first} and {recording.channel} are both taken for the stock feed of {recording.venue}"
                channels.warn(f"{both}, so rows may come twice; choose with --channel")
                break


def _paths_of(days: list[ChannelDay]) -> list[str]:
    return list(dict.fromkeys(path for day in days for path in day.paths))


def _options_from(selection: Selection, day: ChannelDay) -> Options:
    """For a reading that starts with that day's files. `date` is about the first day of all."""
    assert selection.days
    first_days = [each for each in selection.days if (each.channel, each.date) == (day.channel, selection.days[0].date)]
    has_first_day = any(each.paths[0] in day.paths for each in first_days)
    return selection.options if has_first_day else replace(selection.options, date=None)


def _open_days(selection: Selection, days: list[ChannelDay], remarks: Remarks, progress: Progress | None) -> Recording:
    options = replace(_options_from(selection, days[0]), channel=days[0].choice)
    return open_recording(_paths_of(days), remarks, options, progress, listed=days[0])


def _of_venue(selection: Selection, recordings: list[Recording]) -> list[Recording]:
    if selection.venue is None:
        return recordings
    chosen = [each for each in recordings if each.venue.lower() == selection.venue.strip().lower()]
    for recording in recordings:
        if recording not in chosen:
            recording.close()
    if not chosen:
        known = _listing(each.venue for each in recordings)
        raise ChoiceError(f"{selection.name}: it does not hold the venue {selection.venue!r}, but {known}")
    return chosen


class _ProgressShares:
    """Adds up the progress of several readers."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self._counts: list[tuple[int, int]] = []

    def share(self) -> Progress | None:
        progress = self._progress
        if progress is None:
            return None
        place = len(self._counts)
        self._counts.append((0, 1))  # A reader that has not begun must not look finished.

        def report(done: int, size: int | None) -> None:
            self._counts[place] = done, size or 0
            progress(sum(done for done, _ in self._counts), sum(size for _, size in self._counts))

        return report


@dataclass(frozen=True)
class Part:
    date: datetime.date | None
    venue: str | None  # None if it has every venue
    selection: Selection  # It lists only the files that the part needs.


def parts_of(selection: Selection, remarks: Remarks, by_venue: bool = True) -> list[Part]:
    """One for each day of each venue, in that order."""
    if selection.has_pipe:
        raise ChoiceError(f"{selection.name}: a pipe cannot be read in parts; save its bytes to a file")
    selection = selection.listed(remarks)
    with contextlib.closing(open_channels(selection, Silence())) as channels:
        venues = {each.channel: each.venue if by_venue else None for each in channels.recordings}
    groups: dict[tuple[datetime.date | None, str | None], list[ChannelDay]] = defaultdict(list)
    for channel, days in selection.chosen_days().items():
        for day in days if channel in venues else ():
            groups[selection.date_of(day), venues[channel]].append(day)
    if len(groups) > 1 and (selection.options.snapshot or selection.options.first_seq):
        raise ChoiceError(f"{selection.name}: --snapshot and --first-seq are for one day; choose it with --day")
    parts = [Part(date, venue, _narrowed(selection, days)) for (date, venue), days in groups.items()]
    return sorted(parts, key=lambda part: (part.date or datetime.date.min, part.venue or ""))


def _narrowed(selection: Selection, days: list[ChannelDay]) -> Selection:
    """To some channels' days of one date. Its paths hold in any working directory."""
    names = {day.channel for day in days}
    paths = _paths_of(days)
    # The other days in the same files stay listed, since `date` is about the first of them.
    listed = [day for day in selection.days or () if day.channel in names and day.paths[0] in paths]
    listed = [replace(day, paths=tuple(map(os.path.abspath, day.paths))) for day in listed]
    options = _options_from(selection, days[0])
    snapshot = options.snapshot and os.path.abspath(options.snapshot)
    options = replace(options, day=selection.date_of(days[0]), snapshot=snapshot)
    return Selection(tuple(map(os.path.abspath, paths)), options, days=tuple(listed))
