"""Any number of daemons as one stream of lines. It reads only when polled, and never blocks."""

import select
from math import inf
from time import monotonic
from typing import Any

import msgspec

from ittod.client import standby
from ittod.client.daemon import KnownDaemon
from ittod.client.daemons import Daemons
from ittod.client.errors import RefusedError, UnreachableError
from ittod.client.link import STOPPED, LinkError, read_record
from ittod.client.positions import Positions, is_for_the_caller
from ittod.client.request import CallerRequest, Expiries, Strikes
from ittod.client.sockets import Sockets
from ittod.client.standby import Followed
from ittod.client.stream import DaemonStream
from ittod.client.venues import identity_of
from ittod.records import typed
from ittod.records.binary import MAGIC

# These are nearly all of the records, so they are passed on without being decoded.
_PASSED_ON = tuple(
    b'{"type":"%s"' % kind for kind in (b"book", b"order", b"trade", b"stats", b"instrument", b"imbalance")
)
_BATCH = bytes([MAGIC])
_JOINED = ("live", "degraded", "ended")
_NO_DAEMON_HAS_IT = "no daemon that answers has this channel"
_SUBSCRIPTION_ID = 1  # Each connection has one subscription.
_CHOOSE_EVERY = 0.05  # seconds between looks at the daemons that are not being followed


