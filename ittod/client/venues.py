"""What a channel is, and which channels' prices make up the best across venues. This module does no I/O."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Self

from ittod.records.typed import Channel


class Carries(Enum):
    OPTIONS = auto()
    STOCKS = auto()
    TRADES = auto()  # and no books


class Identity(NamedTuple):
    name: str
    feed: str | None  # None for a channel that was asked for, and has not been heard
    group: str | None
    stated_venue: str | None  # None from a daemon older than release 0.3, which gives no group either

    @classmethod
    def of(cls, status: Mapping[str, Any]) -> Self:
        return cls(status["channel"], status["feed"], status.get("group"), status.get("venue"))

    @property
    def venue(self) -> str:
        return self.stated_venue or self.name

    @property
    def carries(self) -> Carries | None:
        if self.feed is None:
            return None
        if self.feed.startswith("itch"):
            return Carries.STOCKS
        return Carries.TRADES if self.group == "T" or "trade" in self.feed else Carries.OPTIONS

    @property
    def may_have_trades(self) -> bool:
        """A top-of-market feed sends its trades on a channel of their own."""
        return self.group != "Q" and self.feed != "options-top-2.1"

    def can_stand_in_for(self, other: "Identity") -> bool:
        """For two channels of one name. What either does not say is taken to agree."""
        if self.feed and other.feed and self.feed != other.feed:
            return False
        if self.stated_venue is None or other.stated_venue is None:
            return True
        return (self.group, self.venue.lower()) == (other.group, other.venue.lower())

    def __str__(self) -> str:
        group = f" group {self.group}" if self.group else ""
        return f"{self.feed}{group} from venue {self.venue}"


def identity_of(record: Channel) -> Identity:
    return Identity(record.channel, record.feed, record.group, record.venue)


def namesakes_warning(first: Identity, first_path: str, second: Identity, second_path: str) -> str:
    return (
        f"the channel {first.name} is {first} at {first_path}, but {second} at {second_path}; "
        "neither is a standby of the other, so give them different names"
    )


class Standing(NamedTuple):
    """A channel that may have books of the kind that is wanted."""

    identity: Identity
    stale: bool
    ended: bool
    has_listing: bool  # whether it lists what is wanted


def usable_channels(standings: Sequence[Standing]) -> tuple[list[bool], list[str]]:
    """Whether each channel's prices count, and the names of the channels without which the result is stale."""
    # Closing books are fresh for ever, so a channel that is deaf to a new day shows only beside one that has heard it.
    any_is_live = any(not each.stale and not each.ended for each in standings)
    usable = [not each.stale and not (each.ended and any_is_live) for each in standings]
    # A venue gives each underlying to one of its channels, so once that one is known its others do not matter.
    covered = {
        each.identity.venue.lower()
        for each, is_usable in zip(standings, usable, strict=True)
        if is_usable and each.has_listing
    }
    wanting = [
        each.identity.name
        for each, is_usable in zip(standings, usable, strict=True)
        if not is_usable and (each.has_listing or each.identity.venue.lower() not in covered)
    ]
    return usable, wanting
