"""Whether the Soup connection that brings the day has caught up with the exchange."""

from math import inf
from typing import NamedTuple

from ittod.channel.context import Context
from ittod.channel.live.soup.slip import Slip
from ittod.channel.sources.servers import Server


class Target(NamedTuple):
    """What the login before the connection showed."""

    server: Server
    position: int | None  # None if the server will not say
    heard_at: float


class Progress:
    """Rule 8 for one connection. It is current once it has all that the exchange had `max_delay` ago."""

    def __init__(self, context: Context, target: Target, slip: Slip, first: int) -> None:
        self.target = target
        self.first = first  # the message that it began with
        self.next_seq = first
        self.is_current = False
        self.gained_at = context.now  # when it last came nearer to being current
        self._context = context
        self._slip = slip
        self._has_been_current = False
        self._is_measured = target.position is None
        self._least_slip = inf
        slip.restart()

    def note_heartbeat(self) -> None:
        """A server sends one only when it has nothing else to send."""
        if self.next_seq >= self._context.today.position:
            self._slip.restart()
            self._is_measured = True
            self._become_current()

    def note_messages(self, end: int) -> None:
        """Call it once the messages before `end` have been applied, or held."""
        context = self._context
        position = self.target.position
        self.next_seq = end
        if position is not None and end <= position:
            self.gained_at = context.now
        elif context.ledger.next_seq == end:
            self._measure(end)
        elif position is not None and not self._has_been_current and context.ledger.next_seq < self.first:
            self._is_measured = True  # It began at the newest messages, to be held for a snapshot.
            self._become_current()
        self.note_time()

    def note_time(self) -> None:
        position = self.target.position
        is_recent = self._context.now - self.target.heard_at <= self._context.limits.max_delay
        if position is not None and self.next_seq >= position and is_recent and not self._has_been_current:
            self._is_measured = True
            self._become_current()

    def _measure(self, end: int) -> None:
        context = self._context
        slip = self._slip
        max_delay = context.limits.max_delay
        ts = context.ledger.books.ts
        if not self._is_measured:
            # This is the first message after the target, so it cannot have been sent before the target was given.
            self._is_measured = True
            slip.note(ts, end, self.target.heard_at)
        slip.note(ts, end, context.now)
        if self.is_current:
            if slip.seconds > max_delay and slip.is_believed:
                self.is_current = False
                self.gained_at = context.now
            elif slip.seconds > max_delay and not slip.is_dense:
                slip.restart()
        elif self._has_caught_up():
            self._become_current()
        elif slip.seconds < self._least_slip - max_delay / 4:
            self._least_slip = slip.seconds
            self.gained_at = context.now

    def _has_caught_up(self) -> bool:
        slip = self._slip
        if self.target.position is None and not self._has_been_current:
            return slip.is_steady
        most = self._context.limits.max_delay / (2 if self._has_been_current else 1)
        return slip.seconds <= most or (slip.is_disproved and not slip.is_believed)

    def _become_current(self) -> None:
        if not self._has_been_current:
            self._slip.restart()
        self.is_current = self._has_been_current = True
        self._least_slip = inf

    @property
    def is_stalled(self) -> bool:
        """Rule 10: whether it has come no nearer for so long that the server should be asked where it is."""
        limits = self._context.limits
        patience = limits.soup_timeout if self._has_been_current else limits.line_timeout
        is_waiting = not self.is_current and self.target.position is not None
        return is_waiting and self._context.now - self.gained_at >= patience

    def has_gained(self, later: Target) -> bool:
        """Whether it is short of the later position by fewer messages than it began short of its target."""
        return (later.position or 0) - self.next_seq < (self.target.position or 0) - self.first

    def seconds_behind(self, later: Target, hung_up_at: float) -> float:
        """How late its last message was, by the rate at which the server's position has risen since the target."""
        earlier = self.target
        if earlier.position is None or later.position is None or later.position <= max(earlier.position, self.next_seq):
            return 0.0
        rate = (later.position - earlier.position) / (later.heard_at - earlier.heard_at)
        return (later.position - self.next_seq) / rate - (later.heard_at - hung_up_at)
