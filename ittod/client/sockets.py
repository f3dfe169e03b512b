"""Which sockets a caller means."""

import os
from collections.abc import Iterable

from ittod.records import DEFAULT_SOCKET

SocketPath = str | os.PathLike[str]
Sockets = SocketPath | Iterable[SocketPath] | None


def paths_given(sockets: Sockets) -> list[str]:
    given = [sockets] if isinstance(sockets, str | os.PathLike) else sockets or ()
    return [os.fspath(path) for path in given] or [os.environ.get("ITTOD_SOCKET") or DEFAULT_SOCKET]


def scan(given: Iterable[str]) -> list[str]:
    """A directory stands for the `*.sock` in it. One without any stands for itself, to be reported as unreachable."""
    paths = []
    for path in given:
        try:
            names = sorted(name for name in os.listdir(path) if name.endswith(".sock"))
        except (OSError, ValueError):
            names = []
        paths += [os.path.join(path, name) for name in names] or [path]
    return paths


def shown_path(path: str) -> str:
    """A file's name need not be valid UTF-8, and what goes into records and messages must be."""
    return os.fsencode(path).decode(errors="replace")
