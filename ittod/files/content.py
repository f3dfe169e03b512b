"""What is asked of the readers, and what they give."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, field

from ittod.entries import Entry, Gap
from ittod.feeds.detect import Shapes
from ittod.feeds.table import Feed


@dataclass(frozen=True)
class Choices:
    feed: Feed | None = None
    channel: str | None = None
    first_seq: int | None = None
    likely: Feed | None = None  # settles a tie between feeds


@dataclass
class Content:
    feed: Feed
    entries: Iterator[Entry]
    channel: str | None = None  # Only a journal knows its channel's name.
    date: datetime.date | None = None  # of the first day
    numbered: bool = True  # False if the first message's number is a guess.
    misfit: str | None = None  # why the feed that the user named is the wrong one
    shapes: Shapes = field(default_factory=dict)  # of the messages at its start
    venue: str | None = None  # Only a journal knows it.


@dataclass(frozen=True, slots=True)
class MendedGap(Gap):
    """A gap that a snapshot further on makes good."""
