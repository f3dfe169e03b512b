"""Passes one channel's news to the subscriptions that cover it."""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Protocol

from ittod.book.books import STREAMS
from ittod.book.encoder import Encoder
from ittod.channel.base import Reporter
from ittod.channel.ports import State
from ittod.publish.outbox import line
from ittod.publish.subscription import Subscription, View


class Reader(Protocol):
    def send(self, data: bytes) -> None: ...

    def wake(self) -> None:
        """There may be something to write."""


class Outlet:
    """The channel's Audience."""

    def __init__(self, channel: Reporter, flush: Callable[[], None]) -> None:
        self.channel = channel
        self._flush = flush
        self._views: list[tuple[View, Reader]] = []
        self._conflated = 0
        self._open()
        channel.audience = self

    def _open(self) -> None:
        self._books = self.channel.ledger.books
        self._encoder = Encoder(self._books, self.channel.name)
        self._doubted_from: int | None = None
        self._left = self._ended = False
        self._judge()
        self._listen()

    def _judge(self) -> None:
        ledger = self.channel.ledger
        self._encoder.judge(self.channel.stale, not ledger.missing)
        if ledger.books is self._books:
            self._doubted_from = ledger.doubt.seq if ledger.doubt else None
            self._ended = self.channel.state is State.ENDED

    def _listen(self) -> None:
        # A directory entry can bring an instrument into any filter.
        wanted = (view.subscription.streams | STREAMS["instruments"] for view, _ in self._views)
        self._books.listening = reduce(or_, wanted, 0)
        self._encoder.shared = len(self._views) > 1

    def add(self, subscription: Subscription, reader: Reader) -> None:
        view = View(subscription, self.channel, self._encoder)
        subscription.views.append(view)
        self._views.append((view, reader))
        self._listen()

    def remove(self, subscription: Subscription) -> None:
        self._conflated += sum(view.cursor.conflated for view, _ in self._views if view.subscription is subscription)
        self._views = [(view, reader) for view, reader in self._views if view.subscription is not subscription]
        self._listen()

    @property
    def conflated(self) -> int:
        return self._conflated + sum(view.cursor.conflated for view, _ in self._views)

    def changed(self) -> None:
        was_stale = self._encoder.stale
        self._judge()
        replaced = self._books is not self.channel.ledger.books
        if replaced:
            self._leave()
        record = line(self.channel.record())
        for reader in {reader for view, reader in self._views if view.subscription.id is not None}:
            reader.send(record)
        for view, _ in self._views:
            if not replaced:
                view.follow_session()
            if was_stale and not self.channel.stale:
                view.cursor.refresh()

    def advanced(self) -> None:
        if self.channel.stale:
            self._judge()
        if not self._views:
            return
        for view, reader in self._views:
            if events := view.cursor.collect():
                waiting = view.sweeping or view.subscription.opening
                (view.deferred if waiting else view.subscription.queue).add(events)
            reader.wake()
        self._books.settle()
        self._flush()

    def tick(self) -> None:
        for view, reader in self._views:
            if view.tick():
                reader.wake()

    def _leave(self) -> None:
        if not self._left:
            self._left = True
            for view, _ in self._views:
                view.leave(self._doubted_from)

    def reset(self, reason: str) -> None:
        self._leave()
        ended = self._ended
        self._open()
        for view, reader in self._views:
            self._conflated += view.cursor.conflated
            view.reset(self._encoder, reason, ended)
            reader.wake()

    def missed(self, first: int, last: int) -> None:
        self._judge()
        for view, reader in self._views:
            view.missed(first, last)
            reader.wake()
