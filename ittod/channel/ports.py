"""What a channel needs from the world, and what it tells it."""

from typing import Literal, Protocol

from ittod.transport.soup import SoupClient

Service = Literal["glimpse", "soup"]
Level = Literal["debug", "info", "warning", "error"]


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
