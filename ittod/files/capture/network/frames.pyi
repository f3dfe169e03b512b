from typing import final

@final
class Frames:
    """Captured frames, left in the buffer that they were read into. Times are nanoseconds since 1970."""

    def __len__(self) -> int: ...
    def part(self, start: int, stop: int) -> Frames: ...
    def time(self, index: int) -> int: ...
    def frame(self, index: int) -> bytes: ...
    def size(self) -> int:
        """About how many bytes of memory they keep in use."""

    def count_between(self, earliest: int, latest: int) -> int:
        """How many come before the first whose time is outside those."""

    def steady_until(self, step: int) -> int:
        """The latest time before any that is `step` or more away from the one before it."""

    def count_in_order(self, slack: int) -> int:
        """How many come before the first that is over `slack` earlier than the one before it."""

def single_frame(data: bytes, link: int, time: int) -> Frames: ...
def read_pcap(
    data: bytes, start: int, big: bool, header_size: int, tick: int, link: int, largest: int
) -> tuple[Frames, int]:
    """Takes whole records of 1 to `largest` bytes, up to a leap in time of over a day, and gives their end.

    `tick` is the unit of time in nanoseconds.
    """

def read_pcapng(data: bytes, start: int, big: bool, interfaces: list[tuple[int, int, int]]) -> tuple[Frames, int]:
    """Takes sound Enhanced Packet Blocks, or the obsolete Packet Blocks, and gives their end.

    Each interface is a link type, the ticks in a second, and the nanoseconds to add to each time.
    """
