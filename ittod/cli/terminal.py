"""What commands say to people, and how they hand data to a pipe."""

import os
import sys
from typing import NoReturn

import typer

from ittod.service import journald

FAILURE = 1
USAGE = 2


def printable(text: str) -> str:
    """Text from the wire or a file name must not be able to steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def _abandon(descriptor: int) -> None:
    """Or Python tries the write again as it exits, and complains."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def warn(text: str, label: str = "warning") -> None:
    line = f"{label}: {printable(text)}"
    if journald.takes_stderr():
        line = journald.with_priority("error" if label == "error" else "warning", line)
    if sys.stderr is not None:
        try:
            print(line, file=sys.stderr, flush=True)
        except OSError:
            _abandon(sys.stderr.fileno())


def fail(text: str, status: int = FAILURE) -> NoReturn:
    warn(text, "error")
    raise typer.Exit(status)


def emit(data: bytes) -> None:
    """Writes to standard output. A reader who has had enough is no failure."""
    if sys.stdout is None:
        fail("cannot write to standard output: it is closed")
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as error:
        _abandon(sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise typer.Exit from None
        fail(f"cannot write to standard output: {error.strerror}")
