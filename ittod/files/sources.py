"""The files that a recording is made of."""

import os
import stat
from collections.abc import Callable, Generator

from ittod.files.stream import FileError

Progress = Callable[[int, int | None], None]  # the bytes read so far, and all there are if that is known


def chunks(path: str, progress: Progress | None) -> Generator[bytes, None, None]:
    try:
        with open(0 if path == "-" else path, "rb", buffering=0, closefd=path != "-") as file:
            if file.isatty():
                raise FileError("it is a terminal; name a file, or pipe one in")
            facts = os.fstat(file.fileno())
            size = facts.st_size if stat.S_ISREG(facts.st_mode) else None
            done = 0
            while chunk := file.read(1 << 18):
                done += len(chunk)
                if progress:
                    progress(done, size)
                yield chunk
    except OSError as error:
        raise FileError(f"cannot be read: {error.strerror}") from None
