"""Reads and decompresses on another thread, while this one applies the messages."""

import queue
import threading
from collections.abc import Generator, Iterator
from typing import TypeVar

Piece = TypeVar("Piece")  # a chunk of bytes or a run of messages, of about a megabyte at most

_PIECES_AHEAD = 8  # With this many waiting, the thread waits too.


def read_ahead(pieces: Iterator[Piece]) -> Generator[Piece, None, None]:
    """The same pieces, and the same exception after them. Closing it stops the thread."""
    if (first := next(pieces, None)) is None:
        return
    ready: queue.Queue[Piece | BaseException | None] = queue.Queue(_PIECES_AHEAD)
    ready.put(first)
    stopped = threading.Event()
    # It is a daemon thread because it may be waiting on a pipe when the command ends.
    threading.Thread(target=_produce, args=(pieces, ready, stopped), name="read-ahead", daemon=True).start()
    try:
        while (item := ready.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            yield item
    finally:
        stopped.set()
        if ready.full():  # This makes room for the one more item that the thread may be trying to add.
            ready.get()


def _produce(
    pieces: Iterator[Piece], ready: "queue.Queue[Piece | BaseException | None]", stopped: threading.Event
) -> None:
    ending: BaseException | None = None
    try:
        for piece in pieces:
            if stopped.is_set():
                return
            ready.put(piece)
    except BaseException as error:
        ending = error
    if not stopped.is_set():
        ready.put(ending)
