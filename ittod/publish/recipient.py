"""What a subscription asked for, and the queue to which its views send their records."""

from typing import Any

from ittod.book.books import STREAMS
from ittod.publish.outbox import Queue, json_line
from ittod.publish.requests import BooksRequest, Subscribe


class Recipient:
    """A `books` request is served as a subscription too. That is a query: it has no id, and ends with its snapshot."""

    def __init__(
        self, number: int | None, request: BooksRequest, queue: Queue, unconflated_bytes: int | None = None
    ) -> None:
        """With `unconflated_bytes` every change of a state is sent, so long as one batch brings no more than that."""
        self.id = number
        self.unconflated_bytes = unconflated_bytes
        self.request = request
        self.queue = queue
        self.is_query = number is None
        self.opening = True  # until `snapshot_end`
        streams = request.streams if isinstance(request, Subscribe) else ["book"]
        self.streams = sum(STREAMS[name] for name in set(streams))
        self.binary = isinstance(request, Subscribe) and request.format == "binary"

    def send(self, record: dict[str, Any]) -> None:
        self.queue.add(json_line(record if self.is_query else record | {"id": self.id}))
