"""One subscription: the present state of each of its channels, and then their changes."""

from ittod.ledger.reporter import Reporter
from ittod.publish.bounds import osi_bounds
from ittod.publish.outbox import Queue
from ittod.publish.recipient import Recipient
from ittod.publish.requests import BooksRequest, UpdateRequest
from ittod.publish.view import View


class ServedSubscription(Recipient):
    def __init__(
        self, number: int | None, request: BooksRequest, queue: Queue, unconflated_bytes: int | None = None
    ) -> None:
        super().__init__(number, request, queue, unconflated_bytes)
        self.views: list[View] = []
        self._updates = 0  # requests so far
        self._is_updating = False

    def covers_new(self, channel: Reporter) -> bool:
        """One that names its channels has only those that there were when it began."""
        if self.is_query or self.request.channels:
            return False
        return not self.request.venues or channel.venue.lower() in map(str.lower, self.request.venues)

    def update(self, request: UpdateRequest) -> None:
        for key in request.model_fields_set & {"expiries", "strikes"}:
            setattr(self.request, key, getattr(request, key))
        for view in self.views:
            view.route.change_bounds(osi_bounds(self.request.expiries, self.request.strikes))
        self._updates += 1
        self._is_updating = True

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
            if route.is_changing_bounds and (data := route.apply_bounds(budget)):
                self.queue.add(data)
            if route.has_pending and (data := route.drain(budget // len(self.views) + 1)):
                self.queue.add(data)
            if route.has_pending or route.is_changing_bounds:
                more = True
            elif view.session_end_due:
                view.send_session_end()
        if self._is_updating and not any(view.route.is_changing_bounds for view in self.views):
            self._is_updating = False
            self.send({"type": "updated", "count": self._updates})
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
