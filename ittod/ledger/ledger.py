"""A channel's books, with their place in the stream and any reason to doubt them."""

import datetime
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from ittod.book.books import COUNTERS, Books
from ittod.dates import trading_date
from ittod.entries import Entry, Gap, Marker, Rewind, Run, Session, SpinData, SpinDrop, SpinEnd, SpinStart, Tainted
from ittod.feeds import FEEDS
from ittod.feeds.detect import misfit
from ittod.feeds.table import Action, Feed
from ittod.transport.runs import tail_of

_MOST_RANGES = 256  # Past this, the oldest ranges of missing messages are joined.
_TAIL_MESSAGES = 4
FAULTS = COUNTERS[: COUNTERS.index("unknown_quote_half")]  # the counters that show books to be wrong


@dataclass(frozen=True)
class Doubt:
    kind: Literal["gap", "fault", "wrong_feed"]
    text: str
    seq: int = 0  # the first message that was missed, or that showed the fault


class Ledger:
    """The one place where entries are applied: live, from a file, or from the journal."""

    def __init__(self, feed: Feed, trades: int = 0, trusting: bool = False) -> None:
        """If `trusting`, faults in the books are only counted."""
        self.feed = feed
        self.books = Books(feed, trades)
        self.loading: Books | None = None
        self.session: str | None = None
        self.date: datetime.date | None = None  # the day in New York from whose midnight `ts` counts
        self.wall_clock = 0  # nanoseconds since 1970, kept up by a live channel to date its snapshots
        self.next_seq = 1
        self.doubt: Doubt | None = None
        self.missing: list[tuple[int, int]] = []  # the first and last of each range that the books never had
        self.record: Callable[[Entry], None] | None = None
        self.retire: Callable[[Books], None] | None = None
        self.recent: deque[Run] = deque(maxlen=_TAIL_MESSAGES)  # the last runs applied, with no gap among or after them
        self._trades = trades
        self.trusting = trusting
        self._lasting: Doubt | None = None  # A verdict of wrong feed, unlike these, can yield to more evidence.
        self._faults = 0
        self._misfit_types = 0
        self._recheck_at = 0
        self._earlier_counts: dict[str, int] = {}

    @property
    def blank(self) -> bool:
        return self.next_seq == 1 and not self.books.instruments

    @property
    def sound_to(self) -> int:
        """The number of the first gap or fault in the books or, without one, of their next message."""
        return self.doubt.seq if self.doubt and self.doubt.seq > 1 else self.next_seq

    def apply_run(self, run: Run) -> None:
        """The run must start at `next_seq`."""
        books = self.books
        if self.record:
            self.record(run)
        self.next_seq += books.apply(run.body, run.seq, run.times)
        self.recent.append(run)
        if self.date is None and books.recv_ts:
            self.date = trading_date(books.recv_ts, books.ts)
        if books.faults != self._faults or books.misfit_types:
            self._inspect()

    def tail(self) -> Run | None:
        """The last few messages that were applied, by which another source can be shown to have the same stream."""
        return tail_of(self.recent, _TAIL_MESSAGES)

    def apply(self, entry: Entry) -> None:
        if isinstance(entry, Run):
            self.apply_run(entry)
            return
        if self.record:
            self.record(entry)
        match entry:
            case Session(name, date):
                if self.session is not None:
                    self._drop_spin()
                    self.replace(Books(self.feed, self._trades), 1)
                    self.date = None
                self.session = name
                self.date = date or self.date
            case SpinStart(feed):
                self._drop_spin()
                self.loading = Books(self.feed if feed == self.feed.name else FEEDS[feed], self._trades)
            case SpinData(body) if self.loading:
                self.loading.load(body)
            case SpinEnd(next_seq) if self.loading:
                loaded, self.loading = self.loading, None
                self.replace(loaded, next_seq)
                self._inspect(spin=True)
                loaded.use(self.feed)
                self.date = self.date or trading_date(self.wall_clock, loaded.ts)
                self._misfit_types = 0
            case SpinDrop():
                self._drop_spin()
            case Gap(next_seq):
                lost = f"messages {self.next_seq} to {next_seq - 1} were lost"
                self.suspect(Doubt("gap", "the start of the day is missing" if self.blank else lost, self.next_seq))
                self._pass_over(self.next_seq, next_seq)
            case Marker(next_seq):
                self.books.sort_queues()
                if next_seq != self.next_seq:
                    self._pass_over(1, next_seq)
            case Tainted(reason):
                self.doubt = self._lasting = Doubt("gap", reason, 1)  # It is mended as a loss of the whole day is.
            case Rewind():
                self.replace(Books(self.feed, self._trades), 1)

    def replace(self, books: Books, next_seq: int) -> None:
        self._earlier_counts = self.counters()
        old, self.books = self.books, books
        books.seq, books.until_ts = next_seq - 1, old.until_ts
        self.next_seq, self.doubt, self.missing = next_seq, None, [(1, next_seq - 1)] if next_seq > 1 else []
        self._faults, self._misfit_types, self._lasting = 0, 0, None
        self.recent.clear()
        if self.retire:
            self.retire(old)

    def install_audited(self, marker: int, runs: Sequence[Run]) -> None:
        """Puts the loading books to use, when they have already had those runs since their snapshot's `marker`."""
        assert self.loading is not None
        loaded = self.loading
        self.loading = None
        if self.record:
            self.record(SpinEnd(marker))
            for run in runs:
                self.record(run)
        self.replace(loaded, marker)
        self.next_seq = marker + sum(run.count for run in runs)
        loaded.seq = self.next_seq - 1
        self.recent.extend(runs[-_TAIL_MESSAGES:])

    def adopt(self, saved: "Ledger") -> None:
        if saved.feed.market != self.feed.market:  # The setting has changed since the journal began.
            saved.books.use(self.feed)
        self.replace(saved.books, saved.next_seq)
        self.date = saved.date
        self.recent = saved.recent
        self.session, self.missing, self._faults = saved.session, saved.missing, saved._faults
        self.doubt = self._lasting = saved.doubt

    def suspect(self, doubt: Doubt) -> None:
        self._lasting = self._lasting or doubt
        self.doubt = self.doubt or doubt

    def recall_faults(self) -> None:
        """For books from a checkpoint, whose faults may have been only counted when it was taken."""
        counters = self.books.counters()
        fault = next((name for name in FAULTS if counters[name]), None)
        if fault and not self.trusting:
            self.suspect(Doubt("fault", f"{fault.replace('_', ' ')} before message {self.next_seq}", 1))

    def carries_books(self) -> bool:
        """False for a trade feed, and for a file that has turned out to be of a feed's trade group."""
        types = self.feed.by_type
        seen = {types[letter].action for letter, _ in self.books.shapes() if letter in types}
        return self.feed.has_books and (Action.TOP in seen or Action.TRADE_REPORT not in seen)

    def counters(self) -> dict[str, int]:
        """They carry on across snapshots and days."""
        return {name: count + self._earlier_counts.get(name, 0) for name, count in self.books.counters().items()}

    def _pass_over(self, first: int, next_seq: int) -> None:
        if len(self.missing) == _MOST_RANGES:
            self.missing[:2] = [(self.missing[0][0], self.missing[1][1])]
        self.missing.append((first, next_seq - 1))
        self.recent.clear()
        self.next_seq, self.books.seq = next_seq, next_seq - 1

    def _drop_spin(self) -> None:
        if self.loading and self.retire:
            self.retire(self.loading)
        self.loading = None

    def _inspect(self, spin: bool = False) -> None:
        books = self.books
        if books.faults != self._faults and not self.trusting:
            name, seq = books.first_fault
            place = "the snapshot" if spin else f"message {seq}"
            self.suspect(Doubt("fault", f"{name.replace('_', ' ')} in {place}", self.next_seq if spin else seq))
        self._faults = books.faults
        # Comparing feeds is slow, so it waits for a new kind of misfit or for twice the evidence.
        if books.misfit_types and (books.misfit_types != self._misfit_types or books.messages >= self._recheck_at):
            self._misfit_types, self._recheck_at = books.misfit_types, 2 * books.messages
            reason = misfit(books.feed, books.shapes())
            self.doubt = Doubt("wrong_feed", reason) if reason else self._lasting
            if spin:
                self._lasting = self.doubt
