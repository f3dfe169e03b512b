"""A file's bytes with a look ahead, and the ways in which reading can fail."""

from collections.abc import Iterator

Chunks = Iterator[bytes]


class FileError(Exception):
    """The input is bad or incomplete. All that came before the fault has been yielded."""


class DamageError(FileError):
    """The fault may have begun before it showed, so what has been yielded cannot all be trusted."""


class ChoiceError(Exception):
    """The input can be read in several ways, and the user must say which."""


class ByteStream:
    """Chunks with a look ahead. A fault below is held back until the bytes before it have been taken.

    Only the bytes of a record that spans two chunks are copied. They are joined into a short buffer of their own.
    """

    def __init__(self, chunks: Chunks) -> None:
        self.offset = 0
        self.fault: FileError | None = None
        self._chunks = chunks
        self._buffer = b""
        self._at = 0
        self._newest = b""  # the chunk that the buffer ends in
        self._taken = 0  # how much of that chunk the buffer reaches over

    def window(self, least: int) -> tuple[bytes, int]:
        """A buffer, and the place of `offset` in it. At least `least` bytes follow, except at the end."""
        left = len(self._buffer) - self._at
        if left <= self._taken:  # All that is left lies in the newest chunk, so that can serve.
            self._buffer = self._newest
            self._at = self._taken - left
            self._taken = len(self._newest)
            left = len(self._buffer) - self._at
        if left < least:
            self._extend(least - left)
        return self._buffer, self._at

    def _extend(self, wanted: int) -> None:
        pieces = [self._buffer[self._at :]]
        while wanted and (self._taken < len(self._newest) or self._next_chunk()):
            piece = self._newest[self._taken : self._taken + wanted]
            pieces.append(piece)
            self._taken += len(piece)
            wanted -= len(piece)
        self._buffer = b"".join(pieces)
        self._at = 0
        if len(self._buffer) <= self._taken:
            self.window(0)

    def _next_chunk(self) -> bool:
        try:
            chunk = next(filter(None, self._chunks), b"")
        except FileError as fault:
            self.fault = fault
            return False
        if chunk:
            self._newest = chunk
            self._taken = 0
        return bool(chunk)

    def peek(self, size: int) -> bytes:
        """Fewer bytes only at the end."""
        data, at = self.window(size)
        return data[at : at + size]

    def available(self, least: int, most: int = 1 << 18) -> bytes:
        """What is at hand, waiting only for the first `least` bytes."""
        data, at = self.window(least)
        return data[at : at + max(least, most)]

    def skip(self, size: int) -> None:
        """Passes over bytes that have been looked at."""
        self._at += size
        self.offset += size

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        self.skip(len(data))
        return data

    def rest(self) -> Chunks:
        while True:
            data, at = self.window(1)
            if at == len(data):
                break
            self.skip(len(data) - at)
            yield data[at:]
        self.finish()

    def finish(self, cut: str | None = None) -> None:
        """Raises if the input ended badly. `cut` names the thing at `offset` that is not whole."""
        if cut:
            kind = DamageError if isinstance(self.fault, DamageError) else FileError
            raise kind(f"cut short in {cut} at byte {self.offset}" + (f" ({self.fault})" if self.fault else ""))
        if self.fault:
            raise self.fault
