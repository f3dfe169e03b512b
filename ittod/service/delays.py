"""Histograms of a channel's delays: from the exchange to this host on each line, and from receipt to publication.

The caller gives the times, and calls only after subscribers have been written to, so that measuring delays no one.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from struct import Struct
from typing import Any

from ittod.dates import SECOND, midnight
from ittod.ledger.ledger import Ledger

# In nanoseconds: zero, which catches a host whose clock is behind, and then from 10 microseconds to 10 seconds.
_BOUNDS = (0, *(step * 10**power for power in range(3, 9) for step in (10, 25, 50)), 10 * SECOND)
_SAMPLE_EVERY = 1_000_000  # nanoseconds between the messages that are timed on one line

# A datagram's first sequence number and its count of messages. The key is `Feed.text`: a text feed uses MoldUDP.
_HEADERS = {False: Struct(">10xQH"), True: Struct("<10xIH")}
_TIME = Struct("<Q")


class Histogram:
    def __init__(self) -> None:
        self._counts = [0] * (len(_BOUNDS) + 1)
        self._total = 0

    def add(self, nanoseconds: int) -> None:
        self._counts[bisect_left(_BOUNDS, nanoseconds)] += 1
        if nanoseconds > 0:
            self._total += nanoseconds

    def status(self) -> dict[str, Any]:
        """In seconds. Each bucket is a bound, and how many delays were no longer than that."""
        *within, count = accumulate(self._counts)
        buckets = [[bound / SECOND, held] for bound, held in zip(_BOUNDS, within, strict=True)]
        return {"count": count, "sum": self._total / SECOND, "buckets": buckets}


@dataclass(slots=True)
class _Line:
    delays: Histogram = field(default_factory=Histogram)
    awaited_seq: int = 0  # the message that is being timed, or 0
    sent_at: int = 0  # when the exchange stamped it, in nanoseconds since 1970
    next_sample_at: int = 0


class Delays:
    """A line's delay is sampled, by timing one message now and then.

    Some feeds send the seconds in a separate message, so only the books know a whole timestamp, and only that of the
    newest message applied. That message is therefore the sample, and each line is timed when it brings it.
    """

    def __init__(self, ledger: Ledger, lines: int, started_at: int) -> None:
        self.publication = Histogram()
        self._ledger = ledger
        self._lines = [_Line() for _ in range(lines)]
        self._header = _HEADERS[ledger.feed.text]
        self._last_published = started_at  # Earlier times come from the journal.

    def of_line(self, index: int) -> Histogram:
        return self._lines[index].delays

    def published(self, now: int) -> None:
        """Call it after anything else that may have applied messages."""
        recv_ts = self._ledger.books.recv_ts
        if recv_ts and recv_ts > self._last_published:
            self._last_published = recv_ts
            self.publication.add(now - recv_ts)

    def received(self, index: int, datagrams: Sequence[bytes], times: bytes, now: int) -> None:
        """Call it after the channel has taken a line's datagrams. `times` has a u64 for each."""
        self.published(now)
        line = self._lines[index]
        if not line.awaited_seq and now >= line.next_sample_at:
            self._choose_sample(line)
        if not line.awaited_seq:
            return
        awaited = line.awaited_seq
        for place in reversed(range(len(times) // _TIME.size)):
            if len(datagrams[place]) < self._header.size:
                continue
            first, count = self._header.unpack_from(datagrams[place])
            if first + count <= awaited:
                break
            line.awaited_seq = 0  # The line has reached the message, or has lost it.
            if first <= awaited:
                line.next_sample_at = now + _SAMPLE_EVERY
                (received_at,) = _TIME.unpack_from(times, place * _TIME.size)
                line.delays.add(received_at - line.sent_at)
                break
        if awaited > self._ledger.books.seq:  # The numbers have begun again.
            line.awaited_seq = 0

    def _choose_sample(self, line: _Line) -> None:
        books = self._ledger.books
        date = self._ledger.date
        if date is not None and books.recv_ts is not None:
            line.awaited_seq = books.seq
            line.sent_at = midnight(date) + books.ts
