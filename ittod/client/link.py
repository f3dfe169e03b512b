"""One connection to a daemon: requests out, and whole records in. It never blocks."""

import os
import select
import socket
from typing import Any

import msgspec

from ittod.client.errors import DENIED, RefusedError
from ittod.records import typed
from ittod.records.binary import HEADER, MAGIC

READ_BYTES = 1 << 17
LONGEST_RECORD = 64 << 20  # Past this the connection is given up.

STOPPED = "it has stopped"
NOT_A_DAEMON = "what answers does not speak ittod's protocol"

_LENGTH_FIELD = 4  # of a batch's header
_TEMPORARY_ERRORS = {"too_slow", "too_many_connections", "no_room"}


class LinkError(Exception):
    """The connection is of no more use, for the reason given."""


class DaemonLink:
    def __init__(self, address: str, poller: select.epoll, timeout: float, now: float) -> None:
        """Raises LinkError if nothing listens there."""
        if os.path.isdir(address):
            raise LinkError("the directory has no *.sock" if os.access(address, os.R_OK) else DENIED)
        self._timeout = timeout
        self._heard_at = now
        self._input = bytearray()
        self._output = b""
        try:
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        except OSError as error:
            raise LinkError(_describe(error)) from None
        try:
            self._socket.connect(address)
            poller.register(self._socket, select.EPOLLIN)
        except OSError as error:
            self._socket.close()
            raise LinkError(_describe(error)) from None

    def close(self) -> None:
        self._socket.close()

    def send(self, request: dict[str, Any], now: float) -> None:
        self._output += msgspec.json.encode(request) + b"\n"
        self._heard_at = now
        self._flush()

    def _flush(self) -> None:
        try:
            sent = self._socket.send(self._output, socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return
        except OSError:  # Reading tells why, perhaps in the daemon's own words.
            sent = len(self._output)
        self._output = self._output[sent:]

    def receive(self, now: float, binary: bool = False) -> list[bytes]:
        """The whole records in one read. The timeout counts only if nothing is waiting, so a slow caller is safe."""
        if self._output:
            self._flush()
        try:
            data = self._read()
        except BlockingIOError:
            if now - self._heard_at > self._timeout:
                raise LinkError(f"it has said nothing for {self._timeout:g} s") from None
            return []
        except OSError as error:
            raise LinkError(_describe(error)) from None
        if not data:
            raise LinkError("it closed the connection")
        self._heard_at = now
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

    def _read(self) -> bytes:
        return self._socket.recv(READ_BYTES)

    def _take_frames(self) -> list[bytes]:
        """The binary form mixes batches, which give their length, with lines of JSON."""
        data = self._input
        frames = []
        start = 0
        while start < len(data):
            if data[start] != MAGIC:
                end = data.find(b"\n", start)
                next_start = end + 1
            elif len(data) - start >= HEADER.size:
                length = HEADER.unpack_from(data, start)[_LENGTH_FIELD]
                end = next_start = start + HEADER.size + length
            else:
                break
            if not 0 <= end <= len(data):  # The rest of this frame has yet to come.
                break
            frames.append(bytes(data[start:end]))
            start = next_start
        del data[:start]
        return frames


def read_record(line: bytes) -> typed.Record | None:
    """Raises LinkError if the line ends the connection, and RefusedError if it refuses the request."""
    try:
        record = typed.decode_line(line)
    except ValueError:
        raise LinkError(NOT_A_DAEMON) from None
    match record:
        case typed.Error(code=code, message=message):
            raise LinkError(message) if code in _TEMPORARY_ERRORS else RefusedError(code, message)
        case typed.Shutdown():
            raise LinkError(STOPPED)
    return record


def _describe(error: OSError) -> str:
    text = error.strerror or str(error)
    return text[0].lower() + text[1:] if error.errno else text
