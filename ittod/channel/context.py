"""What all the parts of one channel work with."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ittod.channel.day import Day
from ittod.channel.footing import Footing
from ittod.channel.ports import Network
from ittod.channel.sources.addresses import Setup, Sources
from ittod.channel.sources.source import Source
from ittod.channel.tasks import Steps, Turn
from ittod.channel.trust import Trust
from ittod.entries import Entry
from ittod.ledger.ledger import Ledger


class Context:
    def __init__(self, setup: Setup, network: Network, ledger: Ledger, apply: Callable[[Entry], None]) -> None:
        """The parts read the ledger, and change the books only through `apply`."""
        self.setup = setup
        self.feed = setup.feed
        self.limits = setup.limits
        self.ledger = ledger
        self.apply = apply
        self.turn = Turn()
        self.sources = Sources(setup, network, self.turn)
        self.day: Day | None = None
        self.previous_day: Day | None = None
        self.footing: Footing | None = None
        self.look_ups = 0  # that are under way. A live Soup connection gives up its login to them.

    @property
    def now(self) -> float:
        return self.turn.now

    @property
    def today(self) -> Day:
        assert self.day is not None
        return self.day

    @property
    def trust(self) -> Trust:
        return self.sources.roll.trust

    @property
    def patience(self) -> float:
        """How long a line may take to show that it has come to a message: it may lag, and then lose some heartbeats."""
        return self.limits.line_lag + self.limits.line_timeout

    def is_overdue(self, seq: int, asked_at: float) -> bool:
        """Rule 3: whether a source that lacked that message when it was asked is more than `line_lag` behind."""
        return seq < self.today.merger.highest_at(asked_at - self.limits.line_lag)

    def may_be_yesterday(self, name: str) -> bool:
        """Rule 3: whether another stream of that name may only be the day before, on a source that is late."""
        if self.previous_day is None or not self.previous_day.is_named(name):
            return False
        return self.trust.is_young or not self.today.is_named(name)

    def report_other_session(self, server: Source, name: str) -> None:
        reason = f"it has session {name}, and the day is {self.today.name}"
        if self.may_be_yesterday(name):
            server.stand_still(reason)
        elif self.today.ended and self.trust.is_vouched_for and not server.is_used:
            server.hear(reason)  # It was asked too late to match, and may only be the first to begin the next day.
        else:
            server.differ(reason, may_be_next_day=True)

    @contextmanager
    def looking_up(self) -> Iterator[None]:
        self.look_ups += 1
        try:
            yield
        finally:
            self.look_ups -= 1

    def sleep(self, until: float) -> Steps[None]:
        while self.now < until:
            yield
