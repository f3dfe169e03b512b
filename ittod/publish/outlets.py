"""The channels that are served now, and which of them a request means."""

from collections.abc import Iterable

from ittod.publish.outlet import Outlet
from ittod.publish.requests import RefusalError


class Outlets(dict[str, Outlet]):
    """By the channel's name."""

    changes = 0  # how many channels have been added or removed since the start

    def spelling(self, given: str) -> str:
        for name in self:
            if name.lower() == given.lower():
                return name
        raise RefusalError("unknown_channel", f"there is no channel {given[:40]!r}; the channels are {', '.join(self)}")

    def chosen(self, names: Iterable[str], venues: Iterable[str] = ()) -> list[Outlet]:
        """No names, or no venues, means all of them."""
        wanted = {self.spelling(name) for name in dict.fromkeys(names)} or self
        outlets = [outlet for name, outlet in self.items() if name in wanted]
        known = {outlet.channel.venue.lower(): outlet.channel.venue for outlet in outlets}
        if unknown := [venue for venue in venues if venue.lower() not in known]:
            choices = ", ".join(known.values())
            raise RefusalError("unknown_venue", f"there is no venue {unknown[0][:40]!r}; the venues are {choices}")
        wanted_venues = {venue.lower() for venue in venues} or known
        return [outlet for outlet in outlets if outlet.channel.venue.lower() in wanted_venues]
