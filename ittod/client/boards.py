"""The boards of any number of daemons, as one table. NumPy is loaded at the first read."""

import select
import weakref
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Self

from ittod.client.board_source import BoardSource
from ittod.client.errors import RefusedError, UnreachableError
from ittod.client.request import ALL, CallerRequest, Names, filtered
from ittod.client.sockets import Sockets, paths_given, scan
from ittod.client.subscription import TIMEOUT

if TYPE_CHECKING:
    import numpy
    from numpy.typing import NDArray

    from ittod.client.board_memory import MappedBoard

_SCAN_EVERY = 0.5
_TICK = 0.05
# A read that finds a stale board waits this long for the daemon's new one. Otherwise a program that reads once a
# minute would get stale rows for a minute more.
_HANDOVER_WAIT = 0.1


class Board:
    """Every instrument's best bid and offer. It has no thread, and does all its work in `read`."""

    def __init__(self, sockets: Sockets, request: CallerRequest, timeout: float, wait: bool) -> None:
        self._given = paths_given(sockets)
        self._request = request
        self._timeout = timeout
        self._wait = wait
        self._poller = select.epoll()
        self._sources: dict[str, BoardSource] = {}
        self._followed: dict[str, tuple[BoardSource, MappedBoard]] = {}  # by channel, in lower case
        self._scan_at = -inf
        self._started = False
        self._stale = True
        self._finalizer = weakref.finalize(self, _release, self._sources, self._poller)

    @property
    def stale(self) -> bool:
        """Whether the last read had a stale channel, or lacked one. This also speaks for a read with no rows."""
        return self._stale

    @property
    def unreachable(self) -> dict[str, str]:
        """The sockets that do not answer now, with the reason for each."""
        return {source.path: source.problem for source in self._sources.values() if source.problem}

    def read(self) -> "NDArray[numpy.void]":
        """A copy of the rows, as each channel had them between two messages. In `flags`, 1 means stale."""
        from ittod.client import board_memory

        self._start()
        began_asking = self._poll()
        if began_asking and any(board.stale for _, board in self._followed.values()):
            self._await_answers(_HANDOVER_WAIT)
        stale = self._lacks_channels()
        parts = []
        for _, board in self._followed.values():
            words, words_stale = board.read()
            parts.append(words)
            stale |= words_stale
        self._stale = stale
        return board_memory.joined(parts)

    def _start(self) -> None:
        if not self._finalizer.alive:
            raise ValueError("the board is closed")
        if self._started:
            return
        self._poll()
        self._await_answers(inf)
        channels = [each for source in self._sources.values() for each in source.channels]
        if not self._wait and self._lacks_channels():
            self._refuse([each["channel"] for each in channels])
        self._request.warn_of_underlyings_as_symbols(
            each["feed"] for each in channels if self._request.wants(each["channel"])
        )
        self._started = True

    def _lacks_channels(self) -> bool:
        return not self._followed or any(name.lower() not in self._followed for name in self._request.channels)

    def _refuse(self, known: list[str]) -> None:
        """A channel that is missing is an error only if no daemon that is down could have it."""
        unreachable = self.unreachable
        if unreachable and self._followed:
            return
        missing = [name for name in self._request.channels if name.lower() not in self._followed]
        self.close()
        if unreachable or not missing:
            raise UnreachableError(unreachable)
        problem = f"there is no channel {missing[0]!r}; the channels are {', '.join(known)}"
        raise RefusedError("unknown_channel", problem)

    def _await_answers(self, seconds: float) -> None:
        deadline = monotonic() + seconds
        while (left := deadline - monotonic()) > 0:
            asking = [source for source in self._sources.values() if source.asking]
            if not asking:
                break
            self._poller.poll(min(left, _TICK))
            for source in asking:
                source.poll(monotonic())
        self._follow()

    def _poll(self) -> bool:
        """Says whether it has begun to ask any daemon for its boards."""
        now = monotonic()
        if now >= self._scan_at:
            self._scan()
            self._scan_at = now + _SCAN_EVERY
        began_asking = False
        for source in self._sources.values():
            began_asking |= source.poll(now)
        self._follow()
        return began_asking

    def _scan(self) -> None:
        paths = scan(self._given)
        for path in paths:
            if path not in self._sources:
                self._sources[path] = BoardSource(path, self._request, self._poller, self._timeout)
        for path, source in list(self._sources.items()):
            if path not in paths and source.problem:
                self._sources.pop(path).hang_up()

    def _follow(self) -> None:
        """Chooses a board for each channel. One whose daemon has gone stays, stale, until there is another."""
        for source in self._sources.values():
            for name, board in source.boards.items():
                followed = self._followed.get(name.lower())
                if followed is None or followed[0] is source or _is_better(board, followed[1]):
                    self._followed[name.lower()] = source, board

    def close(self) -> None:
        self._followed.clear()
        self._finalizer()

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _is_better(board: "MappedBoard", followed: "MappedBoard") -> bool:
    """Whether to leave the followed board for another daemon's."""
    if followed.stale:
        # A standby that has missed the start of today still has yesterday's closing books, and calls them fresh.
        return not board.stale and (not board.ended or followed.session in (b"", board.session))
    return followed.ended and not board.ended and not board.stale


def _release(sources: dict[str, BoardSource], poller: select.epoll) -> None:
    for source in sources.values():
        source.hang_up()
    sources.clear()
    poller.close()


def board(
    *,
    symbols: Names = ALL,
    underlyings: Names = ALL,
    channels: Names = ALL,
    socket: Sockets = None,
    timeout: float = TIMEOUT,
    wait: bool = False,
) -> Board:
    """A board that outlives its daemons. It connects on entering `with`, or else at the first read.

    That raises UnreachableError if no daemon answers, unless `wait` is true.
    """
    return Board(socket, filtered("board", symbols, underlyings, channels), timeout, wait)
