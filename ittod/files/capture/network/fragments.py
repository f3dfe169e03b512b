"""Joins the fragments of IPv4 datagrams, in whatever order they were captured."""

from dataclasses import dataclass, field

from ittod.dates import SECOND
from ittod.files.capture.passed_over import PassedOver, host_name

_LIFETIME = 5 * SECOND  # A busy sender's 16-bit identification soon comes round again.
_MOST_DATAGRAMS = 1024  # waiting at once; past this the oldest is given up
_LARGEST_DATAGRAM = 0xFFFF
_MOST_PIECES = 256  # of one datagram


@dataclass
class _Datagram:
    began: int
    pieces: dict[int, bytes] = field(default_factory=dict)  # by offset
    held: int = 0  # bytes
    size: int | None = None  # known from the last fragment
    joined: bool = False  # It is kept a while longer, so that a mirror's second copies are known for what they are.

    def join(self) -> bytes | None:
        if self.size is None or self.held < self.size:
            return None
        whole = b""
        for offset in sorted(self.pieces):
            if offset > len(whole):
                return None
            whole += self.pieces[offset][len(whole) - offset :]
        return whole[: self.size] if len(whole) >= self.size else None


class Fragments:
    def __init__(self, passed_over: PassedOver) -> None:
        self._passed_over = passed_over
        self._datagrams: dict[bytes, _Datagram] = {}  # the oldest first

    def add(self, key: bytes, offset: int, more: bool, piece: bytes, time: int) -> bytes | None:
        """The whole datagram's payload, if this fragment completes it. `key` is as in `Burst.add`."""
        datagram = self._datagrams.get(key)
        if datagram and datagram.pieces.get(offset) == piece:
            return None
        if datagram and (datagram.joined or offset in datagram.pieces or abs(time - datagram.began) > _LIFETIME):
            self._forget(key)  # The identification has been used again.
            datagram = None
        if datagram is None:
            if len(self._datagrams) == _MOST_DATAGRAMS:
                self._forget(next(iter(self._datagrams)))
            datagram = self._datagrams[key] = _Datagram(time)
        datagram.pieces[offset] = piece
        datagram.held += len(piece)
        if not more:
            datagram.size = offset + len(piece)
        whole = datagram.join()
        datagram.joined = whole is not None
        if datagram.held > 2 * _LARGEST_DATAGRAM or len(datagram.pieces) > _MOST_PIECES:
            self._forget(key)
        return whole

    def finish(self) -> None:
        for key in list(self._datagrams):
            self._forget(key)

    def _forget(self, key: bytes) -> None:
        datagram = self._datagrams.pop(key)
        if not datagram.joined:
            what = f"IP fragments to {host_name(key[4:8])} whose datagram is not whole"
            self._passed_over.add(what, len(datagram.pieces))
