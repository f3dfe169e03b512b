"""Writes one channel's journals, on a thread, so that the feed never waits for the disk."""

import os
import threading
import time
import uuid
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import structlog

from ittod.entries import Entry, Run, Session, SpinData
from ittod.feeds.table import Feed
from ittod.files import journal
from ittod.service.config import RecordConfig

_WRITE_EVERY = 0.02  # seconds; what a crash loses is fetched again
_ENTRY_OVERHEAD = 150
_RECORD_BYTES = 1 << 18


@dataclass
class _Open:
    """Begins a new journal, or goes on with an old one from `offset`."""

    session: str | None
    path: Path | None = None
    offset: int = 0


class Recorder:
    """If the disk fails, or falls `queue_bytes` behind, recording stops until the next session."""

    def __init__(self, directory: Path, channel: str, feed: Feed, config: RecordConfig) -> None:
        self.directory = directory
        self.path: Path | None = None
        self.problem: str | None = None
        self.written = 0
        self._header = {"channel": channel, "feed": feed.name, "group": feed.group}
        self._config = config
        self._log = structlog.get_logger(channel=channel)
        self._entries: deque[Entry | _Open] = deque()
        self._added = self._taken = 0  # bytes; each has one thread that changes it
        self._opened = self._named = False
        self._fd: int | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"journal {channel}", daemon=True)
        self._thread.start()

    def resume(self, path: Path, offset: int) -> None:
        self._opened = self._named = True
        self._entries.append(_Open(None, path, offset))

    def record(self, entry: Entry) -> None:
        if isinstance(entry, Session) or not self._opened:
            session = entry.name if isinstance(entry, Session) else None
            if (self._named or not self._opened) and self._has_room(0):
                self.problem = None
                self._entries.append(_Open(session))
            self._opened, self._named = True, session is not None
        size = _ENTRY_OVERHEAD + (len(entry.body) if isinstance(entry, Run | SpinData) else 0)
        if self.problem is None and self._has_room(size):
            self._added += size
            self._entries.append(entry)

    def _has_room(self, size: int) -> bool:
        if self._added - self._taken + size <= self._config.queue_bytes:
            return True
        self._stop(f"the disk is more than {self._config.queue_bytes} bytes behind")
        return False

    def _stop(self, problem: str) -> None:
        if self.problem is None:
            self.problem = problem
            self._log.error("recording_stopped", reason=problem, journal=str(self.path or self.directory))

    def close(self, timeout: float) -> None:
        self._closing.set()
        self._thread.join(timeout)

    def status(self) -> dict[str, Any]:
        place = str(self.path) if self.path else None
        return {"ok": self.problem is None, "problem": self.problem, "journal": place, "bytes": self.written}

    def _run(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_WRITE_EVERY)
            while self._entries:
                try:
                    self._write_next()
                except OSError as error:
                    self._stop(f"cannot write: {error.strerror}")
                    self._close_file()
        self._close_file()

    def _write_next(self) -> None:
        entries = self._entries
        entry = entries.popleft()
        if isinstance(entry, _Open):
            self._open(entry)
            return
        taken = _ENTRY_OVERHEAD
        if isinstance(entry, Run):
            bodies, size = [entry.body], len(entry.body)
            while size < _RECORD_BYTES and entries and isinstance(following := entries[0], Run):
                entries.popleft()
                bodies.append(following.body)
                size += len(following.body)
            entry, taken = Run(entry.seq, 0, b"".join(bodies)), _ENTRY_OVERHEAD * len(bodies) + size
        elif isinstance(entry, SpinData):
            taken += len(entry.body)
        try:
            self._write(journal.encode(entry))
        finally:
            self._taken += taken

    def _write(self, data: bytes) -> None:
        while data and self._fd is not None:
            count = os.write(self._fd, data)
            self.written += count
            data = data[count:]

    def _close_file(self) -> None:
        if self._fd is not None:
            fd, self._fd = self._fd, None
            os.close(fd)

    def _open(self, wanted: _Open) -> None:
        self._close_file()
        if wanted.path:
            self._fd = os.open(wanted.path, os.O_WRONLY | os.O_APPEND)
            os.ftruncate(self._fd, wanted.offset)
            self.path = wanted.path
            return
        self.directory.mkdir(parents=True, exist_ok=True)
        self._prune()
        now = time.time()
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(now)) + f"{now % 1:.6f}Z"[1:]
        path = self.directory / f"{stamp}-{quote(wanted.session or 'snapshot', safe='')}.journal"
        self._fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640)
        self._write(journal.opening(journal.JOURNAL, self._header | {"id": uuid.uuid4().hex, "created": now}))
        self.path = path
        self._log.info("recording", journal=str(path))

    def _prune(self) -> None:
        for path in self.directory.glob("*.journal") if self._config.keep_days else ():
            if time.time() - path.stat().st_mtime > (self._config.keep_days or 0) * 86400:
                for suffix in (".checkpoint", ".partial", ".journal"):
                    path.with_suffix(suffix).unlink(missing_ok=True)
                self._log.info("journal_removed", journal=str(path))
