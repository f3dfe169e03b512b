"""One journal on disk. Every step can fail and be tried again, and none leaves a part of a record behind."""

import contextlib
import os
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ittod.journal import codec
from ittod.journal.directory import JournalDirectory, create


class JournalGoneError(Exception):
    """Someone has removed the file or cut it short, as people do to make room on a full disk."""


class JournalFile:
    """It is new, unless it is given the `path` of an old one and the `size` of the good part of that."""

    def __init__(
        self, directory: JournalDirectory, header: dict[str, Any], path: Path | None = None, size: int = 0
    ) -> None:
        self.path = path
        self.size = size  # up to the end of the last whole record
        self.named = path is not None  # whether it bears its session's name, and so will not be renamed
        self._directory = directory
        self._header = header
        self._descriptor: int | None = None

    @property
    def is_open(self) -> bool:
        return self._descriptor is not None

    def open(self) -> None:
        self._directory.lock()
        self._directory.prune(self.path)
        if self.path is None:
            self._create()
        else:
            self._reopen(self.path)

    def _create(self) -> None:
        now = datetime.now(UTC)
        header = self._header | {"id": uuid.uuid4().hex, "created": now.timestamp()} | self._directory.next_place()
        path = self._directory.path / f"{now:%Y%m%dT%H%M%S.%f}Z.journal"
        self._descriptor = create(path, os.O_WRONLY | os.O_EXCL)
        try:
            self.append(codec.opening(codec.JOURNAL, header))
        except OSError:
            path.unlink()
            raise
        self.path = path

    def _reopen(self, path: Path) -> None:
        try:
            self._descriptor = os.open(path, os.O_WRONLY | os.O_NOFOLLOW)
        except FileNotFoundError:
            raise JournalGoneError from None
        self.check_still_there()
        os.ftruncate(self._descriptor, self.size)
        # An older journal is also a valid one of this version. It must say so before it gains any newer record.
        os.pwrite(self._descriptor, codec.VERSION_BYTES, len(codec.JOURNAL))
        os.fdatasync(self._descriptor)

    def check_still_there(self) -> None:
        assert self._descriptor is not None
        found = os.fstat(self._descriptor)
        if found.st_nlink == 0 or found.st_size < self.size:
            raise JournalGoneError

    def append(self, records: bytes) -> None:
        assert self._descriptor is not None
        written = 0
        try:
            while written < len(records):
                written += os.pwrite(self._descriptor, records[written:], self.size + written)
        except OSError:
            with contextlib.suppress(OSError):  # Otherwise the torn end stays until the file is opened again.
                os.ftruncate(self._descriptor, self.size)
            raise
        self.size += written

    def name_after(self, session: str) -> None:
        assert self.path is not None
        name = self.path.with_stem(f"{self.path.stem}-{quote(session, safe='')}")
        try:
            self.path = self.path.rename(name)
        except FileNotFoundError:
            raise JournalGoneError from None
        self.named = True

    def close(self) -> None:
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = None
