"""Builds a ledger from a journal and its checkpoint, and writes the next checkpoint.

Run as a program, it does that in a process of its own, so that a checkpoint costs the feed nothing.
"""

import contextlib
import datetime
import fcntl
import json
import os
import sys
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, BinaryIO

from ittod.book.books import Books
from ittod.disk.stream import ByteStream, FileError
from ittod.entries import Run
from ittod.feeds import FEEDS
from ittod.journal import codec, image
from ittod.journal.directory import create
from ittod.ledger.ledger import Doubt, Ledger
from ittod.transport.framing import walk

NOT_NOW = 75  # the exit status when a snapshot is half loaded, which a checkpoint cannot hold


@dataclass
class Rebuilt:
    ledger: Ledger
    header: dict[str, Any]
    offset: int  # in the journal, of the end of what the ledger holds
    checkpoint_seq: int | None = None  # the last message that came from a checkpoint


def _stream(file: BinaryIO, offset: int = 0) -> ByteStream:
    file.seek(offset)
    stream = ByteStream(iter(lambda: file.read(1 << 20), b""))
    stream.offset = offset
    return stream


def rebuild(path: Path, remembered_trades: int, trusting: bool, complain: Callable[[str], None]) -> Rebuilt:
    """Raises FileError if the journal is damaged. A bad checkpoint is passed to `complain`, and not used."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        stream = _stream(file)
        header = codec.read_opening(stream, codec.JOURNAL)
        rebuilt = Rebuilt(Ledger(codec.feed_of(header), remembered_trades, trusting), header, stream.offset)
        checkpoint_path = path.with_suffix(".checkpoint")
        try:
            with checkpoint_path.open("rb") as checkpoint:
                _load(_stream(checkpoint), rebuilt, remembered_trades, size)
        except FileNotFoundError:
            pass
        except (FileError, OSError, ValueError, LookupError, TypeError, OverflowError) as error:
            complain(f"{checkpoint_path}: {error}")
        stream = _stream(file, rebuilt.offset)
        with contextlib.suppress(codec.TornError):
            for entry in codec.entries(stream, rebuilt.ledger.next_seq):
                rebuilt.ledger.apply(entry)
                rebuilt.offset = stream.offset
                if stream.offset >= size:  # A busy feed can write faster than a niced process reads.
                    break
    return rebuilt


def _load(stream: ByteStream, rebuilt: Rebuilt, remembered_trades: int, journal_size: int) -> None:
    saved = codec.read_opening(stream, codec.CHECKPOINT)
    ledger = rebuilt.ledger
    if saved["journal"] != rebuilt.header["id"] or saved["offset"] > journal_size:
        raise FileError("it is of another journal, or of more than this journal holds")
    layouts = [ledger.feed if name == ledger.feed.name else FEEDS[name] for name in saved["books"]["layouts"]]
    loader = image.Loader(Books(ledger.feed, remembered_trades), saved["books"], layouts)
    for kind, piece in codec.frames(stream):
        if kind == b"E":
            _install(loader.finish(), saved, ledger)
            rebuilt.offset = saved["offset"]
            rebuilt.checkpoint_seq = saved["next_seq"] - 1
            return
        loader.load(piece)
    raise FileError("it has no end")


def _install(books: Books, saved: dict[str, Any], ledger: Ledger) -> None:
    """All that can fail is done first, so that a damaged checkpoint leaves the ledger as it was."""
    session = saved["session"]
    next_seq = saved["next_seq"]
    missing = [(first, last) for first, last in saved["missing"]]
    doubt = Doubt(*saved["doubt"]) if saved["doubt"] else None
    date = datetime.date.fromisoformat(saved["date"]) if saved.get("date") else None
    tail = _tail(saved.get("tail") or "", next_seq)

    ledger.replace(books, next_seq)
    ledger.recent.append(tail)
    ledger.session = session
    ledger.missing = missing
    ledger.date = date
    if doubt:
        ledger.suspect(doubt)
    ledger.recall_faults()


def _tail(text: str, next_seq: int) -> Run:
    body = bytes.fromhex(text)
    count, end = walk(body)
    if end != len(body) or count >= next_seq:
        raise FileError("its last messages are damaged")
    return Run(next_seq - count, count, body)


def _write(rebuilt: Rebuilt, file: BinaryIO) -> None:
    ledger = rebuilt.ledger
    tail = ledger.tail()
    header = {
        "journal": rebuilt.header["id"],
        "offset": rebuilt.offset,
        "session": ledger.session,
        "next_seq": ledger.next_seq,
        "missing": ledger.missing,
        "doubt": ledger.doubt and astuple(ledger.doubt),
        "date": ledger.date and ledger.date.isoformat(),
        "books": image.describe(ledger.books),
        "tail": tail.body.hex() if tail else None,
    }
    file.write(codec.opening(codec.CHECKPOINT, header))
    image.save(ledger.books, lambda piece: file.write(codec.frame(b"P", piece)))
    file.write(codec.frame(b"E"))


def take(path: Path, remembered_trades: int, trusting: bool) -> int:
    with path.open("rb") as source:
        fcntl.flock(source, fcntl.LOCK_EX)  # A daemon that was killed may have left such a process running.
        rebuilt = rebuild(path, remembered_trades, trusting, lambda text: print(text, file=sys.stderr))
        if rebuilt.ledger.loading:
            return NOT_NOW
        os.fsync(source.fileno())  # A checkpoint must never outlive the part of the journal that it stands for.
        partial = path.with_suffix(".partial")
        try:
            with open(create(partial, os.O_WRONLY | os.O_TRUNC), "wb") as file:
                _write(rebuilt, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path.with_suffix(".checkpoint"))
        finally:
            partial.unlink(missing_ok=True)
    return 0


if __name__ == "__main__":
    os.umask(0o027)
    with contextlib.suppress(OSError):  # If processor time or memory runs short, the daemon must come first.
        os.nice(19)
        Path("/proc/self/oom_score_adj").write_text("1000")
    try:
        sys.exit(take(Path(sys.argv[1]), *json.loads(sys.argv[2])))
    except (FileError, OSError) as failure:
        sys.exit(str(failure))
