"""Which daemon to follow, when several carry one channel. This module does no I/O and reads no clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from ittod.client.venues import Identity, identity_of
from ittod.records.typed import Channel

# A move means loading the whole state again, so a gap that is filled at once is no reason for one.
STALE_WAIT = 0.5
# When a day ends, a standby is still live for a moment.
ENDED_WAIT = 5.0


@dataclass(frozen=True)
class ChannelOffer:
    """One channel of one daemon, as its last `status` described it."""

    path: str
    state: str
    stale: bool
    session: str | None
    asked_at: float
    identity: Identity


@dataclass
class Followed:
    """One channel as the caller knows it."""

    record: Channel  # the newest that the caller was given
    seq: int  # the newest message that the caller has seen
    path: str | None = None  # of the daemon that it comes from, or last came from
    not_live_since: float = inf

    def update(self, record: Channel, now: float) -> None:
        if record.state == "live":
            self.not_live_since = inf
        elif self.not_live_since == inf or record.stale != self.record.stale:
            self.not_live_since = now
        self.record = record
        self.seq = record.seq


def choose(offers: Sequence[ChannelOffer], followed: Followed | None) -> ChannelOffer | None:
    """The daemon for a channel that has none. Among equals, the first is taken."""
    usable = [offer for offer in offers if followed is None or _may_replace(offer, followed)]
    just_left = followed.path if followed and len(usable) > 1 else None
    return min(usable, key=lambda offer: (offer.state != "live", offer.stale, offer.path == just_left), default=None)


def has_better(offers: Sequence[ChannelOffer], followed: Followed) -> bool:
    """Whether to leave a daemon that still answers."""
    wait = STALE_WAIT if followed.record.stale else ENDED_WAIT
    recent = [offer for offer in offers if offer.asked_at >= followed.not_live_since + wait]
    if not followed.record.stale:
        recent = [offer for offer in recent if offer.state == "live"]
    return has_fresh_standby(recent, followed)


def has_fresh_standby(offers: Sequence[ChannelOffer], followed: Followed) -> bool:
    return any(offer.path != followed.path and not offer.stale and _may_replace(offer, followed) for offer in offers)


def _may_replace(offer: ChannelOffer, followed: Followed) -> bool:
    """A standby that has missed the start of today still has yesterday's closing books, and calls them fresh."""
    if followed.path in (None, offer.path):
        return True
    if not offer.identity.can_stand_in_for(identity_of(followed.record)):
        return False
    if offer.state == "live":
        return True
    if offer.session is None or followed.record.session is None:
        return True
    return offer.session.lstrip("0") == followed.record.session.lstrip("0")  # Some servers pad the name with zeros.
