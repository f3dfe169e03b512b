from typing import final

@final
class Fingerprints:
    """It holds 262,144 messages, in 2 MiB. A message takes the place of the one that many numbers before it."""

    def record(self, seq: int, body: bytes) -> None:
        """Remembers the messages numbered from `seq`. A number that is known already keeps its first message."""

    def compare(self, seq: int, body: bytes) -> tuple[int, int]:
        """How many of the messages equal the remembered ones, and the number of the first that does not, or 0."""

    def forget(self, first: int, end: int) -> None:
        """Forgets the messages from `first` to just before `end`."""
