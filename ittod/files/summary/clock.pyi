from typing import final

from ittod.feeds.table import Feed

@final
class ExchangeClock:
    """Reads messages' own times, in nanoseconds since midnight. Bodies must come in order."""

    def __init__(self, feed: Feed) -> None: ...
    def times(self, body: bytes, seq: int) -> bytes:
        """In the form of `Run.times`. Where a feed has clock messages, there are none before the first second."""
