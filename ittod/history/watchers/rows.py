"""The rows that the compiled watchers write, as NumPy arrays."""

import datetime
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ittod.history.sessions import SessionFacts

Array = NDArray[Any]

# These mirror the structs in watcher.pxd, events.pyx and lobster_events.pyx.
_HEAD = [
    ("seq", "i8"),
    ("ts", "i8"),
    ("recv_ts", "i8"),
    ("key", "u8"),
    ("symbol", "S21"),
    ("stale", "?"),
    ("side", "S1"),
    ("traits", "u1"),
]
_QUOTE = np.dtype([("price", "i8"), ("size", "i8"), ("count", "i8")], align=True)
_EVENT = [
    ("number", "i8"),
    ("price", "i8"),
    ("size", "i8"),
    ("former_price", "i8"),
    ("former_size", "u4"),
    ("serial", "u4"),
    ("attribution", "S4"),
    ("stream", "u1"),
    ("kind", "u1"),
    ("code", "u1"),
    ("cross_type", "u1"),
]
_LOBSTER = [("type", "i8"), ("ref", "i8"), ("size", "i8"), ("price", "i8"), ("direction", "i8")]

EVENT_ROW = np.dtype(_HEAD + _EVENT, align=True)

# The bits of "traits", for a book and for an order.
BID_FIRM, ASK_FIRM = 1, 2
RANK_SHIFT = 2  # The bits above hold the rank of the best level that has changed, up to 63.
CAPACITY_BITS, IMPLIED, FROM_QUOTE = 15, 16, 32


class RowStream(IntEnum):
    NOTES = 0  # rows that no message made
    TRADES = 16
    ORDERS = 32
    FILLS = 128


Note = IntEnum("Note", "STALENESS CLEAR RESET PHASE")  # A PHASE has the code of the system event that began it.
TradeKind = IntEnum("TradeKind", "EXECUTION HIDDEN CROSS REPORT BREAK")
OrderAction = IntEnum("OrderAction", "ADD CHANGE DELETE")
OrderCause = IntEnum("OrderCause", "SNAPSHOT ADD EXECUTE CANCEL REPLACE UPDATE DELETE DIRECTORY", start=0)


@dataclass(frozen=True)
class Rows:
    """Some rows of one day. The rows of one message are never parted."""

    array: Array
    day: int = 0
    date: datetime.date | None = None
    session: SessionFacts = field(default_factory=SessionFacts)

    def where(self, chosen: Array) -> "Rows":
        return replace(self, array=self.array[chosen])


def quote_row(depth: int) -> np.dtype[Any]:
    return np.dtype([*_HEAD, ("bid", _QUOTE, (depth,)), ("ask", _QUOTE, (depth,))], align=True)


def lobster_row(depth: int) -> np.dtype[Any]:
    return np.dtype([*_HEAD, *_LOBSTER, ("bid", _QUOTE, (depth,)), ("ask", _QUOTE, (depth,))], align=True)
