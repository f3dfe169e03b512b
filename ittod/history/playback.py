"""Applies a recording's entries, and divides them into stretches for the writers of tables to watch."""

import contextlib
import datetime
from collections import deque
from collections.abc import Iterator, Sequence
from enum import Enum, auto

from ittod.book.books import Books
from ittod.dates import EVENING, trading_date
from ittod.entries import Entry, Rewind, Run, Session
from ittod.files.channels import Channels
from ittod.files.receive_times import first_time
from ittod.files.recording import Recording
from ittod.files.sample import first_ts
from ittod.history.moments import NEVER, Window
from ittod.history.sessions import SessionFacts
from ittod.history.watchers.watcher import listed_names, unlisted
from ittod.ledger.ledger import Ledger
from ittod.transport.runs import cut, pieces

REMEMBERED_TRADES = 1 << 24  # for breaks to find; memory is taken only as they come


class Cause(Enum):
    """Why a stretch begins or ends."""

    SESSION = auto()  # A day begins, with empty books.
    SNAPSHOT = auto()
    REPLAY = auto()  # A journal goes back to message 1.
    WINDOW = auto()  # The next message is later than the time that was set.
    END = auto()  # The recording has no more.


def note_findings(recording: Recording, ledger: Ledger, books: Books, symbols: Sequence[str]) -> None:
    """For `report_absent`, at the end of those books."""
    findings = recording.findings
    findings.books |= books is ledger.books and ledger.carries_books()
    wanted = [symbol for symbol in symbols if symbol not in findings.symbols]
    missing = unlisted(books, wanted)
    findings.symbols.update(set(wanted) - set(missing))
    if missing:
        findings.names |= listed_names(books)


def report_absent(channels: Channels, symbols: Sequence[str], needs_books: bool, what: str = "instrument") -> None:
    """Says what was asked for and none of the channels had."""
    findings = channels.findings
    if missing := [symbol for symbol in symbols if symbol not in findings.symbols]:
        from ittod.records.nearest import unmatched  # It loads the typed records, which are slow to define.

        for sentence in unmatched(missing, findings.names, what):
            channels.warn(sentence)
    if needs_books and not findings.books:
        channels.warn("it holds trades and no books; try `ittod export --stream trades`")


class Stretch:
    """A part of the recording that lies inside the window, and through which one set of books lasts."""

    def __init__(self, playback: "Playback", began: Cause) -> None:
        self.books = playback.ledger.books
        self.books.take_up_all()
        self.began = began
        self.ended: Cause | None = None
        self.day = playback.day
        self.date = playback.date()
        self.session = playback.session
        self.first_ts = self.books.ts
        self.stale = playback.ledger.doubt is not None
        self.complete = not playback.ledger.missing
        self.paused = False  # whether the last `advance` stopped at its `until_ts`
        self._playback = playback

    def advance(self, until_ts: int = NEVER, most: int | None = None) -> bool:
        """Applies the next entry, or up to `most` messages that are no later than `until_ts`. False at the end."""
        playback = self._playback
        last_ts = playback.times(self.date).stop - 1
        cause = playback.step(min(until_ts, last_ts), most)
        self.paused = cause is Cause.WINDOW and until_ts <= last_ts
        if cause is not None and not self.paused:
            self.ended = cause
            return False
        self.date = playback.ledger.date or self.date
        self.stale = playback.ledger.doubt is not None
        self.complete = not playback.ledger.missing
        return True

    @property
    def skipped_to(self) -> Books | None:
        """The snapshot that ended it, if that stands in for messages which these books never had."""
        following = self._playback.ledger.books
        return following if self.ended is Cause.SNAPSHOT and following.seq > self.books.seq else None

    @property
    def cut_short(self) -> bool:
        return self.ended is Cause.END and self._playback.recording.failed


