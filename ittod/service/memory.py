"""Gives memory back to the system, on a thread, since that takes a while and does not need the GIL."""

import ctypes
import threading

from ittod.book.books import Books

_WORTH_TRIMMING = 4 << 20  # bytes of held messages


class Releaser:
    def __init__(self) -> None:
        self.retired: list[Books] = []
        self._most_held = 0
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # Only glibc has it, or needs it.

    def release(self, held_bytes: int) -> None:
        """Frees the retired books, and the heap that a backlog of held messages has left behind."""
        if self.retired:
            threading.Thread(target=self.retired.clear, daemon=True).start()
        self._most_held = max(self._most_held, held_bytes)
        if self._trim and self._most_held >= _WORTH_TRIMMING and not held_bytes:
            self._most_held = 0
            threading.Thread(target=self._trim, args=[ctypes.c_size_t(0)], daemon=True).start()
