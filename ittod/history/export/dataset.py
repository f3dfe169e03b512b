"""Writes a table as a directory of Parquet files, one for each day of each venue, in several processes."""

import contextlib
import json
import multiprocessing
import os
import signal
import threading
import urllib.parse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ittod import __version__
from ittod.disk.input import Progress
from ittod.disk.output import whole_file
from ittod.disk.stream import ChoiceError, FileError
from ittod.files.channels import Part, Selection, open_channels, parts_of
from ittod.files.remarks import Remarks
from ittod.history.query import Query

# Readers of Parquet datasets pass over files whose names start with a dot.
_QUERY_FILE = ".query.json"  # what the whole dataset was asked for
_SOURCES_FILE = ".sources.json"  # what a part was made from; it is written once the part is whole and sound
_PART_FILE = "part.parquet"
_MOST_REMARKS = 20  # of each kind, from one part


@dataclass
class _KeptRemarks:
    """A worker's remarks, for the command to print."""

    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        self.warnings = [*self.warnings, text][:_MOST_REMARKS]

    def fail(self, text: str) -> None:
        self.failures = [*self.failures, text][:_MOST_REMARKS]


def write_dataset(
    selection: Selection, query: Query, directory: Path, jobs: int, remarks: Remarks, progress: Progress | None
) -> tuple[int, int]:
    """Returns how many parts there are, and how many of them an earlier run had finished."""
    parts = parts_of(selection, remarks, by_venue=query.table != "best")
    if any(part.date is None for part in parts):
        raise ChoiceError(f"{selection.name}: a dataset is arranged by date, which is not known; give it with --date")
    _claim(directory, query)
    due = [part for part in parts if _text_of(_folder(directory, part) / _SOURCES_FILE) != _sources(part)]
    sizes = [sum(map(os.path.getsize, part.selection.paths)) for part in due]
    done = 0
    if progress and due:
        progress(done, sum(sizes))
    for place, kept in _written(due, query, directory, min(jobs, len(due))):
        for text in kept.warnings:
            remarks.warn(text)
        for text in kept.failures:
            remarks.fail(text)
        done += sizes[place]
        if progress:
            progress(done, sum(sizes))
    return len(parts), len(parts) - len(due)


def _claim(directory: Path, query: Query) -> None:
    """Parts that answer different questions would be read as one table."""
    asked = json.dumps(asdict(query), default=str)
    directory.mkdir(parents=True, exist_ok=True)
    if _text_of(directory / _QUERY_FILE) == asked:
        return
    if any(not item.name.startswith(".") for item in directory.iterdir()):
        raise ChoiceError(
            f"{directory} holds other files, or a dataset made with other options; choose a new directory"
        )
    with whole_file(directory / _QUERY_FILE) as file:
        file.write(asked.encode())


def _text_of(path: Path) -> str | None:
    has_part = path.name != _SOURCES_FILE or path.with_name(_PART_FILE).exists()
    return path.read_text(errors="replace") if has_part and path.exists() else None


def _folder(directory: Path, part: Part) -> Path:
    folder = directory / f"date={part.date}"
    return folder if part.venue is None else folder / f"venue={urllib.parse.quote(part.venue, safe='')}"


def _sources(part: Part) -> str:
    """It changes if a file has grown or been replaced, or if the part is to be read another way."""
    paths = filter(None, [*part.selection.paths, part.selection.options.snapshot])
    files = {os.path.abspath(path): (os.stat(path).st_size, os.stat(path).st_mtime_ns) for path in paths}
    return json.dumps({"files": files, "options": asdict(part.selection.options), "ittod": __version__}, default=str)


def _written(parts: list[Part], query: Query, directory: Path, jobs: int) -> Iterator[tuple[int, _KeptRemarks]]:
    """Each part's place and remarks, as it is finished."""
    if jobs <= 1:
        yield from ((place, _write_part(part, query, directory)) for place, part in enumerate(parts))
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _serve_parent) as pool:
        others = set(multiprocessing.active_children())
        places = {pool.submit(_write_part, part, query, directory): place for place, part in enumerate(parts)}
        try:
            yield from ((places[future], future.result()) for future in as_completed(places))
        except BrokenProcessPool:
            raise FileError("a job was killed, perhaps for want of memory; run it again with fewer --jobs") from None
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()  # Leaving the pool would wait for every part.
            raise


def _serve_parent() -> None:
    """The command answers Ctrl-C for its workers, and they do not outlive it even if it is killed."""
    parent = multiprocessing.parent_process()
    assert parent

    def follow() -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()


def _write_part(part: Part, query: Query, directory: Path) -> _KeptRemarks:
    from ittod.history.tables.arrow import arrow_batches, write_parquet
    from ittod.history.tables.table import table_batches

    remarks = _KeptRemarks()
    sources = _sources(part)
    folder = _folder(directory, part)
    # The folder's name gives the venue, and readers refuse a column that is given twice.
    left_out = "venue" if part.venue else None
    with contextlib.suppress(FileNotFoundError):
        (folder / _SOURCES_FILE).unlink()
    try:
        with contextlib.closing(open_channels(part.selection, remarks)) as channels:
            folder.mkdir(parents=True, exist_ok=True)
            with whole_file(folder / _PART_FILE) as file:
                batches = (
                    {name: column for name, column in batch.items() if name != left_out}
                    for batch in table_batches(channels, query)
                )
                write_parquet(file, arrow_batches(batches, query.prices, remarks.warn))
                if channels.are_useless(has_been_read=True):
                    raise FileError(f"nothing was written to {folder}")
    except (FileError, ChoiceError) as error:
        remarks.fail(str(error))
    if not remarks.failures:
        with whole_file(folder / _SOURCES_FILE) as file:
            file.write(sources.encode())
    return remarks
