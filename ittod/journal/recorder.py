"""Writes one channel's journals, on a thread, so that the feed never waits for the disk."""

import threading
import time
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import structlog

from ittod.entries import Entry, Run, Session
from ittod.journal import codec
from ittod.journal.directory import JournalDirectory
from ittod.journal.file import JournalFile, JournalGoneError
from ittod.journal.queue import JournalPosition, JournalQueue

_WRITE_EVERY = 0.02  # seconds; what a crash loses is fetched again
_RETRY_EVERY = 1.0  # seconds, for as long as the session lasts


@dataclass
class _Recording:
    """One journal, and the entries on their way to it."""

    file: JournalFile
    queue: JournalQueue
    failure: str | None = None  # why the last write failed
    retry_at: float = 0
    gone: bool = False  # The file was removed, so the channel needs another.
    abandoned: bool = False  # The channel has moved on, and nothing more is to be written here.


class Recorder:
    """While the disk fails, entries wait, up to `queue_bytes`. Past that the journal gets a gap in their place."""

    def __init__(self, directory: JournalDirectory, header: dict[str, Any], queue_bytes: int) -> None:
        self.written = 0  # bytes
        self._missed = 0  # messages that no journal has
        self._directory = directory
        self._header = header
        self._queue_bytes = queue_bytes
        self._log = structlog.get_logger(channel=header["channel"])
        self._current: _Recording | None = None
        self._unfinished: deque[_Recording] = deque()  # The thread works on the first, and the last is the current.
        self._reported_problem: str | None = None
        self._missed_before_problem = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"journal {header['channel']}", daemon=True)
        self._thread.start()

    def resume(self, path: Path, offset: int, session: str | None, next_seq: int) -> None:
        """Goes on with an old journal, whose first `offset` bytes lead up to message `next_seq`."""
        self._begin(JournalPosition(session, next_seq, blank=False), path, offset)

    def record(self, entry: Entry) -> None:
        current = self._current
        # A snapshot can come before its session's name, and belongs in the same journal.
        is_new_day = isinstance(entry, Session) and current is not None and current.queue.position.session is not None
        if current is None or is_new_day:
            current = self._begin(JournalPosition())
        if not current.queue.offer(entry) and isinstance(entry, Run):
            self._missed += entry.count

    def _begin(self, position: JournalPosition, path: Path | None = None, offset: int = 0) -> _Recording:
        earlier = self._current
        # An earlier journal that cannot be finished must not hold up this one, or keep its memory for another day.
        backlog = sum(each.queue.waiting_bytes for each in self._unfinished.copy() if not each.abandoned)
        if earlier and (earlier.failure or earlier.gone or backlog > self._queue_bytes):
            earlier.abandoned = True
            self._missed += earlier.queue.discard()
        file = JournalFile(self._directory, self._header, path, offset)
        self._current = _Recording(file, JournalQueue(self._queue_bytes, position))
        self._unfinished.append(self._current)
        return self._current

    def maintain(self) -> None:
        """To be called on the event loop a few times a second. It resumes recording, and logs each change."""
        current = self._current
        if current is None:
            return
        self._report(current)
        if current.gone:
            self._log.error("journal_removed", journal=str(current.file.path))
            current = self._begin(replace(current.queue.position))
            current.queue.stopped_at = JournalPosition()  # The new journal lacks the whole session so far.
        current.queue.catch_up()

    def _report(self, current: _Recording) -> None:
        problem = self.problem
        place = str(current.file.path or self._directory.path)
        if problem is None and self._reported_problem is None:
            self._missed_before_problem = self._missed
        elif problem is None:
            self._log.info("recording_resumed", journal=place, missed=self._missed - self._missed_before_problem)
        elif problem != self._reported_problem:
            self._log.error("recording_stopped", reason=problem, journal=place)
        self._reported_problem = problem

    @property
    def problem(self) -> str | None:
        current = self._current
        if current is None:
            return None
        if current.failure is None and current.queue.stopped_at:
            return f"the disk is more than {self._queue_bytes} bytes behind"
        return current.failure

    @property
    def journal_to_checkpoint(self) -> Path | None:
        """The journal in use, once it has its final name, and unless recording has stopped."""
        if self._current and self._current.file.named and self.problem is None:
            return self._current.file.path
        return None

    def status(self) -> dict[str, Any]:
        problem = self.problem
        path = self._current.file.path if self._current else None
        return {
            "ok": problem is None,
            "problem": problem,
            "journal": str(path) if path else None,
            "bytes": self.written,
            "missed": self._missed,
        }

    def close(self) -> None:
        self.maintain()
        self._closing.set()

    def wait_closed(self, deadline: float) -> None:
        self._thread.join(max(deadline - time.monotonic(), 0))

    # The methods below run on the thread.

    def _run(self) -> None:
        while not self._closing.wait(_WRITE_EVERY):
            self._write_journals(time.monotonic())
        self._write_journals(float("inf"))  # At the end, a failed write is tried again at once.
        for recording in self._unfinished.copy():
            recording.file.close()
        self._directory.unlock()

    def _write_journals(self, now: float) -> None:
        while self._unfinished:
            recording = self._unfinished[0]
            # This is decided before writing. A journal that already had a successor can have gained no entry since.
            is_last = len(self._unfinished) == 1
            if not recording.abandoned and not recording.gone and now >= recording.retry_at:
                self._try_writing(recording)
            if is_last:
                return
            recording.file.close()
            if recording.queue.waiting_bytes or recording.queue.stopped_at:
                self._log.warning("journal_incomplete", journal=str(recording.file.path or self._directory.path))
            self._unfinished.popleft()

    def _try_writing(self, recording: _Recording) -> None:
        try:
            self._write_waiting(recording)
            recording.failure = None
        except JournalGoneError:
            recording.file.close()
            recording.gone = True
        except OSError as error:
            recording.file.close()
            recording.failure = f"cannot write: {self._directory.explain(error)}"
            recording.retry_at = time.monotonic() + _RETRY_EVERY

    def _write_waiting(self, recording: _Recording) -> None:
        file = recording.file
        queue = recording.queue
        if not file.is_open:
            size_before = file.size
            file.open()
            self.written += file.size - size_before
            if file.named and recording.failure is None:
                self._log.info("recording", journal=str(file.path))
        file.check_still_there()
        while entry := queue.first():
            if isinstance(entry, Session) and not file.named:
                file.name_after(entry.name)
                self._log.info("recording", journal=str(file.path))
            records = codec.encode(entry)
            file.append(records)
            queue.done()
            self.written += len(records)
            recording.failure = None
