"""Writes a file so that it is never seen half written, compressed as its name says."""

import bz2
import contextlib
import errno
import lzma
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

COMPRESSIONS = (".gz", ".zst", ".xz", ".bz2")


def compression_of(path: Path) -> str:
    """One of COMPRESSIONS, or nothing."""
    ending = path.suffix.lower()
    return ending if ending in COMPRESSIONS else ""


def format_of(path: Path) -> str:
    """The ending that comes before any compression's, such as ".csv" in "day.CSV.gz"."""
    bare = path.with_suffix("") if compression_of(path) else path
    return bare.suffix.lower()


@contextlib.contextmanager
def compressing(file: BinaryIO, compression: str) -> Iterator[BinaryIO]:
    """Adds one compressed member to `file`, which stays open. Readers take several members as one stream."""
    if not compression:
        yield file
        return
    with _compressor(file, compression) as member:
        yield member


def _compressor(file: BinaryIO, compression: str) -> BinaryIO:
    if compression == ".gz":
        from isal import igzip

        return cast(BinaryIO, igzip.IGzipFile("", "wb", fileobj=file, mtime=0))  # type: ignore[no-untyped-call]
    if compression == ".zst":
        import zstandard

        return zstandard.ZstdCompressor(write_checksum=True).stream_writer(file, closefd=False)
    if compression == ".xz":
        return cast(BinaryIO, lzma.LZMAFile(file, "wb", preset=1))
    return cast(BinaryIO, bz2.BZ2File(file, "wb"))


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends. After an exception, `path` is as it was.

    A link is followed. A pipe or a device cannot be replaced, so it is written directly.
    """
    if _is_stream(path):
        with path.open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".ittod-{secrets.token_hex(8)}.part")
    try:
        with _open_draft(draft) as file:
            _inherit_access(file.fileno(), target)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if not draft.exists():
                _give_name(file.fileno(), draft)
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _is_stream(path: Path) -> bool:
    # These names lead to whatever the shell has opened, which may be a regular file.
    names_descriptor = os.path.abspath(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/"))
    return names_descriptor or (path.exists() and not path.is_file())


def _open_draft(draft: Path) -> BinaryIO:
    """Where the file system allows, the draft has no name yet, so that even a killed process leaves nothing."""
    if os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return open(os.open(draft.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return draft.open("xb")


def _give_name(descriptor: int, name: Path) -> None:
    # Python follows the link under /proc only when it is given a directory's descriptor.
    descriptors = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(descriptor), name, src_dir_fd=descriptors)
    finally:
        os.close(descriptors)


def _inherit_access(descriptor: int, target: Path) -> None:
    """Keeps the owner and mode of the file that is replaced, as far as this user and this file system allow."""
    if not target.exists():
        return
    facts = target.stat()
    with contextlib.suppress(OSError):
        os.fchown(descriptor, facts.st_uid, facts.st_gid)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(facts.st_mode))
