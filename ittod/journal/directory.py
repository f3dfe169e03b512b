"""The directory that holds one channel's journals: its lock, its files' owner, their order, and their retention."""

import contextlib
import fcntl
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import structlog

from ittod.disk.stream import ByteStream, FileError
from ittod.journal import codec

_OWN_FILES = "[0-9]" * 8 + "T" + "[0-9]" * 6 + ".*Z*"  # Nothing else in the directory is read or removed.
_FILE_MODE = 0o640


class _Numbered(NamedTuple):
    """A journal whose header has a serial number. Those of release 0.1.0 have none."""

    serial: int
    path: Path
    after: str  # the name of the last journal without a number, when this one was begun


def header_of(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return codec.read_opening(ByteStream(iter(lambda: file.read(4096), b"")), codec.JOURNAL)


def _give_to_directory_owner(path: Path) -> None:
    """What a run as root leaves behind must not lock out the user that the daemon normally runs as."""
    if os.geteuid() == 0:
        with contextlib.suppress(OSError):  # Some file systems have no owners, or do not trust root.
            directory = path.parent.stat()
            if directory.st_uid != 0:
                os.lchown(path, directory.st_uid, directory.st_gid)


def create(path: Path, flags: int) -> int:
    """Opens a file, which is made if it is not there, and returns its descriptor."""
    is_new = not os.path.lexists(path)
    descriptor = os.open(path, flags | os.O_CREAT | os.O_NOFOLLOW, _FILE_MODE)
    if is_new:
        _give_to_directory_owner(path)
    return descriptor


def _make_directory(path: Path) -> None:
    for each in (*reversed(path.parents), path):
        if not os.path.lexists(each):
            each.mkdir(exist_ok=True)
            _give_to_directory_owner(each)


class JournalDirectory:
    def __init__(self, path: Path, keep_days: float | None) -> None:
        self.path = path
        self._keep_days = keep_days
        self._log = structlog.get_logger(channel=path.name)
        self._locks: list[int] = []

    def lock(self) -> None:
        """Makes the directory if need be. Raises BlockingIOError if another daemon is recording in it."""
        _make_directory(self.path)
        if self._locks and os.path.samestat(os.fstat(self._locks[0]), self.path.stat()):
            return
        self.unlock()
        try:
            self._lock_descriptor(os.open(self.path, os.O_RDONLY | os.O_DIRECTORY))
            # Release 0.1.0 knows only the file's lock. The directory's still works if the file is another user's.
            with contextlib.suppress(PermissionError):
                self._lock_descriptor(create(self.path / "lock", os.O_WRONLY))
        except OSError:
            self.unlock()
            raise

    def _lock_descriptor(self, descriptor: int) -> None:
        self._locks.append(descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError as error:  # NFS, for one, cannot lock a directory.
            self._log.debug("record_directory_not_locked", directory=str(self.path), reason=error.strerror)

    def unlock(self) -> None:
        while self._locks:
            os.close(self._locks.pop())

    def explain(self, error: OSError) -> str:
        """The cause of a failure here, with the remedy if it is a matter of ownership."""
        if isinstance(error, BlockingIOError):
            return f"another ittod is recording in {self.path}"
        if isinstance(error, PermissionError):
            remedy = f"chown -R {os.geteuid()}:{os.getegid()} {self.path.parent}"
            return f"{error.strerror}; if a run as root left these files, give them back with `{remedy}`"
        return str(error.strerror)

    def journals(self) -> list[Path]:
        return sorted(self.path.glob(f"{_OWN_FILES}.journal"))

    def latest(self) -> Path | None:
        """The journal that was begun last. Names follow the clock, which can step back, so serial numbers decide."""
        numbered, last_unnumbered = self._read_headers()
        if not numbered:
            return last_unnumbered
        newest = max(numbered)
        # One without a number that came later was written during a rollback to release 0.1.0, or is damaged.
        if last_unnumbered and last_unnumbered.name > newest.after:
            return last_unnumbered
        return newest.path

    def next_place(self) -> dict[str, Any]:
        """The header keys that put a new journal after all that are here."""
        numbered, last_unnumbered = self._read_headers()
        last_serial = max(numbered).serial if numbered else 0
        return {"serial": last_serial + 1, "after": last_unnumbered.name if last_unnumbered else ""}

    def _read_headers(self) -> tuple[list[_Numbered], Path | None]:
        """The journals that have serial numbers, and the last by name of the others."""
        numbered = []
        last_unnumbered = None
        for path in self.journals():
            try:
                header = header_of(path)
            except (FileError, OSError):
                header = {}
            if isinstance(header.get("serial"), int):
                numbered.append(_Numbered(header["serial"], path, str(header.get("after", ""))))
            else:
                last_unnumbered = path
        return numbered, last_unnumbered

    def prune(self, in_use: Path | None) -> None:
        if self._keep_days is None:
            return
        oldest = time.time() - self._keep_days * 86400
        for path in sorted(self.path.glob(_OWN_FILES)):
            if path.suffix in (".journal", ".checkpoint", ".partial") and path.with_suffix(".journal") != in_use:
                try:
                    if path.stat().st_mtime < oldest:
                        path.unlink()
                        self._log.info("file_removed", path=str(path))
                except OSError as error:
                    self._log.warning("file_not_removed", path=str(path), reason=error.strerror)
