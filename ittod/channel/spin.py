"""Loads a GLIMPSE spin beside the books in use."""

from math import inf

from ittod.channel.dialer import Dialer
from ittod.channel.ledger import Ledger
from ittod.entries import Marker, Run, SpinData, SpinDrop, SpinStart
from ittod.feeds import FEEDS
from ittod.feeds.table import Feed
from ittod.transport.soup import Accepted, Ended, Failed


def spin_layout(feed: Feed, body: bytes) -> Feed:
    """The feed's own layout, unless the first message fits only that of its older GLIMPSE."""
    letter, length = body[2:3].decode("latin-1"), int.from_bytes(body[:2])

    def fits(layout: Feed) -> bool:
        return letter in layout.by_type and layout.by_type[letter].fits(length)

    return FEEDS[feed.glimpse] if feed.glimpse and not fits(feed) and fits(FEEDS[feed.glimpse]) else feed


class Spin:
    """A spin that breaks off, or brings no message for `timeout` seconds, is dropped whole."""

    def __init__(self, dialer: Dialer, ledger: Ledger, layout: Feed | None, timeout: float) -> None:
        self.dialer = dialer
        self.next_seq: int | None = None  # from "M", once the spin is whole
        self.accepted_at = inf
        self.heard_at = inf
        self._ledger = ledger
        self._layout = layout
        self._timeout = timeout

    @property
    def active(self) -> bool:
        return self.dialer.client is not None or self.next_seq is not None

    @property
    def loading(self) -> bool:
        return self.dialer.logged_in or self.next_seq is not None

    def start(self, now: float) -> None:
        self.dialer.dial(None, 1, now)

    def poll(self, now: float) -> None:
        for event in self.dialer.poll(now):
            match event:
                case Accepted(seq=1):
                    self.accepted_at = self.heard_at = now
                case Accepted(seq=seq):
                    self.refuse(f"the spin starts at message {seq}, not 1", now)
                    return
                case Run(body=body):
                    self._open(body)
                    self._ledger.apply(SpinData(body))
                    self.heard_at = now
                case Marker(next_seq):
                    self._open(b"")
                    self.next_seq, self.heard_at = next_seq, now
                case Ended():
                    self.refuse('the session ended before "M"', now)
                case Failed():
                    self.drop(now)
        if self.loading and now - self.heard_at >= self._timeout:
            late = f'the live feed has not confirmed its "M" ({self.next_seq})' if self.next_seq else 'no "M" has come'
            self.refuse(f"{late} after {self._timeout:g} s", now)

    def _open(self, body: bytes) -> None:
        if self._ledger.loading is None:
            self._ledger.apply(SpinStart((self._layout or spin_layout(self._ledger.feed, body)).name))

    def refuse(self, reason: str, now: float) -> None:
        self.dialer.fail(reason, now)
        self.drop(now)

    def drop(self, now: float) -> None:
        """Ends the spin, whether or not it has been put to use."""
        self.dialer.hang_up(now)
        self.next_seq = None
        if self._ledger.loading:
            self._ledger.apply(SpinDrop())
