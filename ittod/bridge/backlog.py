"""The trades that JetStream has yet to acknowledge. This module does no I/O."""

from collections import OrderedDict
from dataclasses import dataclass
from itertools import islice

from ittod.bridge.subjects import token
from ittod.client import Missed

MOST_RECORDS = 250_000  # about 150 MB; past this the oldest are dropped, and a `missed` record takes their place


@dataclass(slots=True)
class TradeRecord:
    """A trade, break or `missed` record, which is about the messages `first` to `last`."""

    subject: str
    data: bytes
    channel: str
    session: str | None
    first: int
    last: int | None
    id_ending: str

    @property
    def id(self) -> str:
        """It is the same whenever the record is sent again."""
        return f"{token(self.channel)}/{token(self.session)}/{self.id_ending}"


class BridgeBacklog:
    """Records are numbered in the order in which they came."""

    def __init__(self) -> None:
        self.dropped = 0
        self._records: OrderedDict[int, TradeRecord] = OrderedDict()
        self.dropped_ranges: dict[tuple[str, str | None], Missed] = {}  # by channel and session
        self._last_number = 0

    def __len__(self) -> int:
        return len(self._records)

    def add(self, record: TradeRecord) -> int:
        if len(self._records) >= MOST_RECORDS:
            _, oldest = self._records.popitem(last=False)
            self._drop(oldest)
        self._last_number += 1
        self._records[self._last_number] = record
        return self._last_number

    def _drop(self, record: TradeRecord) -> None:
        self.dropped += 1
        new = Missed(record.channel, record.session, record.first, record.last)
        dropped_range = self.dropped_ranges.setdefault((record.channel, record.session), new)
        dropped_range.first = min(dropped_range.first, record.first)
        if dropped_range.last is None or record.last is None:
            dropped_range.last = None  # The range goes on to the end of the session.
        else:
            dropped_range.last = max(dropped_range.last, record.last)

    def take_dropped_ranges(self) -> list[Missed]:
        dropped_ranges = self.dropped_ranges
        self.dropped_ranges = {}
        return list(dropped_ranges.values())

    def add_first(self, record: TradeRecord) -> None:
        self._last_number += 1
        self._records[self._last_number] = record
        self._records.move_to_end(self._last_number, last=False)

    def oldest(self, count: int) -> list[tuple[int, TradeRecord]]:
        return list(islice(self._records.items(), count))

    def remove(self, number: int) -> bool:
        return self._records.pop(number, None) is not None

    def remove_up_to(self, channel: str, session: str, seq: int) -> None:
        """Forgets what the stream has turned out to hold already."""
        for number, record in list(self._records.items()):
            is_of_that_session = (record.channel, record.session) == (channel, session)
            if is_of_that_session and record.last and record.last <= seq:
                del self._records[number]
        dropped_range = self.dropped_ranges.get((channel, session))
        if dropped_range and dropped_range.last is not None and dropped_range.last <= seq:
            del self.dropped_ranges[channel, session]

    def clear(self) -> None:
        self._records.clear()