class Playback:
    def __init__(
        self,
        recording: Recording,
        window: Window,
        symbols: Sequence[str] = (),
        *,
        trades: int = 0,
        repeating: bool = False,
        step: int = 1 << 16,
    ) -> None:
        """`trades` are remembered for breaks to find, and one `advance` applies at most `step` messages.

        When a journal goes back over messages, they are watched a second time only if `repeating`.
        """
        self.recording = recording
        self.window = window
        self.ledger = recording.ledger(trades)
        self.day = 0  # counts the sessions before this one
        self.session = SessionFacts()
        self.told_seq = 0  # the last message that earlier books of this session had
        self._repeating = repeating
        self._step = step
        self._entries = recording.entries()
        self._pending: deque[Entry] = deque()  # read and not yet applied: the pieces of one run at most
        self._symbols = symbols

    def stretches(self) -> Iterator[Stretch]:
        """Each must be advanced to its end before the next is asked for."""
        with contextlib.closing(self._entries):
            cause = self._seek(Cause.SESSION)
            while cause is not Cause.END:
                stretch = Stretch(self, cause)
                stretch.session.follow(stretch.books)
                try:
                    yield stretch
                finally:  # The books and their watcher hold each other, which would keep them in memory.
                    stretch.books.watcher = None
                    stretch.books.listening = 0
                    stretch.session.follow(None)
                assert stretch.ended is not None
                cause = self._seek(self._pass_over_day() if stretch.ended is Cause.WINDOW else stretch.ended)
        note_findings(self.recording, self.ledger, self.ledger.books, self._symbols)
        self.recording.report_staleness(self.ledger)

    def times(self, date: datetime.date | None) -> range:
        """The values of `ts` that the window covers in the present session."""
        self._read_opening()
        return self.window.on(date, self.session.began_at_night)

    def _read_opening(self) -> None:
        """Notes when the session began, if its first message is next."""
        if self.session.began_at_night is None and isinstance(run := self._peek(), Run):
            self.session.began_at_night = first_ts(run, self.ledger.feed) >= EVENING

    def date(self) -> datetime.date | None:
        """Until a message has been applied, the date of a capture comes from the next packet."""
        upcoming = None if self.ledger.date else self._peek()
        if isinstance(upcoming, Run) and upcoming.times:
            return trading_date(first_time(upcoming.times), self.ledger.books.ts)
        return self.ledger.date

    def step(self, until_ts: int, most: int | None = None) -> Cause | None:
        """Applies the next entry, or what may be applied of it. Returns a cause if that ends the stretch."""
        self._read_opening()
        entry = self._peek()
        if entry is None:
            return Cause.END
        self._pending.popleft()
        ledger = self.ledger
        books = ledger.books
        if isinstance(entry, Run):
            return self._apply_run(entry, until_ts, most)
        ledger.apply(entry)
        if ledger.books is books:
            return None
        note_findings(self.recording, ledger, books, self._symbols)
        if isinstance(entry, Session):
            self.day += 1
            self.session = SessionFacts()
            self.told_seq = 0
            return Cause.SESSION
        self.told_seq = max(self.told_seq, books.seq)
        return Cause.REPLAY if isinstance(entry, Rewind) else Cause.SNAPSHOT

    def skip(self, until_ts: int, most: int | None = None) -> Cause | None:
        """As `step`, for messages that no one watches. The books have no levels until they are taken up."""
        self.ledger.books.pass_over_all()
        return self.step(until_ts, most)

    def _apply_run(self, run: Run, until_ts: int, most: int | None) -> Cause | None:
        ledger = self.ledger
        end = run.seq + run.count
        part = run if most is None else cut(run, run.seq, run.seq + most)
        ledger.books.until_ts = until_ts
        ledger.apply(part)
        if ledger.next_seq < end:
            self._pending.appendleft(cut(run, ledger.next_seq, end))
        return Cause.WINDOW if ledger.next_seq < part.seq + part.count else None

    def _peek(self) -> Entry | None:
        if not self._pending:
            entry = next(self._entries, None)
            if isinstance(entry, Run) and entry.count > self._step:
                self._pending.extend(pieces(entry, self._step))
            elif entry is not None:
                self._pending.append(entry)
        return self._pending[0] if self._pending else None

    def _seek(self, cause: Cause) -> Cause:
        """Applies entries without making rows, until a stretch can begin. Returns why it begins."""
        while cause is not Cause.END:
            books = self.ledger.books
            behind = 0 if self._repeating else self.told_seq - books.seq
            if behind > 0:
                cause = self.skip(NEVER, behind) or cause
                continue
            if self.awaits_date():
                cause = self.step(NEVER) or cause
                continue
            window = self.times(self.date())
            if max(books.ts, window.start) >= window.stop:
                cause = self._pass_over_day()
            elif books.ts >= window.start:
                break
            else:
                cause = self.skip(window.start - 1) or cause
                if cause is Cause.WINDOW:
                    break
        return cause

    def awaits_date(self) -> bool:
        """A window with a date cannot be placed before the first message, which may bring the day's own."""
        return self.window.is_dated and self.date() is None and not isinstance(self._peek(), Run | None)

    def is_at_days_end(self) -> bool:
        return self.ledger.session is not None and isinstance(self._peek(), Session)

    def _pass_over_day(self) -> Cause:
        """Reads on to the next session without applying anything, unless no later day can be in the window."""
        date = self.date()
        last_date = self.window.end.date
        if self.recording.is_one_day or (date and last_date and date >= last_date):
            return Cause.END
        while (entry := self._peek()) is not None:
            if not isinstance(entry, Session):
                self._pending.popleft()
            elif self.step(NEVER):
                return Cause.SESSION
        return Cause.END
