"""The bytes on their way to one client."""

import json
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

_JOINED_BYTES = 4096


@dataclass(frozen=True)
class SocketLimits:
    connections: int = 256
    subscriptions: int = 64  # on one connection
    subscription_bytes: int = 384 << 20  # for all together; enough for one on each connection, to 1.3 M options
    queue_bytes: int = 64 << 20  # for one connection
    total_queue_bytes: int = 512 << 20


class ClientSocket(Protocol):
    """What a connection needs of its socket. No call waits."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None:
        """Sends what was written, if the reader takes it in good time."""

    def want_requests(self, wanted: bool) -> None:
        """Resumes or pauses reading from the client."""

    def write_with_files(self, data: bytes, files: Sequence[int]) -> bool:
        """False, with nothing sent, if that must wait for the reader. Raises OSError if it cannot be done."""


def json_line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


def error_line(code: str, message: str) -> bytes:
    return json_line({"type": "error", "code": code, "message": message})


class Queue:
    """Whole records in order. Small pieces are joined, so that `size` is close to the memory used."""

    def __init__(self) -> None:
        self.size = 0
        self._pieces: deque[bytes] = deque()

    def add(self, data: bytes) -> None:
        self.size += len(data)
        if self._pieces and len(self._pieces[-1]) + len(data) < _JOINED_BYTES:
            self._pieces[-1] += data
        else:
            self._pieces.append(data)

    def take(self, budget: int) -> bytes:
        """Takes whole pieces, up to the first that reaches `budget` bytes."""
        if len(self._pieces) == 1:
            self.size = 0
            return self._pieces.pop()
        taken = []
        while self._pieces and budget > 0:
            taken.append(self._pieces.popleft())
            budget -= len(taken[-1])
        data = b"".join(taken)
        self.size -= len(data)
        return data

    def move_to(self, other: "Queue") -> None:
        other._pieces += self._pieces
        other.size += self.size
        self.clear()

    def clear(self) -> None:
        self._pieces.clear()
        self.size = 0
