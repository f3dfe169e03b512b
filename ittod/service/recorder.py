"""Writes one channel's journals, on a thread, so that the feed never waits for the disk."""

import contextlib
import os
import threading
import time
import uuid
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

import structlog

from ittod.entries import Entry, Run, Session, SpinData
from ittod.feeds.table import Feed
from ittod.files import journal
from ittod.service.config import RecordConfig

OWN_FILES = "[0-9]" * 8 + "T" + "[0-9]" * 6 + ".*Z*"  # Nothing else in the directory is read or removed.

_WRITE_EVERY = 0.02  # seconds; what a crash loses is fetched again
_ENTRY_OVERHEAD = 150
_RECORD_BYTES = 1 << 18


@dataclass
class Volume:
    """One journal. It is new, unless it comes with the `path` of an old one and the `offset` to go on from."""

    path: Path | None = None
    offset: int = 0
    named: bool = False  # Its file bears the session's name, and will not be renamed.
    problem: str | None = None


def _size(entry: Entry | Volume) -> int:
    return _ENTRY_OVERHEAD + (len(entry.body) if isinstance(entry, Run | SpinData) else 0)


class Recorder:
    """If the disk fails, or falls `queue_bytes` behind, recording stops until the next session."""

    def __init__(self, directory: Path, channel: str, feed: Feed, sources: list[str], config: RecordConfig) -> None:
        self.volume = Volume()  # the one that entries are now queued for
        self.written = 0
        self._directory = directory
        self._header = {"channel": channel, "feed": feed.name, "group": feed.group, "sources": sources}
        self._config = config
        self._log = structlog.get_logger(channel=channel)
        self._entries: deque[Entry | Volume] = deque()
        self._added = self._taken = 0  # bytes; each has one thread that changes it
        self._begun = self._has_session = False
        self._writing = self.volume
        self._fd: int | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"journal {channel}", daemon=True)
        self._thread.start()

    def resume(self, path: Path, offset: int) -> None:
        self._begin(Volume(path, offset, named=True))
        self._has_session = True

    def record(self, entry: Entry) -> None:
        # A snapshot can come before its session's name, and belongs in the same journal.
        if not self._begun or (isinstance(entry, Session) and self._has_session):
            self._begin(Volume())
        self._has_session |= isinstance(entry, Session)
        self._queue(entry)

    def _begin(self, volume: Volume) -> None:
        self.volume, self._begun = volume, True
        self._queue(volume)

    def _queue(self, entry: Entry | Volume) -> None:
        if self.volume.problem is None:
            size = _size(entry)
            if self._added - self._taken + size > self._config.queue_bytes:
                self._stop(self.volume, f"the disk is more than {self._config.queue_bytes} bytes behind")
            else:
                self._added += size
                self._entries.append(entry)

    def _stop(self, volume: Volume, problem: str) -> None:
        if volume.problem is None:
            volume.problem = problem
            self._log.error("recording_stopped", reason=problem, journal=str(volume.path or self._directory))

    def close(self) -> None:
        self._closing.set()

    def wait_closed(self, deadline: float) -> None:
        self._thread.join(max(deadline - time.monotonic(), 0))

    def status(self) -> dict[str, Any]:
        problem, path = self.volume.problem, self.volume.path
        return {"ok": problem is None, "problem": problem, "journal": path and str(path), "bytes": self.written}

    def _run(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_WRITE_EVERY)
            while self._entries:
                try:
                    self._write_next()
                except OSError as error:
                    self._stop(self._writing, f"cannot write: {error.strerror}")
                    self._close_file()
        self._close_file()

    def _take(self) -> Entry | Volume:
        entry = self._entries.popleft()
        self._taken += _size(entry)
        return entry

    def _write_next(self) -> None:
        entry = self._take()
        if isinstance(entry, Volume):
            self._open(entry)
            return
        if isinstance(entry, Run):
            bodies, size, times = [entry.body], len(entry.body), [entry.times]
            while size < _RECORD_BYTES and self._entries and isinstance(following := self._entries[0], Run):
                if bool(following.times) != bool(entry.times):
                    break
                self._take()
                bodies.append(following.body)
                times.append(following.times)
                size += len(following.body)
            entry = Run(entry.seq, 0, b"".join(bodies), b"".join(times))
        self._write(journal.encode(entry))
        if isinstance(entry, Session) and self._fd is not None:
            self._name(self._writing, entry.name)

    def _write(self, data: bytes) -> None:
        while data and self._fd is not None:
            count = os.write(self._fd, data)
            self.written += count
            data = data[count:]

    def _close_file(self) -> None:
        if self._fd is not None:
            fd, self._fd = self._fd, None
            with contextlib.suppress(OSError):
                os.close(fd)

    def _open(self, volume: Volume) -> None:
        self._close_file()
        self._writing = volume
        self._prune(volume.path)
        if volume.path:
            self._fd = os.open(volume.path, os.O_WRONLY)
            os.ftruncate(self._fd, volume.offset)
            os.pwrite(self._fd, journal.VERSION_BYTES, len(journal.JOURNAL))
            os.fdatasync(self._fd)
            os.lseek(self._fd, 0, os.SEEK_END)
            self._log.info("recording", journal=str(volume.path))
            return
        self._directory.mkdir(parents=True, exist_ok=True)
        now = datetime.now(UTC)
        path = self._directory / f"{now:%Y%m%dT%H%M%S.%f}Z.journal"
        self._fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640)
        volume.path = path
        header = self._header | {"id": uuid.uuid4().hex, "created": now.timestamp()}
        self._write(journal.opening(journal.JOURNAL, header))

    def _name(self, volume: Volume, session: str) -> None:
        assert volume.path is not None
        volume.path = volume.path.rename(volume.path.with_stem(f"{volume.path.stem}-{quote(session, safe='')}"))
        volume.named = True
        self._log.info("recording", journal=str(volume.path))

    def _prune(self, in_use: Path | None) -> None:
        if self._config.keep_days is None:
            return
        oldest = time.time() - self._config.keep_days * 86400
        for path in sorted(self._directory.glob(OWN_FILES)):
            if path.suffix in (".journal", ".checkpoint", ".partial") and path.with_suffix(".journal") != in_use:
                try:
                    if path.stat().st_mtime < oldest:
                        path.unlink()
                        self._log.info("file_removed", path=str(path))
                except OSError as error:
                    self._log.warning("file_not_removed", path=str(path), reason=error.strerror)
