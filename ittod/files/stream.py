"""A file's bytes, through whatever compression is around them."""

import bz2
import lzma
from collections.abc import Callable, Iterator
from typing import Any

Chunks = Iterator[bytes]

_MOST_LAYERS = 4


class FileError(Exception):
    """The input is bad or incomplete. All that came before the fault has been yielded."""


class ChoiceError(Exception):
    """The input can be read in several ways, and the user must say which."""


class Stream:
    """Chunks with a look ahead. A fault below is held back until the bytes before it have been taken."""

    def __init__(self, chunks: Chunks) -> None:
        self.offset = 0
        self.fault: FileError | None = None
        self._chunks = chunks
        self._data = b""
        self._at = 0

    def _more(self) -> bytes:
        try:
            return next((chunk for chunk in self._chunks if chunk), b"")
        except FileError as fault:
            self.fault = fault
            return b""

    def peek(self, size: int) -> bytes:
        """Fewer bytes only at the end."""
        if len(self._data) - self._at < size:
            pieces = [self._data[self._at :]]
            have = len(pieces[0])
            while have < size and (chunk := self._more()):
                pieces.append(chunk)
                have += len(chunk)
            self._data, self._at = b"".join(pieces), 0
        return self._data[self._at : self._at + size]

    def available(self, least: int, most: int = 1 << 18) -> bytes:
        """What is at hand, waiting only for the first `least` bytes."""
        self.peek(least)
        return self._data[self._at : self._at + max(least, most)]

    def skip(self, size: int) -> None:
        self._at += size
        self.offset += size

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        self.skip(len(data))
        return data

    def rest(self) -> Chunks:
        while data := self.available(1):
            self.skip(len(data))
            yield data
        self.finish()

    def finish(self, cut: str | None = None) -> None:
        """Raises if the input ended badly. `cut` names the thing at `offset` that is not whole."""
        if cut:
            raise FileError(f"cut short in {cut} at byte {self.offset}" + (f" ({self.fault})" if self.fault else ""))
        if self.fault:
            raise self.fault


def _gzip() -> Any:
    from isal import isal_zlib

    return isal_zlib.decompressobj(31)


def _zstd() -> Any:
    import zstandard

    return zstandard.ZstdDecompressor().decompressobj()


# Input goes in by steps, so that no one step can inflate past some tens of megabytes.
_CODECS: dict[bytes, tuple[str, Callable[[], Any], int]] = {
    b"\x1f\x8b": ("gzip", _gzip, 1 << 16),
    b"\x28\xb5\x2f\xfd": ("zstd", _zstd, 1 << 11),
    b"\x50\x2a\x4d\x18": ("zstd", _zstd, 1 << 11),  # A skippable frame, which pzstd puts first.
    b"\xfd7zXZ\0": ("xz", lzma.LZMADecompressor, 1 << 12),
    b"BZh": ("bzip2", bz2.BZ2Decompressor, 1 << 6),
}


def _inflate(stream: Stream, name: str, start: Callable[[], Any], step: int) -> Chunks:
    member = None
    while data := stream.available(1, step):
        if member is None and not data.strip(b"\0"):  # Padding, as a tape or a block device leaves.
            stream.skip(len(data))
            continue
        member = member or start()
        try:
            inflated = member.decompress(data)
        except Exception as error:  # The codecs have no error class in common.
            raise FileError(f"the {name} data is damaged after compressed byte {stream.offset}: {error}") from None
        yield inflated
        stream.skip(len(data) - (len(member.unused_data) if member.eof else 0))
        if member.eof:
            member = None
    if member is not None:
        raise stream.fault or FileError(f"the {name} data ends early, at compressed byte {stream.offset}")
    stream.finish()


def unwrap(chunks: Chunks) -> Stream:
    stream = Stream(chunks)
    for _ in range(_MOST_LAYERS):
        codec = next((codec for magic, codec in _CODECS.items() if stream.peek(6).startswith(magic)), None)
        if codec is None:
            return stream
        stream = Stream(_inflate(stream, *codec))
    raise FileError(f"it is compressed {_MOST_LAYERS} times over, or more")
