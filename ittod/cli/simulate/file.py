"""`ittod simulate -o`: writes days to a file instead of serving them."""

import datetime
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import typer

from ittod.cli.terminal import fail, printable
from ittod.dates import midnight
from ittod.disk.output import compressing, compression_of, format_of, whole_file
from ittod.sim import Day, Faults, Session
from ittod.sim.sockets import Address
from ittod.sim.writing import LINES, PCAP_HEADER, capture_bytes, plain_bytes

# A fixed date keeps the file the same for one seed. The seeded market's options expire after it.
_FIRST_DATE = datetime.date(2026, 12, 21)
_HISTORY = 2000  # messages that a session keeps; the writers look back less far
_WRITE_BYTES = 1 << 16


def write_days(
    out: Path,
    days: Iterable[Day],
    *,
    start: int,
    date: datetime.date | None,
    lines: Sequence[Address],
    faults: Faults,
    seed: int,
    books: Path | None,
) -> None:
    is_capture = format_of(out) in (".pcap", ".cap")
    if format_of(out) == ".pcapng":
        raise typer.BadParameter("captures are written as pcap; end the name in .pcap", param_hint="--out")
    if not is_capture and (date or lines or faults != Faults()):
        raise typer.BadParameter("a plain file holds no date, lines or faults; end the name in .pcap for a capture")
    if date and not 2000 <= date.year < 2100:
        raise typer.BadParameter("the year must be from 2000 to 2099", param_hint="--date")
    date = date or _FIRST_DATE
    written = 0
    try:
        with whole_file(out) as file, compressing(file, compression_of(out)) as compressed:
            compressed.write(PCAP_HEADER if is_capture else b"")
            for day in days:
                session = Session(day, _HISTORY)
                passed_over = session.publish(start)
                start = 0
                if is_capture:
                    _write(compressed, capture_bytes(session, midnight(date), lines or LINES, faults, seed))
                else:
                    _write(compressed, plain_bytes(session))
                written += session.seq - passed_over
                date = _next_weekday(date)
        if books:
            with whole_file(books) as file:
                for record in session.reference.books().values():
                    file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
    except OSError as error:
        fail(f"cannot write {out}{f' or {books}' if books else ''}: {error.strerror or error}")
    typer.echo(printable(f"Wrote {written} messages of {session.feed.label} to {out}"), err=True)


def _write(file: BinaryIO, pieces: Iterator[bytes]) -> None:
    """Gathers small pieces, since each write to a compressor has a cost of its own."""
    held = bytearray()
    for piece in pieces:
        held += piece
        if len(held) >= _WRITE_BYTES:
            file.write(held)
            held.clear()
    file.write(held)


def _next_weekday(date: datetime.date) -> datetime.date:
    friday = 4
    return date + datetime.timedelta(days=1 if date.weekday() < friday else 7 - date.weekday())
