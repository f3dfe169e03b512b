"""What a channel needs from the world, and what it tells it."""

from enum import StrEnum
from typing import Literal, Protocol

from ittod.transport.soup import SoupClient

Service = Literal["glimpse", "soup"]
Level = Literal["debug", "info", "warning", "error"]


class State(StrEnum):
    WAITING = "waiting"
    SYNCING = "syncing"
    LIVE = "live"
    RECOVERING = "recovering"
    DEGRADED = "degraded"
    ENDED = "ended"


class AuditRefusedError(Exception):
    """The channel cannot be audited."""


class Note(Protocol):
    def __call__(self, level: Level, event: str, **facts: object) -> None:
        """Writes to the log."""


class Link(Protocol):
    def sync(self) -> None:
        """Writes, pauses or closes, as its client now asks."""


class Network(Protocol):
    def request(self, server: int, datagram: bytes) -> None: ...

    def dial(self, service: Service, server: int, client: SoupClient) -> Link:
        """Connects `client`, and polls the channel whenever it has news."""

    def note(self, level: Level, event: str, **facts: object) -> None:
        """For the log."""


class Publisher(Protocol):
    def changed(self) -> None:
        """The state, staleness or session has changed."""

    def advanced(self) -> None:
        """The books have marks and events to collect and settle."""

    def reset(self, reason: str) -> None:
        """The ledger has other books."""

    def missed(self, first: int, last: int) -> None:
        """These messages will not be applied."""
