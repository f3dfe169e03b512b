"""Which sockets a caller means."""

import os
from collections.abc import Iterable

from ittod.records import DEFAULT_SOCKET

Place = str | os.PathLike[str]
Sockets = Place | Iterable[Place] | None


def places_of(sockets: Sockets) -> list[str]:
    given = [sockets] if isinstance(sockets, str | os.PathLike) else sockets or ()
    return [os.fspath(place) for place in given] or [os.environ.get("ITTOD_SOCKET") or DEFAULT_SOCKET]


def scan(places: Iterable[str]) -> list[str]:
    """A directory stands for the `*.sock` in it. One without any stands for itself, to be reported as unreachable."""
    paths = []
    for place in places:
        try:
            names = sorted(name for name in os.listdir(place) if name.endswith(".sock"))
        except (OSError, ValueError):
            names = []
        paths += [os.path.join(place, name) for name in names] or [place]
    return paths
