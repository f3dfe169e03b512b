"""The connection to one daemon: whole records in, requests out, and when to dial again. It never blocks."""

import os
import select
import socket
from enum import Enum, auto
from math import inf
from typing import Any

import msgspec

from ittod.records.binary import HEADER, MAGIC

READ_BYTES = 1 << 17
LONGEST_RECORD = 64 << 20  # Past this the connection is given up.
FIRST_WAIT, LONGEST_WAIT = 0.1, 2.0  # seconds between attempts, doubling


class Phase(Enum):
    DOWN = auto()
    GREETING = auto()
    ASKING = auto()  # for the daemon's channels
    OPENING = auto()  # until its snapshot ends
    OPEN = auto()


class LinkError(Exception):
    """The connection is of no more use, for the reason given."""


class Link:
    def __init__(self, path: str, poller: select.epoll) -> None:
        self.path = os.fsencode(path).decode(errors="replace")  # fit to show
        self.phase = Phase.DOWN
        self.problem: str | None = None  # why it is down
        self.channels: list[str] = []  # those taken from this daemon
        self.resetting: list[str] = []
        self.answered = False  # It has named its channels, or failed, at least once.
        self.settled = False  # It has ended a snapshot, or failed, at least once.
        self.dial_at = -inf
        self.heard_at = -inf
        self.wait = FIRST_WAIT
        self._address = path
        self._poller = poller
        self._socket: socket.socket | None = None
        self._input = bytearray()
        self._output = b""

    def dial(self, now: float) -> None:
        if os.path.isdir(self._address):
            raise LinkError("the directory has no *.sock" if os.access(self._address, os.R_OK) else "permission denied")
        try:
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            self._poller.register(self._socket, select.EPOLLIN)
            self._socket.connect(self._address)
        except OSError as error:
            raise LinkError(_describe(error)) from None
        self.phase, self.heard_at = Phase.GREETING, now

    def hang_up(self, problem: str | None, now: float) -> None:
        self.close()
        self.phase, self.problem, self.channels, self.resetting = Phase.DOWN, problem, [], []
        self.answered = self.settled = True
        self.dial_at, self.wait = now + self.wait, min(2 * self.wait, LONGEST_WAIT)
        self._input.clear()
        self._output = b""

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def send(self, request: dict[str, Any]) -> None:
        self._output += msgspec.json.encode(request) + b"\n"
        self._flush()

    def _flush(self) -> None:
        assert self._socket
        try:
            self._output = self._output[self._socket.send(self._output, socket.MSG_NOSIGNAL) :]
        except BlockingIOError:
            pass
        except OSError:  # Reading tells why, perhaps in the daemon's own words.
            self._output = b""

    def receive(self, now: float, timeout: float, binary: bool) -> list[bytes]:
        """The whole records in one read. Silence is judged only on an empty socket, so a slow caller is no cause."""
        assert self._socket
        if self._output:
            self._flush()
        try:
            data = self._socket.recv(READ_BYTES)
        except BlockingIOError:
            if now - self.heard_at > timeout:
                raise LinkError(f"it has said nothing for {timeout:g} s") from None
            return []
        except OSError as error:
            raise LinkError(_describe(error)) from None
        if not data:
            raise LinkError("it closed the connection")
        self.heard_at = now
        self._input += data
        if len(self._input) > LONGEST_RECORD:
            raise LinkError(f"it sent a record of over {LONGEST_RECORD} bytes")
        if binary:
            return self._take_frames()
        if b"\n" not in data:
            return []
        *lines, rest = bytes(self._input).split(b"\n")
        self._input[:] = rest
        return lines

    def _take_frames(self) -> list[bytes]:
        data, frames, at = self._input, [], 0
        while at < len(data):
            if data[at] != MAGIC:
                end = data.find(b"\n", at)
                following = end + 1
            elif len(data) - at >= HEADER.size:
                end = following = at + HEADER.size + HEADER.unpack_from(data, at)[4]
            else:
                break
            if not 0 <= end <= len(data):
                break
            frames.append(bytes(data[at:end]))
            at = following
        del data[:at]
        return frames


def _describe(error: OSError) -> str:
    text = error.strerror or str(error)
    return text[0].lower() + text[1:] if error.errno else text
