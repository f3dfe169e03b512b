"""One client: its requests, answered in order, and its share of the output."""

from collections.abc import Callable, Mapping
from typing import Any

from ittod import __version__
from ittod.publish.outbox import Queue, SocketLimits, Wire, line
from ittod.publish.outlet import Outlet
from ittod.publish.requests import REQUEST_BYTES, Query, RefusalError, Status, Subscribe, Unsubscribe, parse
from ittod.publish.subscription import Subscription

PROTOCOL = 1
FEATURES = ["positions"]  # An unknown key is refused, so a client must be able to tell which newer keys it may send.
SLICE = 1 << 17  # bytes of state in one turn


class Connection:
    def __init__(
        self,
        wire: Wire,
        outlets: Mapping[str, Outlet],
        limits: SocketLimits,
        status: Callable[[], dict[str, Any]],
        ready: dict["Connection", None],
    ) -> None:
        """It puts itself in `ready` when it wants a turn."""
        self.subscriptions: list[Subscription] = []
        self.closed = False
        self.blocked = False  # The reader's socket is full.
        self.quiet_ticks = 0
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
        if self.blocked or self.closed:
            return 0
        work = 0
        if queue.size < SLICE:
            if self._input and not (self.subscriptions and self.subscriptions[-1].opening) and self._answer():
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
        if more or queue.size or work >= SLICE:
            self.wake()
            return max(work, SLICE // 8)
        if self._input_ended and not self.subscriptions and not self._input:
            self.close()
        return work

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
            self._queue.add(line({"type": "error", "code": refusal.code, "message": str(refusal)}))
        if not self._input:
            self._wire.want_requests(True)
        return True

    def _serve(self, request: Status) -> None:
        if isinstance(request, Query):
            self._subscribe(request)
        elif isinstance(request, Unsubscribe):
            subscription = next((each for each in self.subscriptions if each.id == request.id), None)
            if subscription is None:
                raise RefusalError("unknown_id", "this connection has no subscription with that id")
            self._end(subscription)
            subscription.say({"type": "unsubscribed"})
        else:
            self._queue.add(line({"type": "status", **self._status()}))

    def _subscribe(self, request: Query) -> None:
        names = {name.lower(): name for name in self._outlets}
        since = request.since if isinstance(request, Subscribe) else {}
        if unknown := [name for name in (*request.channels, *since) if name.lower() not in names]:
            known = ", ".join(self._outlets)
            raise RefusalError("unknown_channel", f"there is no channel {unknown[0][:40]!r}; the channels are {known}")
        wanted = {names[name.lower()] for name in request.channels} or self._outlets
        outlets = [outlet for name, outlet in self._outlets.items() if name in wanted]
        if not isinstance(request, Subscribe):
            subscription = Subscription(None, request, self._queue)
        elif len(self.subscriptions) >= self._limits.subscriptions:
            most = self._limits.subscriptions
            raise RefusalError("too_many_subscriptions", f"a connection may have {most} subscriptions at most")
        else:
            request.since = {names[name.lower()]: position for name, position in since.items()}
            self._last_id += 1
            subscription = Subscription(self._last_id, request, self._queue)
            subscription.say({"type": "subscribed"})
            for outlet in outlets:
                self._queue.add(line(outlet.channel.record()))
        self.subscriptions.append(subscription)
        for outlet in outlets:
            outlet.add(subscription, self)

    def _end(self, subscription: Subscription) -> None:
        self.subscriptions.remove(subscription)
        for view in subscription.views:
            self._outlets[view.channel.name].remove(subscription)
        subscription.views.clear()

    def close(self, last_words: bytes = b"") -> None:
        """What is still queued is dropped, so `last_words` follow an unbroken run of whole records."""
        if not self.closed:
            self.closed = True
            for subscription in list(self.subscriptions):
                self._end(subscription)
            self._queue.clear()
            self._input.clear()
            if last_words:
                self._wire.write(last_words)
            self._wire.close()
