"""One try at getting missing messages, or whole books, from a server."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

from ittod.book.books import Books
from ittod.book.overlap import share_an_instrument
from ittod.channel.day.day import Day
from ittod.channel.day.judge import DayJudge
from ittod.channel.limits import Limits
from ittod.channel.proof.checks import Checker
from ittod.channel.proof.evidence import LONG_SAMPLE_MESSAGES, PROOF, Sample, from_first_distinctive, is_distinctive
from ittod.channel.proof.probation import Probation
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Pace, Verdict
from ittod.entries import Entry
from ittod.ledger.ledger import Ledger
from ittod.transport.runs import cut

Rung = Literal["line", "requests", "replay", "snapshot", "none"]
RUNGS: tuple[Rung, ...] = ("line", "requests", "replay", "snapshot", "none")
_CHECK_SECONDS = 0.1
_NAMING_RUNS = 8  # the last of those held before a marker, which are read for the instruments that they name


@dataclass
class Context:
    """What every attempt works with. It reads the ledger, and changes the books only by the entries that it yields."""

    ledger: Ledger
    judge: DayJudge
    checker: Checker
    limits: Limits

    @property
    def day(self) -> Day:
        return self.judge.today

    @property
    def books_follow_lines(self) -> bool:
        """Whether the books have had enough of the lines' own messages. Until then they may be another stream's."""
        return self.ledger.next_seq >= self.day.earliest_seq + PROOF

    def sample_before_gap(self) -> Sample | None:
        """The last messages that the books have had, unless they would prove nothing."""
        tail = self.ledger.tail()
        return Sample.from_end_of(self.day.session, tail) if tail and is_distinctive(self.ledger.feed, tail) else None

    def sample_after_gap(self) -> Sample:
        """The first messages that are held or, if those would prove nothing, a sample of the lines."""
        day = self.day
        backlog = day.merger.backlog
        first = backlog.first_from(self.ledger.next_seq)
        held = backlog.run_from(first) if first else None
        run = held and from_first_distinctive(self.ledger.feed, cut(held, held.seq, held.seq + LONG_SAMPLE_MESSAGES))
        return Sample(day.session, run) if run else self.sample_of_lines()

    def sample_of_lines(self) -> Sample:
        """Their newest messages or, if those would prove nothing, the position that has been announced."""
        sample = self.day.sample()
        is_distinctive_enough = is_distinctive(self.ledger.feed, sample.run)
        return sample if is_distinctive_enough else Sample.at(sample.session, sample.end)

    def forget_doubted_messages(self, has_agreed: bool) -> None:
        """Call it before a rebuild from message 1, so that its server is not held to what may be another stream's.

        Unless that server `has_agreed` with the lines' newest messages, it is still held to those from the fault on.
        """
        doubt = self.ledger.doubt
        if has_agreed:
            self.day.forget_before(self.ledger.next_seq)
        elif doubt and doubt.kind == "fault":
            self.day.forget_before(doubt.seq)

    def is_of_other_instruments(self, snapshot: Books, marker: int) -> bool:
        """Whether a snapshot has none of the instruments that the live stream named before its marker.

        If no message at hand names one, the books in use stand in for them, unless they are doubted.
        """
        day = self.day
        named = Books(self.ledger.feed)
        held = [run for run in day.merger.backlog.runs if run.seq < marker]
        for run in (*held[-_NAMING_RUNS:], *day.recent, day.latest):
            if run and run.seq < marker:
                named.apply(cut(run, run.seq, marker).body, run.seq)
        if not named.instruments and self.ledger.doubt is None and self.ledger.next_seq <= marker:
            named = self.ledger.books
        return named.instruments > 0 and not share_an_instrument(named, snapshot)


class Refutation:
    """A server has shown that the books and the lines are of different streams."""


# What an attempt hands up to the channel. A probation is for messages that only a position ties to the lines.
Result = Entry | Probation | Refutation


class Attempt(ABC):
    rung: Rung
    done = False

    @abstractmethod
    def poll(self, now: float) -> Iterator[Result]:
        """Each result must be acted on before the next is taken."""

    def stop(self, now: float) -> None:
        self.done = True


@dataclass
class Option:
    """An attempt that could be started."""

    rung: Rung
    key: object  # the same for every option that uses the same server in the same way
    is_ready: bool  # It is not backing off.
    paced_until: float  # Even a server that is ready waits until then.
    is_contradicted: bool
    start: Callable[[float], Attempt]

    @classmethod
    def of(cls, rung: Rung, server: Server, pace: Pace, start: Callable[[float], Attempt], now: float) -> "Option":
        # A server that is in use for a check will be free in a moment.
        paced_until = max(pace.ready_at, now + _CHECK_SECONDS) if server.in_use else pace.ready_at
        return cls(rung, server, server.has_rested(now), paced_until, server.verdict is Verdict.CONTRADICTED, start)


class Way(Protocol):
    """All the servers of one kind."""

    def options(self, from_start: bool, now: float) -> list[Option]:
        """If `from_start`, the attempt replaces doubted books. Otherwise it fills the gap after them."""

    def begin_day(self) -> None: ...
