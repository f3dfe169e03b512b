"""Reads and decompresses on another thread, while this one applies the messages."""

import queue
import threading
from collections.abc import Generator
from itertools import islice

from ittod.files.stream import Chunks

_CHUNKS_AHEAD = 4  # With this many waiting, the thread waits too.
_CHUNKS_BEFORE_STARTING = 3  # A small file is not worth a thread.


def read_ahead(chunks: Chunks) -> Generator[bytes, None, None]:
    """The same chunks, and the same exception after them. Closing it stops the thread."""
    yield from islice(chunks, _CHUNKS_BEFORE_STARTING - 1)
    if (chunk := next(chunks, None)) is None:
        return
    ready: queue.Queue[bytes | BaseException | None] = queue.Queue(_CHUNKS_AHEAD)
    ready.put(chunk)
    stopped = threading.Event()
    # It is a daemon thread because it may be waiting on a pipe when the command ends.
    threading.Thread(target=_produce, args=(chunks, ready, stopped), name="read-ahead", daemon=True).start()
    try:
        while (item := ready.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            yield item
    finally:
        stopped.set()
        if ready.full():  # This makes room for the one more item that the thread may be trying to add.
            ready.get()


def _produce(chunks: Chunks, ready: "queue.Queue[bytes | BaseException | None]", stopped: threading.Event) -> None:
    ending: BaseException | None = None
    try:
        for chunk in chunks:
            if stopped.is_set():
                return
            ready.put(chunk)
    except BaseException as error:
        ending = error
    if not stopped.is_set():
        ready.put(ending)
