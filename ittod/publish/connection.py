"""One client: its requests, answered in order, and its share of the output."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ittod import __version__
from ittod.channel.ports import AuditRefusedError
from ittod.publish.handover import Handover
from ittod.publish.outbox import Queue, SocketLimits, Wire, line
from ittod.publish.outlet import Outlet
from ittod.publish.requests import (
    REQUEST_BYTES,
    AuditRequest,
    BoardRequest,
    Query,
    RefusalError,
    Status,
    Subscribe,
    Unsubscribe,
    parse,
)
from ittod.publish.subscription import Subscription

PROTOCOL = 1
# An unknown key is refused, so a client must be able to tell which newer keys it may send.
FEATURES = ["positions", "conflate", "session_end", "board"]
SLICE = 1 << 17  # bytes of state in one turn


class Connection:
    def __init__(
        self,
        wire: Wire,
        outlets: Mapping[str, Outlet],
        limits: SocketLimits,
        status: Callable[[], dict[str, Any]],
        ready: dict["Connection", None],
        conflate: bool,
    ) -> None:
        """It puts itself in `ready` when it wants a turn. `conflate` is for subscriptions that do not say."""
        self.subscriptions: list[Subscription] = []
        self.closed = False
        self.blocked = False  # The reader's socket is full.
        self.overflowed = False  # Changes that it must be sent were left out, so nothing more may be written.
        self.quiet_ticks = 0
        self.handover: Handover | None = None
        self._conflate = conflate
        self._wire = wire
        self._outlets = outlets
        self._limits = limits
        self._status = status
        self._ready = ready
        self._queue = Queue()
        self._input = bytearray()
        self._discarding = False
        self._input_ended = False
        self._last_id = 0
        self.send(line({"type": "hello", "protocol": PROTOCOL, "version": __version__, "features": FEATURES}))

    @property
    def queued(self) -> int:
        return self._queue.size + sum(view.deferred.size for each in self.subscriptions for view in each.views)

    def send(self, data: bytes) -> None:
        self._queue.add(data)
        self.wake()

    def wake(self) -> None:
        self._ready[self] = None

    def received(self, data: bytes) -> None:
        """No data is the end of the client's sending."""
        self._input += data or b"\n"
        self._input_ended = not data
        self._wire.want_requests(False)
        self.wake()

    def take_turn(self) -> int:
        """Answers a request or writes a slice, and says how many bytes' worth of work that was."""
        queue, more = self._queue, False
        if self.blocked or self.closed or self.overflowed:
            return 0
        work = 0
        if queue.size < SLICE:
            if self._input and not self._answering and self._answer():
                more, work = True, SLICE // 8
            for subscription in self.subscriptions:
                more |= subscription.produce(SLICE // len(self.subscriptions))
            if more and self.subscriptions and self.subscriptions[-1].id is None and not self.subscriptions[-1].opening:
                self._end(self.subscriptions[-1])
        if queue.size:
            data = queue.take(8 * SLICE)
            work += len(data)
            self.quiet_ticks = 0
            self._wire.write(data)
        if self.handover and not queue.size:
            more |= self._hand_over(self.handover)
        if more or queue.size or work >= SLICE:
            self.wake()
            return max(work, SLICE // 8)
        if self._input_ended and not (self.subscriptions or self._input or self.handover):
            self.close()
        return work

    @property
    def _answering(self) -> bool:
        """Whether the answer to the last request is unfinished."""
        return bool(self.handover or (self.subscriptions and self.subscriptions[-1].opening))

    def _hand_over(self, handover: Handover) -> bool:
        """Says whether it wants another turn at once. Otherwise the hub's next tick gives it one."""
        try:
            if not handover.prepare():
                return True
            if not handover.send(self._wire):
                return False
        except OSError as error:
            self._refuse(RefusalError("unavailable", f"the board cannot be handed over: {error.strerror}"))
        self.handover = None
        return True

    def _refuse(self, refusal: RefusalError) -> None:
        self._queue.add(line({"type": "error", "code": refusal.code, "message": str(refusal)}))

    def _answer(self) -> bool:
        end = self._input.find(b"\n")
        if end < 0 and len(self._input) <= REQUEST_BYTES:
            self._wire.want_requests(True)
            return False
        request = bytes(self._input[:end]) if 0 <= end <= REQUEST_BYTES else None
        del self._input[: end + 1 if end >= 0 else None]
        tail_of_refused, self._discarding = self._discarding, end < 0
        try:
            if tail_of_refused:
                pass
            elif request is None:
                raise RefusalError("too_large", f"a request may be {REQUEST_BYTES} bytes at most")
            elif request.strip():
                self._serve(parse(request))
        except RefusalError as refusal:
            self._refuse(refusal)
        if not self._input:
            self._wire.want_requests(True)
        return True

    def _serve(self, request: Status) -> None:
        if isinstance(request, Query):
            self._subscribe(request)
        elif isinstance(request, BoardRequest):
            self.handover = Handover(self._outlets_named(request.channels))
        elif isinstance(request, AuditRequest):
            self._request_audit(self._channel_name(request.channel))
        elif isinstance(request, Unsubscribe):
            subscription = next((each for each in self.subscriptions if each.id == request.id), None)
            if subscription is None:
                raise RefusalError("unknown_id", "this connection has no subscription with that id")
            self._end(subscription)
            subscription.say({"type": "unsubscribed"})
        else:
            self._queue.add(line({"type": "status", **self._status()}))

    def _request_audit(self, name: str) -> None:
        try:
            number = self._outlets[name].channel.request_audit()
        except AuditRefusedError as refusal:
            raise RefusalError("no_audit", str(refusal)) from None
        self._queue.add(line({"type": "audit", "channel": name, "number": number}))

    def _channel_name(self, given: str) -> str:
        for name in self._outlets:
            if name.lower() == given.lower():
                return name
        known = ", ".join(self._outlets)
        raise RefusalError("unknown_channel", f"there is no channel {given[:40]!r}; the channels are {known}")

    def _outlets_named(self, names: Iterable[str]) -> list[Outlet]:
        """With no names, all of them."""
        wanted = {self._channel_name(name) for name in dict.fromkeys(names)} or self._outlets
        return [outlet for name, outlet in self._outlets.items() if name in wanted]

    def _subscribe(self, request: Query) -> None:
        outlets = self._outlets_named(request.channels)
        if not isinstance(request, Subscribe):
            subscription = Subscription(None, request, self._queue)
        elif len(self.subscriptions) >= self._limits.subscriptions:
            most = self._limits.subscriptions
            raise RefusalError("too_many_subscriptions", f"a connection may have {most} subscriptions at most")
        else:
            request.since = {self._channel_name(name): position for name, position in request.since.items()}
            conflate = self._conflate if request.conflate is None else request.conflate
            unconflated_bytes = None if conflate else self._limits.queue_bytes
            self._last_id += 1
            subscription = Subscription(self._last_id, request, self._queue, unconflated_bytes)
            subscription.say({"type": "subscribed"})
            for outlet in outlets:
                self._queue.add(line(outlet.channel.record()))
        self.subscriptions.append(subscription)
        for outlet in outlets:
            outlet.add(subscription, self)

    def _end(self, subscription: Subscription) -> None:
        self.subscriptions.remove(subscription)
        for view in subscription.views:
            self._outlets[view.channel.name].remove(view)
        subscription.views.clear()

    def close(self, last_words: bytes = b"") -> None:
        """What is still queued is dropped, so `last_words` follow an unbroken run of whole records."""
        if not self.closed:
            self.closed = True
            for subscription in list(self.subscriptions):
                self._end(subscription)
            self._queue.clear()
            self._input.clear()
            self.handover = None
            if last_words:
                self._wire.write(last_words)
            self._wire.close()
