from typing import final

@final
class Packet:
    """One Mold packet, or several consecutive ones joined."""

    def __init__(
        self, session: bytes, seq: int, end: int, body: bytes, times: bytes = b"", ends_session: bool = False
    ) -> None:
        """For messages that came some other way, such as by Soup."""

    @property
    def session(self) -> bytes: ...
    @property
    def seq(self) -> int: ...
    @property
    def end(self) -> int:
        """The number after its last message. A heartbeat's is its `seq`."""

    @property
    def previous_end(self) -> int:
        """The `end` of the last datagram but one, or 0."""

    @property
    def body(self) -> bytes: ...
    @property
    def times(self) -> bytes:
        """When its datagrams were received, in the form of `Run.times`."""

    @property
    def datagrams(self) -> int: ...
    @property
    def ends_session(self) -> bool: ...

def read_mold(datagrams: list[bytes], little: bool, times: bytes = b"") -> tuple[list[Packet], int]:
    """The packets, and how many datagrams were malformed. `times` is empty, or has a 64-bit time for each datagram."""

def cut_times(times: bytes, first: int, end: int) -> bytes:
    """The part of a run's `times` that covers the messages from `first` to just before `end`."""

def read_soup(data: bytes, start: int, text: bool, markers: bytes) -> tuple[int, bytes, int]:
    """Takes sequenced packets up to another kind, or to a type in `markers`: their count, a body, and the end."""

def walk(body: bytes, start: int = 0, most: int = ..., markers: bytes = b"") -> tuple[int, int]:
    """Passes over whole messages, up to an end marker of a type in `markers`: their count, and the end."""

def read_lines(data: bytes) -> tuple[bytes, int]:
    """A body of the whole lines, without blank ones, and the end of the last."""
