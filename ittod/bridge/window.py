"""How many reads from the daemons may go to the broker before it must confirm them. This module does no I/O."""

_MOST_READS = 32
_PROMPT_SECONDS = 0.2  # from a window's first read to its confirmation


class ReadWindow:
    """It grows while the broker confirms promptly, so that the broker takes in one read while the next is prepared.

    It shrinks on a slow link, where the heartbeats would wait behind many reads.
    """

    def __init__(self) -> None:
        self.reads = 0  # that have yet to be confirmed
        self._size = 1
        self._opened_at = 0.0

    @property
    def is_full(self) -> bool:
        return self.reads >= self._size

    def note_read(self, now: float) -> None:
        if not self.reads:
            self._opened_at = now
        self.reads += 1

    def note_confirmed(self, now: float) -> None:
        if now - self._opened_at > _PROMPT_SECONDS:
            self._size = max(self._size // 4, 1)
        elif self.is_full:
            self._size = min(2 * self._size, _MOST_READS)
        self.reads = 0
