"""The files that a recording is made of: finding them, looking at their starts, and reading them."""

import contextlib
import os
import re
import stat
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass

from ittod.disk.compression import unwrap
from ittod.disk.read_ahead import Piece, read_ahead
from ittod.disk.stream import ByteStream, ChoiceError, Chunks, FileError

Progress = Callable[[int, int | None], None]  # the bytes read so far, and all there are if that is known

DESCRIPTORS = ("/dev/stdin", "/dev/fd/")  # These name a file that is open already, and may have been partly read.

_CHUNK = 1 << 20
_HEAD = 1 << 16
_HEAD_OF_A_PIPE = 1 << 12  # It may be slow to fill.
_MOST_FILES = 100_000
_WORTH_A_THREAD = 2 << 20  # bytes after decompression


@dataclass
class Meter:
    """Counts the bytes read from all the files, before decompression."""

    progress: Progress | None = None
    total: int | None = 0
    done: int = 0

    def report(self) -> None:
        if self.progress:
            self.progress(self.done, self.total)


class InputFile:
    """One file, or the pieces that `split` cut it into. It is open only while it is being read."""

    def __init__(self, name: str, read: Callable[[], Chunks], meter: Meter, *, rereadable: bool) -> None:
        self.name = name
        self.paths = [name]  # of its pieces, if it can be read again
        self.from_directory = False
        self.one_of_several = False
        self.rereadable = rereadable
        self.offset = 0  # how far it had been read, after decompression, when it was closed
        self.is_empty = True  # until a byte has been read
        self._readers = [read]
        self._meter = meter
        self._stream: ByteStream | None = None
        self._opened: ByteStream | None = None
        self._reading: Generator[object, None, None] | None = None

    def describe(self, problem: object) -> str:
        """The problem, behind the file's name if the recording has several files."""
        return f"{self.name}: {problem}" if self.one_of_several else str(problem)

    def append_piece(self, piece: "InputFile") -> None:
        self._readers += piece._readers
        self.paths += piece.paths

    def preview(self) -> ByteStream:
        """A reading that leaves the count of progress alone, for a file that can be read again."""
        return unwrap(self._chunks(Meter()))

    def head(self) -> bytes:
        """The first bytes after decompression. Raises FileError if a fault leaves none."""
        stream = self._stream or unwrap(self._chunks(Meter() if self.rereadable else self._meter))
        if not self.rereadable:
            self._stream = stream
        head = stream.peek(_HEAD if self.rereadable or self.one_of_several else _HEAD_OF_A_PIPE)
        if not head:
            stream.finish()
        return head

    def open(self) -> ByteStream:
        self._opened = ByteStream(self.pieces(ByteStream.rest))
        return self._opened

    def pieces(self, cut: Callable[[ByteStream], Iterator[Piece]]) -> Iterator[Piece]:
        """What `cut` makes of the bytes. In a large file it runs on the thread that reads them."""
        stream = self._opened = self._stream or unwrap(self._chunks(self._meter))
        self._stream = None
        reading = self._reading = self._read(cut(stream), stream)
        return reading

    def close(self) -> None:
        if self._reading:
            with contextlib.suppress(ValueError):  # Another thread is waiting in it, as `replay` has on a quiet pipe.
                self._reading.close()
        if self._opened:
            self.offset = self._opened.offset
        self._stream = self._opened = self._reading = None

    def _read(self, pieces: Iterator[Piece], stream: ByteStream) -> Generator[Piece, None, None]:
        for piece in pieces:
            self._meter.report()
            yield piece
            if stream.offset >= _WORTH_A_THREAD:
                break
        for piece in read_ahead(pieces):
            self._meter.report()
            yield piece

    def _chunks(self, meter: Meter) -> Chunks:
        for read in self._readers:
            for chunk in read():
                meter.done += len(chunk)
                self.is_empty = False
                yield chunk


def _file_chunks(path: str) -> Chunks:
    try:
        with open(0 if path == "-" else path, "rb", buffering=0, closefd=path != "-") as file:
            if file.isatty():
                raise FileError("it is a terminal; name a file, or pipe one in")
            while chunk := file.read(_CHUNK):
                yield chunk
    except OSError as error:
        raise FileError(f"cannot be read: {error.strerror}") from None


def display_name(path: str) -> str:
    return "standard input" if path == "-" else path


def _natural_order(name: str) -> list[str | int]:
    """Puts cap2 before cap10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]{1,18})", name))]


def _files_under(directory: str) -> Iterator[str]:
    """Hidden files and the daemon's lock file are passed over, and links to directories are not followed."""
    with os.scandir(directory) as listing:
        items = sorted(listing, key=lambda item: _natural_order(item.name))
    for item in items:
        is_lock = item.name == "lock" and item.is_file() and item.stat().st_size == 0
        if is_lock or item.name.startswith("."):
            continue
        if item.is_dir(follow_symlinks=False):
            yield from _files_under(item.path)
        elif item.is_file():
            yield item.path


def find_sources(paths: Sequence[str], progress: Progress | None) -> list[InputFile]:
    """A file that is named twice is taken once. The text of an error starts with the name of the file."""
    meter = Meter(progress)
    sources: dict[tuple[int, int], InputFile] = {}
    if not paths:
        raise ChoiceError("no file was named")
    for path in paths:
        try:
            in_directory = path != "-" and os.path.isdir(path)
            for file in _files_under(path) if in_directory else [path]:
                _add_source(sources, file, meter).from_directory = in_directory
        except OSError as error:
            name = error.filename if isinstance(error.filename, str) else display_name(path)
            raise FileError(f"{name}: cannot be read: {error.strerror}") from None
    if not sources:
        raise FileError(f"{paths[0]}: the directory holds no files")
    for source in sources.values():
        source.one_of_several = len(sources) > 1 or source.from_directory
    return list(sources.values())


def _add_source(sources: dict[tuple[int, int], InputFile], path: str, meter: Meter) -> InputFile:
    facts = os.stat(0 if path == "-" else path)
    identity = facts.st_dev, facts.st_ino
    if identity not in sources:
        if len(sources) == _MOST_FILES:
            raise FileError(f"{path}: a recording can have {_MOST_FILES} files at most")
        regular = stat.S_ISREG(facts.st_mode)
        meter.total = meter.total + facts.st_size if regular and meter.total is not None else None
        rereadable = regular and path != "-" and not path.startswith(DESCRIPTORS)
        sources[identity] = InputFile(display_name(path), lambda: _file_chunks(path), meter, rereadable=rereadable)
    return sources[identity]
