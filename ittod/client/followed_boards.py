"""Finds the boards of any number of daemons, and follows the best one for each channel."""

import select
import weakref
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import TYPE_CHECKING

from ittod.client import spelling
from ittod.client.board_source import BoardSource
from ittod.client.errors import UnreachableError
from ittod.client.request import CallerRequest, warn
from ittod.client.sockets import Sockets, paths_given, scan
from ittod.client.venues import namesakes_warning

if TYPE_CHECKING:
    from ittod.client.board_memory import MappedBoard

_SCAN_EVERY = 0.5
_TICK = 0.05
# A read that finds a stale board waits this long for the daemon's new one. Otherwise a program that reads once a
# minute would get stale rows for a minute more.
_HANDOVER_WAIT = 0.1


@dataclass
class _Followed:
    path: str
    board: "MappedBoard"


class FollowedBoards:
    def __init__(self, sockets: Sockets, request: CallerRequest, timeout: float, wait: bool) -> None:
        self.request = request
        self._given = paths_given(sockets)
        self._timeout = timeout
        self._wait = wait
        self._poller = select.epoll()
        self._sources: dict[str, BoardSource] = {}
        # By channel, in lower case. There are several only if daemons use one name for different channels.
        self._followed: dict[str, list[_Followed]] = {}
        self._scan_at = -inf
        self._started = False
        self._finalizer = weakref.finalize(self, _release, self._sources, self._poller)

    @property
    def unreachable(self) -> dict[str, str]:
        return {source.path: source.problem for source in self._sources.values() if source.problem}

    @property
    def unheard(self) -> list[str]:
        """The sockets that may have channels of which nothing is known."""
        sources = self._sources.values()
        return [source.path for source in sources if source.is_outdated or (source.problem and not source.channels)]

    def missing(self) -> list[str]:
        """The channels and venues that were asked for, and have no board."""
        if not (self.request.channels or self.request.venues):
            return []
        return self.request.missing([board.identity for board in self._boards()])

    def poll(self, with_namesakes: bool = False) -> list["MappedBoard"]:
        """The board of each channel."""
        self.start()
        began_asking = self._poll()
        if began_asking and (self._is_outdated or any(board.stale for board in self._boards())):
            self._await_answers(_HANDOVER_WAIT)
        return self._boards() if with_namesakes else [namesakes[0].board for namesakes in self._followed.values()]

    @property
    def _is_outdated(self) -> bool:
        return any(source.is_outdated for source in self._sources.values())

    def _boards(self) -> list["MappedBoard"]:
        return [followed.board for namesakes in self._followed.values() for followed in namesakes]

    def start(self) -> None:
        if not self._finalizer.alive:
            raise ValueError("the board is closed")
        if self._started:
            return
        self._poll()
        self._await_answers(inf)
        if not self._wait and (not self._followed or self.missing()):
            self._refuse()
        self._started = True
        boards = self._boards()
        self.request.warn_of_underlyings_as_symbols(board.identity for board in boards)
        if self.request.names and not any(board.stale for board in boards):
            listed = {name for board in boards for name in board.names()}
            spelling.check(self.request, self._given, listed)

    def _refuse(self) -> None:
        """A channel that is missing is an error only if no daemon that is down could have it."""
        unreachable = self.unreachable
        if unreachable and self._followed:
            return
        refusal = self.request.refusal([each for source in self._sources.values() for each in source.channels])
        self.close()
        raise UnreachableError(unreachable) if unreachable or not refusal else refusal

    def _await_answers(self, seconds: float) -> None:
        deadline = monotonic() + seconds
        while (left := deadline - monotonic()) > 0:
            asking = [source for source in self._sources.values() if source.asking]
            if not asking:
                break
            self._poller.poll(min(left, _TICK))
            for source in asking:
                self._poll_source(source, monotonic())
        self._follow()

    def _poll(self) -> bool:
        """Says whether it has begun to ask any daemon for its boards."""
        now = monotonic()
        if now >= self._scan_at:
            self._scan()
            self._scan_at = now + _SCAN_EVERY
        began_asking = False
        for source in self._sources.values():
            began_asking |= self._poll_source(source, now)
        self._follow()
        return began_asking

    def _poll_source(self, source: BoardSource, now: float) -> bool:
        earlier = source.boards
        began_asking = source.poll(now)
        if source.boards is not earlier:
            for key in earlier.keys() - source.boards.keys():
                self._forget(key, source.path)
        return began_asking

    def _forget(self, key: str, path: str) -> None:
        """The daemon at `path` has answered without this channel."""
        if others := [followed for followed in self._followed.get(key, ()) if followed.path != path]:
            self._followed[key] = others
        else:
            self._followed.pop(key, None)

    def _scan(self) -> None:
        paths = scan(self._given)
        for path in paths:
            if path not in self._sources:
                self._sources[path] = BoardSource(path, self.request, self._poller, self._timeout)
        for path, source in list(self._sources.items()):
            if path not in paths and source.problem:
                self._sources.pop(path).hang_up()

    def _follow(self) -> None:
        """Chooses a board for each channel. One whose daemon has gone stays, stale, until there is another."""
        for source in self._sources.values():
            for key, board in source.boards.items():
                namesakes = self._followed.setdefault(key, [])
                if not namesakes or namesakes[0].board is not board:
                    _consider(namesakes, _Followed(source.path, board))

    def close(self) -> None:
        self._followed.clear()
        self._finalizer()


def _consider(namesakes: list[_Followed], offered: _Followed) -> None:
    for index, followed in enumerate(namesakes):
        if followed.path == offered.path:
            namesakes[index] = offered
            return
    for index, followed in enumerate(namesakes):
        if offered.board.identity.can_stand_in_for(followed.board.identity):
            if _is_better(offered.board, followed.board):
                namesakes[index] = offered
            return
    namesakes.append(offered)
    if (first := namesakes[0]) is not offered:
        warn(namesakes_warning(first.board.identity, first.path, offered.board.identity, offered.path))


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
