"""Passes one channel's news to the subscriptions that want it, and to its board."""

from collections.abc import Callable
from time import monotonic_ns
from typing import Protocol

from ittod.book.encoder import Encoder
from ittod.book.route import Route
from ittod.book.router import Router
from ittod.channel.ports import State
from ittod.channel.reporter import Reporter
from ittod.publish.board import SharedBoard
from ittod.publish.outbox import line
from ittod.publish.subscription import Subscription, View


class Reader(Protocol):
    overflowed: bool

    def send(self, data: bytes) -> None: ...

    def wake(self) -> None:
        """There may be something to write."""


class Outlet:
    """The channel's Audience."""

    def __init__(self, channel: Reporter, flush: Callable[[], None], max_silence: float) -> None:
        """Readers of the board take it to be stale `max_silence` seconds after the last `beat`."""
        self.channel = channel
        self._flush = flush
        self._max_silence = max_silence
        self._views: dict[Route, tuple[View, Reader]] = {}
        self._board: SharedBoard | None = None
        self._most_instruments = 0  # on earlier boards, so that the next has room for a like day
        self._conflated = 0
        self._open()
        channel.audience = self

    def _open(self) -> None:
        self._books = self.channel.ledger.books
        self._encoder = Encoder(self._books, self.channel.name)
        self._router = Router(self._encoder)
        self._doubted_from: int | None = None
        self._left = self._ended = False
        self._judge()

    def _judge(self) -> None:
        ledger = self.channel.ledger
        self._encoder.judge(self.channel.stale, not ledger.missing)
        if ledger.books is self._books:
            self._doubted_from = ledger.doubt.seq if ledger.doubt else None
            self._ended = self.channel.state is State.ENDED

    def add(self, subscription: Subscription, reader: Reader) -> None:
        view = View(subscription, self.channel, self._encoder)
        subscription.views.append(view)
        self._follow(view, reader)

    def _follow(self, view: View, reader: Reader) -> None:
        self._views[view.cursor] = view, reader
        if view.subscription.id is not None:  # A `books` request wants no changes.
            self._router.add(view.cursor)

    def remove(self, view: View) -> None:
        self._conflated += view.cursor.conflated
        del self._views[view.cursor]
        if view.subscription.id is not None:
            self._router.remove(view.cursor)

    @property
    def conflated(self) -> int:
        return self._conflated + sum(route.conflated for route in self._views)

    @property
    def sweeping(self) -> bool:
        return any(route.every_change and route.sweeping for route in self._views)

    def changed(self) -> None:
        was_stale = self._encoder.stale
        self._judge()
        replaced = self._books is not self.channel.ledger.books
        if replaced:
            self._leave()
        if self._board:
            self._tell_board(self._board)
        record = line(self.channel.record())
        for reader in {reader for view, reader in self._views.values() if view.subscription.id is not None}:
            reader.send(record)
        for view, _ in self._views.values():
            if not replaced:
                view.follow_session()
            view.follow_end()
            if was_stale and not self.channel.stale:
                view.cursor.refresh()
            elif self.channel.stale and not was_stale:
                view.turn_stale()

    def advanced(self) -> None:
        if self.channel.stale:
            self._judge()
        routes = self._router.route()
        if self._board:
            self._write_board(self._board)
        for route in routes:
            view, reader = self._views[route]
            if records := route.take():
                view.queue_news(records)
            if route.overflowed:
                reader.overflowed = True
            reader.wake()
        if self._views:
            self._flush()

    def tick(self) -> None:
        for view, reader in self._views.values():
            if view.tick():
                reader.wake()

    def _leave(self) -> None:
        if not self._left:
            self._left = True
            self.retire_board()
            for view, _ in self._views.values():
                view.leave(self._doubted_from)

    def reset(self, reason: str) -> None:
        self._leave()
        self.retire_board()
        ended = self._ended
        views = list(self._views.values())
        self._views.clear()
        self._router.close()
        self._open()
        for view, reader in views:
            self._conflated += view.cursor.conflated
            view.reset(self._encoder, reason, ended)
            self._follow(view, reader)
            reader.wake()

    def missed(self, first: int, last: int) -> None:
        self._judge()
        for view, reader in self._views.values():
            view.missed(first, last)
            reader.wake()

    def board(self) -> SharedBoard:
        """It is made when first asked for, and kept up to date until these books are replaced or outgrow it."""
        self.beat()
        if not self._board:
            instruments = max(self._most_instruments, self._books.instruments)
            self._board = SharedBoard(self._encoder, self.channel.name, instruments, self._max_silence)
            self._router.use_board(self._board.writer)
            self._tell_board(self._board)
        return self._board

    def _tell_board(self, board: SharedBoard) -> None:
        """It goes stale at once, but fresh only when its rows are next written."""
        if self.channel.stale:
            board.writer.mark_stale()
        session = self.channel.ledger.session or ""
        board.writer.set_session(session.encode("latin-1", "replace"), self.channel.state is State.ENDED)

    def beat(self) -> None:
        """Tells the board's readers that the channel has just been looked at."""
        if self._board:
            self._write_board(self._board)
        if self._board:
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
