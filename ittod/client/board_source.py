"""Gets the boards of one daemon, and gets them again when it gives them up. It never blocks."""

import os
import select
import socket
from typing import TYPE_CHECKING

import msgspec

from ittod.client.backoff import Backoff
from ittod.client.errors import RefusedError
from ittod.client.link import NOT_A_DAEMON, READ_BYTES, DaemonLink, LinkError, read_record
from ittod.client.request import CallerRequest
from ittod.client.sockets import shown_path
from ittod.client.venues import Identity
from ittod.records.typed import Hello, Status

if TYPE_CHECKING:
    from ittod.client.board_memory import MappedBoard

_MOST_FILES = 253  # as many as Linux passes in one message


class _FileLink(DaemonLink):
    """A link that also takes the files which come with the records."""

    def __init__(self, address: str, poller: select.epoll, timeout: float, now: float) -> None:
        super().__init__(address, poller, timeout, now)
        self.files: list[int] = []

    def _read(self) -> bytes:
        space = socket.CMSG_SPACE(4 * _MOST_FILES)
        data, extras, _, _ = self._socket.recvmsg(READ_BYTES, space, socket.MSG_CMSG_CLOEXEC)
        for level, kind, files in extras:
            if (level, kind) == (socket.SOL_SOCKET, socket.SCM_RIGHTS):
                self.files += memoryview(files).cast("i")
        return data

    def close(self) -> None:
        super().close()
        while self.files:
            os.close(self.files.pop())


class BoardSource:
    """It holds a connection only while it asks."""

    def __init__(self, address: str, request: CallerRequest, poller: select.epoll, timeout: float) -> None:
        self.path = shown_path(address)
        self.boards: dict[str, MappedBoard] = {}  # by channel, in lower case
        self.channels: list[Identity] = []  # all that the daemon has, from its status
        self.problem: str | None = None  # why the last attempt failed
        self._address = address
        self._request = request
        self._poller = poller
        self._timeout = timeout
        self._link: _FileLink | None = None
        self._asked_for: list[Identity] = []
        # How many channels the daemon had added or removed, when it gave its last status and when it gave `boards`
        self._changes_in_status = self._changes_in_boards = 0
        self._backoff = Backoff()

    @property
    def asking(self) -> bool:
        return self._link is not None

    @property
    def is_outdated(self) -> bool:
        """Whether the daemon has gained or lost a channel since it gave these boards."""
        board = next(iter(self.boards.values()), None)
        return board is not None and board.channel_changes != self._changes_in_boards

    def poll(self, now: float) -> bool:
        """Says whether it has just begun to ask."""
        try:
            if self._link:
                for line in self._link.receive(now):
                    self._handle(line, now)
            elif now >= self._backoff.retry_at and self._needs_boards():
                self._link = _FileLink(self._address, self._poller, self._timeout, now)
                self._link.send({"op": "status"}, now)
                return True
        except (LinkError, RefusedError) as error:
            self._finish(str(error), now)
        return False

    def _needs_boards(self) -> bool:
        for board in self.boards.values():
            if board.abandoned:
                return True
        return self.is_outdated or not self.boards

    def _handle(self, line: bytes, now: float) -> None:
        if not self._link:
            return
        record = read_record(line)
        if isinstance(record, Hello) and "board" not in record.features:
            raise LinkError(f"it is version {record.version}, which has no board")
        if isinstance(record, Status):
            # A daemon refuses channels that it does not have, so each is asked only for its own.
            self.channels = list(map(Identity.of, record.channels))
            self._changes_in_status = record.daemon.get("channel_changes", 0)
            self._asked_for = list(filter(self._request.wants, self.channels))
            if self._asked_for:
                self._link.send({"op": "board", "channels": [each.name for each in self._asked_for]}, now)
            else:
                self.boards = {}
                self._finish(None, now)
        elif record is None and msgspec.json.decode(line)["type"] == "board":
            self._map(self._link.files)
            self._changes_in_boards = self._changes_in_status
            self._backoff.reset()
            self._finish(None, now)

    def _map(self, files: list[int]) -> None:
        from ittod.client.board_memory import MappedBoard

        if not self._asked_for:
            raise LinkError(NOT_A_DAEMON)
        if len(files) != len(self._asked_for):
            raise LinkError("the board did not arrive; a relay cannot pass it on, nor can a process with no free files")
        filters = self._request.keys["symbols"], self._request.keys["underlyings"]
        try:
            self.boards = {
                each.name.lower(): MappedBoard(file, each, *filters, self._timeout)
                for each, file in zip(self._asked_for, files, strict=True)
            }
        except (OSError, ValueError) as error:
            raise LinkError(str(error)) from None

    def _finish(self, problem: str | None, now: float) -> None:
        self.hang_up()
        self.problem = problem
        self._backoff.postpone(now)

    def hang_up(self) -> None:
        if self._link:
            self._link.close()
            self._link = None
