"""What a client knows of one daemon, which it learns by asking for its status."""

import select
from math import inf
from typing import Any

from ittod.client.backoff import Backoff
from ittod.client.link import NOT_A_DAEMON, DaemonLink, LinkError, read_record
from ittod.client.sockets import shown_path
from ittod.client.standby import ChannelOffer
from ittod.client.venues import Identity
from ittod.records.typed import Hello, Status

_PROTOCOL = 1


class KnownDaemon:
    def __init__(self, address: str, poller: select.epoll, timeout: float) -> None:
        self.path = shown_path(address)
        self.status: Status | None = None  # the last that it gave
        self.channels: dict[str, dict[str, Any]] = {}  # from that status, by name in lower case
        self.identities: dict[str, Identity] = {}  # of the same
        self.features: list[str] = []
        self.problem: str | None = None  # why it cannot be used now
        self.asking = False  # whether the answer to `status` is awaited
        self._address = address
        self._poller = poller
        self._timeout = timeout
        self._link: DaemonLink | None = None
        self._greeted = False
        self._asked_at = -inf  # when `status` was asked for
        self._connected_at = -inf  # when the status that is awaited was asked for
        self._answered_at = -inf
        self._changed_at = -inf  # when it was last found to have other channels than its status gave
        self._backoff = Backoff()

    @property
    def tried(self) -> bool:
        """Whether it has answered, or failed, at least once."""
        return self.status is not None or self.problem is not None

    @property
    def channel_changes(self) -> int:
        """How many channels it had added or removed, as of its last status."""
        return int(self.status.daemon.get("channel_changes", 0)) if self.status else 0

    def note_changed_channels(self, now: float) -> None:
        self._changed_at = now

    @property
    def is_outdated(self) -> bool:
        return self._asked_at < self._changed_at

    def offer(self, key: str, answered_after: float) -> ChannelOffer | None:
        channel = self.channels.get(key)
        if channel is None or self.problem or self.is_outdated or self._answered_at < answered_after:
            return None
        facts = channel["state"], channel["stale"], channel["session"]
        return ChannelOffer(self.path, *facts, self._asked_at, self.identities[key])

    def poll(self, now: float, ask_every: float) -> None:
        """Asks for the status when that is due, and reads the answer. With `inf`, it asks only for a first one."""
        try:
            if self.asking:
                self._read_answer(now)
            elif self._is_due(now, ask_every):
                self.hang_up()
                self._link = DaemonLink(self._address, self._poller, self._timeout, now)
                self._link.send({"op": "status"}, now)
                self.asking = True
                self._greeted = False
                self._connected_at = now
        except LinkError as error:
            self.fail(str(error), now)

    def _is_due(self, now: float, ask_every: float) -> bool:
        if not self.tried:
            return True
        if self.problem:
            return ask_every < inf and now >= self._backoff.retry_at
        return self.is_outdated or now >= self._answered_at + ask_every

    def _read_answer(self, now: float) -> None:
        assert self._link
        for line in self._link.receive(now):
            record = read_record(line)
            if isinstance(record, Hello) and record.protocol == _PROTOCOL:
                self._greeted = True
                self.features = record.features
            elif not self._greeted:
                raise LinkError(NOT_A_DAEMON)
            elif isinstance(record, Status):
                self.status = record
                self.problem = None
                self.asking = False
                self.channels = {each["channel"].lower(): each for each in record.channels}
                self.identities = {key: Identity.of(each) for key, each in self.channels.items()}
                self._asked_at = self._connected_at
                self._answered_at = now

    def connect(self, now: float) -> DaemonLink:
        """A connection for the caller to keep. It is the one that has just brought the status, if that is open."""
        if self._link is None or self.asking:
            return DaemonLink(self._address, self._poller, self._timeout, now)
        link = self._link
        self._link = None
        return link

    def hang_up(self) -> None:
        if self._link:
            self._link.close()
        self._link = None
        self.asking = False

    def fail(self, problem: str, now: float) -> None:
        self.hang_up()
        self.problem = problem
        self._backoff.postpone(now)

    def succeed(self) -> None:
        self._backoff.reset()
