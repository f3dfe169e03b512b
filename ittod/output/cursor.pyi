from collections.abc import Iterable
from typing import final

from ittod.book.books import Watcher
from ittod.output.encoder import Encoder

def plain_symbol(symbol: bytes) -> bytes: ...

class Cursor:
    """What one reader has yet to be sent from one channel's books.

    It first sweeps, which sends the present state of every instrument. After that, a changed state is pending until
    it is drained, so a slow reader gets only the newest. Events are written as they come.
    """

    is_only_reader: bool
    """If so, the books pass over the instruments that it does not want."""
    told_seq: int
    """Trades and notices up to this number are left out, for a reader who has had them."""
    def __init__(
        self,
        encoder: Encoder,
        streams: int,
        depth: int = 0,
        symbols: Iterable[str] = (),
        underlyings: Iterable[str] = (),
        binary: tuple[int, str] | None = None,
        bounds: tuple[int, int, int, int] | None = None,
    ) -> None:
        """`binary` is the subscription and channel to put in each batch's header.

        `bounds` has the lowest and highest expiry, as YYMMDD, and then strike, in 1/1000 dollar.
        """

    def sweep(self, budget: int) -> bytes:
        """The next slice of the present state, ending with the instrument that passes `budget` bytes."""

    def collect(self) -> bytes:
        """Notes what has changed and returns the events. Call it before each `Books.settle`."""

    def drain(self, budget: int) -> bytes:
        """The present state of what has changed, oldest change first."""

    def queue_all_by_symbol(self) -> None:
        """In place of the sweep, `drain` gives the present state in order of symbol. The sorting is not sliced."""

    def rewind_trades(self, seq: int) -> None:
        """Adds the remembered trades after `seq` to the sweep."""

    def refresh(self) -> None:
        """Has every state that was sent stale sent again."""

    @property
    def sweeping(self) -> bool: ...
    @property
    def has_pending(self) -> bool: ...
    @property
    def conflated(self) -> int: ...
    @property
    def outrun(self) -> bool:
        """Whether some of the rewound trades were forgotten before the sweep reached them."""

@final
class Tap(Watcher):
    """Drains a cursor after every message."""

    def __init__(self, cursor: Cursor) -> None: ...
    def take(self) -> bytes: ...
