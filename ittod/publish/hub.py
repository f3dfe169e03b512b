"""Shares the daemon's time and memory among its clients, so that none can hold up the feed or another."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from ittod.ledger.reporter import Reporter, State
from ittod.publish.allowance import Allowance
from ittod.publish.connection import SLICE, Connection
from ittod.publish.outbox import ClientSocket, SocketLimits, error_line, json_line
from ittod.publish.outlet import Outlet
from ittod.publish.outlets import Outlets

TICK = 0.1  # seconds between calls of `tick`
_HEARTBEAT = json_line({"type": "heartbeat"})
_HEARTBEAT_TICKS = 10
_FLUSH_BYTES = 4 * SLICE  # bytes written before the feed is looked at again


class Hub:
    def __init__(
        self,
        channels: Iterable[Reporter],
        limits: SocketLimits,
        status: Callable[[], dict[str, Any]],
        soon: Callable[[Callable[[], None]], object],
        note: Callable[[str, str], None],
        conflate: bool = True,
    ) -> None:
        """`soon` runs a function after the sockets have had their turn. `note` logs a client being sent away.

        `conflate` is for subscriptions that do not say.
        """
        self.outlets = Outlets()
        self.connections: set[Connection] = set()
        self.disconnects = Counter({"too_slow": 0, "too_many_connections": 0, "no_room": 0})
        # The daemon sets this, so that a channel whose datagrams have waited too long is stale before it is published.
        self.before_writing: Callable[[], None] = lambda: None
        self._limits = limits
        self._status = status
        self._soon = soon
        self._note = note
        self._conflate = conflate
        self._ready: dict[Connection, None] = {}  # an ordered set of those that want a turn
        self._flush_is_scheduled = False
        self._allowance = Allowance(limits.subscription_bytes)
        self._unmeasured_bytes = 0  # queued since all the queues were last added up
        self._earlier_conflations = 0  # on channels that are gone
        for channel in channels:
            self._open_outlet(channel)

    def _open_outlet(self, channel: Reporter) -> Outlet:
        # A daemon that misses its ticks for this long has let datagrams wait for longer than the channel allows.
        max_silence = channel.max_delay + 2 * TICK
        self.outlets[channel.name] = Outlet(channel, self._after_batch, max_silence, self._limits.total_queue_bytes)
        return self.outlets[channel.name]

    def add(self, channel: Reporter) -> None:
        outlet = self._open_outlet(channel)
        for connection in self.connections:
            connection.gain(outlet)
        self._announce_change()

    def remove(self, channel: Reporter) -> None:
        channel.report(State.WAITING, "it has been removed from the daemon's configuration")
        outlet = self.outlets[channel.name]
        for connection in self.connections:
            connection.lose(outlet)
        outlet.close()
        self._earlier_conflations += outlet.conflated
        del self.outlets[channel.name]
        self._announce_change()

    def _announce_change(self) -> None:
        self.outlets.changes += 1
        for outlet in self.outlets.values():
            outlet.note_channel_changes(self.outlets.changes)
        for connection in self.connections:
            connection.tell_of_changed_channels()
        self._soon(self.flush)  # By then the reload has made all its changes.

    def connect(self, socket: ClientSocket) -> Connection:
        connection = Connection(
            socket,
            self.outlets,
            self._allowance,
            self._limits,
            self._status,
            self._ready,
            self.before_writing,
            self._conflate,
        )
        if len(self.connections) >= self._limits.connections:
            connection.take_turn()  # This writes its `hello`.
            self._send_away(connection, "too_many_connections", f"the limit is {self._limits.connections} connections")
        else:
            self.connections.add(connection)
        self.flush()
        return connection

    def disconnect(self, connection: Connection) -> None:
        connection.close()
        self.connections.discard(connection)
        self._ready.pop(connection, None)

    def _after_batch(self, queued: int) -> None:
        self.flush()
        self._unmeasured_bytes += queued
        if self._unmeasured_bytes > self._limits.total_queue_bytes // 4:  # A burst cannot wait for the next tick.
            self._check_backlogs()

    def flush(self) -> None:
        """Gives the waiting connections a turn each, in rotation. Any that are left come first in the next flush."""
        self.before_writing()
        if self._flush_is_scheduled:
            return
        ready = self._ready
        budget = _FLUSH_BYTES
        while ready and budget > 0:
            connection = next(iter(ready))
            del ready[connection]
            budget -= connection.take_turn()
            if connection.blocked or connection.overflowed:
                self._check_queue(connection)
        if ready:
            self._flush_is_scheduled = True
            self._soon(self._scheduled_flush)

    def _scheduled_flush(self) -> None:
        self._flush_is_scheduled = False
        self.flush()

    def tick(self) -> None:
        for outlet in self.outlets.values():
            outlet.tick()
        for connection in self.connections:
            connection.quiet_ticks += 1
            is_heartbeat_due = connection.quiet_ticks > _HEARTBEAT_TICKS
            if is_heartbeat_due and connection.subscriptions and not connection.blocked:
                connection.quiet_ticks = 0
                connection.send(_HEARTBEAT)
            if connection.handover:
                connection.wake()
        for connection in self._backed_up():
            self._check_queue(connection)
        self._check_backlogs()
        self._check_allowance()
        self.flush()
        # This comes last, since a daemon that has been held up must first have found that its channels are stale.
        for outlet in self.outlets.values():
            outlet.write_heartbeat()

    def _backed_up(self) -> list[Connection]:
        """The connections that can have anything queued."""
        return [each for each in self.connections if each.blocked or each in self._ready]

    def _check_queue(self, connection: Connection) -> None:
        limit = self._limits.queue_bytes
        if (connection.overflowed or connection.queued > limit) and not connection.closed:
            self._send_away(connection, "too_slow", f"this reader fell more than {limit} bytes behind")

    def _check_backlogs(self) -> None:
        self._unmeasured_bytes = 0
        limit = self._limits.total_queue_bytes
        backlogs = {connection: connection.backlog for connection in self._backed_up()}
        while sum(backlogs.values()) > limit:
            slowest = max(backlogs, key=backlogs.__getitem__)
            del backlogs[slowest]
            self._send_away(slowest, "too_slow", f"all readers' queues passed {limit} bytes, and this was the longest")

    def _check_allowance(self) -> None:
        allowance = self._allowance
        allowance.recount()
        while allowance.used > allowance.limit:
            largest = max(self.connections, key=lambda connection: allowance.used_by(connection.subscriptions))
            message = f"all subscriptions grew past {allowance.limit} bytes, and this connection's were the largest"
            self._send_away(largest, "no_room", message)

    def _send_away(self, connection: Connection, code: str, message: str) -> None:
        self.disconnects[code] += 1
        self._note(code, message)
        connection.close(error_line(code, message))

    @property
    def queued(self) -> int:
        return sum(connection.queued for connection in self._backed_up())

    @property
    def has_unsent(self) -> bool:
        """Whether any reader has yet to be sent something."""
        return bool(self._ready) or any(each.blocked and not each.closed for each in self.connections)

    @property
    def sweeping(self) -> bool:
        """Whether a subscriber who must be sent every change is still being sent the present state."""
        return any(outlet.sweeping for outlet in self.outlets.values())

    def summary(self) -> dict[str, Any]:
        return {
            "connections": len(self.connections),
            "subscriptions": sum(len(connection.subscriptions) for connection in self.connections),
            "subscription_bytes": self._allowance.used,
            "queued_bytes": self.queued,
            "channel_changes": self.outlets.changes,
            "conflations": self._earlier_conflations + sum(outlet.conflated for outlet in self.outlets.values()),
            "disconnects": dict(self.disconnects),
        }

    def shut_down(self) -> None:
        """Call it once the channels have said that they are stale."""
        for outlet in self.outlets.values():
            outlet.retire_board()
        for connection in list(self.connections):
            connection.blocked = False
            connection.take_turn()
            connection.close(json_line({"type": "shutdown"}))
