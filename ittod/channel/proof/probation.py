"""Tests books that nothing but a position ties to the live stream: do the next messages make sense in them?"""

from ittod.channel.proof.evidence import LONG_SAMPLE_MESSAGES, is_distinctive
from ittod.channel.sources.source import Source, Verdict
from ittod.entries import Run
from ittod.ledger.ledger import Ledger
from ittod.transport.runs import cut

_MESSAGES = 200  # After this many, the books have passed.
_MISFITS = 3  # Fewer could be the exchange's own doing, such as an option that trades before its directory entry.
FEW_MESSAGES = 8  # Among fewer, one misfit is reason enough not to call the books fresh in the first place.


class Probation:
    def __init__(self, source: Source, ledger: Ledger, first: int, earliest_ts: int = 0) -> None:
        """It looks at the messages from number `first`. None of them should have a time before `earliest_ts`."""
        self.source = source
        self.supplied: Run | None = None  # some of the messages that the books have on this source's word alone
        self._ledger = ledger
        self._first = first
        self._earliest_ts = earliest_ts
        self._before: tuple[int, int] | None = None
        self._instruments = 0

    def note_supplied(self, run: Run) -> None:
        end = run.seq + run.count
        last = cut(run, end - LONG_SAMPLE_MESSAGES, end)
        if is_distinctive(self._ledger.feed, last) or self.supplied is None:
            self.supplied = last

    @property
    def messages(self) -> int:
        return max(self._ledger.next_seq - self._first, 0)

    @property
    def is_over(self) -> bool:
        return self.messages >= _MESSAGES or self._is_pointless

    @property
    def _is_pointless(self) -> bool:
        """Past a gap, or on the wrong feed, misfits are to be expected and show nothing."""
        doubt = self._ledger.doubt
        return doubt is not None and doubt.kind != "fault"

    def _counts(self) -> tuple[int, int]:
        books = self._ledger.books
        faults = 0 if self._ledger.trusting else books.faults
        return books.counters()["no_directory"], faults

    def failure(self, is_fresh: bool) -> str | None:
        books = self._ledger.books
        if self._is_pointless:
            return None
        # Each snapshot stands alone, but a server of numbered messages that is wrong now was wrong a moment ago.
        if self.source.verdict is Verdict.CONTRADICTED and self.source.kind != "glimpse":
            return self.source.reason
        if self._before is None or not self.messages:
            self._before = self._counts()
            self._instruments = books.instruments
            return None
        if books.ts < self._earliest_ts:
            return "its times are later than those of the live messages"
        unlisted, faults = self._counts()
        has_directory = self._before[0] * 2 < books.instruments - (unlisted - self._before[0])
        misfits = faults - self._before[1] + (unlisted - self._before[0] if has_directory else 0)
        too_many = min(_MISFITS, max(self._instruments, 1))  # A snapshot from the first moments lists very few.
        if misfits >= too_many or (misfits and not is_fresh and self.messages < FEW_MESSAGES):
            return "the live messages name instruments or references that it does not have"
        return None
