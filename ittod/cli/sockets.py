"""What the commands that read a daemon's socket share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from ittod.cli.names import STREAMS, completing, described, split_names, symbol_option
from ittod.cli.terminal import USAGE, fail, warn
from ittod.records import DEFAULT_SOCKET


def _split_streams(given: list[str] | None) -> list[str]:
    names = split_names(given)
    for name in names:
        if name.lower() not in STREAMS:
            problem = f"there is no stream {name!r}; the streams are {', '.join(STREAMS)}. Symbols go after --symbol."
            raise typer.BadParameter(problem, param_hint="--stream")
    return [name.lower() for name in names]


Sockets = Annotated[
    list[Path] | None,
    typer.Option(
        "--socket",
        metavar="PATH",
        help="A daemon's socket, or a directory of *.sock. Repeat it for more.",
        show_default=f"ITTOD_SOCKET if that is set, or else {DEFAULT_SOCKET}",
        readable=False,
    ),
]
Symbols = Annotated[list[str] | None, symbol_option()]
# Release 0.1 took symbols only in this way.
SymbolArguments = Annotated[list[str] | None, typer.Argument(metavar="SYMBOL", hidden=True, callback=split_names)]
Channels = Annotated[
    list[str] | None,
    typer.Option(
        "--channel", metavar="NAMES", help="Only these channels, with commas between them.", callback=split_names
    ),
]
Venues = Annotated[
    list[str] | None,
    typer.Option("--venue", metavar="NAMES", help="Only these venues, with commas between them.", callback=split_names),
]
Streams = Annotated[
    list[str] | None,
    typer.Option(
        "--stream",
        "--streams",
        "-s",
        metavar="NAMES",
        help=f"The kinds of record, with commas between them: {described(STREAMS)}.",
        callback=_split_streams,
        autocompletion=completing(STREAMS),
    ),
]
Depth = Annotated[
    int, typer.Option(min=0, max=2**31 - 1, metavar="N", help="How many levels of bids and of offers; 0 is all.")
]


@contextmanager
def explained() -> Iterator[None]:
    """Turns the client's errors into a message and an exit status, and its warnings into messages."""
    from ittod.client import RefusedError, UnreachableError
    from ittod.client.errors import DENIED

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            yield
    except RefusedError as error:
        fail(str(error), USAGE)
    except UnreachableError as error:
        if DENIED in error.sockets.values():  # A daemon may well be running there.
            fail(str(error))
        fail(f"{error}. Start one, or name its socket with --socket or ITTOD_SOCKET.")
