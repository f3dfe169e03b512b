"""One subscription: the present state of each of its channels, and then their changes."""

from typing import Any

from ittod.book.books import STREAMS
from ittod.book.encoder import Encoder
from ittod.book.route import Route
from ittod.channel.ports import State
from ittod.channel.reporter import Reporter
from ittod.publish.outbox import Queue, line
from ittod.publish.requests import Query, Subscribe
from ittod.publish.resume import PositionCheck, Verdict
from ittod.transport.sessions import same_session

_TOLD_ONCE = STREAMS["trades"] | STREAMS["events"]
_NO_MESSAGE = (1 << 64) - 1
_TICKS_BETWEEN_POSITIONS = 20  # two seconds, which leaves room for heartbeats in between


class View:
    """A subscription's place in one channel."""

    def __init__(self, subscription: "Subscription", channel: Reporter, encoder: Encoder) -> None:
        self.subscription = subscription
        self.channel = channel
        self.deferred = Queue()  # events that came while the present state was going out
        self.resetting = False
        self._session = channel.ledger.session
        self._told = channel.ledger.next_seq - 1  # Every trade and notice up to here has been sent, or declared missed.
        self._check: PositionCheck | None = None  # Trades and events are held back until it has given its verdict.
        self._wants_positions = False
        self._position_seq: int | None = None  # that of the last `position` record
        self._ticks_to_position = 0

        request = subscription.request
        if isinstance(request, Subscribe) and subscription.streams & _TOLD_ONCE:
            self._wants_positions = request.positions
            if since := request.since.get(channel.name):
                self._session, self._told = since.session, since.seq
                self._check = PositionCheck(since, channel)
        self._attach(encoder)

    @property
    def sweeping(self) -> bool:
        """Whether the present state, or trades from memory, are still going out."""
        return self.resetting or self.cursor.sweeping

    @property
    def holds_snapshot_end(self) -> bool:
        return self._check is not None and self._check.holds_snapshot_end

    def _attach(self, encoder: Encoder) -> None:
        subscription, request = self.subscription, self.subscription.request
        binary = (subscription.id or 0, self.channel.name) if subscription.binary else None
        self.books = encoder.books
        self.cursor = Route(encoder, subscription.streams, request.depth, request.symbols, request.underlyings, binary)
        if subscription.unconflated_bytes is not None:
            self.cursor.send_every_change(subscription.unconflated_bytes)
        self._ended = self.owes_end = False
        self.follow_end()
        self._rewound = 0  # Trades up to here are in the sweep.
        if self._check:
            self.cursor.told_seq = _NO_MESSAGE
        else:
            self._session = self._session or self.channel.ledger.session
            self._resume()
        self.follow_session()

    def _resume(self) -> None:
        """Goes on after message `_told`: first with the trades in memory, and then with new ones."""
        self.missed(1, self.books.forgotten_seq)
        for first, last in self.channel.ledger.missing:
            self.missed(max(first, self.books.forgotten_seq + 1), last)
        self.cursor.told_seq = max(self._told, self.books.seq)
        if self._told < self.books.seq:
            self._rewound = self.books.seq
            if self.subscription.streams & STREAMS["trades"]:
                self.cursor.rewind_trades(self._told)
        self._position_seq, self._ticks_to_position = None, 0

    def follow_session(self) -> None:
        """Learns the session's name, and releases the trades once it is known where `since` lies."""
        session = self.channel.ledger.session or self._session
        renamed = self._session is not None and session is not None and not same_session(self._session, session)
        verdict = None
        if self._check:
            verdict = Verdict.OTHER_STREAM if renamed else self._check.verdict()
        if renamed or verdict is Verdict.OTHER_STREAM:
            self._tell_missed(self._told + 1, None)
            self._told = 0
        self._session = session
        if verdict in (None, Verdict.WAIT):
            return
        self._check = None
        self._resume()
        if verdict is Verdict.UNKNOWABLE:
            # If this is another stream after all, the subscriber has had none of its earlier trades.
            self._tell_missed(1, self._told)

    def tick(self) -> bool:
        """Call it ten times a second. It says whether there may now be something to send."""
        if self._check:
            self._check.tick()
            self.follow_session()
            return self._check is None or self.subscription.opening
        self._ticks_to_position -= 1
        return self._ticks_to_position <= 0 and self.tell_position()

    def tell_position(self) -> bool:
        """Tells a subscriber how far it has come, even if none of the trades passed its filter."""
        if not self._wants_positions or self._check or self.channel.stale:
            return False
        seq = self.books.seq
        if self.sweeping or self.subscription.opening or seq < self._told or seq == self._position_seq:
            return False
        self._position_seq, self._ticks_to_position = seq, _TICKS_BETWEEN_POSITIONS
        last = self.books.last_trade(seq)
        trade = last and dict(zip(("seq", "ts", "match"), last, strict=True))
        place = {"channel": self.channel.name, "session": self._session, "seq": seq, "trade": trade}
        self.subscription.say({"type": "position", **place})
        return True

    def queue_news(self, records: bytes) -> None:
        """Queues what the router has brought."""
        waiting = self.sweeping or self.subscription.opening
        (self.deferred if waiting else self.subscription.queue).add(records)

    def turn_stale(self) -> None:
        """Books that are held back will follow the record that says the channel is stale, so none may look fresh."""
        if self.cursor.every_change and self.deferred.size:
            self.deferred.add(self.cursor.make_stale(self.deferred.take(self.deferred.size)))

    def follow_end(self) -> None:
        ended = self.channel.state is State.ENDED
        if ended != self._ended:
            self._ended = self.owes_end = ended

    def tell_end(self) -> None:
        """Call it when nothing else is owed."""
        if not self._check:
            self.owes_end = False
            self.subscription.say({"type": "session_end", "channel": self.channel.name})

    def leave(self, doubted_from: int | None) -> None:
        """Settles what is owed from books that have been replaced, before a word is said of their successors."""
        self.deferred.move_to(self.subscription.queue)
        if self._rewound and self.cursor.sweeping:
            self.missed(1, self._rewound)
        if doubted_from is not None:  # An execution of a side that the books lacked made no trade.
            self.missed(doubted_from, self.books.seq)

    def reset(self, encoder: Encoder, reason: str, ended: bool) -> None:
        # A position that is still being checked has had nothing from the old books, and is checked against the new.
        if not self._check:
            self._told = max(self._told, self.books.seq)
            if reason == "session":
                if not ended:
                    self._tell_missed(self._told + 1, None)
                self._session, self._told = None, 0
        self.subscription.say({"type": "reset", "channel": self.channel.name, "reason": reason})
        self.resetting = True
        self._attach(encoder)

    def missed(self, first: int, last: int) -> None:
        first = max(first, self._told + 1)
        if last >= first and not self._check:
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

    def __init__(self, number: int | None, request: Query, queue: Queue, unconflated_bytes: int | None = None) -> None:
        """With `unconflated_bytes` every change of a state is sent, so long as one batch brings no more than that."""
        self.id = number
        self.unconflated_bytes = unconflated_bytes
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
            if view.sweeping:
                view.sweep(budget)
                more = True
                continue
            if cursor.owing and (data := cursor.drain(budget // len(self.views) + 1)):
                self.queue.add(data)
            if cursor.owing:
                more = True
            elif view.owes_end:
                view.tell_end()
        return more

    def _open(self, budget: int) -> bool:
        for view in self.views:
            if view.sweeping:
                view.sweep(budget)
                return True
        if any(view.holds_snapshot_end for view in self.views):
            return False
        self.opening = False
        self.say({"type": "snapshot_end"})
        for view in self.views:
            view.deferred.move_to(self.queue)
            view.tell_position()
        return True
