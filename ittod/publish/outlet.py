"""Passes one channel's changes to the subscriptions that want it, and to its board."""

from collections.abc import Callable
from time import monotonic_ns
from typing import Protocol

from ittod.ledger.reporter import Reporter, State
from ittod.output.encoder import Encoder
from ittod.publish.board import SharedBoard
from ittod.publish.outbox import json_line
from ittod.publish.routing.route import Route
from ittod.publish.routing.router import Router
from ittod.publish.subscription import ServedSubscription
from ittod.publish.view import View


class Reader(Protocol):
    """What an outlet needs of a connection."""

    overflowed: bool

    def send(self, data: bytes) -> None: ...

    def wake(self) -> None:
        """There may be something to write."""

    def write_changes(self, route: Route) -> bool:
        """Writes the route's changed states at once, if nothing else is waiting. False if it still needs a turn."""


class Outlet:
    """The channel calls `changed`, `advanced`, `reset` and `missed`. The hub and the connections call the rest."""

    def __init__(self, channel: Reporter, flush: Callable[[int], None], max_silence: float, batch_bytes: int) -> None:
        """Readers of the board take it to be stale `max_silence` seconds after the last `write_heartbeat`.

        `batch_bytes` bounds the records that one batch of messages gives all the subscriptions together. `flush` is
        called after each batch, with the bytes that it queued.
        """
        self.channel = channel
        self._flush = flush
        self._max_silence = max_silence
        self._batch_bytes = batch_bytes
        self._channel_changes = 0
        self._views: dict[Route, tuple[View, Reader]] = {}
        self._board: SharedBoard | None = None
        self._most_instruments = 0  # on any earlier board, so that the next is made large enough at once
        self._earlier_conflations = 0  # by routes that are gone
        self._attach_to_books()
        channel.publisher = self

    def _attach_to_books(self) -> None:
        self._books = self.channel.ledger.books
        self._encoder = Encoder(self._books, self.channel.name, self.channel.venue)
        self._router = Router(self._encoder, self._batch_bytes)
        self._has_left_books = False
        # These two describe `_books`. They are kept here because they are needed after the ledger has other books.
        self._doubted_from: int | None = None
        self._ended = False
        self._update_staleness()

    def _update_staleness(self) -> None:
        ledger = self.channel.ledger
        self._encoder.judge(self.channel.stale, not ledger.missing)
        if ledger.books is self._books:
            self._doubted_from = ledger.doubt.seq if ledger.doubt else None
            self._ended = self.channel.state is State.ENDED

    def add(self, subscription: ServedSubscription, reader: Reader) -> None:
        view = View(subscription, self.channel, self._encoder)
        subscription.views.append(view)
        self._add_view(view, reader)

    def _add_view(self, view: View, reader: Reader) -> None:
        self._views[view.route] = view, reader
        if not view.subscription.is_query:  # A `books` request wants no changes.
            self._router.add(view.route)

    def remove(self, view: View) -> None:
        self._earlier_conflations += view.route.conflated
        del self._views[view.route]
        if not view.subscription.is_query:
            self._router.remove(view.route)

    def end(self, view: View) -> None:
        """Removes a view because the channel is going."""
        view.end(self._doubted_from)
        self.remove(view)

    def close(self) -> None:
        self.retire_board()
        self._router.close()
        self.channel.publisher = None

    @property
    def conflated(self) -> int:
        return self._earlier_conflations + sum(route.conflated for route in self._views)

    @property
    def sweeping(self) -> bool:
        return any(route.every_change and route.sweeping for route in self._views)

    def changed(self) -> None:
        was_stale = self._encoder.stale
        self._update_staleness()
        replaced = self._books is not self.channel.ledger.books
        if replaced:
            self._leave_books()
        if self._board:
            self._update_board_header(self._board)
        record = json_line(self.channel.record())
        subscribers = {reader for view, reader in self._views.values() if not view.subscription.is_query}
        for reader in subscribers:
            reader.send(record)
        for view, _ in self._views.values():
            if not replaced:
                view.update_session()
            view.update_ended()
            if was_stale and not self.channel.stale:
                view.route.refresh()
            elif self.channel.stale and not was_stale:
                view.mark_deferred_stale()

    def advanced(self) -> None:
        """Called after each batch of messages. Only the views that the router returns cost anything."""
        if self.channel.stale:
            self._update_staleness()
        routes = self._router.route()
        if self._board:
            self._write_board(self._board)
        queued = 0
        for route in routes:
            view, reader = self._views[route]
            records = route.take()
            if route.overflowed:
                reader.overflowed = True
            elif records:
                view.queue_records(records)
                queued += len(records)
            # The first reader need not wait for the hub's rotation. The rest do, since that bounds the work of a batch.
            may_go_first = route is routes[0] and not view.subscription.opening
            if not (may_go_first and reader.write_changes(route)):
                reader.wake()
        if self._views:
            self._flush(queued)

    def tick(self) -> None:
        for view, reader in self._views.values():
            view.route.trim()
            if view.tick():
                reader.wake()

    def _leave_books(self) -> None:
        """It is done once, by whichever of `changed` and `reset` first finds that the books have been replaced."""
        if not self._has_left_books:
            self._has_left_books = True
            self.retire_board()
            for view, _ in self._views.values():
                view.leave_books(self._doubted_from)

    def reset(self, reason: str) -> None:
        self._leave_books()
        self.retire_board()  # One may have been asked for since the books were left.
        ended = self._ended
        views = list(self._views.values())
        self._views.clear()
        self._router.close()
        self._attach_to_books()
        for view, reader in views:
            self._earlier_conflations += view.route.conflated
            view.reset(self._encoder, reason, ended)
            self._add_view(view, reader)
            reader.wake()

    def missed(self, first: int, last: int) -> None:
        self._update_staleness()
        for view, reader in self._views.values():
            view.missed(first, last)
            reader.wake()

    def board(self) -> SharedBoard:
        """It is made when first asked for, and kept up to date until these books are replaced or outgrow it."""
        self.write_heartbeat()  # Its new reader must not find it out of date, or outgrown.
        if not self._board:
            instruments = max(self._most_instruments, self._books.instruments)
            self._board = SharedBoard(self._encoder, self.channel.name, instruments, self._max_silence)
            self._router.use_board(self._board.writer)
            self._update_board_header(self._board)
        return self._board

    def _update_board_header(self, board: SharedBoard) -> None:
        """The board turns stale at once, but fresh only when its rows are next written."""
        if self.channel.stale:
            board.writer.mark_stale()
        session = self.channel.ledger.session or ""
        board.writer.set_session(session.encode("latin-1", "replace"), self.channel.state is State.ENDED)
        board.writer.set_channel_changes(self._channel_changes)

    def note_channel_changes(self, count: int) -> None:
        """A reader of the board holds no connection, so the header tells it that the daemon has other channels."""
        self._channel_changes = count
        if self._board:
            self._update_board_header(self._board)

    def write_heartbeat(self) -> None:
        """Tells the board's readers that the channel has just been looked at."""
        if self._board:
            self._write_board(self._board)
        if self._board:  # The write retires a board that has been outgrown.
            self._board.writer.beat(monotonic_ns())

    def _write_board(self, board: SharedBoard) -> None:
        if not board.writer.write():
            self.retire_board()

    def retire_board(self) -> None:
        if self._board:
            self._most_instruments = max(self._most_instruments, self._books.instruments)
            self._router.use_board(None)
            self._board.retire()
            self._board = None
