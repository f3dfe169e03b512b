from typing import final

from ittod.feeds.table import Feed

COUNTERS: tuple[str, ...]
STREAMS: dict[str, int]

class Watcher: ...

@final
class Books:
    listening: int
    """The STREAMS that anyone wants. The others leave no marks or events, and cost nothing."""
    seq: int
    until_ts: int
    watcher: Watcher | None
    def __init__(self, feed: Feed, trades: int = 0) -> None:
        """The latest `trades` trades, or a few more, are remembered for breaks to find."""

    def use(self, feed: Feed) -> None:
        """Reads later messages in this feed's layout, as when live messages follow a GLIMPSE 3.0 spin."""

    def apply(self, body: bytes, seq: int, times: bytes = b"") -> int:
        """Applies length-prefixed messages numbered from `seq`, as far as `until_ts`, and says how many.

        `times` says when they were received, as `Run.times` does.
        """

    def load(self, body: bytes) -> None:
        """Applies the next messages of a snapshot, and puts its sides in the order that a replay would give."""

    def sort_queues(self) -> None:
        """Does the same for a snapshot that went through `apply`, because nothing showed that it was one."""

    def pass_over_all(self) -> None:
        """For when no one reads levels or orders' events. Until `take_up_all`, every book looks empty.

        Faults, trades and all else are as they would be.
        """

    def take_up_all(self) -> None:
        """Makes the levels of each instrument that has been passed over, from its sides."""

    def settle(self) -> None:
        """Forgets the marks and events, once every cursor has collected them."""

    def last_trade(self, seq: int) -> tuple[int, int, int] | None:
        """The `seq`, `ts` and `match` of the newest remembered trade or break in the messages up to `seq`."""

    def counters(self) -> dict[str, int]: ...
    def shapes(self) -> dict[tuple[str, int], int]:
        """How many messages there were of each type and length since `use`."""

    @property
    def feed(self) -> Feed: ...
    @property
    def ts(self) -> int: ...
    @property
    def market_event(self) -> str | None:
        """The code of the last system event that began a phase of the day, such as Q for the open."""

    @property
    def recv_ts(self) -> int | None:
        """When message `seq` was received, in nanoseconds since 1970."""

    @property
    def messages(self) -> int: ...
    @property
    def version(self) -> int:
        """Changes whenever an encoded record might."""

    @property
    def misfit_types(self) -> int:
        """How many types have come with a length that the layout does not give them."""

    @property
    def faults(self) -> int: ...
    @property
    def first_fault(self) -> tuple[str, int]:
        """Its counter's name, and the message's number."""

    @property
    def instruments(self) -> int: ...
    @property
    def sides(self) -> int: ...
    @property
    def forgotten_seq(self) -> int:
        """Trades up to this number may no longer be remembered."""
