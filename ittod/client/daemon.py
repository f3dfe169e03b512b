"""What a client knows of one daemon, which it learns by asking for its status."""

import os
import select
from math import inf
from typing import Any

from ittod.client.link import STRANGER, Link, LinkError, read_record
from ittod.client.standby import Offer
from ittod.records.typed import Hello, Status

_PROTOCOL = 1
_FIRST_WAIT, _LONGEST_WAIT = 0.1, 1.0  # seconds between attempts, doubling


class Daemon:
    def __init__(self, address: str, poller: select.epoll, timeout: float) -> None:
        self.path = os.fsencode(address).decode(errors="replace")  # fit to show
        self.status: Status | None = None  # the last that it gave
        self.channels: dict[str, dict[str, Any]] = {}  # from that status, by name in lower case
        self.features: list[str] = []
        self.problem: str | None = None  # why it cannot be used now
        self.asking = False  # whether the answer to `status` is awaited
        self._address = address
        self._poller = poller
        self._timeout = timeout
        self._link: Link | None = None
        self._greeted = False
        self._asked_at = -inf  # when the question was put whose answer is `status`
        self._dialled_at = -inf
        self._answered_at = -inf
        self._retry_at = -inf
        self._wait = _FIRST_WAIT

    @property
    def tried(self) -> bool:
        """Whether it has answered, or failed, at least once."""
        return self.status is not None or self.problem is not None

    def offer(self, key: str, answered_after: float) -> Offer | None:
        channel = self.channels.get(key)
        if channel is None or self.problem or self._answered_at < answered_after:
            return None
        return Offer(self.path, channel["state"], channel["stale"], channel["session"], self._asked_at)

    def poll(self, now: float, ask_every: float) -> None:
        """Asks for the status when that is due, and reads the answer. With `inf`, it asks only for a first one."""
        try:
            if self.asking:
                self._read_answer(now)
            elif self._is_due(now, ask_every):
                self.hang_up()
                self._link = Link(self._address, self._poller, self._timeout, now)
                self._link.send({"op": "status"}, now)
                self.asking, self._greeted, self._dialled_at = True, False, now
        except LinkError as error:
            self.fail(str(error), now)

    def _is_due(self, now: float, ask_every: float) -> bool:
        if not self.tried:
            return True
        if self.problem:
            return ask_every < inf and now >= self._retry_at
        return now >= self._answered_at + ask_every

    def _read_answer(self, now: float) -> None:
        assert self._link
        for line in self._link.receive(now):
            record = read_record(line)
            if isinstance(record, Hello) and record.protocol == _PROTOCOL:
                self._greeted, self.features = True, record.features
            elif not self._greeted:
                raise LinkError(STRANGER)
            elif isinstance(record, Status):
                self.status, self.problem, self.asking = record, None, False
                self.channels = {each["channel"].lower(): each for each in record.channels}
                self._asked_at, self._answered_at = self._dialled_at, now

    def connect(self, now: float) -> Link:
        """A connection for the caller to keep. It is the one that has just brought the status, if that is open."""
        if self._link is None or self.asking:
            return Link(self._address, self._poller, self._timeout, now)
        link, self._link = self._link, None
        return link

    def hang_up(self) -> None:
        if self._link:
            self._link.close()
        self._link, self.asking = None, False

    def fail(self, problem: str, now: float) -> None:
        self.hang_up()
        self.problem = problem
        self._retry_at = now + self._wait
        self._wait = min(2 * self._wait, _LONGEST_WAIT)

    def succeed(self) -> None:
        self._wait = _FIRST_WAIT
