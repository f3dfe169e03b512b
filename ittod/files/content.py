"""What is asked of the readers, and what they give."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, field

from ittod.disk.stream import ChoiceError
from ittod.entries import Entry, Gap
from ittod.feeds.detect import Shapes
from ittod.feeds.table import Feed


@dataclass(frozen=True)
class Choices:
    feed: Feed | None = None
    channel: str | None = None
    first_seq: int | None = None
    likely: Feed | None = None  # settles a tie between feeds
    is_all: bool = False  # Every channel is wanted, so any sign of another raises SeveralChannelsError.
    listed_lines: frozenset[str] = frozenset()  # the addresses of all of a capture's channels, if they are known


class SeveralChannelsError(ChoiceError):
    """The files may hold several channels, and none has been picked out."""


@dataclass(frozen=True)
class ChannelDay:
    """Where one day of one channel is."""

    channel: str | None  # None for the only channel of files that do not name it
    date: datetime.date | None
    paths: tuple[str, ...]
    choice: str | None = None  # picks the channel out of a capture
    aliases: frozenset[str] = frozenset()  # what else the user may call it
    listed_lines: frozenset[str] = frozenset()


def distinct_names(names: list[str]) -> list[str]:
    """Those that come more than once are numbered."""
    return [
        f"{name[:28]}-{names[: place + 1].count(name)}" if names.count(name) > 1 else name
        for place, name in enumerate(names)
    ]


@dataclass
class Content:
    feed: Feed
    entries: Iterator[Entry]
    is_journal: bool = field(default=False, kw_only=True)
    last_date: datetime.date | None = field(default=None, kw_only=True)  # of the files, if their starts show it
    channel: str | None = None  # A journal knows it, and plain files of several channels show it.
    date: datetime.date | None = None  # of the first day
    numbered: bool = True  # False if the first message's number is a guess.
    misfit: str | None = None  # why the feed that the user named is the wrong one
    shapes: Shapes = field(default_factory=dict)  # of the messages at its start
    venue: str | None = None  # Only a journal knows it.


@dataclass(frozen=True, slots=True)
class MendedGap(Gap):
    """A gap that a snapshot further on makes good."""
