"""One subscription: the present state of each of its channels, and then their changes."""

from typing import Any

from ittod.book.books import STREAMS
from ittod.book.cursor import Cursor
from ittod.book.encoder import Encoder
from ittod.channel.base import Reporter
from ittod.publish.outbox import Queue, line
from ittod.publish.requests import Query, Subscribe

_TOLD_ONCE = STREAMS["trades"] | STREAMS["events"]


class View:
    """A subscription's place in one channel."""

    def __init__(self, subscription: "Subscription", channel: Reporter, encoder: Encoder) -> None:
        self.subscription = subscription
        self.channel = channel
        self.deferred = Queue()  # events that came while the present state was going out
        self.resetting = False
        ledger, request = channel.ledger, subscription.request
        since = request.since.get(channel.name) if isinstance(request, Subscribe) else None
        # Every trade and notice up to here has been sent, or declared missed.
        self._session, self._told = (since.session, since.seq) if since else (ledger.session, ledger.next_seq - 1)
        self._attach(encoder)

    def _attach(self, encoder: Encoder) -> None:
        subscription, request = self.subscription, self.subscription.request
        binary = (subscription.id or 0, self.channel.name) if subscription.binary else None
        self.books = encoder.books
        self.cursor = Cursor(encoder, subscription.streams, request.depth, request.symbols, request.underlyings, binary)
        self.cursor.told_seq = self._told
        if not self.follow_session():
            self._declare_missing()
        self._rewound = self.books.seq if self._told < self.books.seq else 0  # trades up to here are in the sweep
        if self._rewound and subscription.streams & STREAMS["trades"]:
            self.cursor.rewind_trades(self._told)

    def _declare_missing(self) -> None:
        self.missed(1, self.books.forgotten_seq)
        for first, last in self.channel.ledger.missing:
            self.missed(max(first, self.books.forgotten_seq + 1), last)

    def follow_session(self) -> bool:
        """True if the place that `since` gave has turned out to be in another session."""
        session = self.channel.ledger.session or self._session
        mistaken = self._session not in (None, session)
        if mistaken:
            self._tell_missed(self._told + 1, None)
            self.cursor.told_seq = self._told = 0
        self._session = session
        if mistaken:
            self._declare_missing()
        return mistaken

    def leave(self, doubted_from: int | None) -> None:
        """Settles what is owed from books that have been replaced, before a word is said of their successors."""
        self.deferred.move_to(self.subscription.queue)
        if self._rewound and self.cursor.sweeping:
            self.missed(1, self._rewound)
        if doubted_from is not None:  # An execution of a side that the books lacked made no trade.
            self.missed(doubted_from, self.books.seq)

    def reset(self, encoder: Encoder, reason: str, ended: bool) -> None:
        self._told = max(self._told, self.books.seq)
        if reason == "session":
            if not ended:
                self._tell_missed(self._told + 1, None)
            self._session, self._told = None, 0
        self.subscription.say({"type": "reset", "channel": self.channel.name, "reason": reason})
        self.resetting = True
        self._attach(encoder)

    def missed(self, first: int, last: int) -> None:
        if last >= (first := max(first, self._told + 1)):
            self._tell_missed(first, last)

    def _tell_missed(self, first: int, last: int | None) -> None:
        if self.subscription.streams & _TOLD_ONCE:
            place = {"channel": self.channel.name, "session": self._session, "first": first, "last": last}
            self.subscription.say({"type": "missed", **place})

    def sweep(self, budget: int) -> None:
        queue = self.subscription.queue
        if data := self.cursor.sweep(budget):
            queue.add(data)
        if self.cursor.sweeping:
            return
        if self.cursor.outrun:
            self.missed(1, self.books.forgotten_seq)
        if self.resetting:
            self.resetting = False
            self.subscription.say({"type": "reset_end", "channel": self.channel.name})
        if not self.subscription.opening:
            self.deferred.move_to(queue)


class Subscription:
    """A `books` request is one with no id, which ends with its snapshot."""

    def __init__(self, number: int | None, request: Query, queue: Queue) -> None:
        self.id = number
        self.request = request
        self.queue = queue
        self.views: list[View] = []
        self.opening = True  # until `snapshot_end`
        streams = request.streams if isinstance(request, Subscribe) else ["book"]
        self.streams = sum(STREAMS[name] for name in set(streams))
        self.binary = isinstance(request, Subscribe) and request.format == "binary"

    def say(self, record: dict[str, Any]) -> None:
        self.queue.add(line(record if self.id is None else record | {"id": self.id}))

    def produce(self, budget: int) -> bool:
        """Queues about `budget` bytes of state, and says whether more may be owed."""
        if self.opening:
            return self._open(budget)
        more = False
        for view in self.views:
            cursor = view.cursor
            if view.resetting:
                view.sweep(budget)
                more = True
            elif cursor.owing:
                if data := cursor.drain(budget // len(self.views) + 1):
                    self.queue.add(data)
                more = more or cursor.owing
        return more

    def _open(self, budget: int) -> bool:
        for view in self.views:
            if view.cursor.sweeping or view.resetting:
                view.sweep(budget)
                return True
        self.opening = False
        self.say({"type": "snapshot_end"})
        for view in self.views:
            view.deferred.move_to(self.queue)
        return True
