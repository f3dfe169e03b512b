"""What a channel needs from its live source, which is its Mold lines or else its Soup servers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ittod.channel.day.judge import DayJudge
from ittod.channel.limits import Limits
from ittod.channel.proof.checks import Checker
from ittod.channel.recovery.attempt import Rung
from ittod.channel.sources.servers import Server
from ittod.entries import Entry
from ittod.ledger.ledger import Ledger


@dataclass(frozen=True)
class Confirmation:
    """Whether books that the channel had before it heard its live source are of that source's stream, and why."""

    is_confirmed: bool
    reason: str


SAME_MESSAGES = Confirmation(True, "its last messages are the exchange's")
SAME_POSITION = Confirmation(True, "its position fits")
OTHER_DATE = Confirmation(False, "it is of another date, and the live source is past its end")
INDISTINCT = Confirmation(False, "its last messages could be any day's")
OTHER_MESSAGES = Confirmation(False, "its last messages are not the exchange's under the same numbers")


class LiveSource(ABC):
    """The texts are reasons for a phase of the channel, and None when they do not hold. `poll` keeps them current."""

    rung: Rung  # what a gap that it fills by itself is counted under

    def __init__(self, limits: Limits, silence: float) -> None:
        """A source that has not carried the day for `silence` seconds no longer speaks for it."""
        self.judge = DayJudge(
            limits.backlog_bytes,
            silence,
            overlap=limits.line_lag,
            repeat_seconds=limits.soup_timeout,
            foreign_seconds=limits.rebuild_max,
        )
        self.misconfigured: str | None = None  # It cannot work as it is configured.
        self.dispute: str | None = None  # Two live sources disagree, and nothing shows which is right.
        self.question: str | None = None  # They may disagree, and the servers are being asked.
        self.later_day: str | None = None  # A source shows what may be a later day.
        self.behind: str | None = None  # It is not known to have sent all that the exchange has.
        self.waited = 0.0  # how long messages waited for the daemon in the last poll, if that was too long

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
    def confirm(self, now: float) -> Confirmation | None:
        """The outcome of that check, or None while it is not known."""

    @property
    @abstractmethod
    def is_opening(self) -> bool:
        """Whether a line or a connection is about to be taken up, so that the next turn should come soon."""

    def is_supplying(self, seq: int) -> bool:
        """Whether it is itself about to bring that missing message. A line never goes back for one."""
        return False

    def is_closing_in(self, seq: int, now: float) -> bool:
        """Whether a line that is short of `seq` is still advancing, however slowly."""
        return False

    def lose_position(self) -> None:  # noqa: B027
        """The daemon has been late. A datagram shows by itself how old it is, so lines need do nothing."""

    @abstractmethod
    def status(self, now: float) -> dict[str, Any]: ...
