"""What a channel needs from its live source, which is its Mold lines or else its Soup servers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from ittod.channel.checks import Checker
from ittod.channel.day import DayJudge
from ittod.channel.ledger import Ledger
from ittod.channel.servers import Server
from ittod.entries import Entry


class LiveSource(ABC):
    """The texts are reasons for a phase of the channel, and None when they do not hold. `poll` keeps them current."""

    def __init__(self, judge: DayJudge) -> None:
        self.judge = judge
        self.misconfigured: str | None = None  # It cannot work as it is configured.
        self.dispute: str | None = None  # Two live sources disagree, and nothing shows which is right.
        self.question: str | None = None  # They may disagree, and the servers are being asked.
        self.later_day: str | None = None  # A source shows what may be a later day.
        self.behind: str | None = None  # It is not known to have sent all that the exchange has.
        self.waited = 0.0  # for the channel to take: how long messages waited for the daemon, if too long

    @abstractmethod
    def poll(self, now: float) -> Iterator[Entry]:
        """Each entry must be applied before the next is taken."""

    @abstractmethod
    def silence(self, now: float) -> str | None:
        """Why the day is not being heard, if it is not."""

    @abstractmethod
    def passed(self, seq: int, now: float) -> list[bool]:
        """For each live source that is being heard, whether it has gone past `seq` for good."""

    @abstractmethod
    def expect(self, books: Ledger, checker: Checker, soup: Sequence[Server], now: float) -> None:
        """Begins to check books that the channel had before it heard this source."""

    @abstractmethod
    def confirm(self, now: float) -> bool | str | None:
        """True if their last messages are the exchange's, and False if only their position could be checked.

        Otherwise the reason that they are not of this stream, or None while that is not known.
        """

    @property
    @abstractmethod
    def is_opening(self) -> bool:
        """Whether a line or a connection is about to be taken up, so that the next turn should come soon."""

    def is_supplying(self, seq: int) -> bool:
        """Whether it is itself about to bring that missing message. A line never goes back for one."""
        return False

    def lose_position(self) -> None:  # noqa: B027
        """The daemon has been late. A datagram shows by itself how old it is, so lines need do nothing."""

    @abstractmethod
    def status(self, now: float) -> dict[str, Any]: ...
