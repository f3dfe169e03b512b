"""One visit to a Soup server that is a channel's live source."""

from enum import Enum, auto
from math import inf

from ittod.channel.proof.evidence import PROOF
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Verdict
from ittod.channel.sources.speed import Speed
from ittod.entries import Run

_MARKER_SECONDS = 0.05  # in which a server that only replays would have sent its end marker


class Stage(Enum):
    ASKING = auto()  # A login at 0 makes the server say its session and its present number.
    COMPARING = auto()  # A second login asks for messages that the channel already has.
    OPENING = auto()  # A further login asks for a gap, or for the whole day.
    STREAMING = auto()
    OVER = auto()


class Visit:
    def __init__(self, server: Server, now: float) -> None:
        self.server = server
        self.started_at = now
        self.stage = Stage.ASKING
        self.takes_over = False  # Once it has proved itself, it replaces the server in use.
        self.rewinds = False  # It then replays the day from message 1.
        self.session = b""
        self.position = 0  # the server's next number, when it was asked
        self.answered_at = inf
        self._is_position_old = False
        self.is_behind = False  # That position was short of what the channel already had.
        self.logins = 1
        self.asked_from = 0  # the number that the present login asked for
        self.received_to = 0  # the number of the next message on this connection
        self.compare_to = 0  # the end of the messages that are to be compared
        self.is_distinctive = False  # Another day or channel is unlikely to have those messages too.
        self.agreed = 0
        self.latest: Run | None = None  # the last messages on this connection
        self.heard_at = now
        self.is_caught_up = False
        self.position_reached_at = inf
        self.speed = Speed()
        server.log_in(None, 0, now)

    @property
    def is_proven(self) -> bool:
        return self.is_distinctive and self.agreed >= PROOF

    @property
    def lacks_messages(self) -> bool:
        """Whether there were messages to compare it on, and it brought none that the day has."""
        return self.compare_to > 0 and not self.agreed

    @property
    def furthest(self) -> int:
        return max(self.position, self.received_to)

    def answer(self, session: bytes, position: int, now: float) -> None:
        self.session = session
        self.position = position
        self.answered_at = now

    def has_waited_for_marker(self, now: float) -> bool:
        return now - self.answered_at >= _MARKER_SECONDS

    def log_in(self, stage: Stage, name: str, first: int, now: float) -> None:
        self.stage = stage
        self.logins += 1
        self.asked_from = self.received_to = first
        self.latest = None
        self.is_caught_up = False
        self.position_reached_at = inf
        self.server.log_in(name, first, now)

    def lose_position(self) -> None:
        """What the server sends next may have waited, at either end, so it no longer shows where the exchange is."""
        self.is_caught_up = False
        self.position_reached_at = inf
        self._is_position_old = True

    def note_progress(self, seconds: float, now: float) -> None:
        """It has caught up if it reaches the position within that many seconds of hearing it."""
        client = self.server.client
        if self.received_to >= self.position and client and not client.behind and self.has_waited_for_marker(now):
            self.position_reached_at = min(self.position_reached_at, now)
            is_recent = now - self.answered_at <= seconds and not self._is_position_old
            self.is_caught_up = self.is_caught_up or is_recent

    def fail(self, verdict: Verdict, reason: str, now: float) -> None:
        self.server.fail(verdict, reason, now)
        self.end(now)

    def end(self, now: float) -> None:
        self.stage = Stage.OVER
        self.server.hang_up(now)
