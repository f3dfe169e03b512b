"""What commands say to people, and how they hand data to a pipe."""

import os
import sys
from typing import NoReturn

import typer

FAILURE = 1
USAGE = 2


def printable(text: str) -> str:
    """Text from the wire or a file name must not be able to steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def warn(text: str, label: str = "warning") -> None:
    print(f"{label}: {printable(text)}", file=sys.stderr, flush=True)


def fail(text: str, status: int = FAILURE) -> NoReturn:
    warn(text, "error")
    raise typer.Exit(status)


def emit(data: bytes) -> None:
    """Writes to standard output. A reader who has had enough is no failure."""
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains as it exits.
        if isinstance(error, BrokenPipeError):
            raise typer.Exit from None
        fail(f"cannot write to standard output: {error.strerror}")
