from collections.abc import Callable
from typing import final

def distinct_listings(lines: list[bytes]) -> list[bytes]:
    """The `instrument` records that have an underlying, but for options with the root and underlying of the last."""

@final
class StatePacker:
    def __init__(self, stem_of: Callable[[bytes], tuple[str, bytes] | None]) -> None:
        """`stem_of` gives a record's channel, and its subject up to the last token.

        An empty stem has the record left out, and None shows that it is no record of state. The answer is kept for all
        records of that type, channel and root.
        """

    @property
    def packed(self) -> int:
        """How many commands it has made."""

    def forget(self) -> None:
        """Call it when an answer of `stem_of` may have changed."""

    def pack(self, lines: list[bytes], at: int, most_bytes: int) -> tuple[int, bytes, dict[str, int]]:
        """Goes on from line `at`, and gives where it stopped, the commands, and the last `seq` of each channel.

        It stops at a line that is no record of state, is too long, or has a symbol that needs more escaping than of its
        spaces.
        """
