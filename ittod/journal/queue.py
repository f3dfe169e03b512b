"""The entries that wait to be written to one journal, and what the journal is told when some had no room."""

from collections import deque
from dataclasses import dataclass, replace

from ittod.entries import Entry, Gap, Rewind, Run, Session, SpinDrop, SpinEnd, SpinStart
from ittod.journal.codec import expected_after

_ENTRY_OVERHEAD = 150  # bytes that Python needs for an entry, besides its messages
_RECORD_BYTES = 1 << 18  # Runs are joined into records of about this size.


@dataclass(slots=True)
class JournalPosition:
    """Where a series of entries leaves the channel."""

    session: str | None = None
    next_seq: int = 1
    loading: bool = False  # whether a snapshot has begun and not ended
    blank: bool = True  # whether nothing has come but the session's name

    def follow(self, entry: Entry) -> None:
        self.next_seq = expected_after(entry, self.next_seq)
        if isinstance(entry, Session):
            self.session = entry.name
            return
        self.blank = False
        if isinstance(entry, SpinStart | SpinEnd | SpinDrop):
            self.loading = isinstance(entry, SpinStart)

    def entries_to_reach(self, later: "JournalPosition") -> list[Entry]:
        """What to write in place of the entries that were dropped. Books built from the journal are then stale."""
        entries: list[Entry] = []
        if self.loading:
            entries.append(SpinDrop())
        if self.session is None and later.session is not None:
            entries.append(Session(later.session))
        if later.blank:
            return entries
        if not self.blank and later.next_seq <= self.next_seq:  # A gap can only lead forward.
            entries.append(Rewind())
        return [*entries, Gap(later.next_seq)]


def _size(entry: Entry) -> int:
    if isinstance(entry, Run):
        return _ENTRY_OVERHEAD + len(entry.body) + len(entry.times)
    return _ENTRY_OVERHEAD + len(getattr(entry, "body", b""))


class JournalQueue:
    """Holds up to `limit` bytes. Past that it drops every entry, until `catch_up` finds that the disk has recovered.

    The event loop adds entries, and the writing thread calls `first` and `done`. No field is changed by both.
    """

    def __init__(self, limit: int, position: JournalPosition) -> None:
        self.position = position  # the channel's, after every entry that was offered
        self.stopped_at: JournalPosition | None = None  # the journal's, while entries are being dropped
        self._limit = limit
        self._entries: deque[Entry] = deque()
        self._added_bytes = 0
        self._written_bytes = 0
        self._first: Entry | None = None
        self._first_bytes = 0

    @property
    def waiting_bytes(self) -> int:
        return self._added_bytes - self._written_bytes

    def offer(self, entry: Entry) -> bool:
        """Says whether the entry was kept."""
        size = _size(entry)
        if self.stopped_at is None and self.waiting_bytes + size > self._limit:
            self.stopped_at = replace(self.position)
        self.position.follow(entry)
        if self.stopped_at is None:
            self._add(entry, size)
        return self.stopped_at is None

    def _add(self, entry: Entry, size: int) -> None:
        self._added_bytes += size
        self._entries.append(entry)

    def catch_up(self) -> None:
        """Takes entries again, if all that waited is written. Half of a snapshot is no use, so it waits for the end."""
        if self.stopped_at is None or self.waiting_bytes or self.position.loading:
            return
        for entry in self.stopped_at.entries_to_reach(self.position):
            self._add(entry, _size(entry))
        self.stopped_at = None

    def discard(self) -> int:
        """Drops all that is waiting, and says how many messages that was."""
        entries = self._entries
        self._entries = deque()
        # The writing thread may still be taking from the old queue, so the count is made from a copy.
        return sum(entry.count for entry in (self._first, *entries.copy()) if isinstance(entry, Run))

    def first(self) -> Entry | None:
        """The next entry to write. It stays the same until `done` is called."""
        entries = self._entries
        if self._first is None and entries:
            entry = entries.popleft()
            if isinstance(entry, Run):
                self._first, self._first_bytes = _join_runs(entry, entries)
            else:
                self._first = entry
                self._first_bytes = _size(entry)
        return self._first

    def done(self) -> None:
        self._first = None
        self._written_bytes += self._first_bytes


def _join_runs(first: Run, entries: deque[Entry]) -> tuple[Run, int]:
    """Takes the runs that follow `first` off the queue. Returns them as one, and the room that they took."""
    runs = [first]
    size = _size(first)
    while size < _RECORD_BYTES and entries and isinstance(following := entries[0], Run):
        if bool(following.times) != bool(first.times):  # A run with no times would take on those before it.
            break
        entries.popleft()
        runs.append(following)
        size += _size(following)
    body = b"".join([run.body for run in runs])
    times = b"".join([run.times for run in runs])
    return Run(first.seq, sum(run.count for run in runs), body, times), size
