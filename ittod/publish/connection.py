"""One client: its requests, answered in order, and its share of the output."""

from collections.abc import Callable
from typing import Any

from ittod import __version__
from ittod.ledger.reporter import AuditRefusedError
from ittod.publish.allowance import Allowance
from ittod.publish.handover import Handover
from ittod.publish.outbox import ClientSocket, Queue, SocketLimits, error_line, json_line
from ittod.publish.outlet import Outlet
from ittod.publish.outlets import Outlets
from ittod.publish.requests import (
    REQUEST_BYTES,
    AuditRequest,
    BoardRequest,
    BooksRequest,
    RefusalError,
    Request,
    Subscribe,
    Unsubscribe,
    UpdateRequest,
    parse,
)
from ittod.publish.routing.route import Route
from ittod.publish.subscription import ServedSubscription

PROTOCOL = 1
# An unknown key is refused, so a client must be able to tell which newer keys it may send.
FEATURES = ["positions", "conflate", "session_end", "board", "venues", "bounds", "channel_changes"]
SLICE = 1 << 17  # bytes of state that are encoded in one turn
_LARGEST_WRITE = 8 * SLICE  # Queued bytes are encoded already, so a turn can write more of them.
_SMALLEST_COST = SLICE // 8  # A request, or a slice in which nothing passed the filter, counts as this many bytes.


