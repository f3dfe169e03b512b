"""One subscription: the present state of each of its channels, and then their changes."""

from typing import Any

from ittod.book.books import STREAMS
from ittod.publish.outbox import Queue, json_line
from ittod.publish.requests import Query, Subscribe
from ittod.publish.view import View


class Subscription:
    """A `books` request is served as a subscription too. That is a query: it has no id, and ends with its snapshot."""

    def __init__(self, number: int | None, request: Query, queue: Queue, unconflated_bytes: int | None = None) -> None:
        """With `unconflated_bytes` every change of a state is sent, so long as one batch brings no more than that."""
        self.id = number
        self.unconflated_bytes = unconflated_bytes
        self.request = request
        self.queue = queue
        self.views: list[View] = []
        self.is_query = number is None
        self.opening = True  # until `snapshot_end`
        streams = request.streams if isinstance(request, Subscribe) else ["book"]
        self.streams = sum(STREAMS[name] for name in set(streams))
        self.binary = isinstance(request, Subscribe) and request.format == "binary"

    def send(self, record: dict[str, Any]) -> None:
        self.queue.add(json_line(record if self.is_query else record | {"id": self.id}))

    def produce(self, budget: int) -> bool:
        """Queues about `budget` bytes of state, and says whether there may be more."""
        if self.opening:
            return self._produce_snapshot(budget)
        more = False
        for view in self.views:
            route = view.route
            if view.resetting or route.sweeping:
                view.sweep(budget)
                more = True
                continue
            if route.has_pending and (data := route.drain(budget // len(self.views) + 1)):
                self.queue.add(data)
            if route.has_pending:
                more = True
            elif view.session_end_due:
                view.send_session_end()
        return more

    def _produce_snapshot(self, budget: int) -> bool:
        for view in self.views:
            if view.sweeping:
                view.sweep(budget)
                return True
        if any(view.holds_snapshot_end for view in self.views):
            return False
        self.opening = False
        self.send({"type": "snapshot_end"})
        for view in self.views:
            view.deferred.move_to(self.queue)
            view.send_position()
        return True
