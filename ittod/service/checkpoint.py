"""Builds a ledger from a journal and its checkpoint, and writes the next checkpoint.

Run as a program, it does that in a process of its own, so that a checkpoint costs the feed nothing.
"""

import fcntl
import json
import os
import sys
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, BinaryIO

from ittod.book import image
from ittod.book.books import Books
from ittod.channel.ledger import Doubt, Ledger
from ittod.feeds import FEEDS
from ittod.files import journal
from ittod.files.stream import FileError, Stream


@dataclass
class Rebuilt:
    ledger: Ledger
    header: dict[str, Any]
    offset: int  # in the journal, of the end of what the ledger holds


def _stream(file: BinaryIO, offset: int = 0) -> Stream:
    file.seek(offset)
    stream = Stream(iter(lambda: file.read(1 << 20), b""))
    stream.offset = offset
    return stream


def header_of(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return journal.read_opening(_stream(file), journal.JOURNAL)


def rebuild(
    path: Path, trades: int, trusting: bool, complain: Callable[[str], None], stop: Callable[[], bool] = bool
) -> Rebuilt:
    """Raises FileError if the journal is damaged. A bad checkpoint is only complained of, and done without."""
    with path.open("rb") as file:
        stream = _stream(file)
        header = journal.read_opening(stream, journal.JOURNAL)
        rebuilt = Rebuilt(Ledger(journal.feed_of(header), trades, trusting), header, stream.offset)
        try:
            with path.with_suffix(".checkpoint").open("rb") as checkpoint:
                _load(_stream(checkpoint), rebuilt, trades, os.fstat(file.fileno()).st_size, stop)
        except FileNotFoundError:
            pass
        except (FileError, OSError, ValueError, LookupError, TypeError, OverflowError) as error:
            complain(f"{path.with_suffix('.checkpoint')}: {error}")
        stream = _stream(file, rebuilt.offset)
        try:
            for entry in journal.entries(stream, rebuilt.ledger.next_seq):
                rebuilt.ledger.apply(entry)
                rebuilt.offset = stream.offset
                if stop():
                    raise FileError("the daemon is stopping")
        except journal.TornError:
            pass
    return rebuilt


def _load(stream: Stream, rebuilt: Rebuilt, trades: int, journal_size: int, stop: Callable[[], bool]) -> None:
    saved, ledger = journal.read_opening(stream, journal.CHECKPOINT), rebuilt.ledger
    if saved["journal"] != rebuilt.header["id"] or saved["offset"] > journal_size:
        raise FileError("it is of another journal, or of more than this journal holds")
    layouts = [ledger.feed if name == ledger.feed.name else FEEDS[name] for name in saved["books"]["layouts"]]
    loader = image.Loader(Books(ledger.feed, trades), saved["books"], layouts)
    for kind, piece in journal.frames(stream):
        if kind == b"E":
            ledger.replace(loader.finish(), saved["next_seq"])
            ledger.session, ledger.missing = saved["session"], [(first, last) for first, last in saved["missing"]]
            ledger.doubt = Doubt(*saved["doubt"]) if saved["doubt"] else None
            rebuilt.offset = saved["offset"]
            return
        if not stop():
            loader.load(piece)
    raise FileError("it has no end")


def write(rebuilt: Rebuilt, file: BinaryIO) -> None:
    ledger = rebuilt.ledger
    header = {
        "journal": rebuilt.header["id"], "offset": rebuilt.offset, "session": ledger.session,
        "next_seq": ledger.next_seq, "missing": ledger.missing, "doubt": ledger.doubt and astuple(ledger.doubt),
        "books": image.describe(ledger.books),
    }  # fmt: skip
    file.write(journal.opening(journal.CHECKPOINT, header))
    image.save(ledger.books, lambda piece: file.write(journal.frame(b"P", piece)))
    file.write(journal.frame(b"E"))


def take(path: Path, trades: int, trusting: bool) -> None:
    with path.open("rb") as source:
        fcntl.flock(source, fcntl.LOCK_EX)  # One may be left running by a daemon that was killed.
        rebuilt = rebuild(path, trades, trusting, lambda text: print(text, file=sys.stderr))
        if rebuilt.ledger.loading:
            return
        os.fsync(source.fileno())  # A checkpoint must never outlive the part of the journal that it stands for.
        partial = path.with_suffix(".partial")
        try:
            with partial.open("wb") as file:
                write(rebuilt, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path.with_suffix(".checkpoint"))
        finally:
            partial.unlink(missing_ok=True)


if __name__ == "__main__":
    os.nice(19)
    try:
        take(Path(sys.argv[1]), *json.loads(sys.argv[2]))
    except (FileError, OSError) as failure:
        sys.exit(str(failure))
