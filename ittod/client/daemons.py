"""All the daemons that a caller's sockets lead to, and which of them has which channel."""

import select
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import combinations
from math import inf

from ittod.client import standby
from ittod.client.daemon import KnownDaemon
from ittod.client.errors import UnreachableError
from ittod.client.request import CallerRequest, warn
from ittod.client.sockets import Sockets, paths_given, scan
from ittod.client.standby import ChannelOffer, Followed
from ittod.client.venues import Identity, namesakes_warning

# All of these are seconds.
_SCAN_EVERY = 0.5
_ASK_EVERY = 1.0  # for the status of a daemon that has channels which are not taken from it
_ASK_WHILE_STALE_EVERY = 0.2  # the same, while one of those is stale
_STATUS_MAX_AGE = 2.5  # An older status says too little about a daemon's channels now.
_FIRST_ANSWER_WAIT = 0.25  # At the start, a daemon that hangs holds up the others for this long.


class Daemons:
    def __init__(self, sockets: Sockets, poller: select.epoll, timeout: float, is_subscription: bool) -> None:
        """Unless `is_subscription`, the sockets are listed once and each daemon is asked once."""
        self._given = paths_given(sockets)
        self._poller = poller
        self._timeout = timeout
        self._is_subscription = is_subscription
        self._daemons: dict[str, KnownDaemon] = {}
        self._scan_at = -inf
        self._began_at = inf
        self._namesakes: set[str] = set()  # the names that have been found on channels that differ

    def __iter__(self) -> Iterator[KnownDaemon]:
        return iter(self._daemons.values())

    @property
    def unreachable(self) -> dict[str, str]:
        return {daemon.path: daemon.problem for daemon in self if daemon.problem}

    @property
    def unheard(self) -> list[str]:
        """The sockets that do not answer, and never have."""
        return [daemon.path for daemon in self if daemon.problem and not daemon.status]

    @property
    def identities(self) -> list[Identity]:
        return [identity for daemon in self for identity in daemon.identities.values()]

    @property
    def asking(self) -> bool:
        return any(daemon.asking for daemon in self)

    @property
    def all_tried(self) -> bool:
        return all(daemon.tried for daemon in self)

    def is_ready_to_choose(self, now: float) -> bool:
        """Whether to begin choosing among them."""
        return self.all_tried or now >= self._began_at + _FIRST_ANSWER_WAIT

    def offers(self, key: str, now: float) -> list[ChannelOffer]:
        answered_after = now - _STATUS_MAX_AGE if self._is_subscription else -inf
        return [offer for daemon in self if (offer := daemon.offer(key, answered_after))]

    def is_removed(self, key: str, path: str | None) -> bool:
        """Whether the daemon that had this channel answers without it, and no other is known to have it."""
        answers = any(daemon.path == path and daemon.status and not daemon.problem for daemon in self)
        return answers and not any(key in daemon.channels for daemon in self)

    def poll(
        self, now: float, request: CallerRequest, sources: Mapping[str, KnownDaemon], stale_channels: Collection[str]
    ) -> None:
        """`sources` has the daemon that each channel is taken from. Channels go by name in lower case."""
        self._began_at = min(self._began_at, now)
        for daemon in self:
            wanted = (key for key, identity in daemon.identities.items() if request.wants(identity))
            standing_by = [key for key in wanted if sources.get(key) is not daemon]
            is_in_use = daemon in sources.values() and not daemon.problem
            if not self._is_subscription:
                ask_every = inf
            elif any(key in stale_channels for key in standing_by):
                ask_every = _ASK_WHILE_STALE_EVERY
            elif standing_by or not is_in_use:
                ask_every = _ASK_EVERY
            else:
                ask_every = inf  # Its subscription already says all that there is to know.
            daemon.poll(now, ask_every)

    def scan(self, now: float, in_use: Iterable[KnownDaemon]) -> None:
        """Lists the sockets again, if that is due. A daemon that is in use is kept even if its socket has gone."""
        if now < self._scan_at:
            return
        self._scan_at = now + _SCAN_EVERY if self._is_subscription else inf
        known = self._daemons
        kept = set(in_use)
        paths = scan(self._given)
        self._daemons = {path: known.get(path) or KnownDaemon(path, self._poller, self._timeout) for path in paths}
        for path, daemon in known.items():
            if daemon in kept:
                self._daemons[path] = daemon
            elif path not in self._daemons:
                daemon.hang_up()

    def assign_channels(
        self, request: CallerRequest, taken: Collection[str], followed: Mapping[str, Followed], now: float
    ) -> list[tuple[KnownDaemon, list[str]]]:
        """Chooses a daemon for each channel that is not `taken`, and says which channels share a connection.

        A channel that has a standby gets a connection of its own, so that it can move without disturbing the others.
        """
        by_path = {daemon.path: daemon for daemon in self}
        groups: dict[tuple[KnownDaemon, str | None], list[str]] = {}
        for key in dict.fromkeys(key for daemon in self for key in daemon.channels):
            offers = [offer for offer in self.offers(key, now) if request.wants(offer.identity)]
            if not request.is_quiet:
                self._warn_of_namesakes(key, offers)
            if key not in taken and (offer := standby.choose(offers, followed.get(key))):
                daemon = by_path[offer.path]
                has_standby = any(key in other.channels for other in self if other is not daemon)
                connection = daemon, key if has_standby and self._is_subscription else None
                groups.setdefault(connection, []).append(daemon.channels[key]["channel"])
        return [(daemon, names) for (daemon, _), names in groups.items()]

    def _warn_of_namesakes(self, key: str, offers: list[ChannelOffer]) -> None:
        for first, second in combinations(offers, 2):
            if key not in self._namesakes and not second.identity.can_stand_in_for(first.identity):
                self._namesakes.add(key)
                warn(namesakes_warning(first.identity, first.path, second.identity, second.path))

    def check(self, request: CallerRequest, resumed: Iterable[str], wait: bool) -> list[str]:
        """Raises or warns if the request does not fit these daemons. Returns the channels that must be waited for."""
        known = self.identities
        unreachable = self.unreachable
        if not wait:
            none_answered = not any(daemon.status for daemon in self)
            all_are_missing = request.missing(known) and not any(map(request.wants, known))
            if none_answered or (unreachable and all_are_missing):
                raise UnreachableError(unreachable)
            if not unreachable and (refusal := request.refusal(known)):
                raise refusal
            names = {each.name.lower(): each.name for each in known}
            if not unreachable and (unknown := [key for key in resumed if key not in names]):
                choices = ", ".join(names.values())
                warn(f"since names the channel {unknown[0]!r}, which no daemon has; the channels are {choices}")
        request.warn_of_underlyings_as_symbols(filter(request.wants, known))
        return request.missing_channels(known) if self._is_subscription else []

    def hang_up_if_idle(self) -> None:
        for daemon in self:
            if not daemon.asking:
                daemon.hang_up()

    def close(self) -> None:
        for daemon in self:
            daemon.hang_up()
