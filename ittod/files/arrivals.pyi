from typing import final

def earliest(times: bytes, end: int, other: bytes, other_end: int) -> bytes:
    """A packet's `times`, with another line's in their place wherever those are earlier."""

@final
class LineComparison:
    """Which line brought each message first, and by how much. Lines are compared within 262,144 messages."""

    def __init__(self, lines: int) -> None: ...
    def add(self, line: int, times: bytes, end: int) -> None: ...
    def settle(self) -> list[tuple[int, int, int]]:
        """Ends the comparison of the messages so far.

        For each line, it gives how many messages in all came on it before they came on another, and the sum and the
        largest of those leads in nanoseconds.
        """

@final
class Peak:
    """The most messages in any one period of the clock, such as a whole second."""

    def __init__(self, period: int) -> None: ...
    def add(self, times: bytes, end: int) -> None: ...
    @property
    def most(self) -> int: ...
    @property
    def at(self) -> int:
        """When the busiest period began."""
