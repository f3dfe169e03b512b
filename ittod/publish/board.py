"""The shared memory that holds one channel's board."""

import fcntl
import mmap
import os
import threading

from ittod.book.board import BoardWriter, board_size
from ittod.book.encoder import Encoder

LEAST_ROWS = 1 << 16
LOG_SIZE = 1 << 16  # A reader must copy a slice of the rows before this many of them change.
_FILL_ROWS = 4096  # rows written in one turn
_LARGEST_MAX_SILENCE = (1 << 63) - 1  # `max_delay` can be set to more than the header holds.

_F_SEAL_FUTURE_WRITE = 0x10  # Linux 5.1 has it, but Python names it only from 3.13.
_SEALS = _F_SEAL_FUTURE_WRITE | fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL


class SharedBoard:
    """Once it is sealed, our own mapping is the only way to change it, even for root."""

    def __init__(self, encoder: Encoder, channel: str, instruments: int, max_silence: float) -> None:
        """It has room for twice `instruments`. Pages take memory only once they are used."""
        capacity = max(LEAST_ROWS, 2 * instruments)
        size = board_size(capacity, LOG_SIZE)
        self.file = os.memfd_create(f"ittod-board-{channel[:64]}", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        try:
            os.ftruncate(self.file, size)
            memory = mmap.mmap(self.file, size)
            fcntl.fcntl(self.file, fcntl.F_ADD_SEALS, _SEALS)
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
