"""One underlying's options, with the best firm prices across venues. NumPy is loaded at the first read."""

from numbers import Integral
from typing import TYPE_CHECKING, Self

from ittod.client.followed_boards import FollowedBoards
from ittod.client.request import ALL, Names, filtered, listed
from ittod.client.sockets import Sockets
from ittod.client.subscription import TIMEOUT

if TYPE_CHECKING:
    import numpy
    from numpy.typing import NDArray

    from ittod.client.board_memory import MappedBoard
    from ittod.client.chain_listing import ChainListing

_ATTEMPTS = 3  # at a read during which no contract is listed or renamed


class Chain:
    """It has no thread, and does all its work in `read`."""

    def __init__(self, boards: FollowedBoards, symbols: list[str], expiries: int | None, strikes: int | None) -> None:
        self._boards = boards
        self._choice = symbols, expiries, strikes
        self._listing: ChainListing | None = None
        self._waiting_for = ["the first read"]

    @property
    def stale(self) -> bool:
        """Whether the last read was stale. This also speaks for a read with no rows."""
        return bool(self._waiting_for)

    @property
    def waiting_for(self) -> list[str]:
        """The channels, venues and sockets for lack of which the last read was stale."""
        return list(self._waiting_for)

    @property
    def unreachable(self) -> dict[str, str]:
        """The sockets that do not answer now, with the reason for each."""
        return self._boards.unreachable

    def read(self) -> "NDArray[numpy.void]":
        """A row for each contract, in order of expiry and strike."""
        boards = self._boards.poll(with_namesakes=True)
        listing = self._listing
        if listing is None or listing.boards != boards:
            listing = self._list(boards, listing)
        for _ in range(_ATTEMPTS):
            rows, waiting_for = listing.read()
            if listing.is_current():
                break
            listing = self._list(boards, listing)
        else:
            waiting_for = [*waiting_for, "the end of the directory"]
        self._waiting_for = waiting_for + self._missing(listing)
        if self._waiting_for:
            rows["stale"] = True
        return rows

    def _list(self, boards: list["MappedBoard"], earlier: "ChainListing | None") -> "ChainListing":
        from ittod.client.chain_listing import ChainListing

        self._listing = ChainListing(boards, *self._choice, centre=earlier.centre if earlier else None)
        return self._listing

    def _missing(self, listing: "ChainListing") -> list[str]:
        request = self._boards.request
        missing = self._boards.missing()
        has_named_venues = request.venues and listing.venues.issuperset(map(str.lower, request.venues))
        if not (request.channels or has_named_venues):  # Otherwise no other daemon can have anything to add.
            missing += self._boards.unheard
        return missing or ([] if listing.has_options_channel else ["an options channel"])

    def close(self) -> None:
        self._listing = None
        self._boards.close()

    def __enter__(self) -> Self:
        self._boards.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def chain(
    underlying: str,
    *,
    expiries: int | None = None,
    strikes: int | None = None,
    symbols: Names = ALL,
    channels: Names = ALL,
    venues: Names = ALL,
    socket: Sockets = None,
    timeout: float = TIMEOUT,
    wait: bool = False,
) -> Chain:
    """The nearest `expiries` and, in each, the `strikes` that are nearest the stock's price. It connects as `board`."""
    if not isinstance(underlying, str) or not underlying.strip():
        raise ValueError(f"a chain is of one underlying, such as 'AAPL', and not of {underlying!r}")
    for name, number in ("expiries", expiries), ("strikes", strikes):
        if number is not None and (not isinstance(number, Integral) or number < 1):
            raise ValueError(f"{name} is how many of the nearest to take, such as 2, and not {number!r}")
    request = filtered("board", ALL, underlying, channels, venues)
    request.has_stocks_of_any_venue = True
    return Chain(FollowedBoards(socket, request, timeout, wait), listed(symbols), expiries, strikes)
