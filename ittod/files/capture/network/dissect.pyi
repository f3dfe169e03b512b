from collections.abc import Callable
from typing import final

from ittod.files.capture.network.frames import Frames
from ittod.transport.framing import Packet

@final
class Datagrams:
    """The payloads of one flow's UDP datagrams, in the order of capture."""

    def __len__(self) -> int: ...
    def payloads(self, most: int) -> list[bytes]: ...
    def mold(self, little: bool, number_from: int = 0) -> tuple[list[Packet], int]:
        """As `read_mold`. Unless `number_from` is 0, messages are numbered from it, whatever their headers say."""

@final
class Burst:
    """What some frames that are close in time hold. An address is a host and then a port, as on the wire."""

    def __init__(self, start: int, end: int) -> None: ...
    @property
    def start(self) -> int: ...
    @property
    def end(self) -> int: ...
    @property
    def size(self) -> int:
        """About how many bytes of memory it keeps in use."""

    @property
    def flows(self) -> dict[bytes, Datagrams]:
        """By destination."""

    @property
    def segments(self) -> list[tuple[bytes, bytes, int, int, bytes, int, int]]:
        """TCP: source, destination, sequence number, flags, payload, bytes of it not captured, and time."""

    @property
    def snapped(self) -> list[tuple[bytes, bytes]]:
        """Datagrams that were cut short: the destination, if that much is there, and the payload's start."""

    @property
    def others(self) -> dict[tuple[str, int], int]:
        """How many frames had each "link type", "EtherType" or "IP protocol" that is not read, or a "bad header"."""

    def add(self, frames: Frames, reassemble: Callable[[bytes, int, bool, bytes, int], bytes | None]) -> None:
        """`reassemble` takes each IPv4 fragment, and returns the datagram's payload when it is whole.

        Its arguments are a key (source, destination, identification and protocol), the fragment's offset, whether
        more follow, its bytes, and its time.
        """
