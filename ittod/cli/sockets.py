"""What the commands that read a daemon's socket share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from ittod.cli.terminal import USAGE, fail
from ittod.records import DEFAULT_SOCKET

STREAMS = ("book", "stats", "instruments", "imbalances", "trades", "orders", "events")


def _streams(given: list[str] | None) -> list[str]:
    names = [name.strip().lower() for each in given or () for name in each.split(",")]
    if unknown := [name for name in names if name not in STREAMS]:
        raise typer.BadParameter(f"there is no stream {unknown[0]!r}; the streams are {', '.join(STREAMS)}")
    return names


def _text(given: list[str] | None) -> list[str]:
    if wrong := [name for name in given or () if not name.isprintable() or not name.strip()]:
        raise typer.BadParameter(f"{wrong[0]!a} is not a name")
    return given or []


Sockets = Annotated[
    list[Path] | None,
    typer.Option(
        "--socket",
        metavar="PATH",
        help="A daemon's socket, or a directory of *.sock. Repeat it for more.",
        show_default=f"ITTOD_SOCKET, or {DEFAULT_SOCKET}",
        readable=False,
    ),
]
Symbols = Annotated[
    list[str] | None,
    typer.Argument(metavar="[SYMBOL]...", help="Tickers, underlyings or OSI symbols; by default all.", callback=_text),
]
Channels = Annotated[
    list[str] | None,
    typer.Option("--channel", metavar="NAME", help="Only this channel. Repeat it for more.", callback=_text),
]
Streams = Annotated[
    list[str] | None,
    typer.Option(
        "--stream", "--streams", "-s", metavar="NAME", help=f"Any of {', '.join(STREAMS)}; repeated, or with commas.",
        callback=_streams,
    ),
]  # fmt: skip
Depth = Annotated[int, typer.Option(min=0, max=(1 << 31) - 1, help="Levels a side; 0 is all.")]


@contextmanager
def explained() -> Iterator[None]:
    """Turns the client's errors into a message and an exit status."""
    from ittod.client import RefusedError, UnreachableError
    from ittod.client.errors import DENIED

    try:
        yield
    except RefusedError as error:
        fail(str(error), USAGE)
    except UnreachableError as error:
        if DENIED in error.sockets.values():  # A daemon may well be running there.
            fail(str(error))
        fail(f"{error}. Start one, or name its socket with --socket or ITTOD_SOCKET.")
