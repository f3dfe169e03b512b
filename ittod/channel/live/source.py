"""What a channel needs from its live sources, whichever kind they are."""

from abc import ABC, abstractmethod

from ittod.channel.context import Context
from ittod.channel.day import Day
from ittod.channel.sources.heard import Heard
from ittod.channel.sources.source import Source
from ittod.entries import Run
from ittod.transport.framing import Packet


class LiveSources(ABC):
    """The texts are reasons for a phase of the channel, and None when they do not hold. `poll` keeps them current."""

    def __init__(self, context: Context) -> None:
        self.misconfigured: str | None = None  # They cannot work as they are configured.
        self.behind: str | None = None  # They are not known to have sent all that the exchange has.
        self._context = context

    @abstractmethod
    def poll(self) -> None: ...

    @abstractmethod
    def take_up(self, source: Source, heard: Heard) -> None:
        """The source has matched the day, so what it has brought meanwhile is the day's."""

    @property
    @abstractmethod
    def silent_at(self) -> float:
        """When their silence will have lasted too long, if nothing comes before then."""

    @abstractmethod
    def silence(self) -> str | None:
        """Why the day is not being heard, if it is not."""

    @abstractmethod
    def may_bring(self, gap: range) -> bool:
        """Whether one of them may yet bring those messages by itself."""

    @property
    def is_streaming(self) -> bool:
        """Whether the newest messages are coming, by which a snapshot can be matched."""
        return True


def take(day: Day, source: Source, packet: Packet, next_seq: int, now: float) -> Run | None:
    """As `Day.take`. The source that brings the day's first distinctive message is the one to match."""
    had_sample = day.has_sample
    run = day.take(packet, next_seq, now)
    if day.has_sample is not had_sample:
        source.supply()
    return run
