"""A subscription's place in one channel.

A view begins with a sweep, which goes through the instruments a slice at a time and sends the present state of each.
It sweeps again whenever the channel's books are replaced. In between, its route is brought the changes.
"""

from ittod.book.books import STREAMS
from ittod.ledger.reporter import Reporter, State
from ittod.output.encoder import Encoder
from ittod.publish.bounds import osi_bounds
from ittod.publish.outbox import Queue
from ittod.publish.recipient import Recipient
from ittod.publish.requests import SincePosition, SinceTrade, Subscribe
from ittod.publish.resume import PositionCheck, PositionVerdict, has_trade
from ittod.publish.routing.route import Route
from ittod.transport.sessions import same_session

_TRADES_AND_EVENTS = STREAMS["trades"] | STREAMS["events"]
_HIGHEST_SEQ = (1 << 64) - 1
_TICKS_BETWEEN_POSITIONS = 20  # two seconds, which leaves room for heartbeats in between


class View:
    def __init__(self, subscription: Recipient, channel: Reporter, encoder: Encoder) -> None:
        self.subscription = subscription
        self.channel = channel
        self.deferred = Queue()  # records that came during a sweep, and must follow it
        self.resetting = False  # between `reset` and `reset_end`
        self._session = channel.ledger.session
        # Every trade and event up to this number has been sent or declared missed. It is where the route starts from,
        # so it is not advanced while the route is sending.
        self._sent_seq = channel.ledger.next_seq - 1
        self._since_check: PositionCheck | None = None  # Trades and events are held back until it gives its verdict.
        self._was_told_new_day = False  # while its `since` was being checked
        self._earlier_trade: SinceTrade | None = None  # from books that were replaced, until the new ones can show it
        self._wants_positions = False
        self._position_seq: int | None = None  # that of the last `position` record
        self._ticks_to_position = 0

        request = subscription.request
        if isinstance(request, Subscribe) and subscription.streams & _TRADES_AND_EVENTS:
            self._wants_positions = request.positions
            if since := request.since.get(channel.name):
                self._session = since.session
                self._sent_seq = since.seq
                self._since_check = PositionCheck(since, channel)
        self._attach(encoder)

    @property
    def sweeping(self) -> bool:
        """Whether the present state, or trades from memory, are still going out."""
        return self.resetting or self.route.sweeping

    @property
    def holds_snapshot_end(self) -> bool:
        return self._since_check is not None and self._since_check.holds_snapshot_end

    def _attach(self, encoder: Encoder) -> None:
        subscription = self.subscription
        request = subscription.request
        binary = (subscription.id or 0, self.channel.name) if subscription.binary else None
        self.books = encoder.books
        names = request.symbols, request.underlyings
        bounds = osi_bounds(request.expiries, request.strikes)
        self.route = Route(encoder, subscription.streams, request.depth, *names, binary, bounds)
        if subscription.unconflated_bytes is not None:
            self.route.send_every_change(subscription.unconflated_bytes)
        self._ended = False
        self.session_end_due = False
        self.update_ended()
        self._resent_up_to = 0  # The sweep sends remembered trades up to this number.
        if self._since_check:
            self.route.told_seq = _HIGHEST_SEQ  # No trade or event is later, so the route leaves them all out.
        else:
            if self._is_renamed:
                self._leave_stream()
            self._session = self.channel.ledger.session or self._session
            self._resume()
        self.update_session()

    def _resume(self) -> None:
        """Goes on after message `_sent_seq`: first with the trades in memory, and then with new ones."""
        self.missed(1, self.books.forgotten_seq)
        for first, last in self.channel.ledger.missing:
            self.missed(max(first, self.books.forgotten_seq + 1), last)
        if doubt := self.channel.ledger.doubt:  # Wrong books can lose trades, since an execution needs its order.
            self.missed(doubt.seq, self.books.seq)
        self.route.told_seq = max(self._sent_seq, self.books.seq)
        if self._sent_seq < self.books.seq:
            self._resent_up_to = self.books.seq
            if self.subscription.streams & STREAMS["trades"]:
                self.route.rewind_trades(self._sent_seq)
        self._position_seq = None
        self._ticks_to_position = 0

    @property
    def _is_renamed(self) -> bool:
        session = self.channel.ledger.session
        return self._session is not None and session is not None and not same_session(self._session, session)

    def _leave_stream(self) -> None:
        if not (self._since_check and self._was_told_new_day):
            self._send_missed(self._sent_seq + 1, None)
        self._sent_seq = 0

    def update_session(self) -> None:
        """Learns the session's name, and releases the trades once it is known where `since` lies."""
        renamed = self._is_renamed
        verdict = None
        if self._since_check and renamed and self.channel.state is State.WAITING:
            return  # No live source has confirmed that name yet.
        if self._since_check:
            verdict = PositionVerdict.OTHER_STREAM if renamed else self._since_check.verdict()
        if renamed or verdict is PositionVerdict.OTHER_STREAM:
            self._leave_stream()
        self._session = self.channel.ledger.session or self._session
        self._check_earlier_trade()
        if verdict in (None, PositionVerdict.WAIT):
            return
        self._since_check = None
        self._resume()
        if self._sent_seq and (verdict is PositionVerdict.UNKNOWABLE or self._was_told_new_day):
            # If this is another stream after all, the subscriber has had none of its earlier trades.
            self._send_missed(1, self._sent_seq)

    def _check_earlier_trade(self) -> None:
        """If rebuilt books lack a trade that the old ones had, the old ones were another stream's."""
        if self._earlier_trade is None:
            return
        finding = has_trade(self.channel.ledger, self._earlier_trade)
        if finding is False:
            self._send_missed(1, self._sent_seq)
        if finding is not None:
            self._earlier_trade = None

    def tick(self) -> bool:
        """Call it ten times a second. It says whether there may now be something to send."""
        if self._since_check:
            self._since_check.tick()
            self.update_session()
            return self._since_check is None or self.subscription.opening
        self._ticks_to_position -= 1
        return self._ticks_to_position <= 0 and self.send_position()

    def send_position(self) -> bool:
        """Tells a subscriber how far it has come, even if no trade passed its filter. Says whether it did."""
        if not self._wants_positions or self._since_check or self.channel.stale:
            return False
        seq = self.books.seq
        has_moved_on = seq >= self._sent_seq and seq != self._position_seq
        if self.sweeping or self.subscription.opening or not has_moved_on:
            return False
        self._position_seq = seq
        self._ticks_to_position = _TICKS_BETWEEN_POSITIONS
        last = self.books.last_trade(seq)
        trade = last and dict(zip(("seq", "ts", "match"), last, strict=True))
        place = {"channel": self.channel.name, "session": self._session, "seq": seq, "trade": trade}
        self.subscription.send({"type": "position", **place})
        return True

    def queue_records(self, records: bytes) -> None:
        """Queues what the router has brought."""
        waiting = self.sweeping or self.subscription.opening
        (self.deferred if waiting else self.subscription.queue).add(records)

    def mark_deferred_stale(self) -> None:
        """Deferred books will follow the record that says the channel is stale, so none of them may look fresh."""
        if self.route.every_change and self.deferred.size:
            records = self.deferred.take(self.deferred.size)
            self.deferred.add(self.route.make_stale(records))

    def update_ended(self) -> None:
        ended = self.channel.state is State.ENDED
        if ended != self._ended:
            self._ended = ended
            self.session_end_due = ended

    def send_session_end(self) -> None:
        """Call it only when everything else has been queued."""
        if not self._since_check:
            self.session_end_due = False
            self.subscription.send({"type": "session_end", "channel": self.channel.name})

    def leave_books(self, doubted_from: int | None) -> None:
        """Queues what is left from books that have been replaced. It must come before any record of the new ones."""
        self.deferred.move_to(self.subscription.queue)
        sound_to = self.books.seq if doubted_from is None else max(doubted_from - 1, 0)
        if not (self._since_check or self._earlier_trade) and (trade := self.books.last_trade(sound_to)):
            seq, ts, match = trade
            self._earlier_trade = SinceTrade(seq=seq, ts=ts, match=match)
        if self._resent_up_to and self.route.sweeping:  # The remembered trades have gone with the books.
            self.missed(1, self._resent_up_to)
        if doubted_from == 1 and not self._since_check and self.books.seq:
            # The books may have been another stream's, and then so was the position that the subscriber began from.
            self._send_missed(1, max(self._sent_seq, self.books.seq))
        elif doubted_from is not None:  # Wrong books can lose trades, since an execution needs its order.
            self.missed(doubted_from, self.books.seq)

    def end(self, doubted_from: int | None) -> None:
        """The channel has been removed. If it comes back, the subscription's trades go on from here."""
        self.leave_books(doubted_from)
        name = self.channel.name
        request = self.subscription.request
        if isinstance(request, Subscribe) and self._session and not self._since_check:
            request.since[name] = SincePosition(
                session=self._session,
                seq=max(self._sent_seq, self.books.seq),
                date=self.channel.record()["date"],
                trades=[self._earlier_trade] if self._earlier_trade else None,
            )
        # A program that knows nothing of `removed` forgets the books at the reset.
        self.subscription.send({"type": "reset", "channel": name, "reason": "removed"})
        self.subscription.send({"type": "reset_end", "channel": name})
        self.subscription.send({"type": "removed", "channel": name})

    def reset(self, encoder: Encoder, reason: str, ended: bool) -> None:
        # A position that is still being checked has had nothing from the old books, and is checked against the new.
        if not self._since_check:
            self._sent_seq = max(self._sent_seq, self.books.seq)
            if reason == "session":
                if not ended:
                    self._send_missed(self._sent_seq + 1, None)
                self._session = None
                self._sent_seq = 0
                self._earlier_trade = None
        elif reason == "session" and not self._was_told_new_day:
            # A client forgets its position at this reset, so it may never hear what became of it.
            self._send_missed(self._sent_seq + 1, None)
            self._was_told_new_day = True
        self.subscription.send({"type": "reset", "channel": self.channel.name, "reason": reason})
        self.resetting = True
        self._attach(encoder)

    def missed(self, first: int, last: int) -> None:
        first = max(first, self._sent_seq + 1)
        if last >= first and not self._since_check:
            self._send_missed(first, last)

    def _send_missed(self, first: int, last: int | None) -> None:
        """A `last` of None stands for the rest of the session."""
        can_be_missed = _TRADES_AND_EVENTS if self.channel.ledger.feed.has_trades else STREAMS["events"]
        if self.subscription.streams & can_be_missed:
            place = {"channel": self.channel.name, "session": self._session, "first": first, "last": last}
            self.subscription.send({"type": "missed", **place})

    def sweep(self, budget: int) -> None:
        """Queues the next slice of the sweep and, after the last, whatever was waiting for it."""
        queue = self.subscription.queue
        if data := self.route.sweep(budget):
            queue.add(data)
        if self.route.sweeping:
            return
        if self.route.outrun:
            self.missed(1, self.books.forgotten_seq)
        if self.resetting:
            self.resetting = False
            self.subscription.send({"type": "reset_end", "channel": self.channel.name})
        if not self.subscription.opening:
            self.deferred.move_to(queue)
