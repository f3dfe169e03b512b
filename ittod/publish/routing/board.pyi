from mmap import mmap
from typing import final

from ittod.output.encoder import Encoder

def board_size(capacity: int, log_size: int) -> int: ...

@final
class BoardWriter:
    def __init__(
        self, encoder: Encoder, memory: mmap | bytearray, capacity: int, log_size: int, max_silence: int
    ) -> None:
        """`memory` is `board_size` zero bytes. A router must bring it the changes."""

    def fill(self, most: int) -> None:
        """Writes the next of the first rows. No one may read the board until it is `filled`."""

    def write(self) -> bool:
        """Writes what has changed, with the encoder's staleness. False if the instruments no longer fit."""

    def mark_stale(self) -> None:
        """It holds until a `write` finds the encoder fresh."""

    def set_session(self, session: bytes, ended: bool) -> None: ...
    def set_channel_changes(self, count: int) -> None: ...
    def beat(self, now: int) -> None:
        """Tells readers that the daemon was running at `now`, in nanoseconds of CLOCK_MONOTONIC."""

    def retire(self) -> None:
        """Makes it stale for good, and tells readers to ask for another."""

    @property
    def filled(self) -> bool: ...
