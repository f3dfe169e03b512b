"""Notices when the daemon itself has kept messages waiting: by overload, a pause or a long task."""

from math import inf

from ittod.channel.ports import Note

_SETTLING_SECONDS = 0.05  # after a pause, in which the sockets are read before any timeout is believed


class Lateness:
    def __init__(self, max_delay: float, note: Note) -> None:
        self.delay = 0.0  # the longest wait of the present spell, or 0 while the channel is not late
        self.stalls = 0  # spells so far
        self.ran_at = inf
        self._max_delay = max_delay
        self._note = note
        self._settled_at = -inf

    def note_run(self, now: float) -> bool:
        """Call it whenever the channel gets a turn. True if it had not had one for too long."""
        pause = now - self.ran_at
        self.ran_at = now
        if pause <= self._max_delay:
            return False
        self._settled_at = now + _SETTLING_SECONDS
        self.begin(pause, f"the daemon did not run for {pause:.1f} s")
        return True

    def is_settling(self, now: float) -> bool:
        return now < self._settled_at

    def has_settled(self, now: float) -> bool:
        """Whether all that lay in the sockets has been read. TCP gives the time of only its last bytes."""
        return now >= self._settled_at + _SETTLING_SECONDS

    def begin(self, delay: float, reason: str) -> None:
        if not self.delay:
            self.stalls += 1
            self._note("warning", "daemon_stalled", seconds=round(delay, 3), reason=reason)
        self.delay = max(self.delay, delay)

    def end(self) -> None:
        self.delay = 0.0
