"""Creates the unix socket, without harming anything else at its path."""

import contextlib
import fcntl
import grp
import os
import socket
import stat
import time
from collections.abc import Iterator
from pathlib import Path

LONGEST_PATH = 107


class ListenError(Exception):
    """The socket cannot be served at that path."""


def check_length(path: Path) -> None:
    if (length := len(os.fsencode(path))) > LONGEST_PATH:
        raise ValueError(
            f"the path is {length} bytes, and Linux allows a unix socket {LONGEST_PATH}; use a shorter one"
        )


def group_id(group: str) -> int:
    try:
        return grp.getgrnam(group).gr_gid
    except KeyError:
        if group.isdecimal() and int(group) < (1 << 32) - 1:
            return int(group)
        raise ValueError(f"there is no group {group!r} on this host; create it, or name another") from None


@contextlib.contextmanager
def listening(path: Path, mode: int = 0o660, group: str | None = None) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as sock:
        try:
            check_length(path)
            gid = None if group is None else group_id(group)
            path.parent.mkdir(parents=True, exist_ok=True)
            with _locked(path.parent):  # Two daemons that start together must not both find the path free.
                _remove_abandoned_socket(path)
                os.fchmod(sock.fileno(), mode & 0o700)  # The file is made with this mode, until it has its group.
                sock.bind(str(path))
                try:
                    if gid is not None:
                        os.chown(path, -1, gid)
                except OSError:
                    path.unlink()
                    raise ListenError(f"cannot give {path} to group {group}: the daemon's user is not in it") from None
                path.chmod(mode)
                sock.listen(512)
                made = path.stat()
        except (OSError, ValueError) as error:
            raise ListenError(f"cannot serve {path}: {getattr(error, 'strerror', None) or error}") from None
        try:
            yield sock
        finally:
            with contextlib.suppress(OSError):
                if os.path.samestat(made, path.stat()):  # Another daemon may have taken the path since.
                    path.unlink()


@contextlib.contextmanager
def _locked(directory: Path) -> Iterator[None]:
    fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        for _ in range(100):  # Another program may hold a shared directory's lock for good; then go on without it.
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                time.sleep(0.01)
        yield
    finally:
        os.close(fd)


def _remove_abandoned_socket(path: Path) -> None:
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise ListenError(f"cannot serve {path}: something that is not a socket is there, and was left alone")
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
        try:
            with contextlib.suppress(BlockingIOError):
                probe.connect(str(path))
        except ConnectionRefusedError:
            path.unlink()
            return
    raise ListenError(f"cannot serve {path}: it is in use; is another ittod running?")