class MergedFeed:
    """A subscription goes on until it is closed. Any other request is made once for each channel."""

    def __init__(
        self,
        sockets: Sockets,
        request: CallerRequest,
        timeout: float,
        positions: Positions | None = None,
        *,
        wait: bool = False,
        until_end: bool = False,
        needs_positions: bool = False,
    ) -> None:
        """With `needs_positions`, a channel is not followed until the caller has put it in `positions`."""
        self.poller = select.epoll()
        self.daemons = Daemons(sockets, self.poller, timeout, is_subscription=request.op == "subscribe")
        self.complete = False  # whether the caller has had `snapshot_end`, of which there is one for all the daemons
        self.answered: set[str] = set()  # the channels whose state has come whole, by name in lower case
        self._request = request
        self._is_subscription = request.op == "subscribe"
        self._binary = request.keys.get("format") == "binary"
        self._passed_on = (*_PASSED_ON, _BATCH) if self._binary else _PASSED_ON
        streams = {str(name).lower() for name in request.keys.get("streams", ())}
        self._has_trades = "trades" in streams
        self._has_events = "events" in streams
        self._positions = positions or Positions()
        self._wait = wait
        self._until_end = until_end
        self._needs_positions = needs_positions
        self._streams: list[DaemonStream] = []
        self._followed: dict[str, Followed] = {}  # by name in lower case
        self._drained: set[str] = set()  # the channels that have ended, and have nothing more to send
        self._choose_at = -inf
        self._checked = False  # whether the request has been checked against the daemons' channels
        self._is_updating = False
        self._unheard = typed.Unheard([], [])  # as the caller last had it
        self._out: list[bytes] = []

    @property
    def finished(self) -> bool:
        """Whether the caller asked to stop when every channel has ended, and they have."""
        return self._until_end and self.complete and self._drained.issuperset(self._followed)

    @property
    def is_reading(self) -> bool:
        return bool(self._streams) or self.daemons.asking

    @property
    def has_joined(self) -> bool:
        """Whether every channel has joined its day, and no other can be missing. Then the directory is whole."""
        is_whole = self.complete and not (self._unheard.sockets or self._unheard.venues)
        return is_whole and all(followed.record.state in _JOINED for followed in self._followed.values())

    @property
    def awaiting_positions(self) -> dict[str, dict[str, Any]]:
        """The status of each channel that `needs_positions` holds back, by name in lower case."""
        return {
            key: status
            for daemon in (self.daemons if self._needs_positions else ())
            for key, status in daemon.channels.items()
            if not self._positions.knows(key) and self._request.wants(daemon.identities[key])
        }

    def update(self, **bounds: Expiries | Strikes | None) -> None:
        self._request.set_bounds(**bounds)
        request = {"op": "update", "id": _SUBSCRIPTION_ID} | {key: self._request.keys.get(key) for key in bounds}
        for stream in self._streams:
            stream.updates += 1
            stream.link.send(request, monotonic())
        if not self._is_updating:
            self._is_updating = True
            self._give(typed.Update())

    def close(self) -> None:
        for stream in self._streams:
            stream.link.close()
        self.daemons.close()
        self.poller.close()

    def poll(self) -> list[bytes]:
        """One read's worth from each daemon."""
        now = monotonic()
        # This comes first, so that the caller learns why a daemon was lost before its socket is forgotten.
        self.daemons.scan(now, (stream.daemon for stream in self._streams))
        for stream in list(self._streams):
            try:
                self._read(stream, now)
            except LinkError as error:
                self._lose(stream, str(error), now)
            except RefusedError as error:
                if error.code != "unknown_channel" or not self._is_subscription:
                    raise
                # Only channels in the daemon's status are asked for, so one has been removed since.
                stream.daemon.fail(str(error), now)
                self._close(stream)
        if now >= self._choose_at or self.daemons.asking or not self.complete:
            self._choose_at = now + _CHOOSE_EVERY
            self._choose_daemons(now)
        if self._is_updating and all(stream.updates_done == stream.updates for stream in self._streams):
            self._is_updating = False
            self._give(typed.UpdateEnd())
        out = self._out
        self._out = []
        return out

    def _read(self, stream: DaemonStream, now: float) -> None:
        undecoded: list[bytes] = []
        for line in stream.link.receive(now, self._binary):
            if line.startswith(self._passed_on):
                undecoded.append(line)
                continue
            self._pass_on(stream, undecoded)
            undecoded = []
            self._handle(stream, read_record(line), line, now)
            if not stream.channels:
                return
        self._pass_on(stream, undecoded)

    def _pass_on(self, stream: DaemonStream, lines: list[bytes]) -> None:
        self._out += lines
        if not lines or not self._is_subscription:
            return
        for name, seq in stream.newest_seqs(lines).items():
            self._note_seq(name, seq)
        if self._has_trades:
            for name, trade in stream.newest_trades(lines).items():
                self._positions.note_trade(name, trade)

    def _note_seq(self, name: str, seq: int) -> None:
        if followed := self._followed.get(name.lower()):
            followed.seq = max(followed.seq, seq)

    def _handle(self, stream: DaemonStream, record: typed.Record | None, line: bytes, now: float) -> None:
        match record:
            case typed.Trade() | typed.Break() | typed.Event() | typed.Position():
                self._note_seq(record.channel, record.seq)
            case typed.Hello():
                return
            case typed.Updated():
                stream.updates_done = record.count
                return
            case typed.ChannelsChanged():
                stream.daemon.note_changed_channels(now)
                self._choose_at = -inf
                return
            case typed.Removed():
                # The caller is told later, if no other daemon turns out to have the channel.
                stream.daemon.note_changed_channels(now)
                stream.drop(record.channel)
                if not stream.channels:
                    self._close(stream)
                return
            case typed.Subscribed():
                if record.channel_changes != stream.daemon.channel_changes:
                    stream.daemon.note_changed_channels(now)
                stream.resetting = [name for name in stream.channels if self.complete or name.lower() in self._followed]
                self._give(*(typed.Reset(name, "reconnect") for name in stream.resetting))
                return
            case typed.SnapshotEnd():
                self._end_snapshot(stream, now)
                return
            case typed.Missed(last=int()) | typed.Channel(state="degraded") if self._has_standby(stream, record, now):
                # Leaving before the loss is passed on lets the standby supply those trades.
                self._leave(stream, f"the daemon at {stream.daemon.path} has lost messages", now)
                return
            case typed.Channel():
                followed = self._followed.setdefault(record.channel.lower(), Followed(record, record.seq))
                followed.update(record, now)
                followed.path = stream.daemon.path
                self._drained.discard(record.channel.lower())
            case typed.SessionEnd() if self._until_end:
                self._drained.add(record.channel.lower())
            case typed.Heartbeat():
                self._note_drained(stream)
        self._positions.note(record)
        if is_for_the_caller(record):
            self._out.append(line)

    def _has_standby(self, stream: DaemonStream, record: typed.Missed | typed.Channel, now: float) -> bool:
        key = record.channel.lower()
        return not stream.opening and standby.has_fresh_standby(self.daemons.offers(key, now), self._followed[key])

    def _end_snapshot(self, stream: DaemonStream, now: float) -> None:
        self._give(*map(typed.ResetEnd, stream.resetting))
        stream.opening = False
        stream.daemon.succeed()
        self.answered.update(map(str.lower, stream.channels))
        if not self._is_subscription:
            self._close(stream)
        if not self.complete:
            self._choose_daemons(now)

    def _note_drained(self, stream: DaemonStream) -> None:
        """Release 0.1 has no `session_end`. But a daemon that falls quiet, or stops, has sent all that it had."""
        if self._until_end and not stream.opening:
            keys = map(str.lower, stream.channels)
            self._drained.update(key for key in keys if self._followed[key].record.state == "ended")

    def _lose(self, stream: DaemonStream, problem: str, now: float) -> None:
        if problem == STOPPED:
            self._note_drained(stream)
        stream.daemon.fail(problem, now)
        self._leave(stream, f"lost the daemon at {stream.daemon.path}: {problem}", now)

    def _leave(self, stream: DaemonStream, reason: str, now: float) -> None:
        if self._is_subscription:
            for name in stream.channels:
                missed = self._positions.leave(name)
                if missed and self._can_miss(name):
                    self._give(missed)
                if name.lower() not in self._drained:
                    self._declare_stale(name, reason, now)
        self._close(stream)

    def _can_miss(self, name: str) -> bool:
        identity = identity_of(self._followed[name.lower()].record)
        return self._has_events or (self._has_trades and identity.may_have_trades)

    def _close(self, stream: DaemonStream) -> None:
        stream.link.close()
        stream.channels = []
        self._streams.remove(stream)
        self._choose_at = -inf

    def _declare_stale(self, name: str, reason: str, now: float) -> None:
        never_heard = typed.Channel(name, state="waiting", stale=True, session=None, seq=0)
        followed = self._followed.setdefault(name.lower(), Followed(never_heard, seq=0))
        record = msgspec.structs.replace(followed.record, state="waiting", stale=True, seq=followed.seq, reason=reason)
        followed.update(record, now)
        self._give(record)

    def _give(self, *records: typed.Record) -> None:
        self._out += map(msgspec.json.encode, records)

    def _choose_daemons(self, now: float) -> None:
        """Gives each channel the best daemon that there is for it."""
        sources = self._sources()
        stale_channels = {key for key, followed in self._followed.items() if followed.record.stale} - self._drained
        self.daemons.poll(now, self._request, sources, stale_channels)
        if not self._checked and self.daemons.all_tried:
            self._checked = True
            for name in self.daemons.check(self._request, self._positions.since(), self._wait):
                self._declare_stale(name, _NO_DAEMON_HAS_IT, now)
        self._forget_removed(now)
        for stream in list(self._streams):
            if self._is_subscription and any(self._has_better(name.lower(), stream, now) for name in stream.channels):
                self._leave(stream, f"leaving the daemon at {stream.daemon.path} for one that is fresh", now)
        if self._request.op != "status" and self.daemons.is_ready_to_choose(now):
            self._open_streams(now)
        if not self.complete:
            self._complete_if_ready()
        if self.complete and self._is_subscription:
            self._tell_of_unheard()

    def _forget_removed(self, now: float) -> None:
        sources = self._sources()
        for key, followed in list(self._followed.items()):
            if key not in sources and self.daemons.is_removed(key, followed.path):
                del self._followed[key]
                self._give(typed.Removed(followed.record.channel))
                if self._request.channels:  # The caller named it, so it is waited for.
                    self._declare_stale(followed.record.channel, _NO_DAEMON_HAS_IT, now)

    def _missing_venues(self) -> list[str]:
        heard = (followed.record for followed in self._followed.values() if followed.record.feed)
        return self._request.missing_venues(list(map(identity_of, heard))) if self._request.venues else []

    def _tell_of_unheard(self) -> None:
        # A daemon that has just answered stays unheard until its channels have come.
        still_opening = any(stream.opening for stream in self._streams)
        sockets = sorted({*self._unheard_sockets(), *(self._unheard.sockets if still_opening else ())})
        unheard = typed.Unheard(sockets, self._missing_venues())
        if unheard != self._unheard:
            self._unheard = unheard
            self._give(unheard)

    def _unheard_sockets(self) -> list[str]:
        """If the channels were named, no other daemon can have anything to add."""
        return [] if self._request.channels else sorted(self.daemons.unheard)

    def _sources(self) -> dict[str, KnownDaemon]:
        return {name.lower(): stream.daemon for stream in self._streams for name in stream.channels}

    def _has_better(self, key: str, stream: DaemonStream, now: float) -> bool:
        followed = self._followed.get(key)
        if followed is None or followed.path != stream.daemon.path or followed.not_live_since == inf:
            return False
        return standby.has_better(self.daemons.offers(key, now), followed)

    def _open_streams(self, now: float) -> None:
        taken = self._sources().keys() | (self.awaiting_positions if self._is_subscription else self.answered)
        for daemon, names in self.daemons.assign_channels(self._request, taken, self._followed, now):
            try:
                link = daemon.connect(now)
            except LinkError as error:
                daemon.fail(str(error), now)
                continue
            request = {"op": self._request.op, "channels": names, **self._request.keys}
            if self._is_subscription:
                request |= self._positions.request_keys(names, daemon.features)
            link.send(request, now)
            self._streams.append(DaemonStream(daemon, link, names))
        self.daemons.hang_up_if_idle()

    def _complete_if_ready(self) -> None:
        if not self._checked or any(stream.opening for stream in self._streams):
            return
        any_is_reachable = any(not daemon.problem for daemon in self.daemons)
        if self.answered or (any_is_reachable and not self._is_subscription):
            self.complete = True
            missing_venues = self._missing_venues() if self._is_subscription else []
            self._unheard = typed.Unheard(sorted(self.daemons.unreachable), missing_venues)
            self._give(typed.SnapshotEnd(self.daemons.unreachable, missing_venues))
        elif not self._is_subscription:
            raise UnreachableError(self.daemons.unreachable)
