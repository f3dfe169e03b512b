"""`ittod simulate -o`: writes days to a file instead of serving them."""

import datetime
import heapq
import json
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import typer

from ittod.cli.terminal import fail, printable
from ittod.dates import midnight
from ittod.disk.output import compressing, compression_of, format_of, whole_file
from ittod.sim import Day, Faults, Session
from ittod.sim.plant import CHANNELS, PlantDay
from ittod.sim.sockets import Address
from ittod.sim.writing import LINES, PCAP_HEADER, capture_bytes, plain_bytes

# A fixed date keeps the file the same for one seed. The seeded market's options expire after it.
_FIRST_DATE = datetime.date(2026, 12, 21)
_HISTORY = 2000  # messages that a session keeps; the writers look back less far
_WRITE_BYTES = 1 << 16


def book_lines(sessions: Mapping[str, Session]) -> Iterator[str]:
    """The true books as JSON Lines. Where there are several channels, each book names its own."""
    for name, session in sessions.items():
        channel = {"channel": name} if len(sessions) > 1 else {}
        for record in session.reference.books().values():
            yield json.dumps(channel | record, separators=(",", ":")) + "\n"


def write_days(
    out: Path,
    days: Iterable[Day | PlantDay],
    *,
    is_plant: bool,
    start: int,
    date: datetime.date | None,
    lines: Sequence[Address],
    faults: Faults,
    seed: int,
    books: Path | None,
) -> None:
    """For the plant, `out` is a directory, which gets a capture of each channel."""
    is_capture = is_plant or format_of(out) in (".pcap", ".cap")
    if format_of(out) == ".pcapng":
        raise typer.BadParameter("captures are written as pcap; end the name in .pcap", param_hint="--out")
    if not is_capture and (date or lines or faults != Faults()):
        raise typer.BadParameter("a plain file holds no date, lines or faults; end the name in .pcap for a capture")
    if date and not 2000 <= date.year < 2100:
        raise typer.BadParameter("the year must be from 2000 to 2099", param_hint="--date")
    date = date or _FIRST_DATE
    paths = {name: out / f"{name}.pcap" for name in CHANNELS} if is_plant else {"": out}
    written = 0
    try:
        if is_plant:
            out.mkdir(exist_ok=True)
        with ExitStack() as stack:
            files = {}
            for name, path in paths.items():
                file = stack.enter_context(whole_file(path))
                files[name] = stack.enter_context(compressing(file, compression_of(path)))
                files[name].write(PCAP_HEADER if is_capture else b"")
            for day in days:
                sessions = _sessions(day, start)
                start = 0
                written -= sum(session.seq for session in sessions.values())
                writers = []
                for index, (name, session) in enumerate(sessions.items()):
                    addresses = lines or [(group, port + index) for group, port in LINES]
                    if is_capture:
                        pieces = capture_bytes(session, midnight(date), addresses, faults, seed + index)
                    else:
                        pieces = plain_bytes(session)
                    writers.append(_write(files[name], pieces, session))
                # Keeping the channels at one time bounds how much of their common market is held.
                deque(heapq.merge(*writers), maxlen=0)
                written += sum(session.seq for session in sessions.values())
                date = _next_weekday(date)
        if books:
            with whole_file(books) as file:
                file.writelines(line.encode() for line in book_lines(sessions))
    except OSError as error:
        fail(f"cannot write {out}{f' or {books}' if books else ''}: {error.strerror or error}")
    what = f"{len(paths)} channels" if is_plant else sessions[""].feed.label
    typer.echo(printable(f"Wrote {written} messages of {what} to {out}"), err=True)


def _sessions(day: Day | PlantDay, start: int) -> dict[str, Session]:
    """By channel, each with its share of the first `start` messages already published."""
    days = day.channels if isinstance(day, PlantDay) else {"": day}
    starts = {"": start}
    if isinstance(day, PlantDay):
        starts = day.counts_for(start)
        day.stop_counting()
    sessions = {name: Session(each, _HISTORY) for name, each in days.items()}
    for name, session in sessions.items():
        session.publish(starts[name])
    return sessions


def _write(file: BinaryIO, pieces: Iterator[bytes], session: Session) -> Iterator[int]:
    """Gathers small pieces, since each write to a compressor has a cost of its own. It yields the time reached."""
    held = bytearray()
    for piece in pieces:
        held += piece
        if len(held) >= _WRITE_BYTES:
            file.write(held)
            held.clear()
            yield session.reference.decoder.ts
    file.write(held)


def _next_weekday(date: datetime.date) -> datetime.date:
    friday = 4
    return date + datetime.timedelta(days=1 if date.weekday() < friday else 7 - date.weekday())
