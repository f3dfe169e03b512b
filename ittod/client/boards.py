"""The boards of any number of daemons, as one table. NumPy is loaded at the first read."""

from typing import TYPE_CHECKING, Self

from ittod.client.followed_boards import FollowedBoards
from ittod.client.request import ALL, Names, filtered
from ittod.client.sockets import Sockets
from ittod.client.subscription import TIMEOUT

if TYPE_CHECKING:
    import numpy
    from numpy.typing import NDArray


class Board:
    """Every instrument's best bid and offer. It has no thread, and does all its work in `read`."""

    def __init__(self, boards: FollowedBoards) -> None:
        self._boards = boards
        self._stale = True

    @property
    def stale(self) -> bool:
        """Whether the last read had a stale channel, or lacked one. This also speaks for a read with no rows."""
        return self._stale

    @property
    def unreachable(self) -> dict[str, str]:
        """The sockets that do not answer now, with the reason for each."""
        return self._boards.unreachable

    def read(self) -> "NDArray[numpy.void]":
        """A copy of the rows, as each channel had them between two messages. In `flags`, 1 means stale."""
        from ittod.client import board_memory

        boards = self._boards.poll()
        stale = not boards or bool(self._boards.missing())
        parts = []
        for each in boards:
            words, words_stale = each.read()
            parts.append(words)
            stale |= words_stale
        self._stale = stale
        return board_memory.joined(parts)

    def close(self) -> None:
        self._boards.close()

    def __enter__(self) -> Self:
        self._boards.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def board(
    *,
    symbols: Names = ALL,
    underlyings: Names = ALL,
    channels: Names = ALL,
    venues: Names = ALL,
    socket: Sockets = None,
    timeout: float = TIMEOUT,
    wait: bool = False,
) -> Board:
    """A board that outlives its daemons. It connects on entering `with`, or else at the first read.

    That raises UnreachableError if no daemon answers, unless `wait` is true.
    """
    return Board(FollowedBoards(socket, filtered("board", symbols, underlyings, channels, venues), timeout, wait))
