"""The shared memory that holds one channel's board."""

import ctypes
import fcntl
import mmap
import os
import threading

from ittod.output.encoder import Encoder
from ittod.publish.routing.board import BoardWriter, board_size

LEAST_ROWS = 1 << 16
LOG_SIZE = 1 << 16  # A reader must copy a slice of the rows before this many of them change.
_FILL_ROWS = 4096  # rows written in one turn
_LARGEST_MAX_SILENCE = (1 << 63) - 1  # `max_delay` can be set to more than the header holds.

# These are Linux's numbers. A Python that was built for an old C library, as conda's is, has no names for them.
_MFD_CLOEXEC = 0x1
_MFD_ALLOW_SEALING = 0x2
_F_ADD_SEALS = 1033
_F_SEAL_SEAL = 0x1
_F_SEAL_SHRINK = 0x2
_F_SEAL_GROW = 0x4
_F_SEAL_FUTURE_WRITE = 0x10
_SEALS = _F_SEAL_FUTURE_WRITE | _F_SEAL_SHRINK | _F_SEAL_GROW | _F_SEAL_SEAL


def _memory_file(name: str) -> int:
    """Such a Python also lacks `os.memfd_create`, so this calls the C library that is on the machine."""
    libc = ctypes.CDLL(None, use_errno=True)
    file: int = libc.memfd_create(os.fsencode(name), _MFD_CLOEXEC | _MFD_ALLOW_SEALING)
    if file < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return file


class SharedBoard:
    """Once it is sealed, our own mapping is the only way to change it, even for root."""

    def __init__(self, encoder: Encoder, channel: str, instruments: int, max_silence: float) -> None:
        """It has room for twice `instruments`. Pages take memory only once they are used."""
        capacity = max(LEAST_ROWS, 2 * instruments)
        size = board_size(capacity, LOG_SIZE)
        self.file = _memory_file(f"ittod-board-{channel[:64]}")
        try:
            os.ftruncate(self.file, size)
            memory = mmap.mmap(self.file, size)
            fcntl.fcntl(self.file, _F_ADD_SEALS, _SEALS)
        except OSError:
            os.close(self.file)
            raise
        nanoseconds = min(int(max_silence * 1e9), _LARGEST_MAX_SILENCE)
        self.writer = BoardWriter(encoder, memory, capacity, LOG_SIZE, nanoseconds)

    def fill(self) -> None:
        self.writer.fill(_FILL_ROWS)

    def retire(self) -> None:
        """Call it once the router has stopped using the writer. The memory lasts until its last reader unmaps it."""
        self.writer.retire()
        # Unmapping a million rows takes tens of milliseconds, and does not need the GIL. It happens when the last
        # reference to the writer goes, so that reference is handed to a thread.
        last_reference = [self.writer]
        del self.writer
        threading.Thread(target=_release, args=(self.file, last_reference), daemon=True).start()


def _release(file: int, last_reference: list[BoardWriter]) -> None:
    os.close(file)
    last_reference.clear()
