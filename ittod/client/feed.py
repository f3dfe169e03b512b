"""Any number of daemons as one stream of lines. It reads only when polled, and never blocks."""

import select
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf
from time import monotonic
from typing import Any

import msgspec

from ittod.client.errors import RefusedError, UnreachableError
from ittod.client.link import FIRST_WAIT, Link, LinkError, Phase
from ittod.client.positions import UNNAMED, Positions, Since
from ittod.client.sockets import Sockets, places_of, scan
from ittod.records import typed
from ittod.records.binary import MAGIC, last_trade

STOPPED = "it has stopped"

_PROTOCOL = 1
_SCAN_EVERY = 0.5
_PASSED_ON = tuple(b'{"type":"%s"' % kind for kind in (b"book", b"order", b"stats", b"instrument", b"imbalance"))
_PASSING_ERRORS = {"too_slow", "too_many_connections"}
_BATCH = bytes([MAGIC])
_STRANGER = "what answers does not speak ittod's protocol"

Names = str | Iterable[str]


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


@dataclass
class Request:
    op: str
    keys: dict[str, Any] = field(default_factory=dict)
    channels: list[str] = field(default_factory=list)


class Feed:
    """A subscription goes on for good. Any other request is put to each daemon once, and then it is `complete`."""

    def __init__(
        self, sockets: Sockets, request: Request, timeout: float, since: Since | None = None, wait: bool = False
    ) -> None:
        self.poller = select.epoll()
        self.complete = False  # The one `snapshot_end` has been given.
        self.statuses: dict[str, typed.Status] = {}
        self._places = places_of(sockets)
        self._request = request
        self._lasting = request.op == "subscribe"
        self._binary = request.keys.get("format") == "binary"
        self._timeout = timeout
        self._wait = wait
        self._wanted = {name.lower(): name for name in request.channels}
        self._positions = Positions(since)
        self._links: dict[str, Link] = {}
        self._taken: dict[str, Link] = {}  # by channel
        self._states: dict[str, typed.Channel] = {}
        self._scan_at = -inf
        self._checked = False
        self._served = False
        self._out: list[bytes] = []

    @property
    def unreachable(self) -> dict[str, str]:
        return {link.path: link.problem for link in self._links.values() if link.problem}

    def close(self) -> None:
        for link in self._links.values():
            link.close()
        self.poller.close()

    def poll(self) -> list[bytes]:
        """One read's worth from each daemon."""
        now = monotonic()
        if now >= self._scan_at:
            self._scan()
            self._scan_at = now + _SCAN_EVERY if self._lasting else inf
        for link in self._links.values():
            try:
                if link.phase is not Phase.DOWN:
                    self._read(link, now)
                elif now >= link.dial_at:
                    link.dial(now)
                    link.send({"op": "status"})
            except LinkError as error:
                self._drop(link, str(error), now)
        self._check_start()
        out, self._out = self._out, []
        return out

    def _scan(self) -> None:
        paths = scan(self._places)
        links = {path: self._links.get(path) or Link(path, self.poller) for path in paths}
        self._links = links | {path: link for path, link in self._links.items() if link.phase is not Phase.DOWN}

    def _read(self, link: Link, now: float) -> None:
        for line in link.receive(now, self._timeout, self._binary):
            if line.startswith(_PASSED_ON):
                self._out.append(line)
            elif self._binary and line.startswith(_BATCH):
                if place := last_trade(line):
                    self._positions.advance(place[0], place[1].seq)
                self._out.append(line)
            else:
                try:
                    record = typed.decode_line(line)
                except ValueError:
                    raise LinkError(_STRANGER) from None
                if self._handle(link, record, now):
                    self._out.append(line)
                if link.phase is Phase.DOWN:
                    return

    def _handle(self, link: Link, record: typed.Record | None, now: float) -> bool:
        """Says whether the caller gets the record."""
        match record:
            case typed.Hello(protocol=protocol) if protocol == _PROTOCOL:
                link.phase = Phase.ASKING
            case _ if link.phase is Phase.GREETING:
                raise LinkError(_STRANGER)
            case typed.Trade() | typed.Break() | typed.Event():
                self._positions.advance(record.channel, record.seq)
                return True
            case typed.Error(code=code, message=message):
                raise LinkError(message) if code in _PASSING_ERRORS else RefusedError(code, message)
            case typed.Shutdown():
                raise LinkError(STOPPED)
            case typed.Status():
                self._ask(link, record, now)
            case typed.Subscribed():
                link.resetting = [name for name in link.channels if self.complete or name in self._states]
                self._say(*(typed.Reset(name, "reconnect") for name in link.resetting))
            case typed.SnapshotEnd():
                self._say(*map(typed.ResetEnd, link.resetting))
                link.phase, link.settled, link.wait, self._served = Phase.OPEN, True, FIRST_WAIT, True
                if not self._lasting:
                    self._rest(link, None, now)
                self._check_start()
            case _:
                if isinstance(record, typed.Channel):
                    self._states[record.channel] = record
                self._positions.note(record)
                # A session that has only gained its name has not ended.
                return not (isinstance(record, typed.Missed) and (record.session, record.last) == (UNNAMED, None))
        return False

    def _ask(self, link: Link, status: typed.Status, now: float) -> None:
        """A daemon refuses channels that it does not have, so each is asked only for its own."""
        self.statuses[link.path] = status
        names = [each["channel"] for each in status.channels]
        names = [
            name for name in names if name not in self._taken and (name.lower() in self._wanted or not self._wanted)
        ]
        if self._request.op == "status" or not names:
            self._served |= not self._lasting
            self._rest(link, None, now)
            return
        link.phase, link.problem, link.answered, link.channels = Phase.OPENING, None, True, names
        self._taken |= dict.fromkeys(names, link)
        request = {"op": self._request.op, "channels": names, **self._request.keys}
        if self._lasting:
            since = self._positions.since()
            request["since"] = {
                name: {"session": since[name][0], "seq": since[name][1]} for name in names if name in since
            }
        link.send(request)

    def _rest(self, link: Link, problem: str | None, now: float) -> None:
        link.hang_up(problem, now)
        if not self._lasting:
            link.dial_at = inf

    def _drop(self, link: Link, problem: str, now: float) -> None:
        for name in link.channels:
            del self._taken[name]
            if self._lasting:
                self._declare_stale(name, f"lost the daemon at {link.path}: {problem}")
        self._rest(link, problem, now)

    def _declare_stale(self, name: str, reason: str) -> None:
        last = self._states.get(name) or typed.Channel(name, "waiting", True, None, 0)
        self._states[name] = msgspec.structs.replace(last, state="waiting", stale=True, reason=reason)
        self._say(self._states[name])

    def _say(self, *records: typed.Record) -> None:
        self._out += map(msgspec.json.encode, records)

    def _check_start(self) -> None:
        if self.complete:
            return
        links = self._links.values()
        if not self._checked and all(link.answered for link in links):
            self._check_channels()
            self._checked = True
        if all(link.settled for link in links):
            if self._served:
                self.complete = True
                self._say(typed.SnapshotEnd(self.unreachable))
            elif not self._lasting:
                raise UnreachableError(self.unreachable)

    def _check_channels(self) -> None:
        known = {each["channel"].lower(): each["channel"] for one in self.statuses.values() for each in one.channels}
        missing = [name for key, name in self._wanted.items() if key not in known]
        if not self._wait:
            if not self.statuses or (missing and len(missing) == len(self._wanted) and self.unreachable):
                raise UnreachableError(self.unreachable)
            if missing and not self.unreachable:
                choices = ", ".join(known.values())
                raise RefusedError("unknown_channel", f"there is no channel {missing[0]!r}; the channels are {choices}")
        for name in missing if self._lasting else ():
            self._declare_stale(name, "no daemon that answers has this channel")
