"""The trades that JetStream has yet to acknowledge. This module does no I/O."""

from collections import OrderedDict
from dataclasses import dataclass
from itertools import islice

from ittod.bridge.subjects import token
from ittod.client import Missed

MOST_RECORDS = 250_000  # about 150 MB; past this the oldest are dropped, and a `missed` record takes their place


@dataclass(slots=True)
class Kept:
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


class Backlog:
    """Records are numbered in the order in which they came."""

    def __init__(self) -> None:
        self.dropped = 0
        self._records: OrderedDict[int, Kept] = OrderedDict()
        self.holes: dict[tuple[str, str | None], Missed] = {}  # what was dropped, by channel and session
        self._last_number = 0

    def __len__(self) -> int:
        return len(self._records)

    def add(self, record: Kept) -> int:
        if len(self._records) >= MOST_RECORDS:
            self._drop(self._records.popitem(last=False)[1])
        self._last_number += 1
        self._records[self._last_number] = record
        return self._last_number

    def _drop(self, record: Kept) -> None:
        self.dropped += 1
        new = Missed(record.channel, record.session, record.first, record.last)
        hole = self.holes.setdefault((record.channel, record.session), new)
        hole.first = min(hole.first, record.first)
        hole.last = None if hole.last is None or record.last is None else max(hole.last, record.last)

    def take_holes(self) -> list[Missed]:
        holes, self.holes = self.holes, {}
        return list(holes.values())

    def add_first(self, record: Kept) -> None:
        self._last_number += 1
        self._records[self._last_number] = record
        self._records.move_to_end(self._last_number, last=False)

    def oldest(self, count: int) -> list[tuple[int, Kept]]:
        return list(islice(self._records.items(), count))

    def remove(self, number: int) -> bool:
        return self._records.pop(number, None) is not None

    def remove_up_to(self, channel: str, session: str, seq: int) -> None:
        """Forgets what the stream has turned out to hold already."""
        for number, record in list(self._records.items()):
            if (record.channel, record.session) == (channel, session) and (record.last or seq + 1) <= seq:
                del self._records[number]
        hole = self.holes.get((channel, session))
        if hole and hole.last is not None and hole.last <= seq:
            del self.holes[channel, session]

    def clear(self) -> None:
        self._records.clear()