class Connection:
    def __init__(
        self,
        socket: ClientSocket,
        outlets: Outlets,
        allowance: Allowance,
        limits: SocketLimits,
        status: Callable[[], dict[str, Any]],
        ready: dict["Connection", None],
        before_writing: Callable[[], None],
        conflate: bool,
    ) -> None:
        """It puts itself in `ready` when it wants a turn. `conflate` is for subscriptions that do not say."""
        self.subscriptions: list[ServedSubscription] = []
        self.closed = False
        self.blocked = False  # The reader's socket is full.
        self.overflowed = False  # Changes that it must be sent were left out, so nothing more may be written.
        self.quiet_ticks = 0  # since anything was written
        self.handover: Handover | None = None
        self._conflate = conflate
        self._socket = socket
        self._outlets = outlets
        self._allowance = allowance
        self._limits = limits
        self._status = status
        self._ready = ready
        self._before_writing = before_writing
        self._queue = Queue()
        self._input = bytearray()
        self._in_oversized_request = False
        self._input_ended = False
        self._last_id = 0
        self.send(json_line({"type": "hello", "protocol": PROTOCOL, "version": __version__, "features": FEATURES}))

    @property
    def queued(self) -> int:
        deferred = sum(view.deferred.size for subscription in self.subscriptions for view in subscription.views)
        return self._queue.size + deferred

    @property
    def backlog(self) -> int:
        """All the memory that its reader's slowness costs: what is queued, and the lists of changed instruments."""
        pending = sum(view.route.pending_bytes for subscription in self.subscriptions for view in subscription.views)
        return self.queued + pending

    def send(self, data: bytes) -> None:
        self._queue.add(data)
        self.wake()

    def wake(self) -> None:
        self._ready[self] = None

    def write_changes(self, route: Route) -> bool:
        self._before_writing()
        if self._queue.size or self in self._ready or self.blocked or self.overflowed:
            return False
        if data := route.drain(SLICE):
            self.quiet_ticks = 0
            self._socket.write(data)
        return not (route.has_pending or self.blocked)

    def received(self, data: bytes) -> None:
        """Empty `data` means that the client will send no more. That also ends a last request without a newline."""
        self._input += data or b"\n"
        self._input_ended = not data
        self._socket.want_requests(False)
        self.wake()

    def take_turn(self) -> int:
        """Answers a request, encodes a slice and writes what is queued. Returns the cost of that, in bytes."""
        if self.blocked or self.closed or self.overflowed:
            return 0
        queue = self._queue
        cost = 0
        has_more = False
        if queue.size < SLICE:
            if self._input and not self._is_answering and self._answer_next_request():
                cost = _SMALLEST_COST
                has_more = True
            for subscription in self.subscriptions:
                has_more |= subscription.produce(SLICE // len(self.subscriptions))
            if has_more:
                self._end_finished_query()
        if queue.size:
            data = queue.take(_LARGEST_WRITE)
            cost += len(data)
            self.quiet_ticks = 0
            self._socket.write(data)
        if self.handover and not queue.size:
            has_more |= self._hand_over(self.handover)
        if has_more or queue.size or cost >= SLICE:
            self.wake()
            return max(cost, _SMALLEST_COST)
        if self._input_ended and not (self.subscriptions or self._input or self.handover):
            self.close()
        return cost

    def _end_finished_query(self) -> None:
        """No other request is answered while a `books` request is, so it can only be the last in the list."""
        if self.subscriptions:
            last = self.subscriptions[-1]
            if last.is_query and not last.opening:
                self._end(last)

    @property
    def _is_answering(self) -> bool:
        """Whether the answer to the last request is unfinished."""
        return bool(self.handover or (self.subscriptions and self.subscriptions[-1].opening))

    def _hand_over(self, handover: Handover) -> bool:
        """Says whether it wants another turn at once. Otherwise the hub's next tick gives it one."""
        try:
            if not handover.prepare():
                return True
            if not handover.send(self._socket):
                return False
        except OSError as error:
            self._refuse(RefusalError("unavailable", f"the board cannot be handed over: {error.strerror}"))
        self.handover = None
        return True

    def _refuse(self, refusal: RefusalError) -> None:
        self._queue.add(error_line(refusal.code, str(refusal)))

    def _answer_next_request(self) -> bool:
        """False if a whole request has yet to come."""
        newline_at = self._input.find(b"\n")
        is_whole = newline_at >= 0
        if not is_whole and len(self._input) <= REQUEST_BYTES:
            self._socket.want_requests(True)
            return False
        length = newline_at if is_whole else len(self._input)
        request = bytes(self._input[:length])
        del self._input[: length + 1]
        # A request that is too large is refused as soon as that is known. The rest of its line is then dropped.
        was_refused = self._in_oversized_request
        self._in_oversized_request = not is_whole
        try:
            if not was_refused and len(request) > REQUEST_BYTES:
                raise RefusalError("too_large", f"a request may be {REQUEST_BYTES} bytes at most")
            if not was_refused and request.strip():
                self._serve(parse(request))
        except RefusalError as refusal:
            self._refuse(refusal)
        if not self._input:
            self._socket.want_requests(True)
        return True

    def _serve(self, request: Request) -> None:
        if isinstance(request, BooksRequest):
            self._subscribe(request)
        elif isinstance(request, BoardRequest):
            self.handover = Handover(self._outlets.chosen(request.channels))
        elif isinstance(request, AuditRequest):
            self._request_audit(self._outlets.spelling(request.channel))
        elif isinstance(request, UpdateRequest):
            self._subscription(request.id).update(request)
        elif isinstance(request, Unsubscribe):
            self._unsubscribe(request.id)
        else:
            self._queue.add(json_line({"type": "status", **self._status()}))

    def _subscription(self, number: int) -> ServedSubscription:
        subscription = next((each for each in self.subscriptions if each.id == number), None)
        if subscription is None:
            raise RefusalError("unknown_id", "this connection has no subscription with that id")
        return subscription

    def _unsubscribe(self, number: int) -> None:
        subscription = self._subscription(number)
        self._end(subscription)
        subscription.send({"type": "unsubscribed"})

    def _request_audit(self, name: str) -> None:
        try:
            number = self._outlets[name].channel.request_audit()
        except AuditRefusedError as refusal:
            raise RefusalError("no_audit", str(refusal)) from None
        self._queue.add(json_line({"type": "audit", "channel": name, "number": number}))

    def _subscribe(self, request: BooksRequest) -> None:
        outlets = self._outlets.chosen(request.channels, request.venues)
        if not isinstance(request, Subscribe):
            subscription = ServedSubscription(None, request, self._queue)
        elif len(self.subscriptions) >= self._limits.subscriptions:
            most = self._limits.subscriptions
            raise RefusalError("too_many_subscriptions", f"a connection may have {most} subscriptions at most")
        else:
            request.since = {self._outlets.spelling(name): position for name, position in request.since.items()}
            conflate = self._conflate if request.conflate is None else request.conflate
            unconflated_bytes = None if conflate else self._limits.queue_bytes
            subscription = ServedSubscription(self._last_id + 1, request, self._queue, unconflated_bytes)
        self._allowance.admit(subscription, [outlet.channel for outlet in outlets])
        self.subscriptions.append(subscription)
        if not subscription.is_query:
            self._last_id += 1
            changes = {"channel_changes": self._outlets.changes} if self._outlets.changes else {}
            subscription.send({"type": "subscribed", **changes})
            for outlet in outlets:
                self._queue.add(json_line(outlet.channel.record()))
        for outlet in outlets:
            outlet.add(subscription, self)

    def gain(self, outlet: Outlet) -> None:
        """Gives a new channel to the subscriptions that cover it."""
        for subscription in self.subscriptions:
            if subscription.covers_new(outlet.channel):
                self.send(json_line(outlet.channel.record()))
                outlet.add(subscription, self)

    def lose(self, outlet: Outlet) -> None:
        """Call it while the outlet is still among the outlets. An answer that has yet to be finished is refused."""
        refusal = RefusalError("unknown_channel", f"the channel {outlet.channel.name} has just been removed")
        if self.handover and outlet in self.handover.outlets:
            self.handover = None
            self._refuse(refusal)
        for subscription in list(self.subscriptions):
            view = next((each for each in subscription.views if each.channel is outlet.channel), None)
            if view and subscription.is_query:
                self._end(subscription)
                self._refuse(refusal)
            elif view:
                subscription.views.remove(view)
                outlet.end(view)
        self.wake()

    def tell_of_changed_channels(self) -> None:
        if any(not subscription.is_query for subscription in self.subscriptions):
            self.send(json_line({"type": "channels_changed"}))

    def _end(self, subscription: ServedSubscription) -> None:
        self.subscriptions.remove(subscription)
        self._allowance.release(subscription)
        for view in subscription.views:
            self._outlets[view.channel.name].remove(view)
        subscription.views.clear()

    def close(self, last_record: bytes = b"") -> None:
        """What is still queued is dropped, so `last_record` follows an unbroken run of whole records."""
        if not self.closed:
            self.closed = True
            for subscription in list(self.subscriptions):
                self._end(subscription)
            self._queue.clear()
            self._input.clear()
            self.handover = None
            if last_record:
                self._socket.write(last_record)
            self._socket.close()
