"""What downstream programs import. `__all__` is the whole public surface, and docs/subscribe/python.md describes it."""

from ittod.client.best import Best
from ittod.client.boards import Board, board
from ittod.client.chains import Chain, chain
from ittod.client.errors import ClientError, FilterWarning, RefusedError, UnreachableError
from ittod.client.mirror import Mirror
from ittod.client.queries import books, books_async, status, status_async
from ittod.client.subscription import Subscription, decode, subscribe
from ittod.client.tables import table
from ittod.records.binary import Batch
from ittod.records.typed import (
    Book,
    Break,
    Channel,
    Event,
    Heartbeat,
    Imbalance,
    Instrument,
    Level,
    Missed,
    Order,
    Record,
    Removed,
    Reset,
    ResetEnd,
    SessionEnd,
    SnapshotEnd,
    Stats,
    Status,
    Trade,
    Unheard,
    Update,
    UpdateEnd,
)

__all__ = [
    "Batch",
    "Best",
    "Board",
    "Book",
    "Break",
    "Chain",
    "Channel",
    "ClientError",
    "Event",
    "FilterWarning",
    "Heartbeat",
    "Imbalance",
    "Instrument",
    "Level",
    "Mirror",
    "Missed",
    "Order",
    "Record",
    "RefusedError",
    "Removed",
    "Reset",
    "ResetEnd",
    "SessionEnd",
    "SnapshotEnd",
    "Stats",
    "Status",
    "Subscription",
    "Trade",
    "Unheard",
    "UnreachableError",
    "Update",
    "UpdateEnd",
    "board",
    "books",
    "books_async",
    "chain",
    "decode",
    "status",
    "status_async",
    "subscribe",
    "table",
]
