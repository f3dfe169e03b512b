"""Bytes that are put aside until the whole recording has been read."""

import tempfile
from collections.abc import Iterator

import zstandard

_HELD_IN_MEMORY = 4 << 20  # compressed bytes; beyond that, all go to a temporary file


class Spool:
    """Gives back the parts that were added, any number of times."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_HELD_IN_MEMORY)  # noqa: SIM115
        self._sizes: list[int] = []

    def add(self, part: bytes) -> None:
        self._sizes.append(self._file.write(zstandard.compress(part, 1)))

    def __iter__(self) -> Iterator[bytes]:
        self._file.seek(0)
        for size in self._sizes:
            yield zstandard.decompress(self._file.read(size))

    def clear(self) -> None:
        self._file.seek(0)
        self._sizes.clear()

    def close(self) -> None:
        self._file.close()
